//! Listing and syncing directories. Offsets are the underlying filesystem's, if need be shortened.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Advice, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::cached_listings::{CachedListings, ListingCache};
use super::names::Names;
use super::offsets::ShortOffsets;
use crate::error::Result;
use crate::format::Marker;
use crate::fs::files::OpenFiles;
use crate::fs::{Asked, Atime, Attributes, NodeId, ROOT, Shared};
use crate::sys::{self, Dir, DirEntry, DirStream};

/// A lookup that takes longer has waited for the disk.
const DISK_LATENCY: Duration = Duration::from_micros(80);
/// Bits of a handle.
const OF_DIRECTORY: u64 = 1 << 63;
const NOATIME: u64 = 1 << 62;
/// What all listings have for a handle if the kernel opens directories by itself.
const NO_HANDLE: u64 = 0;
const FETCH_AHEAD: usize = 32;
/// How much of a file to prefetch: what the kernel would read for a header anyway. That covers most
/// small files.
const FETCH_LEN: u64 = 16 << 10;

/// A position in a directory. The kernel may come back to any entry of the last reply, and going
/// there must not seek the stream: btrfs would then include the entries created meanwhile.
struct Cursor {
    stream: DirStream,
    device: u64,
    is_hashed: bool,
    /// The offset of the first of `entries`, or of the stream if there are none.
    offset: u64,
    entries: VecDeque<DirEntry>,
    /// How many changes of names the mount had had when it was opened.
    changes: u64,
}

impl Cursor {
    /// The entries from `offset` on, as far as they have been read. There are none only at the end.
    fn at(&mut self, dir: NodeId, offset: u64, offsets: &ShortOffsets) -> Result<&[DirEntry]> {
        let is_rewind = offset == 0 && (self.offset != 0 || !self.entries.is_empty());
        match self.entries.iter().position(|entry| entry.next == offset) {
            Some(last) if !is_rewind => drop(self.entries.drain(..=last)),
            _ if offset == self.offset && !is_rewind => {}
            _ => {
                self.stream.seek(if self.is_hashed {
                    offsets.widen(dir, offset)
                } else {
                    offset
                })?;
                self.entries.clear();
            }
        }
        self.offset = offset;
        if self.entries.is_empty() {
            self.entries = self.stream.next_batch()?.into();
            if self.is_hashed {
                offsets.shorten(dir, offset, self.entries.iter_mut().map(|entry| &mut entry.next));
            }
        }
        Ok(self.entries.make_contiguous())
    }
}

type SharedCursor = Arc<Mutex<Cursor>>;

pub(crate) struct Listings {
    shared: Arc<Shared>,
    names: Arc<Names>,
    files: Arc<OpenFiles>,
    /// By directory and handle. A cursor that is evicted is opened again when it is next used.
    cursors: Mutex<LruCache<(NodeId, u64), SharedCursor>>,
    offsets: ShortOffsets,
    cached: Mutex<CachedListings>,
    /// The handles that this daemon has given out.
    open: Mutex<HashSet<u64>>,
}

impl Listings {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        names: Arc<Names>,
        files: Arc<OpenFiles>,
        descriptors: usize,
    ) -> Self {
        let (cursors, open) = (Mutex::new(LruCache::new(descriptors)), Mutex::default());
        let (offsets, cached) = (ShortOffsets::new(), Mutex::new(CachedListings::new()));
        Self { shared, names, files, cursors, offsets, cached, open }
    }

    /// Whether the kernel can be left to open directories by itself, and to keep each listing until it has
    /// changed the directory. That lasts for as long as the mount.
    pub fn need_no_open(&self) -> bool {
        let Shared { options, disks, .. } = &*self.shared;
        options.is_changed_only_here()
            && options.mode.atime != Atime::Strict
            && disks.own.kind().resumes_listings()
    }

    /// Returns a handle of directory `id`, distinct from all file handles. With `noatime`, listing
    /// leaves the access time alone.
    pub fn open(&self, id: NodeId, noatime: bool, asked: Asked) -> (u64, ListingCache) {
        let handle = asked.number | OF_DIRECTORY | if noatime { NOATIME } else { 0 };
        self.open.lock().insert(handle);
        let Shared { inodes, kernel, options, .. } = &*self.shared;
        let moves_atime = self.moves_atime();
        let must_read = moves_atime && (noatime || self.shared.mode().atime == Atime::Strict);
        // Where names expire, a listing renews them faster than a lookup of each would.
        let stat = (!must_read && options.refresh.is_none())
            .then(|| sys::stat(&*self.dir(id).ok()?).ok())
            .flatten();
        let cache = stat.filter(|stat| !inodes.is_shared(stat.st_dev)).map(|stat| {
            let mut cached = self.cached.lock();
            let cache = cached.open((id, handle), &stat, moves_atime, SystemTime::now());
            // Drop the old copy under the lock, since the next handle relies on its being gone. Some
            // kernels disregard the flag in the reply.
            if cache == ListingCache::Replace {
                kernel.drop_listing(id);
            }
            cache
        });
        (handle, cache.unwrap_or(ListingCache::Bypass))
    }

    fn moves_atime(&self) -> bool {
        self.shared.notes_access() && self.shared.mode().dir_atime
    }

    pub fn release(&self, id: NodeId, handle: u64) {
        self.open.lock().remove(&handle);
        self.cached.lock().release(handle);
        self.close((id, handle));
    }

    fn close(&self, cursor: (NodeId, u64)) {
        let closed = self.cursors.lock().remove(&cursor);
        drop(closed);
    }

    /// A listing with no handle may have been left unfinished.
    pub(in crate::fs) fn forget(&self, id: NodeId) {
        self.close((id, NO_HANDLE));
    }

    pub(in crate::fs) fn any_open(&self) -> bool {
        !self.open.lock().is_empty()
    }

    fn dir(&self, id: NodeId) -> Result<Arc<Dir>> {
        self.shared.inodes.steady().dir(id)
    }

    pub fn sync(&self, id: NodeId) -> Result<()> {
        let dir = self.dir(id)?;
        Ok(rustix::fs::fsync(sys::as_owner(&*dir, || dir.readable())?)?)
    }

    /// Some entries from `offset` on, with the mount's inode numbers. There are none only at the end.
    pub fn read(&self, id: NodeId, handle: u64, mut offset: u64) -> Result<Vec<DirEntry>> {
        let (dir, known) = (self.dir(id)?, self.cursors.lock().get(&(id, handle)).cloned());
        // The kernel adds to its copy whatever any listing gets, so entries from before a change would stay in it.
        let changes = self.names.changes();
        let cursor = match known.filter(|it| handle != NO_HANDLE || it.lock().changes == changes) {
            Some(cursor) => cursor,
            None => {
                let is_noatime = handle & NOATIME != 0 || !self.moves_atime();
                let open = || if is_noatime { dir.stream() } else { dir.stream_with_atime() };
                let (stream, device) = (sys::as_owner(&*dir, open)?, sys::stat(&*dir)?.st_dev);
                let cursor = Arc::new(Mutex::new(Cursor {
                    is_hashed: stream.has_hashed_offsets()?,
                    stream,
                    device,
                    offset: 0,
                    entries: VecDeque::new(),
                    changes,
                }));
                self.cursors.lock().insert((id, handle), cursor.clone());
                cursor
            }
        };
        let mut cursor = cursor.lock();
        let device = cursor.device;
        let renumber = |entry: &DirEntry| {
            let leaves_store = id == ROOT && entry.name == "..";
            let ino =
                if leaves_store { ROOT } else { self.shared.inodes.number(device, entry.ino) };
            DirEntry { ino: self.shared.inodes.shown(ino), ..entry.clone() }
        };
        loop {
            let entries = cursor.at(id, offset, &self.offsets)?;
            let shown: Vec<_> = entries
                .iter()
                .filter(|entry| !self.names.is_reserved(&dir, &entry.name))
                .map(renumber)
                .collect();
            match entries.last() {
                Some(hidden) if shown.is_empty() => offset = hidden.next,
                None if handle == NO_HANDLE => {
                    self.forget(id);
                    return Ok(shown);
                }
                _ => return Ok(shown),
            }
        }
    }

    /// Passes `add` the entries from `offset` on, until it returns false. Counts a lookup for each entry that
    /// `add` takes, except "." and "..". An entry without attributes is counted under its inode number.
    pub fn read_with_attributes(
        &self,
        parent: NodeId,
        handle: u64,
        mut offset: u64,
        mut add: impl FnMut(&DirEntry, Option<&Attributes>) -> bool,
    ) -> Result<()> {
        // An empty reply would end the listing, and a whole batch may have been removed since it was read.
        loop {
            let (batch, mut fetched_to, mut added) = (self.read(parent, handle, offset)?, 0, false);
            for (index, listed) in batch.iter().enumerate() {
                let (started, headers_read) = (Instant::now(), self.files.headers_read());
                match self.add_looked_up(parent, listed, &mut add) {
                    Some(false) => return Ok(()),
                    taken => added |= taken.is_some(),
                }
                // Once a file's size had to come from its header on the disk, so will the next one's,
                // and the disk is quicker with many at once.
                let was_slow = fetched_to > 0 || started.elapsed() > DISK_LATENCY;
                if was_slow && self.files.headers_read() != headers_read {
                    let ahead = fetched_to.max(index + 1)..batch.len().min(index + FETCH_AHEAD);
                    fetched_to = ahead.end;
                    let is_closed_file = |next: &&DirEntry| {
                        next.kind == FileType::RegularFile
                            && self.files.find(self.shared.inodes.id_of(next.ino)).is_none()
                    };
                    batch[ahead]
                        .iter()
                        .filter(is_closed_file)
                        .for_each(|next| _ = self.fetch_start(parent, &next.name));
                }
            }
            match batch.last() {
                Some(last) if !added => offset = last.next,
                _ => return Ok(()),
            }
        }
    }

    fn fetch_start(&self, parent: NodeId, name: &OsStr) -> Result<()> {
        let file = self.dir(parent)?.open_with(name, OFlags::RDONLY, Mode::empty())?;
        if Marker::of_inode(&file)?.size(&(&sys::stat(&file)?).into()).is_some() {
            return Ok(());
        }
        Ok(rustix::fs::fadvise(file, 0, NonZeroU64::new(FETCH_LEN), Advice::WillNeed)?)
    }

    /// Returns whether `add` took the entry, or `None` if it is gone.
    fn add_looked_up(
        &self,
        parent: NodeId,
        listed: &DirEntry,
        add: &mut impl FnMut(&DirEntry, Option<&Attributes>) -> bool,
    ) -> Option<bool> {
        if listed.is_dot() {
            return Some(add(listed, None));
        }
        let mut found = match self.names.lookup(parent, &listed.name) {
            Err(error) if error.is(Errno::NOENT) => return None,
            other => other.ok(),
        };
        // The entry has one field for both node id and inode number, and a listing must show the latter.
        if let Some(renamed) = found.take_if(|found| found.stat.st_ino != found.id) {
            self.names.forget(renamed.id, 1);
        }
        let id = found.as_ref().map_or(listed.ino, |found| found.id);
        if found.is_none() {
            self.shared.inodes.count_unused_lookup(id);
        }
        let taken = add(listed, found.as_ref());
        if !taken {
            self.names.forget(id, 1);
        }
        Some(taken)
    }
}
