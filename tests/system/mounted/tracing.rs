//! Counting the system calls of a command or a daemon.

use super::harness::{eventually, exit_code};
use crate::support::Scratch;

/// A store on ext4 in memory, where no other test's writes slow a sync down.
pub fn on_quiet_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mkdir ram; mount -t tmpfs tmpfs ram; truncate -s 20G ram/image
        mkfs.ext4 -q -b 4096 -N 40000 -J size=16 ram/image");
    scratch.store_on("-o loop ram/image");
    scratch
}

/// Goes before a command, whose `calls` are then listed in the file `trace`.
pub fn traced(calls: &str) -> String {
    format!("strace -f --seccomp-bpf -qq -y -e signal=none -e trace={calls} -o trace")
}

impl Scratch {
    pub fn count_traced(&self, word: &str) -> usize {
        let trace = String::from_utf8_lossy(&self.read("trace")).into_owned();
        trace.lines().filter(|line| line.contains(word) && !line.contains("resumed")).count()
    }

    /// Lists the `calls` that a daemon makes during `work` and the unmount.
    pub fn trace_daemon(&self, calls: &str, options: &str, work: impl FnOnce()) {
        let mount = format!("pleatfs mount --foreground --log log {options} store mnt");
        // To name a helper's file, strace would wait for the daemon that it has stopped.
        let strace = traced(calls).replace("--seccomp-bpf", "--detach-on execve");
        let daemon = self.command(&format!("{strace} {mount}")).spawn().unwrap();
        eventually("the mount", || self.is_mounted());
        work();
        self.unmount();
        assert_eq!(exit_code(daemon), Some(0));
    }
}
