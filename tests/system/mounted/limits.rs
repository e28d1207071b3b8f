//! A daemon that is short of threads, memory or the processor.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::harness::{eventually, exit_code, needs};
use crate::support::{MIB, Scratch, require, text};

/// A cgroup of each hierarchy that it takes, with 64 tasks and 128 MB.
struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    fn new() -> Option<Self> {
        let (top, name) =
            (Path::new("/sys/fs/cgroup"), format!("pleatfs-test-{}", std::process::id()));
        let limits = match top.join("pids").is_dir() {
            true => [("pids", "pids.max", 64), ("memory", "memory.limit_in_bytes", 128_000_000)],
            false => [("", "pids.max", 64), ("", "memory.max", 128_000_000)],
        };
        let mut groups = Self(Vec::new());
        for (hierarchy, file, limit) in limits {
            let group = top.join(hierarchy).join(&name);
            fs::create_dir_all(&group).ok()?;
            groups.0.push(group.clone());
            fs::write(group.join(file), limit.to_string()).ok()?;
        }
        Some(groups)
    }

    /// Shell commands that move the shell into them.
    fn join(&self) -> String {
        self.0.iter().map(|group| format!("echo $$ > {}/cgroup.procs;", group.display())).collect()
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        for group in &self.0 {
            eventually("the cgroup is empty", || !group.exists() || fs::remove_dir(group).is_ok());
        }
    }
}

#[test]
fn with_64_tasks_and_128_mb_it_compresses_a_tree_and_serves_a_thousand_waiting_writers() {
    needs!(root);
    let groups = Cgroups::new();
    require!(groups.is_some(), "the pids and memory controllers");
    let scratch = Scratch::new();
    (0..400).for_each(|n| scratch.write(&format!("mnt/{}/{n}", n % 7), text(n, 100_000)));
    scratch.write("mnt/large", text(1, MIB).repeat(200));
    let sums = "find mnt/[0-6] mnt/large -type f | sort | xargs cksum";
    let before = scratch.sh(sums);
    scratch.sh(&format!(
        "{} exec pleatfs compress --no-autostart --log $PWD/log mnt",
        groups.as_ref().unwrap().join()
    ));
    assert!(scratch.sh(sums) == before);

    let wait = "touch frozen; while [ -e frozen ]; do sleep 0.02; done";
    let freeze = scratch.command(&format!("pleatfs freeze mnt -- sh -c '{wait}'")).spawn().unwrap();
    eventually("the freeze", || scratch.path("frozen").exists());
    let waiting = std::sync::Barrier::new(1001);
    std::thread::scope(|scope| {
        for n in 0..1000 {
            let (waiting, path) =
                (&waiting, scratch.path(format!("mnt/{}/{}", n % 400 % 7, n % 400)));
            scope.spawn(move || {
                waiting.wait();
                fs::File::options().append(true).open(path).unwrap().write_all(b"!").unwrap();
            });
        }
        waiting.wait();
        // The kernel sends requests in their order, so this comes after those that were made by now.
        scratch.sh("cat mnt/large | wc -c; rm frozen");
    });
    assert_eq!(exit_code(freeze), Some(0));
    assert_eq!(scratch.sh("cat mnt/[0-6]/* | tr -cd '!' | wc -c"), "1000\n");
    scratch.unmount();
    assert_eq!(scratch.log(), "");
}

#[test]
fn a_daemon_with_too_little_address_space_says_so_and_leaves_no_mount() {
    needs!();
    let scratch = Scratch::new();
    scratch.fails(1, "ulimit -v 200000; pleatfs mount store mnt", "address space");
    assert!(!scratch.is_mounted());
}

#[test]
fn work_has_the_priority_of_its_command_and_requests_the_normal_one() {
    needs!(root);
    require!(rustix::process::getpriority_process(None) == Ok(0), "normal priority");
    let scratch = Scratch::new();
    scratch.write("mnt/f", text(1, 3 * MIB));
    scratch.sh("nice -n 11 pleatfs compress --no-autostart --log $PWD/log mnt");
    let pid = scratch.json(0, "pleatfs status --json mnt")[0]["pid"].clone();
    scratch.sh("nice -n 7 pleatfs convert --codec zstd:15 mnt");
    // The niceness and the processor time of each thread.
    let threads =
        scratch.sh(&format!("cat /proc/{pid}/task/*/stat | sed 's/.*) //' | cut -d' ' -f12,17"));
    let time_at = |nice: &str| -> u64 {
        threads.lines().filter_map(|line| line.strip_suffix(nice)?.parse::<u64>().ok()).sum()
    };
    assert!(
        threads.lines().next().unwrap().ends_with(" 0") && time_at(" 7") > time_at(" 0"),
        "{threads}"
    );
}
