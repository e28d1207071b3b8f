//! What a power cut leaves of files that nobody has synced.

use super::harness::{eventually, needs, with_samples};
use crate::support::{Scratch, noise};

impl Scratch {
    /// Runs `script` on what has reached the disk of `image`, which it finds mounted at `cut`.
    pub fn after_power_cut(&self, image: &str, script: &str) -> bool {
        let prelude = format!(
            "cp --sparse=always {image} cut.img; mkdir -p cut; mount -o loop cut.img cut || exit 1
             trap 'umount --lazy cut; rm cut.img' EXIT"
        );
        self.command(&format!("{prelude}\n{script}")).output().unwrap().status.success()
    }
}

/// Kills the daemon, and has `script` take from backing files what a power cut would.
fn tear(scratch: &Scratch, script: &str) {
    scratch.kill_daemon();
    scratch.sh(script);
    scratch.remount("");
}

#[test]
fn a_torn_journal_that_never_had_a_sync_does_not_block_its_database() {
    needs!("sqlite3");
    let scratch = Scratch::mounted("");
    scratch.sh("sqlite3 mnt/db 'create table t(x); insert into t values (randomblob(300000))' \
                    'begin; update t set x = randomblob(300000)' '.shell cp mnt/db-journal journal' rollback
                cp journal mnt/db-journal");
    tear(&scratch, "truncate -s 8192 store/db-journal");
    assert_eq!(scratch.sh("sqlite3 mnt/db 'select length(x) from t'"), "300000\n");
}

#[test]
fn a_torn_file_reads_as_short_is_named_by_check_and_takes_writes() {
    needs!();
    let scratch = Scratch::mounted("--codec lz4");
    scratch.write("whole", noise(1, 500_000));
    scratch.in_every_layout("cp $S/whole f");
    tear(&scratch, "truncate -s 160K store/*/f");
    let sizes = scratch.in_every_layout("cmp -n $(stat -c %s f) f $S/whole; wc -c < f");
    assert_eq!((&*sizes[0], &*sizes[1], &*sizes[3]), ("131072\n", "0\n", "131072\n"));
    scratch.take_log_line(&["algorithm3:d/f", "no sync before a power cut"]);
    scratch.unmount();
    assert!(
        String::from_utf8_lossy(&scratch.exits(4, "pleatfs check store").stdout)
            .contains("7 damaged")
    );
    scratch.mount("");
    scratch.in_every_layout("cp f $S/short$n; sync f; echo more >> f");
    scratch.remount("");
    scratch.in_every_layout("echo more | cat $S/short$n - | cmp - f");
    scratch.write("log", "");
    scratch.finish();
}

#[test]
fn a_file_that_is_cut_short_later_does_not_pass_for_whole() {
    needs!("setfattr");
    let scratch = with_samples();
    scratch.mount("");
    scratch.sh("for f in synced old unaligned; do cp noise mnt/$f; done; sync mnt/synced");
    scratch.unmount();
    scratch.sh("setfattr -n user.pleatfs -v \"1 $(($(date +%s) - 100))\" store/old
                truncate -s 8192 store/synced store/old; truncate -s 100001 store/unaligned");
    scratch.mount("");
    for name in ["synced", "old", "unaligned"] {
        scratch.fails(1, &format!("cat mnt/{name}"), "Input/output error");
    }
}

fn mounted_on_ext4(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -I 256", "128M");
    scratch.mount(options);
    scratch
}

#[test]
fn a_log_whose_length_reached_the_disk_before_its_bytes_does_not_block_its_database() {
    needs!(root, "mkfs.ext4", "sqlite3");
    let scratch = mounted_on_ext4("");
    let sql = |sql| format!("sqlite3 mnt/db 'pragma locking_mode = exclusive' {sql} | tail -n 1");
    scratch.sh(&sql(
        "'pragma journal_mode = wal' 'create table t(x)' 'pragma wal_checkpoint(truncate)' \
         'insert into t values (1)' '.shell cp mnt/db-wal wal'",
    ));
    scratch.sh("cp wal mnt/db-wal");
    tear(&scratch, "fallocate --zero-range --keep-size --length 1M store/db-wal");
    assert_eq!(scratch.sh(&sql("'insert into t values (2)' 'select sum(x) from t'")), "3\n");
}

#[test]
fn a_file_with_a_page_that_was_never_written_reads_as_short_and_takes_writes() {
    needs!(root, "mkfs.ext4");
    // The header, a chunk, and the end, where most layouts have their index.
    for (how, page) in
        [("zero-range", "0"), ("punch-hole", "0"), ("zero-range", "40"), ("punch-hole", "last")]
    {
        let scratch = mounted_on_ext4("--codec lz4");
        scratch.write("whole", noise(1, 500_000));
        scratch.in_every_layout("cp $S/whole f; tail -c 99 f >> f");
        scratch.sh("tail -c 99 whole >> whole");
        let script = format!(
            "for f in store/*/f; do last=$((($(stat -c %s $f) - 1) / 4096))
                 fallocate --{how} --keep-size --offset $(({page} * 4096)) --length 4096 $f
             done"
        );
        tear(&scratch, &script);
        let sizes = scratch.in_every_layout("cp f $S/short$n; wc -c < f");
        // Layout 0 has no checksums, and shows zeros as a plain file does.
        scratch.in_every_layout("[ $n = 0 ] || cmp -n $(stat -c %s f) f $S/whole");
        match page {
            "0" => assert!(sizes.iter().all(|size| size == "0\n"), "{sizes:?}"),
            "40" => assert_eq!((&*sizes[3], &*sizes[6]), ("131072\n", "131072\n")),
            _ => {}
        }
        scratch.in_every_layout("sync f; echo more >> f");
        scratch.remount("");
        scratch.in_every_layout("echo more | cat $S/short$n - | cmp - f");
        scratch.write("log", "");
        scratch.finish();
    }
}

#[test]
fn a_torn_file_stays_readable_when_its_names_or_attributes_change() {
    needs!(root, "mkfs.ext4", "setfattr", "chattr");
    let changes = [
        "mv f g",
        "ln f g",
        "rm twin",
        "touch new; mv new twin",
        "chmod 600 f",
        "chown nobody f",
        "exec 3< f; touch f -m -h",
        "setfattr -n user.note f",
        "chattr +d f",
    ];
    let tears = [
        "truncate -s 160k f",
        "fallocate --zero-range --offset 160k --length 4k f",
        // The mark's size still counts, so a lookup does not open this one.
        "touch -r f time; fallocate --zero-range --offset 160k --length 4k f; touch -r time f",
    ];
    let scratch = mounted_on_ext4("--algorithm 3 --codec lz4");
    scratch.write("whole", noise(1, 200_000));
    let each = |top: &str, script: &dyn Fn(&str, &str) -> String| -> String {
        let cases = tears.iter().flat_map(|tear| changes.map(|change| script(tear, change)));
        cases
            .enumerate()
            .map(|(n, it)| format!("(mkdir -p {top}/{n}; cd {top}/{n}; {it})\n"))
            .collect()
    };
    scratch.sh(&each("mnt", &|_, _| "cp ../../whole f; ln f twin".into()));
    scratch.unmount();
    // The minute in which any change is excused ends five seconds after the tear.
    let backdate = r#"mark=$(getfattr --only-values -n user.pleatfs f); mark=${mark% @*}
                      setfattr -n user.pleatfs -v "$mark $(($(date +%s) - 55))" f"#;
    scratch.sh(&(each("store", &|tear, _| format!("{tear}; {backdate}"))));
    let end = scratch.sh("date +%s").trim().parse::<u64>().unwrap() + 5;
    eventually("the minute ends", || scratch.sh("date +%s").trim().parse::<u64>().unwrap() > end);
    scratch.mount("");
    scratch.sh(&each("mnt", &|_, change| change.into()));
    scratch.remount("");
    let check = "for f in [fg]; do head -c 128k ../../whole | cmp -s - $f || basename $PWD; done";
    assert_eq!(scratch.sh(&each("mnt", &|_, _| check.into())), "", "these cases are not short");
}

#[test]
fn a_power_cut_in_the_middle_of_write_back_leaves_files_that_can_be_read() {
    needs!(root, "mkfs.ext4", "xfs_io");
    // No write may start a sync, as a tight disk or the kernel's write-back would.
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -I 256", "4G");
    scratch.mount("");
    // The kernel may write back 2 MiB for one page.
    scratch.write("whole", noise(1, 10 << 20));
    scratch.sh("for f in headless hollow; do dd if=whole of=mnt/$f bs=10M oflag=direct status=none; done
                xfs_io -c 'sync_range -w 8m 0' -c 'sync_range -a 0 0' store/headless
                xfs_io -c 'sync_range -w 0 1m' -c 'sync_range -w 8m 0' -c 'sync_range -a 0 0' store/hollow
                touch store/other; sync store/other");
    let script = "mkdir after; pleatfs mount --log /dev/null cut/store after
                  stat -c %s cut/store/headless > length; cp after/headless after/hollow . || true
                  pleatfs unmount after";
    assert!(scratch.after_power_cut("image", script));
    scratch.sh("[ $(cat length) -gt 10000000 ]; cmp headless /dev/null");
    let kept = std::fs::read(scratch.path("hollow")).unwrap();
    assert!((500_000..3_000_000).contains(&kept.len()), "{}", kept.len());
    assert!(noise(1, 10 << 20).starts_with(&kept));
}

#[test]
fn zeros_that_no_power_cut_explains_are_damage() {
    needs!(root, "mkfs.ext4", "setfattr");
    let scratch = mounted_on_ext4("--codec lz4");
    scratch.write("whole", noise(1, 500_000));
    scratch.sh("for f in {synced,old,written,punched}{0,40} punched; do cp whole mnt/$f; done; sync mnt/synced*
                for f in mnt/punched*; do fallocate --punch-hole --offset 256k --length 128k $f; done");
    scratch.unmount();
    scratch.sh("setfattr -n user.pleatfs -v \"1 $(($(date +%s) - 100))\" store/old*
                for page in 0 40; do
                    for f in store/{synced,old}$page; do fallocate --punch-hole --offset $((page * 4096)) --length 4096 $f; done
                    for f in store/{written,punched}$page; do dd if=/dev/zero of=$f bs=4096 seek=$page count=1 conv=notrunc,fsync status=none; done
                done
                dd if=/dev/zero of=store/punched bs=1 seek=$(($(stat -c %s store/punched) - 1000)) count=1000 conv=notrunc,fsync status=none");
    scratch.mount("");
    scratch.fails(1, "cat mnt/punched > /dev/null", "Input/output error");
    for name in ["synced", "old", "written", "punched"] {
        scratch.fails(1, &format!("cat mnt/{name}0 > /dev/null"), "Input/output error");
        scratch.fails(1, &format!("cat mnt/{name}40 > /dev/null"), "Input/output error");
    }
}

#[test]
fn a_new_file_whose_zeros_have_become_holes_is_whole() {
    needs!(root, "mkfs.ext4");
    let scratch = mounted_on_ext4("--codec none");
    scratch.write("whole", [noise(1, 10_000), vec![0; 30_000], noise(2, 100_000)].concat());
    scratch.in_every_layout("cp --sparse=never $S/whole f");
    scratch.unmount();
    scratch.sh("for f in store/*/f; do fallocate --dig-holes $f; done");
    scratch.mount("");
    scratch.in_every_layout("cmp f $S/whole");
    scratch.finish();
}

/// `syncfs` does not reach a FUSE filesystem. A second mount plays one here.
#[test]
fn sync_freeze_and_unmount_reach_the_disk_under_a_fuse_store() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.sh("truncate -s 32M image; mkfs.ext4 -q image; mkdir disk; mount -o loop image disk
        pleatfs mount disk/outer outer; pleatfs mount --log log outer/store mnt");
    for (name, command) in [("a", "sync mnt"), ("b", "freeze mnt -- true"), ("c", "unmount mnt")] {
        scratch.sh(&format!("mkdir mnt/{name}; cp text mnt/{name}/f; pleatfs {command}"));
        let check = format!(
            "pleatfs get -f cut/outer store/{name}/f got; pleatfs decode got - | cmp - text"
        );
        assert!(scratch.after_power_cut("image", &check), "{command}");
    }
}

#[test]
fn unmount_and_commands_sync_every_disk_of_the_store() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.sh("truncate -s 32M inner.img; mkfs.ext4 -q inner.img; mkdir -p store/inner tree; cp text tree/f
                mount -o loop inner.img store/inner");
    scratch.mount("");
    scratch.sh("cp text mnt/inner/f");
    scratch.unmount();
    assert!(scratch.after_power_cut("inner.img", "pleatfs get cut f - | cmp - text"));
    scratch.sh("pleatfs put store tree inner/tree");
    assert!(scratch.after_power_cut("inner.img", "pleatfs get cut tree/f - | cmp - text"));
}

#[test]
fn a_block_that_is_lost_after_a_sync_a_freeze_or_an_unmount_is_damage() {
    needs!(root, "mkfs.ext4", "setfattr");
    for covering in [
        "pleatfs sync mnt",
        "pleatfs freeze mnt -- true",
        "pleatfs unmount mnt; pleatfs mount --log log store mnt",
    ] {
        let scratch = mounted_on_ext4("");
        scratch.write("whole", noise(1, 500_000));
        scratch.sh(&format!(
            "for f in closed labelled moved open; do cp whole mnt/$f; done; setfattr -n user.label mnt/labelled
             mkdir mnt/d; mv mnt/moved mnt/d; exec 3>> mnt/open; {}",
            covering.replace("pleatfs unmount", "exec 3>&-; pleatfs unmount")
        ));
        tear(
            &scratch,
            "find store/ -type f -exec fallocate --zero-range --offset 160k --length 4k {} \\;",
        );
        for name in ["closed", "labelled", "d/moved", "open"] {
            scratch.fails(1, &format!("cat mnt/{name} > /dev/null"), "Input/output error");
        }
    }
}

#[test]
fn a_whole_file_that_a_killed_daemon_left_unsynced_is_covered_once_it_has_been_read() {
    needs!(root, "mkfs.ext4");
    let scratch = mounted_on_ext4("");
    scratch.write("mnt/f", noise(1, 500_000));
    tear(&scratch, "true");
    scratch.sh("cat mnt/f > /dev/null; pleatfs sync mnt");
    tear(&scratch, "fallocate --zero-range --offset 160k --length 4k store/f");
    scratch.fails(1, "cat mnt/f > /dev/null", "Input/output error");
}

#[test]
fn opening_a_torn_file_for_writing_discards_nothing() {
    needs!(root, "mkfs.ext4");
    let scratch = mounted_on_ext4("");
    scratch.write("mnt/f", noise(1, 500_000));
    tear(&scratch, "fallocate --zero-range --offset 160k --length 4k store/f; cp store/f torn");
    scratch.sh("exec 3<> mnt/f; sync mnt/f; : >> mnt/f; pleatfs convert --cold mnt || true");
    scratch.remount("");
    assert_eq!(scratch.sh("cmp torn store/f; wc -c < mnt/f"), "131072\n");
}
