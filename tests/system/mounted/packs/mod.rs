//! Packed stores. `tree` is a plain copy of what is in the store.

mod crashes;
mod damage;
mod migration;
mod salvage;
mod sharing;
mod space;
mod transparency;

use crate::support::{Scratch, text};

const FILES: usize = 60;

const FUNCTIONS: &str = r#"
    POOL=.pleatfs-packs-7b1e0c54
    packs() { find "${1-store}/" -path "*/$POOL/????????" | sort; }
    harm() { for at in "${@:2}"; do printf harm | dd of=$1 bs=1 seek=$((at * 4096 + 99)) conv=notrunc status=none; done; }
    fill() { for n in 1M 4k 1M 4k; do dd if=/dev/zero of=disk/fill$n bs=$n oflag=append conv=notrunc,fsync 2> /dev/null || true; done; }
    kib() { sync -f "$1/"; du -sk "$1/" | cut -f1; }
    unseal() { chmod u+rx mnt mnt/.pleatfs; }
    soon() { for _ in {1..300}; do ! eval "$1" || return 0; sleep 0.1; done; echo "never: $1" >&2; return 1; }
"#;

/// Ways to keep the stub `$f` from being known for one, each with the way back. `marks` has its mark.
const HIDINGS: [(&str, &str); 4] = [
    ("mount --bind cover $f", "umount $f"),
    ("setfattr -n user.pleatfs -v harm $f", "setfattr --restore marks"),
    ("setfattr -x user.pleatfs $f", "setfattr --restore marks"),
    ("truncate -s +2 $f", "truncate -s -2 $f"),
];

impl Scratch {
    /// Small files in `tree`, `tree/a` and `tree/b`, named by their numbers.
    fn with_small_files() -> Self {
        let scratch = Self::new();
        for n in 0..FILES {
            let path = format!("tree/{}/{n}", [".", "a", "b"][n % 3]);
            scratch.write(&path, text(n as u64, 100 + 200 * n));
        }
        scratch
    }

    fn packed() -> Self {
        let scratch = Self::with_small_files();
        scratch
            .script("cp -a tree/. store; as_store store/; pleatfs convert --pack store; [ $(packs | wc -l) = 1 ]");
        scratch
    }

    #[track_caller]
    fn script(&self, script: &str) -> String {
        self.sh(&format!("{FUNCTIONS}\n{script}"))
    }
}
