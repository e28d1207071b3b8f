//! A conversion that is killed keeps every attribute, and makes no file that cannot be turned back.

use super::harness::needs;
use crate::support::{Scratch, require, text};

/// Kills `convert` at each call that changes the file `store/f`, on the way in and on the way out. A
/// mount or a rerun then has to show it as it was. It prints whether there were enough kills.
const KILL_AT_EACH: &str = r#"
    show() { stat -c '%a %y' $1/f; getfattr -m - -d $1/f | tail -n +2 | grep -v '^user.pleatfs=' || true; cksum < $1/f; }
    show store > before; kills=0
    for way in '' --plain; do for call in ?chmod,fchmodat,fchmod fsetxattr fremovexattr pwrite64; do for nth in $(seq 99); do
        if [ -z "$way" ]; then pleatfs convert --plain store; else as_store store; pleatfs convert store; fi &> /dev/null; as_store store
        (strace -f -qq -o /dev/null -e trace=$call -e inject=$call:signal=KILL:when=$nth pleatfs convert $way store; exit) &> /dev/null && break
        if [ $((++kills % 3)) = 0 ]; then
            pleatfs mount --log log store mnt; show mnt | diff before -; pleatfs unmount mnt
        fi
        pleatfs convert --plain store > /dev/null
        show store | diff before - || { echo "killed at $call $nth of convert $way"; exit 1; }
    done; done; done
    getfattr -m - store; echo $((kills > 20))
"#;

fn with_one_file() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("store/f", text(1, 20_000));
    scratch.sh("setfattr -n user.colour -v red store/f; setfacl -m u:7:r store/f; touch -d 1960-01-02 store/f");
    scratch
}

#[test]
fn capabilities_outlast_a_kill() {
    needs!(root, "strace", "setfattr", "setfacl");
    let setup =
        "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 store/f";
    assert_eq!(with_one_file().sh(&format!("{setup}\n{KILL_AT_EACH}")), "1\n");
}

#[test]
fn the_mode_of_a_read_only_setuid_file_outlasts_a_kill_without_root() {
    needs!(root, "strace", "setfattr", "setfacl", "setpriv");
    let scratch = with_one_file();
    let script = scratch.unprivileged("", &format!("chmod 4555 store/f\n{KILL_AT_EACH}"));
    assert_eq!(scratch.sh(&script), "1\n");
}

#[test]
fn the_append_only_flag_outlasts_a_daemon_that_is_killed_while_it_is_lifted() {
    needs!(root, "strace", "setfattr", "setfacl", "chattr");
    // The second change of the attribute is made with the flag off.
    let script = "chattr +a store/f; mkdir mnt
        strace -f -qq -o /dev/null -P $PWD/store/f -e trace=fsetxattr -e inject=fsetxattr:signal=KILL:when=2 \\
            pleatfs mount --foreground store mnt &
        until mountpoint -q mnt; do sleep 0.02; done
        pleatfs convert mnt >&2 || echo killed; pleatfs unmount mnt; wait $! || true
        lsattr store/f | cut -c6; pleatfs mount store mnt; lsattr mnt/f | cut -c6
        pleatfs convert mnt >&2; lsattr mnt/f | cut -c6";
    let scratch = with_one_file();
    assert_eq!(scratch.sh(script), "killed\na\na\na\n");
    assert_eq!(scratch.info("mnt/f")["algorithm"], 6);
}

#[test]
fn a_sparse_file_of_over_half_the_largest_size_goes_there_and_back() {
    let scratch = Scratch::new();
    scratch.write("store/f", "start");
    let is_made = scratch.command("printf end | dd of=store/f bs=1 seek=9T 2> /dev/null").status();
    require!(is_made.unwrap().success(), "a disk for files of 9 TiB");
    let ends = "as_store store; pleatfs convert store >&2; pleatfs convert --plain store >&2; head -c 5 store/f; tail -c 3 store/f";
    assert_eq!(scratch.sh(ends), "startend");
}
