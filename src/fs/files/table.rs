//! Which files are open.
//!
//! A file stays in the table while it has handles or pending work. When descriptors run short, even a
//! file with handles closes its descriptor, and is opened again by name on its next use.

use std::collections::{BTreeMap, btree_map};
use std::fs::File;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashlink::LinkedHashSet;
use rustix::fs::{Mode, OFlags, Stat};

use super::rewriting::Rewriting;
use super::{Content, FOLDED_TOGETHER, FileAttributes, Handle, OpenFile, Reading, fold_together};
use crate::error::{Error, Result};
use crate::file::{BackingFile, has_saved_attributes, keeping_privileges};
use crate::format::{Marker, Settings};
use crate::fs::inodes::{CachedStat, OfNode, Size, pack_share};
use crate::fs::scheduler::Task;
use crate::fs::{NodeId, Shared};
use crate::storage::{FileStorage, InodeStat, WORTH_SHARING};
use crate::sys::lock_order::{Mutex, Rank};
use crate::sys::{self, Caller};

/// Under memory pressure, a search that found too few logs to fold is not repeated for this long.
const SEARCH_EVERY: Duration = Duration::from_millis(10);

struct Entry {
    file: Arc<OpenFile>,
    /// How many [`InUse`] there are.
    pins: usize,
}

#[derive(Default)]
struct Table {
    files: BTreeMap<NodeId, Entry>,
    /// The files that may hold a descriptor, least recently used first.
    attached: LinkedHashSet<NodeId>,
    /// When a search last found too few files with a log to fold.
    fruitless_search: Option<Instant>,
}

pub(crate) struct OpenFiles {
    shared: Arc<Shared>,
    descriptors: usize,
    table: Mutex<Table>,
    headers_read: AtomicU64,
}

/// Keeps a file in the table. Dropping it takes the file out, if nothing else keeps it there.
pub(in crate::fs) struct InUse<'a> {
    file: Arc<OpenFile>,
    files: &'a OpenFiles,
}

impl Deref for InUse<'_> {
    type Target = Arc<OpenFile>;

    fn deref(&self) -> &Self::Target {
        &self.file
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        let (mut table, id) = (self.files.table.lock(), self.file.id);
        let Some(entry) = table.files.get_mut(&id) else { return };
        entry.pins -= 1;
        if entry.pins == 0 && self.file.is_unused() {
            table.attached.remove(&id);
            table.files.remove(&id);
            // The write claim on the backing file must be released before the next user can ask for it.
            self.file.release_claim();
        }
    }
}

impl OpenFiles {
    pub(in crate::fs) fn new(shared: Arc<Shared>, descriptors: usize) -> Self {
        let table = Mutex::new(Rank::OpenFiles, Table::default());
        Self { shared, descriptors, table, headers_read: 0.into() }
    }

    fn pin(&self, entry: &mut Entry) -> InUse<'_> {
        entry.pins += 1;
        InUse { file: entry.file.clone(), files: self }
    }

    /// The open file for `id`, if there is one.
    pub(in crate::fs) fn find(&self, id: NodeId) -> Option<InUse<'_>> {
        self.table.lock().files.get_mut(&id).map(|entry| self.pin(entry))
    }

    pub(in crate::fs) fn all(&self) -> impl Iterator<Item = InUse<'_>> {
        let ids: Vec<NodeId> = self.table.lock().files.keys().copied().collect();
        ids.into_iter().filter_map(|id| self.find(id))
    }

    /// The open file for the regular file `id`. If descriptors are short, idle files close theirs.
    pub(in crate::fs) fn get(&self, id: NodeId) -> Result<InUse<'_>> {
        let mut table = self.table.lock();
        let file = self.pin(match table.files.entry(id) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(free) => free
                .insert(Entry { file: Arc::new(OpenFile::new(self.shared.clone(), id)?), pins: 0 }),
        });
        table.attached.insert(id);
        let excess = table.attached.len().saturating_sub(self.descriptors).min(2);
        let oldest: Vec<NodeId> = (0..excess).filter_map(|_| table.attached.pop_front()).collect();
        drop(table);
        for old in oldest.into_iter().filter_map(|id| self.find(id)) {
            let is_idle = || self.table.lock().files.get(&old.id).is_some_and(|it| it.pins == 1);
            if old.pending().unsettled && is_idle() {
                self.fold_oldest(Some(&old));
            }
            if !is_idle() || !old.detach() {
                self.table.lock().attached.insert(old.id);
            }
        }
        Ok(file)
    }

    /// Folds a batch of the files that have gone unused for longest, and `first` with them.
    fn fold_oldest(&self, first: Option<&OpenFile>) {
        let mut table = self.table.lock();
        if first.is_none()
            && table
                .fruitless_search
                .is_some_and(|then| self.shared.clock().since(then) < SEARCH_EVERY)
        {
            return;
        }
        let has_log =
            |id: &&NodeId| table.files.get(*id).is_some_and(|it| it.file.pending().unsettled);
        let ids: Vec<NodeId> =
            table.attached.iter().filter(has_log).take(FOLDED_TOGETHER - 1).copied().collect();
        table.fruitless_search = (ids.len() < WORTH_SHARING).then(|| self.shared.clock().now());
        drop(table);
        let oldest: Vec<InUse> = ids.into_iter().filter_map(|id| self.find(id)).collect();
        fold_together(
            &first.into_iter().chain(oldest.iter().map(|open| &***open)).collect::<Vec<_>>(),
        );
    }

    /// Frees memory if many files together have too much unwritten. Left to itself, each would make
    /// a commit of its own at every write.
    pub(in crate::fs) fn relieve_pressure(&self) {
        if self.shared.options.cache.under_pressure() {
            self.fold_oldest(None);
        }
    }

    pub(in crate::fs) fn any_handles(&self) -> bool {
        self.table.lock().files.values().any(|it| it.file.has_handles())
    }

    /// Has every file give up its descriptor, if it can. One that is needed is opened anew.
    pub(in crate::fs) fn detach_all(&self) {
        self.all().for_each(|file| _ = file.detach());
    }

    pub fn any_writers(&self) -> bool {
        !self.shared.writers.is_empty()
    }

    /// Whether a request for `id`, other than a read, may have a long wait ahead.
    pub fn is_being_rewritten(&self, id: NodeId) -> bool {
        Rewriting::any()
            && self.table.lock().files.get(&id).is_some_and(|it| it.file.is_being_rewritten())
    }

    /// Has `task` run once `id` is not being rewritten.
    pub(in crate::fs) fn park(&self, id: NodeId, task: Task) {
        match self.find(id) {
            Some(file) => file.await_rewrite(Some(task)),
            None => self.shared.scheduler.spawn(task),
        }
    }

    /// Whether `caller`, who asks for the attributes through `handle`, is about to write and would
    /// have to wait for a rewrite.
    pub fn write_must_wait(&self, handle: Handle, caller: Caller) -> bool {
        let may_be_reading =
            || self.find(handle.id).is_some_and(|file| file.may_be_reading(caller));
        handle.writer && self.is_being_rewritten(handle.id) && !(handle.reader && may_be_reading())
    }

    /// Makes the kernel ask again before the next write to `id`, if that may have to be refused.
    pub fn bar_if_refusing(&self, id: NodeId) {
        if let Some(file) = self.find(id) {
            file.bar_if_refusing();
        }
    }

    pub fn has_writers(&self, id: NodeId) -> bool {
        self.table.lock().files.get(&id).is_some_and(|it| it.file.has_writers())
    }

    /// The attributes of regular file `id`, whose backing inode has `stat`. `marker` is its mark, if read.
    pub(in crate::fs) fn attributes(
        &self,
        id: NodeId,
        marker: Option<Result<Marker>>,
        stat: &Stat,
    ) -> Result<FileAttributes> {
        if let Some(file) = self.find(id) {
            return file.attributes(stat);
        }
        let cached_stat = match self.shared.inodes.cached_stat(id)? {
            None => self.first_look(id, marker, stat),
            cached_stat => cached_stat,
        };
        let watchful = self.shared.options.refresh.is_some();
        match cached_stat
            .filter(|it| it.matches(stat, watchful))
            .and_then(CachedStat::complete_size)
        {
            Some(size) => {
                let changed = cached_stat.filter(|it| it.has_same_ctime(stat)).map(|it| it.changed);
                Ok(FileAttributes {
                    size,
                    modified: None,
                    changed,
                    has_writers: false,
                    size_error: None,
                })
            }
            None => self.get(id)?.attributes(stat),
        }
    }

    /// How often a file's size has had to be read from its header.
    pub(in crate::fs) fn headers_read(&self) -> u64 {
        self.headers_read.load(Relaxed)
    }

    /// Finds a file's size from its mark, or else from its header alone, which is enough for most files.
    fn first_look(
        &self,
        id: NodeId,
        marker: Option<Result<Marker>>,
        stat: &Stat,
    ) -> Option<CachedStat> {
        let marker = match marker {
            Some(Err(Error::Damaged(_))) => return None,
            other => other.map(Result::unwrap_or_default),
        };
        let own = InodeStat::from(stat);
        let believed = marker.filter(|_| self.shared.inodes.trusts_marks());
        let size = match believed.and_then(|marker| marker.size(&own)) {
            Some(size) => size,
            // Where nothing is opened, this is the only chance to see that a restore has left it empty.
            None if own.len == 0 && !self.shared.options.needs_no_open() => 0,
            None => {
                self.headers_read.fetch_add(1, Relaxed);
                let (file, _) =
                    self.shared.inodes.open(id, OFlags::RDONLY | OFlags::NOATIME).ok()?;
                // Only opening the file tells what a crash has left of it.
                let marker = marker.or_else(|| Marker::of_inode(&file).ok())?;
                if marker.may_be_torn(&own) || has_saved_attributes(&file) {
                    return None;
                }
                let storage = FileStorage::among(file, OfNode(self.shared.inodes.clone(), id));
                BackingFile::peek_size(&storage, own.len).ok()??
            }
        };
        let cached_stat = CachedStat::new(stat, Size::Known(size));
        let (changed, may_be_torn) = marker
            .map_or((cached_stat.changed, true), |it| (it.changed(&own), it.may_be_torn(&own)));
        let pack_share = pack_share(marker.and_then(|marker| marker.member(own.len)));
        self.shared
            .inodes
            .first_cached_stat(id, CachedStat { changed, may_be_torn, pack_share, ..cached_stat })
            .ok()
    }

    /// Gets `id` ready for gaining or losing a name, which moves its ctime.
    pub(in crate::fs) fn redate_if_torn(&self, id: NodeId) -> Result<()> {
        match self.shared.inodes.cached_stat(id) {
            Ok(Some(CachedStat { may_be_torn: true, .. })) => {
                self.get(id)?.update(|content| content.backing.redate_if_torn())
            }
            _ => Ok(()),
        }
    }

    /// Takes `id` out of a pack of format 1 before it gets another name, under which the pack would not be found.
    pub(in crate::fs) fn unpack(&self, id: NodeId) -> Result<()> {
        if self.shared.inodes.is_tied(id) { self.get(id)?.update(Content::untie) } else { Ok(()) }
    }

    /// Opens a file for `caller`. Returns whether the kernel may keep its pages.
    pub fn open(&self, handle: Handle, caller: Caller, reading: Reading) -> Result<bool> {
        let file = self.get(handle.id)?;
        file.add_handle(handle, caller.pid);
        let opened = match handle.writer {
            true => file.open_for_writing(handle.appends).inspect(|_| file.provide_for(caller.uid)),
            false => file.open_for_reading(reading),
        };
        opened.inspect_err(|_| file.remove_handle(handle))
    }

    /// Counts a handle that an earlier daemon has given out.
    pub(in crate::fs) fn inherit(&self, handle: Handle, uid: u32, pid: u32) -> Result<()> {
        let file = self.get(handle.id)?;
        file.add_handle(handle, pid);
        file.set_removed(self.shared.inodes.known_links(handle.id) == 0);
        if handle.writer {
            file.open_for_writing(handle.appends)?;
            file.provide_for(uid);
        }
        Ok(())
    }

    /// Opens the empty inode `fd`, which was just made and has `stat`, as a new backing file.
    pub(in crate::fs) fn create(
        &self,
        handle: Handle,
        fd: File,
        stat: &Stat,
        settings: Settings,
        caller: Caller,
    ) -> Result<()> {
        let file = self.get(handle.id)?;
        file.add_handle(handle, caller.pid);
        file.set_removed(stat.st_nlink == 0);
        let started = file.update(|content| {
            content.backing.start_new(fd, stat, settings)?;
            content.with_file(true, |file, inode| {
                sys::mtime(stat).map_or(Ok(()), |time| file.set_modified(time))?;
                // Writing the header later would clear the setuid and setgid bits.
                match Mode::from_raw_mode(stat.st_mode).intersects(Mode::SUID | Mode::SGID) {
                    true => keeping_privileges(inode, || file.flush()),
                    false => Ok(()),
                }
            })?;
            _ = content.admit();
            Ok(())
        });
        started
            .inspect(|()| file.provide_for(caller.uid))
            .inspect_err(|_| file.remove_handle(handle))
    }

    pub fn release(&self, handle: Handle) {
        if let Some(file) = self.find(handle.id) {
            file.remove_handle(handle);
        }
        if handle.writer {
            self.shared.pack_queue.note_change_beside(handle.id);
        }
    }

    /// A `close`.
    pub fn flush(&self, handle: Handle) -> Result<()> {
        match self.find(handle.id) {
            _ if !handle.writer => Ok(()),
            Some(file) => file.close(),
            // It has lost writes with an earlier daemon.
            None => Err(Error::Stale),
        }
    }

    pub fn fsync(&self, id: NodeId) -> Result<()> {
        if self.shared.mode().read_only {
            return Ok(());
        }
        self.get(id)?.sync()
    }

    /// The kernel no longer knows `id`, which has no name left.
    pub(in crate::fs) fn discard(&self, id: NodeId) {
        if let Some(file) = self.find(id) {
            file.discard();
        }
        self.shared.unsynced.remove(id);
        self.shared.changed.remove(id);
        self.shared.pack_queue.remove(id);
    }
}
