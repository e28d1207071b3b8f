//! A daemon that runs as `nobody`.

use super::harness::{AS_NOBODY, needs, with_samples};
use super::programs::GIT;

/// Runs `first` in a directory of each layout and, after a remount, `second`, which must print
/// `expected`.
#[track_caller]
fn as_nobody(first: &str, second: &str, expected: &str) {
    let scratch = with_samples();
    let session = |script: &str| {
        format!(
            "pleatfs mount --log log store mnt
             for n in 0 1 2 3 4 5 6; do mkdir -p mnt/algorithm$n:d; (cd mnt/algorithm$n:d\n{script}\n); done
             pleatfs unmount mnt\n"
        )
    };
    let script = format!("{{\n{}}} >/dev/null\n{}", session(first), session(second));
    assert_eq!(scratch.sh(&scratch.unprivileged("", &script)), expected.repeat(7));
    assert_eq!(scratch.log(), "");
    scratch.sh("pleatfs check store");
}

#[test]
fn files_closed_to_their_owner_keep_their_size_and_mode() {
    needs!(root, "setpriv");
    as_nobody(
        "for m in 000 200 444; do cp $S/text $m; chmod $m $m; done; (umask 777; echo x > born)",
        "echo more >> 200; stat -c '%a %s' 000 200 444 born
         cat 000 200 2>&1 | grep -c denied || true; chmod 400 200; tail -c 5 200
         mv 444 algorithm1:444; cmp $S/text algorithm1:444",
        "0 700000\n200 700005\n444 700000\n0 2\n2\nmore\n",
    );
}

#[test]
fn setuid_set_after_the_writes_survives_the_work_that_follows() {
    needs!(root, "setpriv");
    as_nobody(
        "cp $S/text a; sync a; echo logged >> a; chmod 4755 a; cp -p a b; pleatfs convert --codec lz4 a
         cp -p a c; echo x >> c",
        "stat -c %a a b c",
        "4755\n4755\n755\n",
    );
}

#[test]
fn git_works_though_it_writes_files_that_it_made_read_only() {
    needs!(root, "setpriv", "git");
    as_nobody(
        GIT,
        "cd clone; git fsck --strict; git status --short; git log --format=%s",
        "2\n1\n",
    );
}

#[test]
fn a_signal_unmounts_with_a_file_still_open() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    let script = "mkdir 'a,b' mnt; pleatfs mount -f --log log 'a,b' mnt & daemon=$!
        until mountpoint -q mnt; do kill -0 $daemon; sleep 0.02; done
        exec 3> mnt/f; echo kept >&3; kill $daemon
        while mountpoint -q mnt; do sleep 0.02; done; exec 3>&-; wait $daemon; ls mnt; pleatfs get 'a,b' f -";
    assert_eq!(scratch.sh(&scratch.unprivileged("", script)), "kept\n");
    assert_eq!(scratch.log(), "");
}

#[test]
fn a_time_that_the_kernels_flusher_sends_is_kept() {
    needs!(root, "setpriv", "xfs_io");
    as_nobody(
        "echo old > f; touch -d 2020-01-01 f; xfs_io -c 'pwrite -q 0 3' -c syncfs f",
        "find f -newermt 2021-01-01",
        "f\n",
    );
}

#[test]
fn what_is_open_below_a_directory_works_after_it_is_closed_to_all() {
    needs!(root, "setpriv");
    as_nobody(
        "mkdir -p d/sub; (cd d/sub; exec 3> f; chmod 0 ..; chmod 700 .; echo x >&3; ls; mv f g); chmod 700 d",
        "cat d/sub/g",
        "x\n",
    );
}

#[test]
fn a_daemon_without_root_makes_no_file_for_another_user() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    let as_other = "setpriv --reuid 1 --regid 1 --clear-groups";
    let script = format!(
        "echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf; chown 65534 .
         {AS_NOBODY} sh -c 'pleatfs mount --allow-other store mnt; chmod 777 mnt; echo a > mnt/f; chmod 666 mnt/f'
         {as_other} sh -c 'echo b >> mnt/f; touch mnt/new; mkdir mnt/dir; ln -s f mnt/link' 2>&1 | grep -c 'not permitted' || true
         {AS_NOBODY} sh -c 'ls mnt; cat mnt/f; pleatfs unmount mnt'"
    );
    assert_eq!(scratch.sh(&scratch.isolated(&script)), "3\nf\na\nb\n");
}
