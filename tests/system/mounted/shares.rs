//! A user gets no more of the disk through a mount that root serves than without it.

use super::harness::{AS_NOBODY, needs};
use crate::support::{Scratch, require};

fn shared(scratch: &Scratch, mkfs: &str, options: &str) {
    scratch.sh(&format!("truncate -s 300M image; {mkfs} image"));
    scratch.store_on(&format!("-o loop{options} image"));
    scratch.sh("chown 65534:65534 store/");
    scratch.mount("--allow-other");
}

/// Each takes the disk in another way, as `nobody`, until that is refused.
const WAYS: [&str; 3] = [
    "dd if=/dev/urandom of=mnt/f bs=64k",
    "dd if=/dev/urandom of=mnt/f bs=64k oflag=direct",
    // The daemon does this writing later, and by itself.
    "sh -c 'yes | head -c 200M > mnt/f; mv mnt/f mnt/algorithm0:f; exit 1'",
];

fn take_all(scratch: &Scratch, way: &str) -> String {
    let said = scratch.exits(1, &format!("{AS_NOBODY} {way}")).stderr;
    scratch.remount("--allow-other");
    String::from_utf8(said).unwrap()
}

#[test]
fn roots_blocks_stay_roots() {
    needs!(root, "mkfs.ext4", "setpriv");
    let scratch = Scratch::new();
    shared(&scratch, "mkfs.ext4 -q -b 4096 -m 50", "");
    let free = || scratch.sh("stat -fc %f disk").trim().parse::<usize>().unwrap() * 4096;
    scratch.sh("fallocate -l 100M disk/filler");
    for way in WAYS {
        let said = take_all(&scratch, way);
        assert!(said.is_empty() || said.contains("No space left"), "{said}");
        assert!(free() >= 150 << 20, "{way} has left {}", free());
        scratch.sh("head -c 20M /dev/urandom > mnt/roots; sync mnt/roots; rm mnt/*; sync -f mnt");
    }
}

#[test]
#[ignore = "it needs a kernel with quotas; scripts/old-kernel.sh runs it"]
fn a_quota_holds_and_refuses_at_the_write() {
    needs!(root, "mkfs.ext4", "mkfs.xfs", "setpriv", "setquota");
    require!(std::path::Path::new("/proc/sys/fs/quota").exists(), "quotas");
    for mkfs in ["mkfs.ext4 -q -b 4096 -O quota", "mkfs.xfs -q"] {
        let scratch = Scratch::new();
        shared(&scratch, mkfs, ",usrquota");
        scratch.sh("setquota -u 65534 0 10M 0 0 disk");
        for way in WAYS {
            let said = take_all(&scratch, way);
            let taken = scratch.sh("du -sk store/ | cut -f1").trim().parse::<usize>().unwrap();
            assert!(taken <= 10 << 10, "{way} has taken {taken} KiB");
            if let Some((_, counts)) = said.split_once("records out\n") {
                assert!(said.contains("Disk quota exceeded"), "{said}");
                let accepted = counts.split(' ').next().unwrap();
                assert_eq!(scratch.sh("wc -c < mnt/f").trim(), accepted, "{mkfs}: {way}");
            }
            scratch.sh("rm mnt/*; sync -f mnt");
        }
    }
}
