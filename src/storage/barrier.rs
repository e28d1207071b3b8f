//! Letting threads that each work on a file of their own share their syncs.
//!
//! A thread that wants a sync waits until the others do too. One `syncfs` then replaces all their
//! syncs. No thread continues before its bytes are on the disk, so each file's writes are ordered
//! as with its own syncs.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::budget;
use crate::sys::{FilesystemKind, Location, ffi};

/// The fewest files that share a sync. A `syncfs` also writes other programs' dirty data, so
/// smaller groups sync one by one.
pub(crate) const WORTH_SHARING: usize = 8;

/// A `syncfs` that has timed out and may still be running. No other is begun until it ends.
static OVERDUE: Mutex<Option<JoinHandle<()>>> = Mutex::new(None);

thread_local! {
    static JOINED: RefCell<Option<Arc<Barrier>>> = const { RefCell::new(None) };
}

/// Whether a shared sync has covered its files, once that is known.
type Round = Arc<OnceLock<bool>>;

#[derive(Default)]
struct State {
    members: usize,
    /// The rounds that have not begun, and how many wait for each, by device.
    gathering: HashMap<u64, (Round, usize)>,
}

impl State {
    fn have_all_come(&self) -> bool {
        self.gathering.values().map(|(_, size)| size).sum::<usize>() >= self.members
    }
}

struct Barrier {
    state: Mutex<State>,
    all_came: Condvar,
    /// The timeout of a shared sync. The first thread to arrive waits a quarter of this for the rest.
    patience: Duration,
}

/// One thread's membership of a barrier. It is counted from before the thread starts until this is dropped.
struct Member(Arc<Barrier>);

impl Drop for Member {
    fn drop(&mut self) {
        self.0.state.lock().members -= 1;
        self.0.all_came.notify_all();
    }
}

impl Barrier {
    fn sync(&self, file: &File, alone: fn(&File) -> io::Result<()>) -> io::Result<()> {
        let device = Location::of(file)?.device;
        let mut state = self.state.lock();
        if state.members < WORTH_SHARING {
            drop(state);
            return alone(file);
        }
        let (round, size) = state.gathering.entry(device).or_default();
        *size += 1;
        let (round, leads) = (round.clone(), *size == 1);
        if state.have_all_come() {
            self.all_came.notify_all();
        }
        if !leads {
            drop(state);
            // The pages are clean by now. This only fetches the error of a write that failed.
            return if *round.wait() { ffi::write_pages_back(file) } else { alone(file) };
        }
        self.all_came.wait_while_for(&mut state, |state| !state.have_all_come(), self.patience / 4);
        let size = state.gathering.remove(&device).map_or(0, |(_, size)| size);
        drop(state);
        let is_covered = size >= WORTH_SHARING && self.sync_disk(file).is_some();
        // With nothing new in its log, XFS flushes the disk's cache only for the sync of a file.
        let synced = is_covered.then(|| alone(file));
        _ = round.set(synced.as_ref().is_some_and(Result::is_ok));
        synced.unwrap_or_else(|| alone(file))
    }

    fn sync_disk(&self, file: &File) -> Option<()> {
        let is_busy = OVERDUE.lock().as_ref().is_some_and(|thread| !thread.is_finished());
        let (file, (tell, told)) = (file.try_clone().ok().filter(|_| !is_busy)?, mpsc::channel());
        let sync = move || {
            let synced = rustix::fs::syncfs(&file).ok();
            drop(file);
            _ = tell.send(synced);
        };
        let thread = thread::Builder::new().spawn(sync).ok()?;
        told.recv_timeout(self.patience).inspect_err(|_| *OVERDUE.lock() = Some(thread)).ok()?
    }
}

/// Syncs `file` as `alone` would. A thread of [`map_sharing_syncs`] shares the sync with the other threads.
pub(super) fn sync(file: &File, alone: fn(&File) -> io::Result<()>) -> io::Result<()> {
    let can_share = |_: &_| FilesystemKind::of(file).is_ok_and(FilesystemKind::syncs_as_a_whole);
    match JOINED.with_borrow(Clone::clone).filter(can_share) {
        Some(barrier) => barrier.sync(file, alone),
        None => alone(file),
    }
}

/// Maps `items` on up to `threads` threads, whose files share their syncs. If a shared sync takes longer than
/// `patience`, as it can beside a program that writes a lot, each file is synced separately.
pub(crate) fn map_sharing_syncs<T: Sync, U: Send>(
    items: &[T],
    threads: usize,
    patience: Duration,
    map: impl Fn(&T) -> U + Sync,
) -> Vec<U> {
    let members = budget::side_by_side(threads).min(items.len());
    if members < 2 {
        return items.iter().map(map).collect();
    }
    let state = Mutex::new(State { members, ..State::default() });
    let (barrier, next) =
        (Arc::new(Barrier { state, all_came: Condvar::new(), patience }), AtomicUsize::new(0));
    let work = || -> Vec<(usize, U)> {
        let claimed = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        claimed.map_while(|index| Some((index, map(items.get(index)?)))).collect()
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let start = |_| {
            let (member, work) = (Member(barrier.clone()), &work);
            let run = move || {
                let member = member;
                JOINED.set(Some(member.0.clone()));
                work()
            };
            thread::Builder::new().spawn_scoped(scope, run).ok()
        };
        let threads: Vec<_> = (0..members).filter_map(start).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    // Items remain only if no thread could be spawned.
    results.extend(work());
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
