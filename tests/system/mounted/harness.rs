//! Ways to run a test on every layout, and to inspect the daemon.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use super::snapshot::Snapshot;
use crate::support::{LAYOUT_COUNT, Scratch, noise, text};

/// Goes before a command in a script, to run it as `nobody`.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Ends the test unless it can mount, is root if it says so, and finds these programs.
macro_rules! needs {
    (root $(, $program:literal)*) => {
        $crate::support::require!($crate::support::is_root(), "root");
        needs!($($program),*);
    };
    ($($program:literal),*) => {
        $crate::support::require!($crate::support::can_mount(), "FUSE");
        $($crate::support::require!($crate::support::has_program($program), $program);)*
    };
}
pub(super) use needs;

/// Waits for something that the daemon does in its own time. The limit only ends a hung test.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The exit code of a daemon that is about to end, or `None` if a signal ends it.
#[track_caller]
pub fn exit_code(mut daemon: Child) -> Option<i32> {
    eventually("the daemon exits", || daemon.try_wait().unwrap().is_some());
    daemon.wait().unwrap().code()
}

/// A number from the environment.
pub fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Unlike dropping the file, this reports what `close` says.
pub fn close(file: fs::File) -> std::io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// A scratch directory with two files to copy from, `text` and `noise`. Scripts find them in `$S`.
pub fn with_samples() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("text", text(1, 700_000));
    scratch.write("noise", noise(2, 300_000));
    scratch
}

/// Runs `script` in a plain directory, and on a mount in a directory of each layout. What it prints
/// and what it leaves must be the same, and a remount must change nothing.
#[track_caller]
pub fn behaves_like_a_plain_directory(options: &str, script: &str) {
    with_samples().compare_with_plain(options, script);
}

fn open_paths(process: &Path) -> impl Iterator<Item = (PathBuf, PathBuf)> + use<> {
    let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    descriptors.filter_map(|entry| Some((entry.path(), fs::read_link(entry.path()).ok()?)))
}

impl Scratch {
    /// Runs `script` in `directory`, which it makes if need be.
    #[track_caller]
    pub fn sh_in(&self, directory: &str, script: &str) -> String {
        self.sh(&format!("S=$PWD; mkdir -p {directory}; cd {directory}\n{script}"))
    }

    /// Runs `script` in a directory of each layout, with its number in `$n` and the next in `$next`.
    #[track_caller]
    pub fn in_every_layout(&self, script: &str) -> Vec<String> {
        let mut printed = Vec::new();
        for n in 0..LAYOUT_COUNT {
            let script = format!("n={n} next={}\n{script}", (n + 1) % LAYOUT_COUNT);
            printed.push(self.sh_in(&format!("mnt/algorithm{n}:d"), &script));
        }
        printed
    }

    /// See [`behaves_like_a_plain_directory`].
    #[track_caller]
    pub fn compare_with_plain(&self, options: &str, script: &str) {
        let (expected, plain) = (self.sh_in("plain", script), Snapshot::of(&self.path("plain")));
        self.mount(options);
        for (n, printed) in self.in_every_layout(script).iter().enumerate() {
            assert_eq!(*printed, expected, "layout {n}");
            Snapshot::of(&self.path(format!("mnt/algorithm{n}:d")))
                .assert_like(&plain, &format!("layout {n}"));
        }
        self.finish_after_remount(options);
    }

    /// The daemon's directory in /proc. It is the process that holds our log.
    fn daemon_directory(&self) -> Option<PathBuf> {
        let mut processes = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
        processes.find(|process| {
            fs::read(process.join("comm")).is_ok_and(|name| name == b"pleatfs\n")
                && open_paths(process).any(|(_, path)| path == self.path("log"))
        })
    }

    /// A number from one of the daemon's files in /proc.
    pub fn daemon_counter(&self, file: &str, name: &str) -> usize {
        let text =
            fs::read_to_string(self.daemon_directory().expect("no daemon").join(file)).unwrap();
        let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        rest.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The bytes of the disk that a file takes.
    pub fn taken(&self, relative: &str) -> usize {
        std::os::unix::fs::MetadataExt::blocks(&self.path(relative).metadata().unwrap()) as usize
            * 512
    }

    pub fn signal_daemon(&self, signal: Signal) {
        let directory = self.daemon_directory().expect("no daemon");
        let pid = directory.file_name().unwrap().to_str().unwrap().parse().unwrap();
        rustix::process::kill_process(Pid::from_raw(pid).unwrap(), signal).unwrap();
    }

    /// Kills the daemon and its standby, which leaves a mount that gives errors.
    pub fn kill_daemon(&self) {
        let directory = self.daemon_directory().expect("no daemon");
        self.sh(&format!("kill_with_standby {}", directory.file_name().unwrap().display()));
        self.await_exit();
    }

    pub fn await_exit(&self) {
        eventually("the daemon exits", || self.daemon_directory().is_none());
    }

    /// Waits until the daemon holds nothing in the store but directories that still exist.
    #[track_caller]
    pub fn await_idle(&self) {
        use std::os::unix::fs::MetadataExt;
        let daemon = self.daemon_directory().expect("no daemon");
        let store = self.path("store").canonicalize().unwrap();
        let is_reserve = |meta: &fs::Metadata| (meta.nlink(), meta.mode() & 0o777) == (0, 0);
        let is_leak = |(descriptor, path): (PathBuf, PathBuf)| {
            path.starts_with(&store)
                && descriptor
                    .metadata()
                    .is_ok_and(|meta| (!meta.is_dir() || meta.nlink() == 0) && !is_reserve(&meta))
        };
        eventually("the daemon closes its descriptors", || !open_paths(&daemon).any(is_leak));
    }

    /// Fails unless the log has a line with all of `words`, and empties it.
    #[track_caller]
    pub fn take_log_line(&self, words: &[&str]) {
        let log = self.log();
        let has_all = |line: &str| words.iter().all(|word| line.contains(word));
        assert!(log.lines().any(has_all), "no line has {words:?} in:\n{log}");
        self.write("log", "");
    }

    /// Remounts a mount on which the file `name` has lost a write that was accepted.
    #[track_caller]
    pub fn remount_after_loss(&self, name: &str) {
        assert_eq!(self.json(1, "pleatfs status --json mnt")[0]["lost"][0]["path"], name);
        self.fails(1, "pleatfs unmount mnt", name);
        self.mount("");
    }

    /// Unmounts. Fails on a leaked descriptor, a logged warning or a damaged store.
    #[track_caller]
    pub fn finish(&self) {
        self.await_idle();
        self.unmount();
        assert_eq!(self.log(), "");
        self.sh("pleatfs check store/");
    }

    /// Like [`Self::finish`], and fails too if a remount changes anything.
    #[track_caller]
    pub fn finish_after_remount(&self, options: &str) {
        let before = Snapshot::of(&self.path("mnt"));
        self.finish();
        self.mount(options);
        Snapshot::of(&self.path("mnt")).assert_unchanged_since(&before, "after a remount");
        self.finish();
    }

    /// Mounts with the daemon as a child, whose exit code can be had.
    pub fn serve(&self, options: &str) -> Child {
        let script = format!("exec pleatfs mount --foreground --log log {options} store mnt");
        let daemon = self.command(&script).spawn().unwrap();
        eventually("the mount", || self.is_mounted());
        daemon
    }

    pub fn is_mounted(&self) -> bool {
        is_mount_point(&self.path("mnt"))
    }

    /// Puts the store on an image of its own, mounted at `disk`.
    pub fn store_on_image(&self, mkfs: &str, size: &str) {
        self.sh(&format!("truncate -s {size} image; {mkfs} image"));
        self.store_on("-o loop image");
    }

    /// Puts the store on what `mount` makes of `source` at `disk`.
    pub fn store_on(&self, source: &str) {
        self.sh(&format!("mkdir disk; mount {source} disk; mkdir disk/store; ln -s disk/store ."));
    }

    /// A command that runs `script` in a mount namespace of its own. It has a /dev/fuse that anyone
    /// may open, and a copy of `pleatfs` on everyone's PATH.
    pub fn isolated(&self, script: &str) -> String {
        // The namespace starts with copies of other tests' mounts, which would keep those alive.
        let prelude = r#"
            cut -d' ' -f2 /proc/self/mounts | grep /pleatfs- | grep -vxF "$PWD" | tac |
                xargs -r umount --lazy --no-canonicalize 2>/dev/null || true
            trap 'cd /; umount --lazy --no-canonicalize "$S/mnt" 2>/dev/null || true' EXIT
            export S=$PWD
            mount -t tmpfs tmpfs /usr/local/sbin
            install "$(command -v pleatfs)" /usr/local/sbin/pleatfs
            mknod -m 666 /usr/local/sbin/fuse c 10 229
            mount --bind /usr/local/sbin/fuse /dev/fuse
            PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
        "#;
        self.write("isolated.sh", format!("{prelude}\n{script}"));
        "unshare --mount --propagation private bash -euo pipefail isolated.sh".into()
    }

    /// Like [`Self::isolated`], and `nobody` runs the script and owns this directory.
    pub fn unprivileged(&self, setup: &str, script: &str) -> String {
        self.write("unprivileged.sh", script);
        let run = format!("HOME=$S {AS_NOBODY} bash -euo pipefail unprivileged.sh");
        self.isolated(&format!("{setup}\nchown -R 65534:65534 .\n{run}"))
    }
}

pub fn is_mount_point(path: &Path) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", path.display()))
}

pub fn kernel_version() -> (u32, u32) {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(['.', '-']).map(|number| number.trim().parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}
