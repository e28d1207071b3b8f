//! What every command does alike.

use super::json;
use crate::support::{Scratch, has_program, require, text};

const COMMANDS: [&str; 20] = [
    "mount",
    "unmount",
    "info",
    "compact",
    "convert",
    "check",
    "put",
    "get",
    "ls",
    "rm",
    "truncate",
    "encode",
    "decode",
    "new-disk",
    "set",
    "status",
    "sync",
    "freeze",
    "compress",
    "uncompress",
];

#[test]
fn every_command_has_help_with_an_example_and_refuses_no_arguments() {
    let scratch = Scratch::new();
    for command in COMMANDS {
        assert!(scratch.sh(&format!("pleatfs {command} --help")).contains("Example"), "{command}");
        if command != "status" {
            scratch.fails(2, &format!("pleatfs {command}"), "required");
        }
        scratch.fails(2, &format!("pleatfs {command} --no-such-option"), "--no-such-option");
    }
    scratch.fails(2, "pleatfs frobnicate", "frobnicate");
    assert_eq!(scratch.sh("pleatfs --version"), format!("pleatfs {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn bad_values_are_refused_with_the_cause() {
    let scratch = Scratch::new();
    for (option, cause) in [
        ("--algorithm 7", "unknown algorithm"),
        ("--algorithm 2:5", "only algorithm 4"),
        ("--algorithm 4:65536", "0 to 65535"),
        ("--codec gzip", "lz4"),
        ("--codec zstd:99", "22"),
        ("--block-size 5000", "power of two"),
        ("--block-size big", "a size is a number"),
    ] {
        for command in ["mount b", "put b", "encode b", "convert", "compress", "set"] {
            scratch.fails(2, &format!("pleatfs {command} {option} a"), cause);
        }
    }
    assert_eq!(scratch.sh("ls -A"), "");
}

#[test]
fn the_man_pages_and_completions_know_every_command() {
    let scratch = Scratch::new();
    let texts = [
        "pleatfs man",
        "pleatfs man pages; ls pages",
        "pleatfs completions bash",
        "pleatfs completions zsh",
        "pleatfs completions fish",
    ];
    for text in texts.map(|script| scratch.sh(script).replace("\\-", "-")) {
        assert!(COMMANDS.iter().all(|command| text.contains(command)), "{text}");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 100_000));
    scratch.sh("pleatfs put store in");
    for command in [
        "get store in -",
        "decode store/in -",
        "encode in -",
        "ls store",
        "info store",
        "check store",
        "compact store",
        "man",
        "completions bash",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = scratch.command(&format!("pleatfs {command}")).stdout(writer).output().unwrap();
        // Another test's child may hold the reading end for a moment, and then the write succeeds.
        assert!(
            matches!(ran.status.code(), Some(141 | 0)) && ran.stderr.is_empty(),
            "{command}: {ran:?}"
        );
    }
    scratch.sh("head -c 9M /dev/zero | pleatfs put store - long");
    assert_eq!(scratch.exits(141, "pleatfs get store long - | head -c 1").stderr, b"");
}

#[test]
fn odd_names_are_exact_in_a_pipe_and_recoverable_from_json() {
    let scratch = Scratch::new();
    scratch.sh(r"echo x | pleatfs put store - $'a\e[31m\xff'");
    assert!(
        scratch.exits(0, "pleatfs ls store").stdout.windows(7).any(|name| name == b"a\x1b[31m\xff")
    );
    assert_eq!(
        json(scratch.exits(0, "pleatfs ls --json store"))["entries"][0]["path_hex"],
        "611b5b33316dff"
    );
    scratch.fails(1, r"pleatfs rm store $'b\e[31m'", r"b\u{1b}[31m");
}

#[test]
fn a_terminal_gets_escaped_names_and_a_progress_bar() {
    require!(has_program("script"), "script(1)");
    let scratch = Scratch::new();
    scratch.sh(r"seq 100000 | pleatfs put store - $'a\e[31m\xff'");
    let on_terminal = |command: &str| {
        scratch.sh(&format!("TERM=xterm script -qec 'stty cols 80 rows 24; {command}' /dev/null"))
    };
    assert!(on_terminal("pleatfs ls store").contains(r"a\u{1b}[31m\xff"));
    assert!(on_terminal("pleatfs check store").contains(" left"));
    assert!(on_terminal("env -u NO_COLOR pleatfs --help").contains('\x1b'));
    assert!(!on_terminal("NO_COLOR=1 pleatfs --help").contains('\x1b'));
    assert_eq!(scratch.exits(0, "pleatfs check store").stderr, b"");
}

#[test]
fn the_help_begins_with_the_everyday_commands() {
    let help = Scratch::new().sh("pleatfs --help");
    let first = help.split("\n\n").find(|group| group.contains("\n  ")).unwrap();
    assert!(
        first.starts_with("Everyday:\n  estimate ") && first.contains("\n  compress "),
        "{help}"
    );
}

#[test]
fn a_layout_can_be_given_by_its_name() {
    let scratch = Scratch::new();
    scratch.write("text", text(1, 9000));
    let names =
        ["uncompressed", "whole-file", "contiguous", "chained", "padded:128", "packed", "layered"];
    for (number, name) in names.into_iter().enumerate() {
        let script = format!(
            "pleatfs put --layout {name} store text {number}; pleatfs info --json store/{number}"
        );
        let info = &json(scratch.exits(0, &script))[0];
        assert_eq!(info["algorithm"], number, "{name}");
        assert_eq!(info["forced_space"], if number == 4 { 128 } else { 0 }, "{name}");
    }
    scratch.fails(2, "pleatfs put --layout tidy store text", "whole-file, contiguous");
    scratch.fails(2, "pleatfs mount store mnt -o layout=chained:8", "only algorithm 4");
}
