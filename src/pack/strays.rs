//! Finding the packs that are not where a stub expects them, after fsck has moved either to lost+found.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use ignore::WalkBuilder;

use super::blocks::is_first_block;
use super::shelf::{id_of, pack_name};
use super::table::MAGIC;
use crate::format::PAGE;

const LOST: &str = "lost+found";

#[derive(Default)]
struct Found {
    named: HashMap<OsString, Vec<PathBuf>>,
    /// Those that go by their inode numbers, each with its first block.
    nameless: Vec<(PathBuf, Vec<u8>)>,
}

pub(crate) struct Strays {
    /// The directory to search, once a pack is missed.
    within: PathBuf,
    found: OnceLock<Found>,
}

fn first_block(path: &Path) -> Option<Vec<u8>> {
    let mut block = vec![0; PAGE];
    File::open(path).ok()?.read_exact_at(&mut block, 0).ok()?;
    block.starts_with(MAGIC).then_some(block)
}

impl Strays {
    /// The stubs in lost+found may have their packs anywhere on the disk. Those of a store lack the ones
    /// that are in lost+found. `path` has no symlinks in it.
    pub fn for_stubs_in(path: &Path) -> Self {
        let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
        let disk = path.ancestors().take_while(|it| device(it) == device(path)).last();
        let (disk, found) = (disk.unwrap_or(path), OnceLock::new());
        let is_lost = path.iter().any(|name| name == LOST);
        Self { within: if is_lost { disk.into() } else { disk.join(LOST) }, found }
    }

    fn search(&self) -> Found {
        let (mut found, mut walk) = (Found::default(), WalkBuilder::new(&self.within));
        let entries = walk.standard_filters(false).same_file_system(true).build().flatten();
        for entry in entries.filter(|entry| entry.file_type().is_some_and(|it| it.is_file())) {
            let (name, path) = (entry.file_name(), entry.path());
            if id_of(name).is_some() {
                found.named.entry(name.into()).or_default().push(path.into());
            } else if path.parent().is_some_and(|parent| parent.ends_with(LOST)) {
                found.nameless.extend(first_block(path).map(|block| (path.into(), block)));
            }
        }
        found
    }

    /// Another store's pack may have the same id, but would not match a mark.
    pub(super) fn open(&self, id: u32) -> Option<File> {
        let Found { named, nameless } = self.found.get_or_init(|| self.search());
        let named = named.get(&OsString::from(pack_name(id))).into_iter().flatten();
        let nameless = nameless.iter().filter(|(_, block)| is_first_block(id, block));
        named.chain(nameless.map(|(path, _)| path)).find_map(|path| File::open(path).ok())
    }
}
