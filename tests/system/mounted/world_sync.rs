//! What a power cut leaves after `sync`. That reaches the mounts of all other tests, so these run alone,
//! and by their name last.

use super::harness::{kernel_version, needs};
use super::syncfs::{EXT4, as_nobody, as_root, survives};
use crate::support::Scratch;

/// Where `sync` does not wait for the daemon, this waits for the checkpoint that it starts. The timed one
/// would come too late for that.
const SYNC_AND_WAIT: &str = "sync; sleep 4";

#[test]
fn sync_covers_every_earlier_change() {
    needs!(root, "mkfs.ext4", "python3");
    let (scratch, is_waited_for) =
        (Scratch::alone(), !((6, 16)..(6, 18)).contains(&kernel_version()));
    survives(&scratch, EXT4, if is_waited_for { "sync" } else { SYNC_AND_WAIT }, as_root(&scratch));
}

#[test]
fn sync_covers_every_earlier_change_without_root() {
    needs!(root, "mkfs.ext4", "python3", "setpriv");
    let (scratch, is_waited_for) = (Scratch::alone(), kernel_version() < (6, 16));
    survives(
        &scratch,
        EXT4,
        if is_waited_for { "sync" } else { SYNC_AND_WAIT },
        as_nobody(&scratch),
    );
}

#[test]
fn sync_does_not_wait_for_a_frozen_store_or_a_dead_daemon() {
    needs!(root);
    let scratch = Scratch::alone();
    scratch.mount("");
    scratch.sh("echo 1 > mnt/f; timeout 60 pleatfs freeze mnt -- sync; echo 2 > mnt/f");
    scratch.kill_daemon();
    scratch.sh("timeout 60 sync");
}
