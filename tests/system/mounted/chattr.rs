//! `chattr`, beside the same on ext4.

use super::harness::{AS_NOBODY, needs, with_samples};
use crate::support::Scratch;

fn on_ext4() -> Scratch {
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -b 4096", "64M");
    scratch.mount("--allow-other");
    scratch
}

#[test]
fn immutable_and_append_only_refuse_what_they_do_on_ext4() {
    needs!(root, "mkfs.ext4", "chattr", "setfattr", "setpriv", "xfs_io");
    let scratch = on_ext4();
    let script = format!(
        r#"for flag in i a; do
            cp $S/text $flag; mkdir $flag.d; touch $flag.d/old; chown 65534 $flag; exec 3< $flag
            chattr +$flag $flag $flag.d; lsattr -d $flag $flag.d | tr -d e-; xfs_io -r -c lsattr $flag | tr -d -
            for try in "echo more >> F" "echo x > F" "echo x 1<> F" "truncate -s 5 F" "rm F" "mv F g" "ln F g" "chmod 600 F" \
                "touch -d 2001-01-01 F" "setfattr -n user.k F" "xfs_io -a -c 'fpunch 0 4k' F" "xfs_io -a -c 'truncate 1' F" \
                "touch F.d/new" "rm F.d/old" "{AS_NOBODY} chattr -F F" "cat F"; do
                sh -c "${{try//F/$flag}}" > /dev/null 2> $S/said || true; echo "$flag: $try: $(grep -c 'not permitted' $S/said)"
            done
            chattr -$flag $flag $flag.d; cksum $flag; echo free > $flag; rm -r $flag.d
        done"#
    );
    assert_eq!(scratch.sh_in("mnt", &script), scratch.sh_in("disk/plain", &script));
    scratch.finish();
}

#[test]
fn an_append_only_log_stays_compressed_and_protected_in_the_store_too() {
    needs!(root, "mkfs.ext4", "chattr", "python3");
    let scratch = on_ext4();
    scratch.sh("cp text mnt/log; chattr +a mnt/log");
    scratch.remount("");
    scratch.sh("for n in 1 2 3; do cat text >> mnt/log; echo $n >> mnt/log; sync mnt/log; done; pleatfs convert --cold mnt/log");
    let before = scratch.read("mnt/log");
    scratch.fails(
        1,
        r#"python3 -c "
import fcntl, os
fd = os.open('mnt/log', os.O_WRONLY | os.O_APPEND); fcntl.fcntl(fd, fcntl.F_SETFL, 0)
os.pwrite(fd, b'forged', 0); os.fsync(fd)""#,
        "not permitted",
    );
    scratch.take_log_line(&["cannot overwrite"]);
    scratch.remount_after_loss("log");
    assert!(scratch.read("mnt/log") == before && scratch.taken("store/log") < before.len() / 5);
    scratch.fails(1, "rm store/log", "not permitted");
}

#[test]
fn a_file_that_becomes_immutable_refuses_the_writers_that_it_has() {
    needs!(root, "mkfs.ext4", "chattr", "xfs_io");
    let scratch = on_ext4();
    let script = r#"cp $S/text source
        for try in 'pwrite -q 4k 4k' 'copy_range -l 32k source' 'falloc 0 64k' 'fzero 0 1' 'fpunch 0 4k' 'truncate 1'; do
            for open in -tf -tfd -tfs; do
                xfs_io $open -c 'pwrite -q 0 4k' -c 'chattr +i' -c "$try" -c 'pread -q 0 4k' \
                    -c 'chattr -i' -c 'pwrite -q -S 7 4k 4k' -c fsync f 2>&1 || true
                chattr -i f; echo "$open $try: $(cksum f)"
            done
        done"#;
    let on_ext4 = scratch.sh_in("disk/plain", script);
    for options in ["", "--cache 0"] {
        scratch.remount(options);
        assert_eq!(scratch.sh_in("mnt", script), on_ext4, "with '{options}'");
    }
    scratch.finish();
}

#[test]
fn sendfile_writes_nothing_to_a_file_that_became_immutable_while_open() {
    needs!(root, "chattr");
    let scratch = Scratch::mounted("");
    scratch.write("source", "changed");
    scratch.write("mnt/f", "original");
    let source = std::fs::File::open(scratch.path("source")).unwrap();
    let file = std::fs::File::options().read(true).write(true).open(scratch.path("mnt/f")).unwrap();
    scratch.sh("chattr +i mnt/f");
    assert_eq!(rustix::fs::sendfile(&file, &source, None, 7), Err(rustix::io::Errno::PERM));
    assert_eq!(scratch.sh("cat mnt/f; chattr -i mnt/f"), "original");
}

/// The daemon would break a lease of its own, which takes 45 seconds, and the file would stay plain.
#[test]
fn an_append_only_file_is_compressed_with_no_wait_for_a_lease() {
    needs!(root, "chattr");
    let scratch = Scratch::new();
    scratch.sh("mkdir mnt; seq 100000 > mnt/audit; chattr +a mnt/audit; timeout 40 pleatfs compress --no-autostart --log $PWD/log mnt");
    assert_eq!(scratch.info("mnt/audit")["algorithm"], 6);
    scratch.sh("seq 100000 | cmp - mnt/audit; lsattr mnt/audit | grep -q '^-*a'");
}
