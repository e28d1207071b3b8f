//! Making sure that a disk has space for every write that is accepted.
//!
//! While files are being written, a [`Reserve`] holds space for all that is in memory only. Space is
//! *ample* if the reserve covers the most that the kernel and the daemon can hold, and as much again is
//! free. The kernel then takes writes without asking. Otherwise space is *tight*: the kernel asks before
//! each write, and the [`Ledger`] keeps those that are not stored yet within the reserve.

mod ledger;
mod reserve;

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

pub(super) use self::ledger::Backlog;
use self::ledger::Ledger;
use self::reserve::Reserve;
use super::NodeId;
use super::clock::Clock;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::sys::{self, DiskSpace, FilesystemKind, Spending};

const MIB: u64 = 1 << 20;
const ANY_USER: u32 = u32::MAX;

/// The reserve is at most a fiftieth of the disk.
const DISK_PER_RESERVE: u64 = 50;

/// No write is admitted with a smaller reserve than this, or than the disk's largest.
pub(super) const LEAST_RESERVE: u64 = MIB;

/// The largest reserve while space is tight.
const TIGHT_RESERVE: u64 = 8 * MIB;

/// Space is not ample unless the daemon may hold this much, nor is the kernel limited to less.
const LEAST_SHARE: u64 = 2 * MIB;

/// What a write can take beyond its length: the kernel sends whole pages, and a log record has a head.
const WRITE_OVERHEAD: u64 = 3 * PAGE as u64;

/// What `cat` and `cp` write at a time. The reserve pays for the rest of a larger write.
pub(super) const UNKNOWN_WRITE: u64 = 256 << 10;

/// A write is in the kernel's cache this long after it was admitted.
const IN_FLIGHT_FOR: Duration = Duration::from_millis(20);

/// How many bytes of writes a reserve of this size covers. The rest is for heads, indexes and partly used blocks.
fn covered_by(reserve: u64) -> u64 {
    reserve / 3 * 2
}

/// The most bytes of accepted writes that can be in memory only, unless the kernel has to ask.
#[derive(Clone, Copy)]
pub(super) struct Exposure {
    pub kernel: u64,
    pub daemon: u64,
}

/// Who wants to write to which file.
#[derive(Clone, Copy)]
pub(super) struct Applicant<'a> {
    pub uid: u32,
    pub file: Option<&'a File>,
    /// The file's user and group, whose quotas it counts against.
    pub owner: [u32; 2],
}

/// What a disk has for an [`Applicant`].
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// The bytes that can be stored without the reserve.
    pub free: u64,
    /// What a write gets if they are too few.
    pub refusal: Errno,
    pub reserve: u64,
    /// The most that can be in memory while the kernel does not ask, if the reserve covers that.
    pub exposure: Option<u64>,
}

/// A system call for which the kernel has asked.
pub(super) struct Ask {
    pub file: NodeId,
    pub thread: u32,
    /// How much it writes, if that can be told.
    pub len: Option<u64>,
    /// It may be a read.
    pub is_doubtful: bool,
}

impl Ask {
    pub fn space_for(len: u64) -> u64 {
        len.min(u32::MAX.into()) + WRITE_OVERHEAD
    }

    /// The space that has to be free for it. A write of unknown length is taken to be a large one.
    pub fn needed(&self) -> u64 {
        Self::space_for(self.len.unwrap_or(UNKNOWN_WRITE))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Fits,
    /// Reading has to work on a full disk. If this is a write after all, the reserve pays for it.
    MayRead,
    Refused,
}

#[derive(Default)]
struct State {
    reserve: Option<Reserve>,
    /// The filesystem cannot set space aside, so half of what is free has to stand for the reserve.
    cannot_reserve: bool,
    /// The disk was found to have no quotas since it was last at rest.
    has_no_quotas: bool,
    /// What the reserve should be, and the least that it has to be, as last worked out.
    target: u64,
    least: u64,
    /// The user who was last refused a write, unless one has been admitted since.
    refused: Option<u32>,
    /// How many threads are about to use what they have drawn, and what all of them have drawn.
    borrowers: usize,
    lent: u64,
    ledger: Ledger,
}

impl State {
    fn held(&self) -> u64 {
        self.reserve.as_ref().map_or(0, Reserve::len)
    }
}

/// One filesystem of the store.
pub(super) struct Space {
    /// A directory or a file on it.
    pub top: File,
    kind: FilesystemKind,
    state: Mutex<State>,
    /// How many unwritten bytes the daemon may hold while space is ample. It is 0 while space is tight.
    daemon_share: AtomicU64,
    has_tightened: AtomicBool,
}

/// Keeps other threads from admitting writes until it is dropped.
pub(super) struct Turn<'a> {
    space: &'a Space,
    was_tight: bool,
}

impl Space {
    pub fn new(top: File) -> Result<Self> {
        let kind = FilesystemKind::of(&top)?;
        let state = State { cannot_reserve: !kind.is_local(), ..State::default() };
        Ok(Self {
            top,
            kind,
            state: Mutex::new(state),
            daemon_share: 0.into(),
            has_tightened: false.into(),
        })
    }

    pub fn kind(&self) -> FilesystemKind {
        self.kind
    }

    pub fn daemon_share(&self) -> Option<u64> {
        Some(self.daemon_share.load(SeqCst)).filter(|&share| share > 0)
    }

    /// Whether a user's accepted writes could reach a quota, or the blocks that are kept for root.
    pub fn may_reach_limits(&self) -> bool {
        self.daemon_share().is_none() || !self.state.lock().has_no_quotas
    }

    /// The most that the kernel should hold for space to be ample here. `None` if no limit would help.
    pub fn kernel_share(&self) -> Option<u64> {
        let total = DiskSpace::of(&self.top, self.kind).ok()?.total;
        Some(covered_by(total / DISK_PER_RESERVE) / 2).filter(|&share| share >= LEAST_SHARE)
    }

    fn grow(&self, state: &mut State, len: u64) {
        // The reserve is the daemon's own, whoever's request this thread serves.
        let _own = Spending::like(0);
        let reserve = state.reserve.take().map_or_else(|| Reserve::on(&self.top), Ok);
        let grown = reserve.and_then(|reserve| state.reserve.insert(reserve).grow_to(len));
        // Other errors may pass. Until then the reserve is too small, and writes are refused.
        if let Err(Errno::OPNOTSUPP | Errno::ACCESS | Errno::PERM | Errno::NOTDIR) = grown {
            (state.reserve, state.cannot_reserve) = (None, true)
        }
    }

    fn quota_left(&self, state: &mut State, applicant: Applicant) -> u64 {
        if state.has_no_quotas || (applicant.uid == 0 && !self.kind.holds_root_to_quotas()) {
            return u64::MAX;
        }
        let left = sys::quota_left(&self.top, applicant.owner);
        state.has_no_quotas = left.is_none();
        left.unwrap_or(u64::MAX)
    }

    /// Finds out how much room there is, and whether space is ample. With `may_grow`, the reserve first
    /// takes what it should have.
    pub fn assess(&self, applicant: Applicant, most: Exposure, may_grow: bool) -> Result<Room> {
        let disk = DiskSpace::of(applicant.file.unwrap_or(&self.top), self.kind)?;
        let state = &mut *self.state.lock();
        let mut free = if disk.total == 0 { u64::MAX / 2 } else { disk.free_for(applicant.uid) };
        let mut quota = self.quota_left(state, applicant);
        // Without root, the reserve counts against the same quota.
        let own_quota = if sys::is_root() { u64::MAX } else { quota };

        let (before, largest) = (state.held(), disk.total / DISK_PER_RESERVE);
        let half = (free.min(own_quota) + before) / 2;
        let for_ample = ((most.kernel + most.daemon) / 2 * 3).min(largest).min(half);
        state.least = LEAST_RESERVE.min(largest) / PAGE as u64 * PAGE as u64;
        state.target = match covered_by(for_ample) >= most.kernel + LEAST_SHARE {
            true => for_ample,
            false => half.min(TIGHT_RESERVE).min(largest).max(state.least),
        };
        let is_short = before < state.least.max(state.target - state.target / 8);
        if may_grow && is_short && state.borrowers == 0 && !state.cannot_reserve {
            self.grow(state, state.target.min(before + free) / PAGE as u64 * PAGE as u64);
            let taken = state.held().saturating_sub(before);
            free = free.saturating_sub(taken);
            quota = quota.min(own_quota.saturating_sub(taken));
        }

        let reserve = if state.cannot_reserve { free / 2 } else { state.held() };
        let share =
            covered_by(reserve).saturating_sub(most.kernel).min(most.daemon.max(LEAST_SHARE));
        let exposure = most.kernel + share;
        let may_be_ample = self.daemon_share().is_some() || state.ledger.clerk.is_none();
        // Any user may be writing to another file, so the blocks that are kept for root do not count.
        let spare = free.saturating_sub(disk.free_for(applicant.uid) - disk.free_for(ANY_USER));
        let is_ample = may_be_ample && share >= LEAST_SHARE && spare >= exposure;
        self.set_daemon_share(state, if is_ample { share } else { 0 });
        Ok(Room {
            free: free.min(quota),
            refusal: if quota < free { Errno::DQUOT } else { Errno::NOSPC },
            reserve,
            exposure: is_ample.then_some(exposure),
        })
    }

    fn set_daemon_share(&self, state: &mut State, share: u64) {
        let was_ample = self.daemon_share.swap(share, SeqCst) > 0;
        if was_ample && share == 0 {
            state.ledger.backlog.is_uncounted = true;
            self.has_tightened.store(true, SeqCst);
        }
    }

    /// True once whenever space has turned from ample to tight.
    pub fn take_has_tightened(&self) -> bool {
        self.has_tightened.swap(false, SeqCst)
    }

    /// The kernel has taken writes without asking, to a file for which it has to ask from now on.
    pub fn note_uncounted(&self) {
        self.state.lock().ledger.backlog.is_uncounted = true;
    }

    /// Notes that the thread that asks has finished its last write.
    pub fn note_asking(&self, thread: u32) {
        self.state.lock().ledger.in_flight.remove(&thread);
    }

    /// Decides on one write of user `uid` while space is tight, and counts it. [`Error::Backlog`] means that
    /// earlier writes have to be stored first.
    pub fn admit(&self, ask: &Ask, uid: u32, room: Room, now: Instant) -> Result<Verdict> {
        let state = &mut *self.state.lock();
        let (limit, needed) = (room.reserve.min(TIGHT_RESERVE) / 2, ask.needed());
        // Nothing is admitted beside a write of unknown length.
        let cost = if ask.len.is_some() { needed } else { needed.max(limit) };
        let is_whole = state.cannot_reserve || room.reserve >= state.least;
        let fits = is_whole && state.ledger.owed + needed <= room.free;
        let can_join = fits && state.ledger.can_add(cost, limit);
        if !can_join && !state.ledger.is_settled() {
            state.ledger.backlog.files.insert(ask.file);
            return Err(Error::Backlog);
        }
        state.refused = (!fits).then_some(uid);
        if !(fits || ask.is_doubtful) {
            return Ok(Verdict::Refused);
        }
        state.ledger.add((ask.file, ask.thread), cost, now);
        Ok(if fits { Verdict::Fits } else { Verdict::MayRead })
    }

    /// The space that the counted writes can take.
    pub fn owed(&self) -> u64 {
        self.state.lock().ledger.owed
    }

    /// Fails with [`Error::Backlog`] unless this thread has just stored all writes to `file`.
    pub fn require_turn(&self, file: NodeId) -> Result<()> {
        let ledger = &mut self.state.lock().ledger;
        if ledger.clerk.is_some() && ledger.is_settled() {
            return Ok(());
        }
        ledger.backlog.files.insert(file);
        Err(Error::Backlog)
    }

    pub fn has_backlog(&self) -> bool {
        let backlog = &self.state.lock().ledger.backlog;
        backlog.is_uncounted || !backlog.files.is_empty()
    }

    pub fn remove_from_backlog(&self, file: NodeId) {
        self.state.lock().ledger.remove(file);
    }

    /// Stops admitting writes, and waits until those that were admitted are in the kernel's cache. The caller
    /// has to store the backlog.
    pub fn begin_turn(&self, clock: &Clock) -> (Turn<'_>, Backlog) {
        let mut state = self.state.lock();
        state.ledger.clerk = Some(std::thread::current().id());
        while state.ledger.in_flight.values().any(|&since| clock.since(since) < IN_FLIGHT_FOR) {
            drop(state);
            clock.sleep(IN_FLIGHT_FOR / 200);
            state = self.state.lock();
        }
        let turn = Turn { space: self, was_tight: self.daemon_share().is_none() };
        let clerk = state.ledger.clerk;
        (turn, std::mem::replace(&mut state.ledger, Ledger { clerk, ..Ledger::default() }).backlog)
    }

    /// Gives up `len` bytes of the reserve, or what is left of it, which makes space tight. Returns how
    /// many. A thread whose draw `is_first` and gets any has to call [`Self::take_back`] later.
    pub fn draw(&self, len: u64, is_first: bool) -> u64 {
        let state = &mut *self.state.lock();
        let before = state.held();
        self.set_daemon_share(state, 0);
        if let Some(reserve) = &mut state.reserve {
            reserve.shrink_to(before.saturating_sub(len));
        }
        let freed = before - state.held();
        state.lent += freed;
        state.borrowers += usize::from(is_first && freed > 0);
        freed
    }

    /// Once no thread needs them, takes the drawn bytes that are still free back into the reserve, but none
    /// of the blocks kept for root.
    pub fn take_back(&self) {
        let state = &mut *self.state.lock();
        state.borrowers -= 1;
        if state.borrowers == 0 && state.reserve.is_some() {
            let free =
                DiskSpace::of(&self.top, self.kind).map_or(0, |disk| disk.free_for(ANY_USER));
            let unused = std::mem::take(&mut state.lent).min(free);
            self.grow(state, state.held() + unused);
        }
    }

    /// Gives up the reserve, if `is_idle` says that no file has a writer. A full XFS can neither change an
    /// xattr nor punch a hole, so while the store `is_writable` a little stays there, to free more with.
    pub fn rest(&self, is_writable: bool, is_idle: impl FnOnce() -> bool) {
        let state = &mut *self.state.lock();
        if !is_idle() {
            return;
        }
        self.daemon_share.store(0, SeqCst);
        state.ledger = Ledger { clerk: state.ledger.clerk, ..Ledger::default() };
        state.has_no_quotas = false;
        if !(is_writable && self.kind.needs_space_to_free_space()) {
            state.reserve = None;
        } else if let Some(reserve) = state.reserve.as_mut().filter(|it| it.len() > LEAST_RESERVE) {
            reserve.shrink_to(LEAST_RESERVE);
        } else {
            self.grow(state, LEAST_RESERVE);
        }
    }

    /// Whether a small write would be refused, of the daemon's user or of the user who was refused last.
    pub fn is_full(&self) -> bool {
        let state = self.state.lock();
        let uid = state.refused.unwrap_or(rustix::process::geteuid().as_raw());
        DiskSpace::of(&self.top, self.kind).is_ok_and(|disk| {
            let least = LEAST_RESERVE.min(disk.total / DISK_PER_RESERVE);
            let lacking = if state.cannot_reserve { 0 } else { least.saturating_sub(state.held()) };
            disk.total > 0 && disk.free_for(uid) <= lacking + WRITE_OVERHEAD
        })
    }
}

impl Turn<'_> {
    /// The backlog is stored, but for `left` bytes of `files`. With none left, the reserve gives back what
    /// it held for the time in which space was ample.
    pub fn finish(&self, files: Vec<NodeId>, left: u64) {
        let state = &mut *self.space.state.lock();
        state.ledger.owed = left;
        state.ledger.backlog.files.extend(files);
        if let Some(reserve) = state.reserve.as_mut().filter(|_| left == 0 && self.was_tight)
            && reserve.len() > state.target + state.target / 4
        {
            reserve.shrink_to(state.target);
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.space.state.lock().ledger.clerk = None;
    }
}
