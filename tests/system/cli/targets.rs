//! A target that is no regular file is written to or refused, never replaced.

use crate::support::Scratch;

fn with_file() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .sh("echo new > x; pleatfs encode x coded; mkdir tree; cp x tree; pleatfs put store tree");
    scratch
}

#[test]
fn a_descriptor_is_written_where_it_stands() {
    let scratch = with_file();
    scratch.sh("echo old > all; ln -s /dev/stdout link
                pleatfs decode --force coded /dev/stdout >> all; pleatfs decode coded link >> all
                pleatfs get -f store tree/x /dev/fd/3 3>> all; pleatfs decode -f coded /proc/$$/fd/1 | cat
                { echo first; pleatfs decode -f coded /proc/self/fd/1; echo last; } > ordered");
    assert_eq!(scratch.sh("cat all ordered"), "old\nnew\nnew\nnew\nfirst\nnew\nlast\n");
    scratch.fails(1, "pleatfs new-disk -f /dev/stdout >> all", "not a regular file");
    scratch.fails(1, "pleatfs decode -f coded /dev/fd/77", "Bad file descriptor");
}

#[test]
fn nothing_takes_the_place_of_a_socket_a_pipe_or_a_link() {
    let scratch = with_file();
    let _socket = std::os::unix::net::UnixListener::bind(scratch.path("socket")).unwrap();
    scratch.sh("ln -s nowhere dangling; mkdir out; mkfifo out/x store/pipe");
    for (command, reason) in [
        ("decode -f coded socket", "a socket"),
        ("encode -f x dangling", "a symbolic link"),
        ("get -f store tree out", "a named pipe"),
        ("put -f store x pipe", "a named pipe"),
        ("new-disk -f out/x", "not a regular file"),
    ] {
        scratch.fails(1, &format!("pleatfs {command}"), reason);
    }
    scratch.sh("test -S socket -a -L dangling -a -p out/x -a -p store/pipe");
}
