//! What a power cut leaves after `syncfs`, and what hearing that costs.

use super::harness::{AS_NOBODY, eventually, needs};
use crate::support::{Scratch, text};

pub const EXT4: &str = "mkfs.ext4 -q -b 4096 -I 256";

/// Changes the mount in every way, with a writer that keeps its file open, and cuts the power after `sync`.
/// It does so three times, since the daemon has to listen anew after each.
fn changes(sync: &str) -> String {
    format!(
        r#"pleatfs mount --log log store mnt; mkdir -p mnt/d; before
        python3 - <<'END'
import mmap, os, subprocess
text = open("text", "rb").read()
log, mapped = os.open("mnt/d/open", os.O_WRONLY | os.O_CREAT), None
def close_one():
    open("mnt/d/new", "wb").write(text); os.rename("mnt/d/new", "mnt/d/closed")
    os.chmod("mnt/d/closed", 0o640); os.utime("mnt/d/closed", (1, 1_000_000_000))
def map_one():
    global mapped
    file = os.open("mnt/d/mapped", os.O_RDWR | os.O_CREAT); os.ftruncate(file, len(text))
    mapped = mmap.mmap(file, 0); os.system("{sync}; {sync}"); mapped[:] = text
for number, change in enumerate([close_one, lambda: os.write(log, text), map_one]):
    change()
    # A child would close its copies of the descriptors, and so save their files.
    print(number, flush=True, file=open("asked", "w")); open("done").read()
END
        wait; pleatfs unmount mnt"#
    )
}

/// Runs [`changes`] on a new disk, as `launch` has it, and checks what each power cut has left.
pub fn survives(scratch: &Scratch, mkfs: &str, sync: &str, launch: impl Fn(&str, &str) -> String) {
    scratch.write("text", text(1, 700_000));
    let setup = format!(
        "truncate -s 300M image; {mkfs} image; mkdir disk mnt; mount -o loop image disk
         mkdir disk/store; ln -s disk/store .; mkfifo asked done"
    );
    let cutter = format!(
        "before() {{ for _ in 0 1 2; do read -r n < asked; {sync}; cp --sparse=always image cut$n.img; echo > done; done & }}"
    );
    scratch.sh(&launch(&setup, &format!("{cutter}\n{}", changes(sync))));
    assert_eq!(scratch.log(), "");
    for (number, name) in ["closed", "open", "mapped"].iter().enumerate() {
        let script = format!(
            "mkdir -p cut after; mount -o loop,$(blkid cut{number}.img | grep -q xfs && echo nouuid) cut{number}.img cut
             pleatfs mount --log log cut/store after; cmp text after/d/{name}; stat -c '%a %Y' after/d/closed
             pleatfs unmount after; umount cut"
        );
        assert_eq!(scratch.sh(&script), "640 1000000000\n");
    }
}

pub fn as_root(scratch: &Scratch) -> impl Fn(&str, &str) -> String {
    |setup, script| scratch.isolated(&format!("{setup}\n{script}"))
}

pub fn as_nobody(scratch: &Scratch) -> impl Fn(&str, &str) -> String {
    |setup, script| scratch.unprivileged(setup, script)
}

#[test]
fn syncfs_covers_every_earlier_change() {
    needs!(root, "mkfs.ext4", "mkfs.xfs", "python3");
    for mkfs in [EXT4, "mkfs.xfs -q"] {
        let scratch = Scratch::new();
        survives(&scratch, mkfs, "sync -f mnt", as_root(&scratch));
    }
}

#[test]
fn syncfs_covers_every_earlier_change_without_root() {
    needs!(root, "mkfs.ext4", "python3", "setpriv");
    let scratch = Scratch::new();
    survives(&scratch, EXT4, "sync -f mnt", as_nobody(&scratch));
}

#[test]
fn without_the_write_cache_a_checkpoint_follows_each_pause() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image(EXT4, "64M");
    scratch.mount("--cache 0");
    scratch.sh("seq 2 > mnt/f");
    // The timed checkpoint would come too late for this many tries.
    let is_stored = |_| {
        scratch.after_power_cut("image", "sleep 0.1; pleatfs get cut/store f - | cmp - <(seq 2)")
    };
    assert!((0..30).any(is_stored));
}

#[test]
fn syncfs_covers_every_earlier_change_on_ext4_without_a_journal() {
    needs!(root, "mkfs.ext4", "python3");
    let scratch = Scratch::new();
    survives(&scratch, &format!("{EXT4} -O ^has_journal"), "sync -f mnt", as_root(&scratch));
}

#[test]
fn syncfs_is_heard_though_the_top_cannot_be_written_to() {
    needs!(root, "mkfs.ext4", "python3", "setpriv");
    let scratch = Scratch::new();
    let launch = |setup: &str, script: &str| {
        scratch.unprivileged(&format!("{setup}; mkdir store/d; chmod 555 store/"), script)
    };
    survives(&scratch, EXT4, "sync -f mnt", launch);
}

/// Where user namespaces are forbidden, the hidden file has to be held on the mount itself.
#[test]
fn without_user_namespaces_syncfs_is_heard_and_the_mount_is_soon_free() {
    needs!(root, "mkfs.ext4", "python3", "setpriv");
    let scratch = Scratch::new();
    // The kernel refuses a user namespace to a process in a chroot.
    let launch = |setup: &str, script: &str| {
        let end = "pleatfs mount --log log store mnt; echo x > mnt/f
                   for _ in {1..300}; do fusermount3 -u mnt && exit; sleep 0.05; done; exit 1";
        scratch.write("jailed.sh", format!("cd $S; ! unshare -U true || exit 1\n{script}\n{end}"));
        scratch.isolated(&format!(
            "{setup}; chown -R 65534:65534 .; mount --rbind / /mnt
             HOME=$S chroot /mnt {AS_NOBODY} bash -euo pipefail $S/jailed.sh"
        ))
    };
    survives(&scratch, EXT4, "sync -f mnt", launch);
}

#[test]
fn listening_keeps_no_mount_busy() {
    needs!(root, "setpriv");
    let script =
        "pleatfs mount -f --log log store mnt & until mountpoint -q mnt; do sleep 0.02; done
                  echo x > mnt/f; fusermount3 -u mnt; wait $!; pleatfs get store f -";
    let scratch = Scratch::new();
    assert_eq!(scratch.sh(&as_root(&scratch)("mkdir store mnt", script)), "x\n");
    assert_eq!(scratch.sh(&as_nobody(&scratch)("rm store/f", script)), "x\n");
    assert_eq!(scratch.log(), "");
}

#[test]
fn syncfs_is_heard_after_the_helper_is_killed() {
    needs!(root, "mkfs.ext4", "pkill");
    let scratch = Scratch::new();
    scratch.store_on_image(EXT4, "64M");
    scratch.mount("");
    let daemon = scratch.daemon_counter("status", "Pid");
    scratch.sh(&format!("echo 1 > mnt/f; pkill -KILL -P {daemon}; echo 2 >> mnt/f; sync -f mnt"));
    assert!(scratch.after_power_cut("image", "pleatfs get cut/store f - | cmp - <(seq 2)"));
}

#[test]
fn an_idle_mount_has_no_helper_and_no_reserve_and_sleeps() {
    needs!(root, "mkfs.ext4", "pgrep");
    let scratch = Scratch::new();
    scratch.store_on_image(EXT4, "600M");
    scratch.mount("");
    let daemon = scratch.daemon_counter("status", "Pid");
    let used = || scratch.sh("df --output=used disk | tail -1").trim().parse::<u64>().unwrap();
    let before = used();
    // Each program that a test starts would close a copy of a descriptor of this process.
    let mut database = scratch.command("exec 3<> mnt/db; echo x >&3; exec cat");
    let mut database = database.stdin(std::process::Stdio::piped()).spawn().unwrap();
    eventually("the write", || std::fs::read(scratch.path("mnt/db")).is_ok_and(|it| it == b"x\n"));
    scratch.sh("pleatfs sync mnt; pleatfs sync mnt");
    let is_childless = format!("! pgrep -r R,S,D -P {daemon} -f ^pleatfs-helper");
    eventually("the helpers end", || {
        scratch.command(&is_childless).output().unwrap().status.success()
    });

    let wakeups = || scratch.sh(&format!("cat /proc/{daemon}/task/*/status | grep ctxt_switches"));
    eventually("no thread wakes for two seconds", || {
        let before = wakeups();
        std::thread::sleep(std::time::Duration::from_secs(2));
        before == wakeups()
    });
    assert!(database.wait().unwrap().success());
    eventually("the reserve is given up", || used() < before + 100);
}
