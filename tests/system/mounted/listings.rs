//! The kernel's copy of a directory hides no change.

use std::fs::File;
use std::mem::MaybeUninit;

use rustix::fs::{RawDir, SeekFrom};

use super::harness::{eventually, needs};
use super::tracing::on_quiet_disk;
use crate::support::Scratch;

/// `same` lists `d` until the kernel has kept it, and compares it with the store's each time.
const SAME: &str = "names() { ls -Ai $1/ | tr -s ' ' | sed 's/^ //'; }
    same() { for pause in : await_tick :; do $pause; diff <(names mnt/d) <(names store/d | grep -v pleatfs-pack); done; }";

/// What one `getdents` gives.
fn next_names(dir: &File) -> Vec<String> {
    let (mut buffer, mut names) = ([MaybeUninit::uninit(); 2048], Vec::new());
    let mut entries = RawDir::new(dir, &mut buffer);
    while let Some(entry) = entries.next() {
        names.push(entry.unwrap().file_name().to_str().unwrap().to_owned());
        if entries.is_buffer_empty() {
            break;
        }
    }
    names
}

fn remaining_names(dir: &File) -> Vec<String> {
    std::iter::repeat_with(|| next_names(dir))
        .take_while(|names| !names.is_empty())
        .flatten()
        .collect()
}

fn with_directory(options: &str) -> Scratch {
    let scratch = on_quiet_disk();
    scratch.sh("mkdir -p store/d store/other/below; cd store/d; for n in $(seq 300); do seq $n 999 > $n; done");
    scratch.mount(options);
    scratch.sh("await_tick");
    scratch
}

#[test]
fn every_change_shows_in_the_next_listing() {
    needs!(root, "mkfs.ext4");
    let changes = [
        "touch mnt/d/algorithm3:new",
        "rm mnt/d/algorithm3:new mnt/d/1",
        "mkdir mnt/d/dir; mkfifo mnt/d/fifo; ln -s 2 mnt/d/link; ln mnt/d/2 mnt/d/twin",
        "mv mnt/d/3 mnt/other; mv mnt/d/4 mnt/d/5; rmdir mnt/d/dir",
        "pleatfs convert --pack mnt > /dev/null",
        "touch store/d/outside",
        "touch -r store/d time; mv store/d/outside store/d/renamed; touch -r time store/d",
        "mv mnt/d mnt/other/below/d; ln -s other/below/d mnt/d",
    ];
    for options in ["", "--strip-prefix", "--refresh 1000"] {
        let scratch = with_directory(options);
        scratch.sh(&format!("{SAME}; same; {}; same", changes.join("; same; ")));
        scratch.unmount();
        assert_eq!(scratch.log(), "");
    }
}

#[test]
fn a_listing_has_what_was_made_before_it_though_an_older_one_ends_meanwhile() {
    needs!(root, "mkfs.ext4");
    let scratch = with_directory("");
    let (older, mut seen) = (File::open(scratch.path("mnt/d")).unwrap(), 0);
    while seen < 302 {
        seen += next_names(&older).len();
    }
    scratch.sh("cd mnt/d; touch new{1..50}; await_tick");
    let newer = File::open(scratch.path("mnt/d")).unwrap();
    let first = next_names(&newer);
    remaining_names(&older);
    assert_eq!(first.len() + remaining_names(&newer).len(), 352);
    rustix::fs::seek(&older, SeekFrom::Start(0)).unwrap();
    assert_eq!(remaining_names(&older).len(), 352);
}

#[test]
fn with_refresh_a_directory_that_stays_open_shows_a_change_from_outside() {
    needs!(root, "mkfs.ext4");
    let scratch = with_directory("--refresh 0.1");
    let dir = File::open(scratch.path("mnt/d")).unwrap();
    assert_eq!(remaining_names(&dir).len(), 302);
    scratch.sh("rm store/d/1");
    eventually("the removal shows", || {
        rustix::fs::seek(&dir, SeekFrom::Start(0)).unwrap();
        remaining_names(&dir).len() == 301
    });
}

#[test]
fn a_listing_shows_the_space_that_packing_has_freed() {
    needs!(root, "mkfs.ext4");
    let scratch = with_directory("");
    let [before, _] = [(); 2].map(|()| scratch.sh("du -s mnt/d"));
    let after = scratch.sh("pleatfs convert --pack mnt > /dev/null; du -s mnt/d");
    scratch.remount("");
    assert!(after != before && after == scratch.sh("du -s mnt/d"), "{before} {after}");
}

#[test]
fn a_directory_that_the_kernel_has_kept_still_obeys_the_atime_options() {
    needs!(root, "mkfs.ext4");
    let script = r#"moves() { a=$(stat -c %x mnt/d); await_tick; ls mnt/d > /dev/null; [ "$a" = "$(stat -c %x mnt/d)" ] && echo -n N || echo -n Y; }
        moves; moves; touch mnt/d/new; await_tick; tar -cf - --atime-preserve=system mnt/d | wc > /dev/null; moves; moves"#;
    for (option, expected) in
        [("relatime", "YNYN"), ("strictatime", "YYYY"), ("nodiratime", "NNNN")]
    {
        let scratch = with_directory(&format!("-o {option}"));
        if option == "strictatime" {
            scratch.sh("mount -o remount,strictatime disk");
        }
        assert_eq!(scratch.sh(script), expected, "{option}");
    }
}

/// `mnt` is a compressed directory, whose directories the kernel opens by itself.
fn with_compressed_directory() -> Scratch {
    let scratch = on_quiet_disk();
    scratch.sh("mkdir -p disk/mnt/{d,other/below}; ln -s disk/mnt .; (cd mnt/d; touch {1..900}); pleatfs compress --no-autostart mnt");
    scratch
}

#[test]
fn in_a_compressed_directory_an_older_listing_puts_nothing_outdated_into_the_kernels_copy() {
    needs!(root, "mkfs.ext4");
    let scratch = with_compressed_directory();
    let older = File::open(scratch.path("mnt/d")).unwrap();
    let first = next_names(&older);
    // The daemon has read further ahead than it has answered. The kernel would add those entries to the copy
    // that another listing is making meanwhile.
    let stored = "pleatfs freeze mnt -- sh -c 'ls -U \"$PLEATFS_STORE\"/d'";
    let stored = scratch.sh(&format!("touch mnt/d/new{{1..300}}; {stored}"));
    let later = stored.lines().skip_while(|name| name != first.last().unwrap()).skip(1);
    // A listing resumes at the entry that was next when it paused, so it misses new ones before that.
    let later = later.skip_while(|name| name.starts_with("new"));
    assert_eq!(remaining_names(&older), Vec::from_iter(later));
    assert_eq!(scratch.sh("ls mnt/d | wc -l; ls mnt/d | wc -l"), "1200\n1200\n");
}

#[test]
fn in_a_compressed_directory_a_directory_that_has_moved_lists_its_new_parent() {
    needs!(root, "mkfs.ext4");
    let scratch = with_compressed_directory();
    let listed_parent = |path: &str| {
        let mut entries =
            rustix::fs::Dir::read_from(File::open(scratch.path(path)).unwrap()).unwrap();
        let all = Vec::from_iter(entries.by_ref().flatten());
        all.iter().find(|entry| entry.file_name() == c"..").unwrap().ino()
    };
    listed_parent("mnt/other/below");
    scratch.sh("mv mnt/other/below mnt/d");
    assert_eq!(format!("{}\n", listed_parent("mnt/d/below")), scratch.sh("stat -c %i mnt/d"));
}
