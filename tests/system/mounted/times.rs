//! Birth, change and access times.

use super::harness::{kernel_version, needs, with_samples};

const CTIMES: &str = "stat -c '%n %z' mnt/*";
const MAKE_FILES: &str = "cd mnt; for f in new moded renamed.old linked touched logged algorithm2:shifted closed; do cp ../text $f; done
    cp -p ../noise copied; chmod 600 moded; mv renamed.old renamed; ln linked second; touch -d 2001-01-01 touched
    for f in logged algorithm2:shifted; do sync $f; echo more >> $f; done; chmod 444 closed; : > empty; cd ..";

#[test]
fn ctime_stays_through_maintenance_and_remounts_with_and_without_root() {
    needs!(root, "setpriv");
    for options in ["", "--cache 0"] {
        let script = format!(
            "mount() {{ pleatfs mount --log log {options} store mnt; }}; remount() {{ pleatfs unmount mnt; mount; }}
            same() {{ {CTIMES} | diff - before || echo moved by $1; }}
            mkdir store; cp text store/plain; mount; {MAKE_FILES}; {CTIMES} > before; await_tick
            remount; same folding
            pleatfs convert --cold mnt > /dev/null; cat mnt/* > /dev/null; remount; same cooling
            pleatfs unmount mnt; pleatfs convert --algorithm 3 store > /dev/null; mount; same converting
            await_tick; chmod 640 mnt/new; echo x >> mnt/logged; mv mnt/renamed mnt/x; mv mnt/x mnt/renamed
            pleatfs unmount mnt; chmod 640 store/moded; mount
            {CTIMES} | diff - before | grep '^<' | cut -d' ' -f2 | xargs || true; pleatfs unmount mnt"
        );
        for is_root in [true, false] {
            let scratch = with_samples();
            let command = if is_root { script.clone() } else { scratch.unprivileged("", &script) };
            assert_eq!(
                scratch.sh(&command),
                "mnt/logged mnt/moded mnt/new mnt/renamed\n",
                "{options} {is_root}"
            );
            assert_eq!(scratch.log(), "");
        }
    }
}

#[test]
fn keeping_ctime_takes_no_block_of_the_disk() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -I 256", "64M");
    scratch.mount("");
    scratch.sh("head -c 9000 text > mnt/f; chmod 600 mnt/f");
    scratch.finish();
    assert_eq!(scratch.taken("store/f"), 4096);
}

/// Where the kernel's clock ticks 250 times a second, one change in 250 falls on a whole second.
#[test]
fn a_ctime_on_a_whole_second_is_not_taken_for_an_inode_with_no_space_for_a_mark() {
    needs!(root, "mkfs.ext4");
    for (inode_size, has_space) in [(256, true), (128, false)] {
        let scratch = with_samples();
        scratch.sh("mkdir -p seed/d; for n in $(seq 20); do head -c 3000 text > seed/d/f$n; done");
        scratch.store_on_image(&format!("mkfs.ext4 -q -b 4096 -I {inode_size} -d seed"), "64M");
        let before = scratch.sh("mv disk/d store/; stat -c %z store/d/f*");
        assert!(before.lines().all(|time| time.contains(".000000000")), "{before}");
        scratch.sh("as_store store/; pleatfs convert --pack store/");
        let is_packed = scratch.taken("store/d/f1") == 0;
        assert_eq!(is_packed, has_space, "{inode_size}");
        if has_space {
            scratch.mount("");
            assert_eq!(scratch.sh("stat -c %z mnt/d/f*"), before);
            scratch.finish();
        }
    }
}

#[test]
fn the_atime_options_do_what_they_say() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "64M");
    for (option, expected) in [
        ("relatime", "YN Y"),
        ("noatime", "NN N"),
        ("strictatime", "YY Y"),
        ("nodiratime", "YN N"),
        ("ro,strictatime", "NN N"),
    ] {
        scratch.mount("");
        scratch.sh("rm -rf mnt/d; mkdir mnt/d; cp text mnt/d/f");
        scratch.sh(&format!("pleatfs mount store mnt -o remount,{option}"));
        let script = r#"moves() { a=$(stat -c %x $2); await_tick; $1 $2 > /dev/null; [ "$a" = "$(stat -c %x $2)" ] && echo N || echo Y; }
            echo $(moves cat mnt/d/f)$(moves cat mnt/d/f) $(moves ls mnt/d)"#;
        let ctime = scratch.sh("stat -c %z mnt/d/f");
        assert_eq!(scratch.sh(script).trim(), expected, "{option}");
        scratch.remount("");
        assert_eq!(scratch.sh("stat -c %z mnt/d/f"), ctime, "{option}");
        scratch.finish();
    }
}

#[test]
fn with_noatime_a_new_file_keeps_its_atime_though_the_daemon_reads_it() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "64M");
    scratch.mount("-o noatime");
    let made = scratch.sh("exec 3> mnt/f; stat -c %x store/f
        for part in text noise; do await_tick; cat $part >&3; sync mnt/f; echo more >&3; sync mnt/f; done");
    scratch.unmount();
    assert_eq!(scratch.sh("stat -c %x store/f"), made);
}

#[test]
fn a_read_from_the_kernels_cache_moves_atime() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "64M");
    scratch.mount("");
    let before = scratch.sh("cp text mnt/f; stat -c %x mnt/f");
    assert_ne!(scratch.sh("await_tick; cat mnt/f > /dev/null; stat -c %x mnt/f"), before);
    scratch.finish();
}

#[test]
fn birth_time_is_the_stores_and_a_listing_does_not_ask_for_it() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "64M");
    scratch.sh("pleatfs put store/ text d/f; RUST_LOG=fuser=debug pleatfs mount --log log store mnt; ls -lR mnt");
    assert!(scratch.log().contains("READDIR") && !scratch.log().contains("STATX"));
    let born = scratch.sh("stat -c %w mnt/d mnt/d/f");
    let stored = scratch.sh("stat -c %w store/d store/d/f");
    assert!(stored.starts_with("2"), "{stored}");
    // Before Linux 6.6 FUSE has no statx request, which carries the birth time.
    assert_eq!(born, if kernel_version() >= (6, 6) { &stored } else { "-\n-\n" });
}

#[test]
fn a_time_that_is_set_by_name_lasts_though_a_kill_has_left_a_note_or_a_log() {
    needs!("strace", "getfattr");
    let scratch = with_samples();
    scratch.sh(
        "pleatfs put store text noted
         strace -f -qq -o /dev/null -e inject=pwrite64:signal=KILL pleatfs convert --algorithm 2 store || true
         getfattr -n user.pleatfs.t store/noted",
    );
    scratch.mount("");
    scratch.sh("cp text mnt/logged; sync mnt/logged; echo more >> mnt/logged; sync mnt/logged");
    scratch.kill_daemon();
    scratch.remount("");
    // With -c it opens nothing.
    scratch.sh("touch -c -d @1600000000 mnt/noted; touch -c -m -d @1600000000 mnt/logged");
    scratch.remount("");
    assert_eq!(scratch.sh("cat mnt/* > /dev/null; stat -c %Y mnt/*"), "1600000000\n1600000000\n");
}

#[test]
fn a_live_check_leaves_the_access_time_of_a_file_that_a_program_has_read() {
    needs!();
    let scratch = with_samples();
    scratch.sh("pleatfs put store text");
    scratch.mount("");
    scratch.sh("exec 3< mnt/text; cat <&3 > /dev/null; touch -c -a -d @1000000000 mnt/text; pleatfs check mnt");
    scratch.unmount();
    assert_eq!(scratch.sh("stat -c %X store/text"), "1000000000\n");
}

#[test]
fn a_store_with_whole_seconds_shows_no_time_that_it_would_lose() {
    needs!(root, "mkfs.ext4");
    let scratch = crate::support::Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -I 128", "20M");
    scratch.mount("");
    let before = scratch.sh("echo x > mnt/f; stat -c %y mnt/f");
    scratch.remount("");
    assert_eq!(scratch.sh("stat -c %y mnt/f"), before);
}

#[test]
fn the_first_read_of_a_small_or_packed_file_moves_atime() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "64M");
    scratch.sh("for n in 5 200; do head -c ${n}K text > store/packed$n; done; as_store store/; pleatfs convert --pack store/
        ls store/.pleatfs-packs-*/????????; head -c 5K text > loose; pleatfs put store/ loose");
    scratch.mount("");
    scratch.sh(r#"for f in mnt/*; do a=$(stat -c %x $f); await_tick; cat $f > /dev/null; [ "$a" != "$(stat -c %x $f)" ]; done"#);
    scratch.finish();
}
