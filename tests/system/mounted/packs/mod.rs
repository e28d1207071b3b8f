//! Packed stores. `tree` is a plain copy of what is in the store.

mod crashes;
mod damage;
mod space;
mod transparency;

use crate::support::{Scratch, text};

const FILES: usize = 60;

const FUNCTIONS: &str = r#"
    packs() { find "${1-store}/" -name '.pleatfs-pack-*' | sort; }
    kib() { sync -f "$1/"; du -sk "$1/" | cut -f1; }
    soon() { for _ in {1..300}; do ! eval "$1" || return 0; sleep 0.1; done; echo "never: $1" >&2; return 1; }
"#;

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
            .script("cp -a tree/. store; as_store store/; pleatfs convert --pack store; [ $(packs | wc -l) = 3 ]");
        scratch
    }

    #[track_caller]
    fn script(&self, script: &str) -> String {
        self.sh(&format!("{FUNCTIONS}\n{script}"))
    }
}
