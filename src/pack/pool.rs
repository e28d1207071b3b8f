//! The packs of a store, and reading a member from them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashlink::LruCache;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::ledger::Ledger;
use super::names::Names;
use super::read::{Located, Pack};
use super::shelf::{Shelf, pack_name};
use super::strays::Strays;
use super::table::Run;
use crate::error::{Error, Result};
use crate::format::{Address, Member};
use crate::storage::{FileStorage, Members};
use crate::sys::{self, Dir};

/// How many packs stay open, with their tables.
const KEPT_OPEN: usize = 16;

/// The work that waits for [`Pool::collect`].
#[derive(Default)]
pub(super) struct Pending {
    /// The members that some inode has ceased to stand for.
    pub released: BTreeSet<Address>,
    /// Those of them that the inode may stand for after all.
    pub unsure: Vec<Address>,
    /// The members of files that have no name, and may still be open.
    pub departing: HashSet<Address>,
    /// For each pack, the last slot that evidence may name though the pack never got that member.
    pub last_slots: HashMap<u32, u16>,
    /// The evidence that an earlier process has left is among these.
    pub has_recalled: bool,
    /// The file that repeats it, while it is being added to.
    pub log: Option<Arc<std::fs::File>>,
    /// The packs that may have pieces which nothing uses.
    pub wasteful: BTreeSet<u32>,
    /// The packs that have bad blocks.
    pub worn: BTreeSet<u32>,
    /// How many packs have been rewritten for that.
    pub healed: u64,
}

/// Why the pool's user is called.
pub(crate) enum Wake {
    /// There is work for [`Pool::collect`].
    Collect,
    /// A pack stays open until [`Pool::close_idle`].
    Close,
}

/// What readers and removed files hold on to.
pub(super) struct Inbox {
    pub pending: Mutex<Pending>,
    pub wake: Box<dyn Fn(Wake) + Send + Sync>,
}

impl Inbox {
    pub fn note(&self, edit: impl FnOnce(&mut Pending)) {
        edit(&mut self.pending.lock());
        (self.wake)(Wake::Collect);
    }
}

pub(crate) struct Pool {
    pub(super) top: Arc<Dir>,
    shelf: Mutex<Option<Arc<Shelf>>>,
    open: Mutex<LruCache<u32, Arc<Pack>>>,
    /// Held by whoever changes packs. It is read when it is first needed.
    ledger: Mutex<Option<Ledger>>,
    pub(super) inbox: Arc<Inbox>,
    pub(super) names: Names,
    /// Set in a salvage, which changes nothing.
    strays: Option<Strays>,
}

impl Pool {
    /// The pool of the store whose top is `top`, which need not have one yet.
    pub fn of(top: Arc<Dir>, wake: impl Fn(Wake) + Send + Sync + 'static) -> Self {
        Self {
            shelf: Mutex::new(Shelf::open(&top).ok().flatten().map(Arc::new)),
            top,
            open: Mutex::new(LruCache::new(KEPT_OPEN)),
            ledger: Mutex::default(),
            inbox: Arc::new(Inbox { pending: Mutex::default(), wake: Box::new(wake) }),
            names: Names::default(),
            strays: None,
        }
    }

    /// Like [`Self::of`], only for reading. A pack that is missing is looked for among `strays`.
    pub fn to_salvage(top: Arc<Dir>, strays: Strays) -> Self {
        Self { strays: Some(strays), ..Self::of(top, drop) }
    }

    /// The nearest pool at or above `dir` on its filesystem, and the path of `dir` in that store.
    pub fn around(dir: &Arc<Dir>) -> Option<(Self, PathBuf)> {
        let (mut top, mut stat) = (dir.clone(), sys::stat(&**dir).ok()?);
        loop {
            let pool = Self::of(top.clone(), drop);
            if pool.exists() {
                let (above, own) = (sys::path_of(&*top).ok()?, sys::path_of(&**dir).ok()?);
                return Some((pool, own.strip_prefix(above).ok()?.into()));
            }
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            top =
                Arc::new(Dir::from_fd(rustix::fs::openat(&*top, "..", flags, Mode::empty()).ok()?));
            let below = std::mem::replace(&mut stat, sys::stat(&*top).ok()?);
            if below.st_dev != stat.st_dev || below.st_ino == stat.st_ino {
                return None;
            }
        }
    }

    pub fn exists(&self) -> bool {
        self.shelf.lock().is_some()
    }

    /// It looks again if there was none: a sync tool may be filling the store.
    pub(super) fn shelf(&self) -> Result<Arc<Shelf>> {
        let mut shelf = self.shelf.lock();
        if shelf.is_none() {
            *shelf = Shelf::open(&self.top)?.map(Arc::new);
        }
        shelf.clone().ok_or_else(|| {
            Error::damaged("it is packed, and the packs are not at the top of this store")
        })
    }

    /// Makes the pool's directory, unless it is there.
    pub fn create(&self) -> Result<()> {
        let mut shelf = self.shelf.lock();
        if shelf.is_none() {
            *shelf = Shelf::open(&self.top)?.map(Arc::new);
        }
        if shelf.is_none() {
            let new = shelf.insert(Arc::new(Shelf::make(&self.top)?)).clone();
            drop(shelf);
            self.names.begin(&new)?;
        }
        Ok(())
    }

    /// Removes the pool's directory, if it has no pack.
    pub fn remove_if_empty(&self) -> Result<()> {
        let (mut ledger, Some(shelf)) = (self.ledger.lock(), self.shelf.lock().clone()) else {
            return Ok(());
        };
        if shelf.ids()?.is_empty() {
            shelf.lock().and_then(|()| shelf.remove_from(&self.top))?;
            (*ledger, *self.shelf.lock()) = (None, Shelf::open(&self.top)?.map(Arc::new));
            self.names.forget();
        }
        Ok(())
    }

    /// The user who can read the packs: that of the store's top, unless the top has been given away.
    pub fn owner(&self) -> Result<u32> {
        let shelf = self.shelf.lock().clone();
        shelf.map_or_else(|| Ok(sys::stat(&*self.top)?.st_uid), |shelf| shelf.owner())
    }

    pub fn give_to(&self, owner: u32) -> Result<()> {
        let _ledger = self.ledger.lock();
        self.shelf()?.give_to(owner)
    }

    /// Puts its names on a disk that ignores `syncfs`. A pack's bytes are synced before it has a name.
    pub fn sync(&self) -> Result<()> {
        let Some(shelf) = self.shelf.lock().clone() else { return Ok(()) };
        match shelf.open_file(super::names::FILE, OFlags::RDONLY) {
            Err(error) if error.is(Errno::NOENT) => {}
            names => names?.sync_all()?,
        }
        shelf.dir.sync()?;
        Ok(rustix::fs::fsync(sys::as_owner(&*self.top, || self.top.readable())?)?)
    }

    pub fn has_packs(&self) -> Result<bool> {
        Ok(self.exists() && !self.shelf()?.ids()?.is_empty())
    }

    /// Its disk space, as far as this user may see it.
    pub fn on_disk(&self) -> u64 {
        self.exists().then(|| self.shelf().ok()?.on_disk().ok()).flatten().unwrap_or(0)
    }

    /// How many packs have been healed.
    pub fn healed(&self) -> u64 {
        self.inbox.pending.lock().healed
    }

    pub(super) fn ledger(&self) -> Result<MappedMutexGuard<'_, Ledger>> {
        let (mut known, shelf) = (self.ledger.lock(), self.shelf()?);
        if known.is_none() {
            shelf.lock().and_then(|()| shelf.clear_spare())?;
            let mut ledger = Ledger::default();
            for id in shelf.ids()? {
                match self.open_anew(id) {
                    Ok(pack) => ledger.add(id, &pack.table, pack.blocks.file_len()),
                    Err(error) => ledger.doubt = Some(format!("the pack {id:08x}: {error}")),
                }
            }
            *known = Some(ledger);
        }
        Ok(MutexGuard::map(known, |known| known.get_or_insert_default()))
    }

    /// Has the ledger read anew if it is in doubt, since the fault may have passed.
    pub(super) fn forget_doubt(&self) {
        self.ledger.lock().take_if(|ledger| ledger.doubt.is_some());
    }

    /// The pack as it is on the disk now.
    pub(super) fn open_anew(&self, id: u32) -> Result<Pack> {
        let own = self.shelf().and_then(|shelf| shelf.open_file(pack_name(id), OFlags::RDONLY));
        let file = match own
            .or_else(|error| self.strays.as_ref().and_then(|it| it.open(id)).ok_or(error))
        {
            Err(error) if error.is(Errno::NOENT) => {
                return Err(Error::damaged(format!("its pack, {id:08x}, is missing")));
            }
            other => other?,
        };
        let inbox = self.inbox.clone();
        let alarm = move || inbox.note(|pending| _ = pending.worn.insert(id));
        Pack::open(Arc::new(FileStorage::new(file)), id, Box::new(alarm))
    }

    /// The pack, perhaps in a version that has since been replaced.
    pub(super) fn pack(&self, id: u32) -> Result<Arc<Pack>> {
        if let Some(pack) = self.open.lock().get(&id) {
            pack.is_used.store(true, Relaxed);
            return Ok(pack.clone());
        }
        let pack = Arc::new(self.open_anew(id)?);
        self.open.lock().insert(id, pack.clone());
        (self.inbox.wake)(Wake::Close);
        Ok(pack)
    }

    pub(super) fn close(&self, id: u32) {
        self.open.lock().remove(&id);
    }

    /// Has the next reads go by what is on the disk.
    pub fn close_all(&self) {
        self.open.lock().clear();
    }

    /// Closes the packs that have not been used since the last call.
    pub fn close_idle(&self) {
        let mut open = self.open.lock();
        let is_idle =
            |(&id, pack): (&u32, &Arc<Pack>)| (!pack.is_used.swap(false, Relaxed)).then_some(id);
        Vec::from_iter(open.iter().filter_map(is_idle)).iter().for_each(|id| _ = open.remove(id));
        if !open.is_empty() {
            drop(open);
            (self.inbox.wake)(Wake::Close);
        }
    }

    /// An open pack may be of a version that lacks what `read` needs.
    fn retrying<T>(&self, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        read().or_else(|_| {
            self.close_all();
            read()
        })
    }

    /// The member at `address`, unless it is gone.
    pub(super) fn member(&self, address: Address) -> Option<Member> {
        let find = || self.pack(address.pack)?.member(address.slot).ok_or(Error::Stale);
        let is_released = self.inbox.pending.lock().released.contains(&address);
        self.retrying(find).ok().filter(|_| !is_released)
    }

    /// Calls `visit` for each run of `member` that ends after the logical `offset`, with where it starts,
    /// until that returns false.
    fn each_run(
        &self,
        member: u128,
        offset: u64,
        mut visit: impl FnMut(u64, Run) -> Result<bool>,
    ) -> Result<()> {
        let member = Member::from_bits(member).filter(|it| it.address().is_some());
        let member = member.ok_or_else(|| Error::damaged("it names no member of a pack"))?;
        let own = self.pack(member.pack as u32)?;
        let runs = &own.recipe(member)?.runs;
        let first = runs.partition_point(|run| run.end <= offset);
        let mut start = first.checked_sub(1).map_or(0, |before| runs[before].end);
        for &run in &runs[first..] {
            let run = Run { pack: if run.pack == 0 { own.id } else { run.pack }, ..run };
            if !visit(std::mem::replace(&mut start, run.end), run)? {
                break;
            }
        }
        Ok(())
    }

    /// Calls `visit` for each piece that reaches into `logical`, with where it starts. Holes are left out.
    fn each_piece(
        &self,
        member: u128,
        logical: Range<u64>,
        mut visit: impl FnMut(u64, &Pack, Located) -> Result<()>,
    ) -> Result<()> {
        let mut done = logical.start;
        self.each_run(member, logical.start, |start, run| {
            if run.count > 0 {
                let pack = self.pack(run.pack)?;
                pack.pieces_of(run, start)?
                    .skip_while(|(range, _)| range.end <= logical.start)
                    .take_while(|(range, _)| range.start < logical.end)
                    .try_for_each(|(range, piece)| visit(range.start, &pack, piece))?;
            }
            done = run.end;
            Ok(done < logical.end)
        })?;
        if done < logical.end { Err(Error::damaged("its member is too short")) } else { Ok(()) }
    }

    fn read_once(&self, member: u128, offset: u64, buf: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        self.each_piece(member, offset..offset + buf.len() as u64, |start, pack, piece| {
            let skipped = offset.saturating_sub(start) as usize;
            let from = start.saturating_sub(offset) as usize;
            buf[filled..from].fill(0);
            filled = buf.len().min(from + piece.piece.len as usize - skipped);
            pack.read(piece, skipped, &mut buf[from..filled])
        })?;
        buf[filled..].fill(0);
        Ok(())
    }

    /// Whether some bytes of the member at `address` cannot be read.
    pub fn is_damaged(&self, address: Address) -> bool {
        let faults = |member: Member| self.faults(member.to_bits()).is_ok_and(|it| !it.is_empty());
        self.member(address).is_some_and(faults)
    }

    /// The path of a pack in the store.
    pub fn path_of(id: u32) -> PathBuf {
        Path::new(super::POOL_NAME).join(pack_name(id))
    }

    /// The file of a pack, if it is there.
    pub fn file_of(&self, id: u32) -> Option<FileStorage> {
        self.shelf().ok()?.open_file(pack_name(id), OFlags::RDONLY).ok().map(FileStorage::new)
    }

    /// The packs that hold the bytes of `member` in the `logical` range, as far as that can be told.
    pub fn packs_of(&self, member: Member, logical: Range<u64>) -> BTreeSet<u32> {
        let mut packs = BTreeSet::new();
        _ = self.each_run(member.to_bits(), logical.start, |_, run| {
            packs.insert(run.pack);
            Ok(run.end < logical.end)
        });
        packs
    }
}

impl Members for Pool {
    fn read(&self, member: u128, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.retrying(|| self.read_once(member, offset, buf))
    }

    fn prefetch(&self, member: u128, logical: Range<u64>) {
        _ = self.each_piece(member, logical, |_, pack, piece| pack.bytes(piece).map(drop));
    }

    fn next_data(&self, member: u128, offset: u64) -> Result<Option<Range<u64>>> {
        self.retrying(|| {
            let mut data: Option<Range<u64>> = None;
            self.each_run(member, offset, |start, run| {
                if run.count > 0 {
                    data.get_or_insert(start.max(offset)..run.end).end = run.end;
                }
                Ok(run.count > 0 || data.is_none())
            })?;
            Ok(data)
        })
    }

    fn faults(&self, member: u128) -> Result<Vec<(Range<u64>, Error)>> {
        let find = || {
            let mut faults = Vec::new();
            self.each_run(member, 0, |start, run| {
                let mut verify = || {
                    let pack = self.pack(run.pack)?;
                    for (logical, piece) in pack.pieces_of(run, start)? {
                        faults.extend(pack.verify(piece).err().map(|error| (logical, error)));
                    }
                    Ok(())
                };
                let lost = if run.count > 0 { verify().err() } else { None };
                faults.extend(lost.map(|error| (start..run.end, error)));
                Ok(true)
            })?;
            Ok(faults)
        };
        match find() {
            Ok(faults) if faults.is_empty() => Ok(faults),
            _ => {
                self.close_all();
                find()
            }
        }
    }

    fn release(&self, member: u128) {
        if self.strays.is_none() {
            self.note_released(Member::from_bits(member).and_then(Member::address));
        }
    }
}
