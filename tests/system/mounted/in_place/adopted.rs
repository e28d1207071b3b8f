//! Directories that `pleatfs adopt` of releases 0.2 and 0.3 has left. `frozen.rs` has real ones.

use super::super::harness::{needs, with_samples};
use super::{COMPARE, with_tree};
use crate::support::Scratch;

/// `adopt OPTION` puts the store of `mnt` beside it, and mounts that as its line in /etc/fstab would.
const ADOPT: &str = r#"
    adopt() {
        mv mnt .mnt.pleatfs; mkdir mnt; setfattr -n user.pleatfs.placeholder -v abcd mnt
        setfattr -n user.pleatfs.config -v "{\"version\":1,\"id\":7,\"options\":[\"$1\"]}" .mnt.pleatfs
        [ ! -e .mnt.pleatfs/look-alike ] || setfattr -n user.pleatfs -v plain .mnt.pleatfs/look-alike
        pleatfs mount .mnt.pleatfs mnt -o "$1"; pleatfs convert mnt > /dev/null
    }
"#;

#[test]
fn compress_moves_the_store_inside_and_the_old_line_follows_it() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl");
    let script = format!(
        "{ADOPT}
         for unmount in true 'pleatfs unmount mnt'; do
             adopt codec=lz4; {COMPARE}; $unmount
             compress mnt; ls -A | grep pleatfs || true; {COMPARE}; pleatfs status mnt | grep -c lz4
             pleatfs unmount mnt; pleatfs mount .mnt.pleatfs mnt; {COMPARE}
             uncompress mnt; {COMPARE}; refuses 'not compressed' pleatfs mount .mnt.pleatfs mnt
         done"
    );
    Scratch::as_both(with_tree, &script, "1\n1\n");
}

#[test]
fn uncompress_brings_the_files_back_or_leaves_them_mounted() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl");
    let script = format!(
        "{ADOPT}
         for unmount in true 'pleatfs unmount mnt'; do
             adopt dedup; $unmount; uncompress mnt; {COMPARE}; ls -A | grep pleatfs || true
         done
         adopt dedup; ln .mnt.pleatfs/log outside; refuses 'hard link outside' uncompress mnt; cmp text mnt/log"
    );
    Scratch::as_both(with_tree, &script, "");
}

#[test]
fn no_command_takes_the_empty_directory_for_the_files() {
    needs!("setfattr");
    let script = format!(
        "{ADOPT}
         mkdir mnt; cp text mnt; adopt dedup; pleatfs unmount mnt
         for command in mount check info status convert ls; do refuses 'lies beside it' pleatfs $command mnt; done
         for command in adopt leave; do refuses unrecognized pleatfs $command mnt; done
         pleatfs get .mnt.pleatfs text - | cmp - text"
    );
    assert_eq!(with_samples().run(&script), "");
}

#[test]
fn a_restored_backup_of_the_parent_has_each_file_once() {
    needs!("setfattr");
    let script = format!(
        "{ADOPT}
         mkdir -p home/mnt new; cp text noise home/mnt; (cd home; adopt dedup)
         tar -c home | tar -x -C new; compress new/home/mnt
         diff -r home/mnt new/home/mnt; pleatfs status new/home/mnt > /dev/null"
    );
    assert_eq!(with_samples().run(&script), "");
}

#[test]
fn root_does_not_take_over_a_users_log() {
    needs!(root, "setpriv", "setfattr");
    let script = format!(
        "{ADOPT}
         mkdir mnt; cp text mnt; adopt log=$PWD/nobody/log; pleatfs unmount mnt; rm nobody/log
         chown -R 65534 mnt .mnt.pleatfs; compress mnt; uncompress mnt; ls nobody"
    );
    assert_eq!(with_samples().with_nobody(&script), "");
}
