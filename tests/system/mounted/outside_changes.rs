//! A store that something else changes while it is mounted, and one that spans filesystems.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::harness::{eventually, needs, with_samples};
use crate::support::Scratch;

#[test]
fn a_reused_inode_number_never_passes_for_the_old_file() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    // On a disk of its own, ext4 gives out the number that was freed last.
    scratch.store_on_image("mkfs.ext4 -q", "32M");
    scratch.mount("");
    scratch.sh("echo 'old notes' > mnt/notes; echo 'PASSWORD!' > mnt/secret; seq 1000 | pleatfs encode - new");
    scratch.remount("");
    let number = scratch.sh("cat mnt/notes mnt/secret >/dev/null; stat -c %i store/secret");
    scratch.await_idle();
    scratch.sh("touch disk/reserves-number; rm store/secret; cp new store/.notes; mv store/.notes store/notes");
    assert_eq!(scratch.sh("stat -c %i store/notes"), number);

    scratch.sh("seq 1000 | cmp - mnt/notes; echo appended >> mnt/notes");
    scratch.fails(1, "cat mnt/secret", "No such file");
    assert_eq!(scratch.sh("stat -c %i mnt/notes"), number);
    assert_eq!(scratch.sh("ls -i mnt"), format!("{} notes\n", number.trim()));
    scratch.remount("");
    scratch.sh("(seq 1000; echo appended) | cmp - mnt/notes");
    scratch.finish();
}

#[test]
fn a_file_overwritten_in_the_store_is_never_mixed_with_its_old_self() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir store; cp text store/plain; pleatfs encode noise new");
    scratch.mount("");
    scratch.sh("for f in closed read written; do cp text mnt/$f; done; cat mnt/* >/dev/null");
    scratch.await_idle();
    let reader = File::open(scratch.path("mnt/read")).unwrap();
    let writer = File::options().write(true).open(scratch.path("mnt/written")).unwrap();
    scratch.sh("for f in store/*; do cat new > $f; done");

    rustix::fs::fadvise(&reader, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert_eq!(reader.read_at(&mut [0; 9], 0).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    assert!(writer.write_all_at(&[1; 4096], 0).and_then(|()| writer.sync_all()).is_err());
    scratch.sh("for f in mnt/*; do cmp noise $f; echo more >> $f; done");
    drop((reader, writer));
    scratch.remount("");
    scratch.sh("for f in mnt/*; do echo more | cat noise - | cmp - $f; done");
}

#[test]
fn a_new_file_that_is_written_in_the_store_before_its_first_save_keeps_those_bytes() {
    needs!();
    let scratch = Scratch::mounted("");
    for changes_mode in [false, true] {
        let name = format!("mnt/{changes_mode}");
        let file = File::create_new(scratch.path(&name)).unwrap();
        // Starting a program would close a copy of the descriptor, and so save the file.
        scratch.write(&format!("store/{changes_mode}"), "from outside");
        file.write_all_at(b"ours", 0).unwrap();
        if changes_mode {
            _ = rustix::fs::fchmod(&file, rustix::fs::Mode::RUSR);
        }
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ESTALE));
        drop(file);
        assert_eq!(scratch.read(&format!("store/{changes_mode}")), b"from outside");
    }
}

#[test]
fn a_backup_that_only_touches_the_store_costs_no_open_file() {
    needs!();
    let scratch = Scratch::mounted("--refresh 0");
    scratch.sh("exec 3>> mnt/log; echo one >&3; sync mnt/log
                cp -al store snapshot; touch store/log; chmod 600 store/log; rm -r snapshot
                stat mnt/log; echo two >&3; exec 3>&-");
    scratch.remount("");
    assert_eq!(scratch.read("mnt/log"), b"one\ntwo\n");
    scratch.finish();
}

#[test]
fn what_a_sync_tool_changes_shows_within_the_refresh_time() {
    needs!("rsync");
    for options in ["--read-only", "--cache 0", "-o refresh=0.2", "--refresh 1 --strip-prefix"] {
        let scratch = Scratch::new();
        let feed = |changes: &str, how: &str| {
            scratch.sh(&format!("pleatfs mount source m; (cd m; {changes}); pleatfs unmount m; rsync -aX --delete {how} source/ store"))
        };
        feed("echo old | tee edited removed; mkdir d; echo 1 > d/f", "");
        scratch.mount(options);
        let look = || {
            scratch.sh("cd mnt; stat -c '%n %s' added d/f edited removed 2>/dev/null || true; cat added d/f edited || true")
        };
        look();
        feed("seq 3 > edited; rm removed; echo new > added", "");
        eventually("the replaced files", || {
            look() == "added 4\nd/f 2\nedited 6\nnew\n1\n1\n2\n3\n"
        });
        feed(
            "seq 2 > edited; touch -r d/f t; echo 2 > d/f; touch -r t d/f; rm t",
            "--inplace --checksum",
        );
        eventually("the overwritten files", || {
            look() == "added 4\nd/f 2\nedited 4\nnew\n2\n1\n2\n"
        });
        scratch.finish();
    }
    Scratch::new().fails(2, "pleatfs mount --refresh soon store mnt", "number of seconds");
}

#[test]
fn inode_numbers_do_not_depend_on_the_order_of_visits() {
    needs!(root, "mkfs.btrfs", "btrfs");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.btrfs -q", "256M");
    scratch.sh("cd store; for v in a b; do btrfs -q subvolume create $v; done
                for v in c d; do mkdir $v; mount -t tmpfs tmpfs $v; done; touch {a,b,c,d}/f");
    let numbers = |order: &str| {
        scratch.mount("");
        let listed = scratch.sh(&format!("stat -c '%n %i' mnt/{{{order}}}{{,/f}} | sort"));
        scratch.finish();
        listed
    };
    let first = numbers("a,b,c,d");
    assert_eq!(numbers("d,c,b,a"), first);
    assert_eq!(first.lines().map(|line| line.split(' ').nth(1)).collect::<HashSet<_>>().len(), 8);
}

#[test]
fn replacing_each_entry_during_a_listing_comes_to_an_end() {
    needs!(root, "mkfs.btrfs");
    const FILES: usize = 1500;
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.btrfs -q", "256M");
    scratch.sh(&format!("cd store; seq {FILES} | xargs touch"));
    scratch.mount("");
    let replace = |entry: std::io::Result<fs::DirEntry>| {
        let path = entry.unwrap().path();
        fs::write(scratch.path("mnt/new"), "")
            .and_then(|()| fs::rename(scratch.path("mnt/new"), &path))
            .unwrap();
        path
    };
    let visited: Vec<_> =
        fs::read_dir(scratch.path("mnt")).unwrap().take(2 * FILES).map(replace).collect();
    assert_eq!((visited.len(), visited.iter().collect::<HashSet<_>>().len()), (FILES, FILES));
    scratch.finish();
}

#[test]
fn a_mount_that_is_bound_into_its_own_store_is_not_entered() {
    needs!(root);
    let scratch = Scratch::mounted("");
    scratch.sh("mkdir store/loop; mount --bind mnt store/loop");
    scratch.fails(2, "ls mnt/loop/", "Too many levels");
    scratch.sh("umount store/loop");
    scratch.finish();
}
