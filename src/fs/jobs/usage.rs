//! The disk space that a subtree takes before and after a job, as `df` counts it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{Mode, OFlags};

use super::report::{Saving, Subdirectory};
use super::walk::{Branch, Entry};
use crate::codec::Codec;
use crate::format::PAGE;
use crate::store::compressed_len;
use crate::sys::{self, Dir, FilesystemKind, ffi};

/// How btrfs compresses by default, and how much at a time.
const DISK_CODEC: Codec = Codec::Zstd(3);
const DISK_CHUNK: u64 = 128 << 10;
const MOST_SAMPLES: usize = 8;

/// What one inode takes of its disk.
#[derive(Clone, Default)]
pub(super) struct Footprint {
    pub bytes: u64,
    /// The parts of the disk that it shares with a reflinked copy or a snapshot.
    pub shared: Vec<Range<u64>>,
}

/// How many bytes the disk's own compression saves in the `encoded` ranges. Only root may ask it, and
/// `st_blocks` counts them as plain, so this compresses samples.
fn saved_by_disk(file: &File, encoded: &[Range<u64>]) -> u64 {
    let (mut plain, mut stored) = (0, 0);
    for range in encoded.iter().step_by(encoded.len().div_ceil(MOST_SAMPLES).max(1)) {
        let mut sample = vec![0; (range.end - range.start).min(DISK_CHUNK) as usize];
        let len = file.read_at(&mut sample, range.start).unwrap_or(0);
        let compressed = compressed_len(DISK_CODEC, &sample[..len]).next_multiple_of(PAGE as u64);
        (plain, stored) =
            (plain + sample.len() as u64, stored + compressed.min(sample.len() as u64));
    }
    let all: u64 = encoded.iter().map(|range| range.end - range.start).sum();
    (all as f64 * (1.0 - stored as f64 / plain.max(1) as f64)) as u64
}

struct SharedExtent {
    len: u64,
    /// How many files of the subtree had it, and how many still do.
    users: u32,
    left: u32,
}

#[derive(Default)]
pub(super) struct Usage {
    pub total: Saving,
    /// The part of it that no regular file takes.
    pub others: u64,
    /// Each without its subdirectories, which come after it.
    directories: Vec<Subdirectory>,
    /// By device and offset on the disk.
    shared: HashMap<(u64, u64), SharedExtent>,
    /// By device, whether its files can share or compress extents.
    has_extents: HashMap<u64, bool>,
}

impl Usage {
    fn edit(&mut self, branch: Option<Branch>, edit: impl Fn(&mut Saving)) {
        edit(&mut self.total);
        branch.into_iter().for_each(|branch| edit(&mut self.directories[branch.own].space));
    }

    /// Begins to count the directory `name` in `parent` by itself.
    pub fn branch(&mut self, parent: Option<Branch>, name: &OsStr) -> Branch {
        let (own, space) = (self.directories.len(), Saving::default());
        let (name, top) = (name.into(), parent.map_or(own, |parent| parent.top));
        self.directories.push(Subdirectory { name, parent: parent.map(|it| it.own), space });
        Branch { top, own }
    }

    /// The directories that were counted, each with all that is below it.
    pub fn into_directories(self) -> Vec<Subdirectory> {
        let mut directories = self.directories;
        for at in (0..directories.len()).rev() {
            let Subdirectory { parent, space, .. } = directories[at];
            parent.into_iter().for_each(|parent| directories[parent].space += space);
        }
        directories
    }

    pub fn add_top(&mut self, bytes: u64) {
        self.others += bytes;
        self.add_bytes(None, bytes);
    }

    pub fn add_bytes(&mut self, branch: Option<Branch>, bytes: u64) {
        self.edit(branch, |space| *space += Saving { before: bytes, after: bytes });
    }

    pub fn replace_bytes(&mut self, branch: Option<Branch>, old: u64, new: u64) {
        self.edit(branch, |space| space.replace(old, new));
    }

    fn measure(&mut self, dir: &Dir, entry: &Entry) -> Footprint {
        let bytes = entry.stat.st_blocks as u64 * 512;
        let has_extents = || {
            let kind = dir.pin(&entry.name).and_then(FilesystemKind::of);
            kind.is_ok_and(FilesystemKind::can_share_extents)
        };
        let open = |flags| dir.open_with(&entry.name, flags, Mode::empty());
        if entry.kind().is_file()
            && bytes > 0
            && *self.has_extents.entry(entry.stat.st_dev).or_insert_with(has_extents)
            && let Ok(file) = sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, open)
        {
            let (file, mut shared, mut encoded) = (File::from(file), Vec::new(), Vec::new());
            for extent in ffi::all_extents(&file) {
                if extent.is_inline {
                    return Footprint::default();
                }
                let len = extent.logical.end - extent.logical.start;
                shared.extend(extent.shared_at.map(|start| start..start.saturating_add(len)));
                encoded.extend(extent.is_encoded.then_some(extent.logical));
            }
            let bytes = bytes.saturating_sub(saved_by_disk(&file, &encoded));
            return Footprint { bytes, shared };
        }
        Footprint { bytes, shared: Vec::new() }
    }

    /// Counts an inode that has not been met before. An extent that files share counts once.
    pub fn add(&mut self, dir: &Dir, entry: &Entry) -> Footprint {
        let footprint = self.measure(dir, entry);
        let mut bytes = footprint.bytes;
        for extent in &footprint.shared {
            let new = SharedExtent { len: extent.end - extent.start, users: 0, left: 0 };
            let known = self.shared.entry((entry.stat.st_dev, extent.start)).or_insert(new);
            bytes = bytes.saturating_sub(if known.users > 0 { known.len } else { 0 });
            (known.users, known.left) = (known.users + 1, known.left + 1);
        }
        self.others += if entry.kind().is_file() { 0 } else { bytes };
        self.add_bytes(entry.branch, bytes);
        footprint
    }

    /// The file has been rewritten, and takes `new` bytes. A shared extent is freed with its last user in
    /// the subtree. If it had only one there, a copy or a snapshot elsewhere still holds it.
    pub fn replace(&mut self, entry: &Entry, old: &Footprint, new: u64) {
        let mut freed = old.bytes;
        for extent in &old.shared {
            if let Some(known) = self.shared.get_mut(&(entry.stat.st_dev, extent.start)) {
                known.left -= 1;
                let stays = known.left > 0 || known.users == 1;
                freed = freed.saturating_sub(if stays { known.len } else { 0 });
            }
        }
        self.replace_bytes(entry.branch, freed, new);
    }
}
