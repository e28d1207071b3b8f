//! What the work on a tree of small files costs: requests from the kernel, and calls on the store.

use super::harness::needs;
use super::tracing::on_quiet_disk;
use crate::support::{Scratch, text};

const FILES: usize = 150;
/// Until then a directory's ctime could hide a change, and the kernel may not keep its listing.
const LET_TIMES_AGE: &str = "sleep 0.05";

fn with_tree() -> Scratch {
    let scratch = on_quiet_disk();
    for n in 0..FILES {
        scratch.write(&format!("tree/{}/file{n:03}", n % 2), text(n as u64, 3000 + 40 * n));
    }
    scratch
}

impl Scratch {
    /// The calls that `script` has a new daemon make for a file and its pack, and those at the unmount.
    /// Each is the median over the files, since a timer may go off at any of them.
    fn calls_for_a_file(&self, script: &str) -> [usize; 2] {
        let trace = || String::from_utf8_lossy(&self.read("trace")).into_owned();
        let (mut start, mut end) = (0, 0);
        self.trace_daemon("%file,%desc", "", || {
            start = trace().lines().count();
            self.sh(script);
            self.await_idle();
            end = trace().lines().count();
        });
        let trace = trace();
        let lines: Vec<_> = trace.lines().collect();
        lines.iter().filter(|it| it.contains("file075")).for_each(|it| eprintln!("{it:.150}"));
        [&lines[start..end], &lines[end..]].map(|lines| {
            // A debug build makes sure of each descriptor before it closes it.
            let others = ["/dev/fuse", "resumed>", "F_GETFD"];
            let is_call = |line: &&&str| others.iter().all(|word| !line.contains(word));
            let count =
                |word: &str| lines.iter().filter(is_call).filter(|it| it.contains(word)).count();
            let mut counts: Vec<_> = (0..FILES).map(|n| count(&format!("file{n:03}"))).collect();
            counts.sort_unstable();
            counts[FILES / 2] + count(".pleatfs-packs-") / FILES
        })
    }

    fn mount_logging_requests(&self, options: &str) {
        self.sh(&format!("RUST_LOG=fuser=debug pleatfs mount --log log {options} store mnt"));
    }

    /// The kinds of the requests that `script` causes for the tree's files, and for anything else.
    fn requests_of(&self, script: &str) -> [Vec<String>; 2] {
        let files = self.sh("find store/tree -name 'file*' -printf '%i\\n'");
        let files: Vec<u64> = files.lines().map(|number| number.parse().unwrap()).collect();
        self.await_idle();
        self.write("log", "");
        self.sh(script);
        self.await_idle();
        let mut kinds = [Vec::new(), Vec::new()];
        for line in self.log().lines() {
            let Some((_, request)) = line.split_once(") ino 0x") else { continue };
            let words: Vec<_> = request.split(' ').collect();
            let is_for_file = files.contains(&u64::from_str_radix(words[0], 16).unwrap())
                || request.contains("name \"file");
            kinds[usize::from(!is_for_file)].push(words[1].to_owned());
        }
        kinds
    }
}

#[test]
fn unpacking_reading_and_removing_a_file_take_few_calls_on_the_store() {
    needs!(root, "mkfs.ext4", "strace");
    let scratch = with_tree();
    scratch.sh("tar -cf tree.tar --owner 1234 --group 1234 tree");
    let [unpacking, checkpoint] = scratch.calls_for_a_file("tar -xf tree.tar -C mnt");
    assert!((1..=20).contains(&unpacking) && checkpoint <= 8, "{unpacking} and {checkpoint}");
    // For another user's file the kernel would also ask for the ACL, which takes two more.
    scratch.sh("rm -r store/tree");
    for packs in
        ["", "as_store store/; pleatfs convert --pack store/; ls store/.pleatfs-packs-*/????????"]
    {
        scratch.sh(&format!("pleatfs put store/ tree; {packs}"));
        for script in ["tar -cf - mnt/tree | wc", "rm -r mnt/tree"] {
            let [calls, later] = scratch.calls_for_a_file(script);
            assert!((1..=13).contains(&(calls + later)), "{packs} {script}: {calls} and {later}");
        }
    }
}

#[test]
fn a_second_listing_sends_no_request_for_a_file() {
    needs!(root, "mkfs.ext4");
    let scratch = with_tree();
    for prepare in ["pleatfs put store/ tree", "as_store store/; pleatfs convert --pack store/"] {
        scratch.sh(&format!("{prepare}; {LET_TIMES_AGE}"));
        scratch.mount_logging_requests("");
        let [first, _] = scratch.requests_of("ls -lR mnt > first");
        assert!(first.iter().all(|kind| kind != "LOOKUP"), "{first:?}");
        let [files, others] = scratch.requests_of("ls -lR mnt | cmp - first; find mnt -size +1");
        assert_eq!(files, [""; 0]);
        assert!(others.contains(&"OPENDIR".into()), "{others:?}");
        assert!(others.iter().all(|kind| !kind.starts_with("READDIR")), "{others:?}");
        scratch.unmount();
    }
}

#[test]
fn a_small_file_is_read_with_no_request_for_its_bytes() {
    needs!(root, "mkfs.ext4");
    let scratch = with_tree();
    scratch.sh("pleatfs put store/ tree");
    let read = "cat mnt/tree/*/* | cmp - <(cat tree/*/*)";
    for (options, expected) in [
        ("-o ro,refresh=1000", &["OPEN", "RELEASE"][..]),
        ("-o noatime", &["FLUSH", "OPEN", "RELEASE"]),
    ] {
        scratch.mount_logging_requests(options);
        let [mut kinds, _] = scratch.requests_of(read);
        assert!(kinds.len() <= expected.len() * FILES, "{options}: {kinds:?}");
        kinds.retain(|kind| !expected.contains(&kind.as_str()));
        assert_eq!(kinds, [""; 0], "{options}");
        scratch.unmount();
    }
}

/// A compressed directory at `mnt`, on the ext4 of `scratch`. Returns the requests of a second run of a script.
fn requests_again<'a>(scratch: &'a Scratch, options: &str) -> impl Fn(&str) -> Vec<String> + 'a {
    // git reads a file again and again if it is from the same second as the index.
    scratch.sh(&format!(
        "touch -d '1 hour ago' tree/*/*; ln -s disk/mnt .; cp -a tree disk/mnt
         git -C mnt init -q; git -C mnt add .; pleatfs compress --no-autostart mnt
         git -C mnt status; pleatfs unmount mnt; RUST_LOG=fuser=debug pleatfs mount --log log {options} mnt"
    ));
    move |script| {
        let run = |_| {
            scratch.sh(&format!(": > log; {script}"));
            let log = scratch.log();
            let requests =
                log.lines().filter_map(|line| line.split_once(") ino 0x")?.1.split(' ').nth(1));
            Vec::from_iter(requests.filter(|kind| *kind != "STATFS").map(str::to_owned))
        };
        // A first run that reads moves access times, and the next asks for those. Other tests may look at the mount.
        (0..5).map(run).min_by_key(Vec::len).unwrap()
    }
}

#[test]
fn in_a_compressed_directory_a_second_find_sends_no_request_and_git_status_only_opens_its_own_files()
 {
    needs!(root, "mkfs.ext4", "git");
    let scratch = with_tree();
    let requests = requests_again(&scratch, "");
    assert_eq!(requests("find mnt/ -size +1"), [""; 0]);
    let mut kinds = requests("git --no-optional-locks -C mnt status --short");
    assert!(kinds.len() < FILES, "{kinds:?}");
    // With its write cache, the kernel takes a file's block count for outdated after each `close`.
    let count = |kind: &str| kinds.iter().filter(|it| *it == kind).count();
    assert!(count("GETATTR") <= count("OPEN"), "{kinds:?}");
    kinds.retain(|kind| !["OPEN", "GETATTR", "FLUSH", "RELEASE"].contains(&kind.as_str()));
    assert_eq!(kinds, [""; 0]);
}

#[test]
fn a_read_only_compressed_directory_is_read_again_with_no_request_and_can_still_be_remounted() {
    needs!(root, "mkfs.ext4", "git");
    let scratch = with_tree();
    assert_eq!(requests_again(&scratch, "--read-only")("diff -r -x .git tree mnt/"), [""; 0]);
    scratch.sh("pleatfs mount -o remount,rw mnt
        for top in tree mnt; do seq 99999 > $top/new; echo more >> $top/new; for f in $top/1/file00?; do echo x > $f; done; done");
    scratch.kill_daemon();
    scratch.sh("pleatfs mount $(readlink mnt); diff -r -x .git tree mnt/");
}
