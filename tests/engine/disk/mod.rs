//! The one fault-injecting storage. It records every change, so that afterwards it can show what a
//! power cut or a kill at any of them would have left.

mod inode;
mod power;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use crate::pack::Pool;
use crate::storage::{Members, PackLookup, Storage};
use parking_lot::Mutex;

use self::inode::Change;
#[allow(unused_imports, reason = "the unit tests share this file")]
pub use self::inode::{Attributes, CAPABILITY};

pub const SECTOR: usize = 512;
pub const PAGE: usize = 4096;

#[derive(Clone, Default)]
pub struct Image {
    pub bytes: Vec<u8>,
    pub mark: Option<Vec<u8>>,
    pub attributes: Attributes,
    /// The pages for which the filesystem has no bytes.
    pub unwritten: BTreeSet<usize>,
    /// The packs of its store.
    pub packs: Option<Packs>,
}

#[derive(Clone, Default)]
pub struct Packs {
    /// Those of format 1, by id.
    pub old: BTreeMap<u64, Arc<Disk>>,
    pub pool: Option<Arc<Pool>>,
}

impl PackLookup for Disk {
    fn members(&self) -> Option<&dyn Members> {
        self.1.as_deref().map(|pool| pool as _)
    }

    fn pack(&self, id: u64) -> pleatfs::Result<Option<Arc<dyn Storage>>> {
        Ok(self
            .0
            .lock()
            .base
            .packs
            .as_ref()
            .and_then(|packs| Some(packs.old.get(&id)?.clone() as _)))
    }

    fn unmarked_member(&self, _len: u64) -> pleatfs::Result<Option<u128>> {
        Ok(None)
    }
}

#[derive(Clone)]
enum Event {
    Write(usize, Arc<[u8]>),
    Punch(usize, usize),
    SetLen(usize),
    Mark(Option<Vec<u8>>),
    Attribute(Change),
    /// The first sector is sent to the disk.
    WriteBack,
    Sync {
        all: bool,
    },
    /// The writes since the last sync stay in the cache, but will never reach the disk.
    FailedSync,
}

impl Image {
    fn apply(&mut self, event: &Event) {
        match event {
            Event::Write(offset, data) => {
                self.bytes.resize(self.bytes.len().max(offset + data.len()), 0);
                self.bytes[*offset..][..data.len()].copy_from_slice(data);
            }
            Event::Punch(offset, len) => self.bytes[*offset..][..*len].fill(0),
            Event::SetLen(len) => self.bytes.resize(*len, 0),
            Event::Mark(mark) => self.mark.clone_from(mark),
            _ => {}
        }
        self.attributes.apply(event);
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The call with this number fails. A write is half done by then.
    Call { number: usize, errno: i32 },
    /// Nothing can be written past this offset.
    Capacity(usize),
    /// The byte at this offset cannot be read until it is written again.
    Unreadable(usize),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub calls: usize,
    pub bytes_read: usize,
    pub bytes_written: usize,
    pub longest: usize,
}

#[derive(Default)]
struct State {
    /// What was on the disk before the first event.
    base: Arc<Image>,
    events: Vec<Event>,
    /// What a reader sees.
    cache: Image,
    /// The pages that are in no hole.
    allocated: BTreeSet<usize>,
    /// How many there can be.
    space: Option<usize>,
    fault: Option<Fault>,
    counts: Counts,
    sync_calls: Vec<usize>,
}

impl State {
    fn new(base: Arc<Image>) -> Self {
        let allocated = (0..base.bytes.len().div_ceil(PAGE))
            .filter(|page| !base.unwritten.contains(page))
            .collect();
        Self {
            cache: Image { unwritten: BTreeSet::new(), ..Image::clone(&base) },
            base,
            allocated,
            ..Self::default()
        }
    }

    /// Where a write of `stored` runs out of space, if it does.
    fn runs_out(&self, stored: Range<usize>) -> Option<usize> {
        let space = self.space?;
        let mut new = (stored.start / PAGE..stored.end.div_ceil(PAGE))
            .filter(|page| !self.allocated.contains(page));
        new.nth(space.saturating_sub(self.allocated.len())).map(|page| page * PAGE)
    }

    fn record(&mut self, event: Event) {
        match event {
            Event::Write(offset, ref data) => {
                self.allocated.extend(offset / PAGE..(offset + data.len()).div_ceil(PAGE))
            }
            Event::Punch(offset, len) => (offset.div_ceil(PAGE)..(offset + len) / PAGE)
                .for_each(|page| _ = self.allocated.remove(&page)),
            Event::SetLen(len) => _ = self.allocated.split_off(&len.div_ceil(PAGE)),
            _ => {}
        }
        self.cache.apply(&event);
        self.counts.longest = self.counts.longest.max(self.cache.bytes.len());
        self.events.push(event);
    }

    fn call(&mut self) -> io::Result<()> {
        self.counts.calls += 1;
        match self.fault {
            Some(Fault::Call { number, errno }) if number + 1 == self.counts.calls => {
                Err(io::Error::from_raw_os_error(errno))
            }
            _ => Ok(()),
        }
    }
}

pub struct Disk(Mutex<State>, Option<Arc<Pool>>);

impl Disk {
    pub fn new(image: Image) -> Arc<Self> {
        let pool = image.packs.as_ref().and_then(|packs| packs.pool.clone());
        Arc::new(Self(Mutex::new(State::new(Arc::new(image))), pool))
    }

    pub fn empty() -> Arc<Self> {
        Self::new(Image::default())
    }

    /// Holds `bytes` and no mark, as after a plain `cp`.
    pub fn holding(bytes: &[u8]) -> Arc<Self> {
        Self::new(Image { bytes: bytes.to_vec(), ..Image::default() })
    }

    pub fn image(&self) -> Image {
        self.0.lock().cache.clone()
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.0.lock().fault = fault;
    }

    pub fn counts(&self) -> Counts {
        self.0.lock().counts
    }

    /// How many bytes of the disk it takes.
    pub fn taken(&self) -> usize {
        self.0.lock().allocated.len() * PAGE
    }

    /// Leaves this many bytes of the disk free, or with `None` no end of them.
    pub fn set_free(&self, free: Option<usize>) {
        let mut state = self.0.lock();
        state.space = free.map(|free| state.allocated.len() + free / PAGE);
    }

    pub fn is_limited(&self) -> bool {
        self.0.lock().space.is_some()
    }

    /// The numbers of the calls that were syncs.
    pub fn sync_calls(&self) -> Vec<usize> {
        self.0.lock().sync_calls.clone()
    }

    /// How many changes and syncs there have been.
    pub fn now(&self) -> usize {
        self.0.lock().events.len()
    }

    pub fn sync_failed(&self) -> bool {
        self.0.lock().events.iter().any(|event| matches!(event, Event::FailedSync))
    }

    /// The disk after a power cut that follows the first `time` events.
    pub fn after_power_cut(&self, time: usize, rng: &mut fastrand::Rng) -> Arc<Self> {
        let state = self.0.lock();
        Self::new(power::cut(&state.base, &state.events[..time], rng.bool(), rng))
    }

    /// Like [`Self::after_power_cut`], on a filesystem that writes whole pages.
    pub fn after_cut_between_pages(&self, time: usize, rng: &mut fastrand::Rng) -> Arc<Self> {
        let state = self.0.lock();
        Self::new(power::cut(&state.base, &state.events[..time], true, rng))
    }

    /// Syncs the whole disk behind the file's back.
    pub fn sync_disk(&self) {
        self.0.lock().record(Event::Sync { all: true });
    }

    pub fn attributes(&self) -> Attributes {
        self.0.lock().cache.attributes.clone()
    }

    /// The storage after a kill that follows the first `time` events, and perhaps some pages of the
    /// next. What was not synced is still at the mercy of a power cut.
    pub fn after_kill(&self, time: usize, rng: &mut fastrand::Rng) -> Arc<Self> {
        let state = self.0.lock();
        let mut killed = State::new(state.base.clone());
        state.events[..time].iter().for_each(|event| killed.record(event.clone()));
        if let Some(Event::Write(offset, data)) = state.events.get(time) {
            let end = rng.usize(*offset..offset + data.len()) / PAGE * PAGE;
            if end > *offset {
                killed.record(Event::Write(*offset, data[..end - offset].into()));
            }
        }
        Arc::new(Self(Mutex::new(killed), self.1.clone()))
    }

    fn change(&self, event: Event) -> io::Result<()> {
        let mut state = self.0.lock();
        if let Event::Sync { .. } = event {
            let number = state.counts.calls;
            state.sync_calls.push(number);
        }
        let result = state.call();
        match (&result, event) {
            (Ok(()), event) => state.record(event),
            (Err(_), Event::Sync { .. }) => state.record(Event::FailedSync),
            (Err(_), _) => {}
        }
        result
    }
}

impl Storage for Disk {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let mut state = self.0.lock();
        state.call()?;
        let stored = offset as usize..offset as usize + buf.len();
        if matches!(state.fault, Some(Fault::Unreadable(at)) if stored.contains(&at)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.counts.bytes_read += buf.len();
        let part = state.cache.bytes.get(stored);
        buf.copy_from_slice(part.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (mut state, offset) = (self.0.lock(), offset as usize);
        let (result, end) = match (state.call(), state.fault) {
            (Err(error), _) => (Err(error), (offset + data.len() / 2) / SECTOR * SECTOR),
            (_, Some(Fault::Capacity(capacity))) if offset + data.len() > capacity => {
                (Err(io::Error::from_raw_os_error(libc::ENOSPC)), capacity)
            }
            _ => match state.runs_out(offset..offset + data.len()) {
                Some(end) => (Err(io::Error::from_raw_os_error(libc::ENOSPC)), end),
                None => (Ok(()), offset + data.len()),
            },
        };
        state
            .fault
            .take_if(|fault| matches!(fault, Fault::Unreadable(at) if (offset..end).contains(at)));
        if end > offset {
            state.counts.bytes_written += end - offset;
            state.record(Event::Write(offset, data[..end - offset].into()));
        }
        result
    }

    fn len(&self) -> io::Result<u64> {
        let mut state = self.0.lock();
        state.call().map(|()| state.cache.bytes.len() as u64)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(Event::SetLen(len as usize))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(Event::Sync { all: false })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.change(Event::Sync { all: true })
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        self.change(Event::Punch(offset as usize, len as usize))
    }

    fn free(&self, offset: u64, len: u64) -> io::Result<()> {
        let inside = (self.0.lock().cache.bytes.len() as u64).saturating_sub(offset).min(len);
        if inside == 0 { Ok(()) } else { self.zero(offset, inside) }
    }

    fn punched(&self) -> io::Result<u64> {
        let state = self.0.lock();
        Ok(state.cache.bytes.len().saturating_sub(state.allocated.len() * PAGE) as u64)
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        let mut state = self.0.lock();
        state.call().map(|()| state.cache.mark.clone())
    }

    fn set_mark(&self, mark: Option<&[u8]>) -> io::Result<()> {
        self.change(Event::Mark(mark.map(<[u8]>::to_vec)))
    }

    /// What a failed sync has dropped would still show.
    fn drop_cache(&self) -> bool {
        !self.sync_failed()
    }

    fn modified(&self) -> Option<SystemTime> {
        Some(self.0.lock().cache.attributes.modified)
    }

    fn set_modified(&self, time: SystemTime) {
        self.0.lock().record(Event::Attribute(Change::Modified(time)));
    }

    fn inode(&self) -> Option<&dyn crate::storage::Inode> {
        Some(self)
    }

    fn pack_lookup(&self) -> Option<&dyn PackLookup> {
        self.0.lock().base.packs.is_some().then_some(self)
    }
}
