//! Real programs on the mount.

use super::harness::{behaves_like_a_plain_directory, needs, with_samples};
use crate::support::{LAYOUT_COUNT, Scratch};

pub const GIT: &str = "
    export GIT_CONFIG_GLOBAL=/dev/null
    commit() { git add .; git -c user.name=t -c user.email=t@example.org commit -qm $1; }
    git init -q origin; cd origin; head -c 90000 $S/text | split -b 9000; commit 1; cd ..
    git clone -q --no-local origin clone; cd clone; cp $S/noise .; echo x >> xaa; commit 2
    git gc -q; git fsck --strict";

#[test]
fn git_clones_commits_and_collects() {
    needs!("git");
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout(GIT);
    scratch.remount("");
    let state = "cd clone; git fsck --strict; git status --short; git log --format=%s";
    assert_eq!(scratch.in_every_layout(state), ["2\n1\n"; 7]);
    scratch.finish();
}

#[test]
fn sqlite_with_wal_and_mmap_takes_two_writers_at_once() {
    needs!("sqlite3");
    let scratch = Scratch::mounted("");
    let batch = "INSERT INTO t SELECT hex(randomblob(200)) FROM generate_series(1, 50);
                 UPDATE t SET v = randomblob(300) WHERE rowid % 17 = 0;\n";
    scratch.write(
        "work.sql",
        ".timeout 60000\nPRAGMA mmap_size = 99999999;\n".to_owned() + &batch.repeat(15),
    );
    scratch.in_every_layout(
        "sqlite3 db 'PRAGMA journal_mode = WAL; CREATE TABLE t (v)'
         sqlite3 -bail db < $S/work.sql & sqlite3 -bail db < $S/work.sql; wait $!",
    );
    scratch.remount("");
    let verdicts =
        scratch.in_every_layout("sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'");
    assert_eq!(verdicts, ["ok\n1500\n"; 7]);
    scratch.finish();
}

#[test]
fn tar_rsync_and_cp_make_copies_in_which_rsync_finds_no_change() {
    needs!("rsync", "setfacl", "setfattr");
    let scratch = with_samples();
    scratch.sh_in(
        "tree",
        "mkdir d; cp $S/text $S/noise d; ln d/text hard; ln -s d/text soft; mkfifo pipe; : > empty
         truncate -s 5M sparse; echo x >> sparse; echo x > algorithm1:f; chmod 444 d/noise
         setfattr -n user.k -v v hard d; setfacl -m u:1:r hard; setfacl -dm u:1:rx d
         touch -h -d @1000000000.5 * d/* .",
    );
    scratch.mount("");
    scratch.in_every_layout(
        "rsync -aHAX $S/tree/ rsync; cp -a $S/tree cp; mkdir tar
         tar -C $S/tree -cS --posix --xattrs --acls . | tar -C tar -xp --xattrs --acls",
    );
    scratch.remount("");
    let changes =
        "for copy in *; do rsync -naHAXci --modify-window=-1 --delete $S/tree/ $copy; done";
    assert_eq!(scratch.in_every_layout(changes), [""; 7]);
    scratch.finish();
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    needs!("cargo");
    let run = "unset CARGO_TARGET_DIR; cd hello; cargo run --offline --color never 2>&1";
    // Not by prefix: cargo refuses a path with a colon.
    for n in 0..LAYOUT_COUNT {
        let scratch = Scratch::mounted(&format!("--algorithm {n}"));
        let built = scratch.sh_in("mnt", &format!("cargo new -q --vcs none hello; {run}"));
        assert!(built.ends_with("Hello, world!\n"), "{built}");
        scratch.remount("");
        let again = scratch.sh_in("mnt", run);
        assert!(again.ends_with("Hello, world!\n") && !again.contains("Compiling"), "{again}");
        scratch.finish();
    }
}

#[test]
fn a_store_can_be_copied_into_a_mount() {
    needs!();
    behaves_like_a_plain_directory(
        "",
        "test -d $S/inner || { mkdir $S/inner; pleatfs put $S/inner $S/text f; }
         cp -a $S/inner .; cksum inner/f",
    );
}
