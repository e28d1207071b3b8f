//! Locks that have a rank. A debug build panics when a thread waits for one out of order.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

/// A thread may wait for a lock only if every lock that it holds ranks earlier.
/// Those that say nothing else are held for an instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    /// For a whole freeze or thaw.
    Freezing,
    /// For a whole run of packing.
    Packer,
    /// For a whole sync of the store.
    Checkpoint,
    /// For long work on one file.
    Maintenance,
    /// For one write to a file, in its order of arrival.
    WriteQueue,
    /// For any use of a file's bytes.
    Content,
    /// For reaching a node by name; exclusively, for removing or moving a name.
    Namespace,
    OpenFiles,
    Status,
    NodeSet,
    StateLog,
    Nodes,
    Directories,
    /// For a `stat`; exclusively, while a mode or flag is lifted.
    Modes,
}

thread_local! {
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
}

/// Records that this thread holds a lock of this rank.
pub(crate) struct Held(Rank);

impl Rank {
    /// Call this before waiting for a lock of this rank.
    #[track_caller]
    pub fn check_order(self) -> Held {
        if cfg!(debug_assertions)
            && let Some(later) =
                HELD.with_borrow(|held| held.iter().copied().find(|&it| it >= self))
        {
            panic!("the lock {self:?} is awaited while {later:?} is held");
        }
        self.taken()
    }

    /// A lock that is taken with no wait, or a short one, may come in any order.
    fn taken(self) -> Held {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| held.push(self));
        }
        Held(self)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| {
                held.iter().rposition(|&it| it == self.0).map(|at| held.remove(at))
            });
        }
    }
}

pub(crate) struct Ranked<L>(Rank, L);

pub(crate) struct Guard<G> {
    _held: Held,
    guard: G,
}

pub(crate) type Mutex<T> = Ranked<parking_lot::Mutex<T>>;
pub(crate) type RwLock<T> = Ranked<parking_lot::RwLock<T>>;
pub(crate) type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub(crate) type ReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub(crate) type WriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;

impl<L> Ranked<L> {
    fn tried<G>(&self, guard: Option<G>) -> Option<Guard<G>> {
        guard.map(|guard| Guard { _held: self.0.taken(), guard })
    }
}

impl<T> Mutex<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self(rank, parking_lot::Mutex::new(value))
    }

    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard { _held: self.0.check_order(), guard: self.1.lock() }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.tried(self.1.try_lock())
    }
}

impl<T> RwLock<T> {
    pub const fn new(rank: Rank, value: T) -> Self {
        Self(rank, parking_lot::RwLock::new(value))
    }

    /// Even a second read lock is out of order, since a writer may be waiting between the two.
    #[track_caller]
    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard { _held: self.0.check_order(), guard: self.1.read() }
    }

    #[track_caller]
    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard { _held: self.0.check_order(), guard: self.1.write() }
    }

    /// Like [`Self::write`], and calls `is_late` if that takes longer than `patience`.
    #[track_caller]
    pub fn write_or_tell(&self, patience: Duration, is_late: impl FnOnce()) -> WriteGuard<'_, T> {
        let _held = self.0.check_order();
        let guard = self.1.try_write_for(patience).unwrap_or_else(|| {
            is_late();
            self.1.write()
        });
        Guard { _held, guard }
    }

    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        self.tried(self.1.try_read())
    }

    pub fn try_read_for(&self, patience: Duration) -> Option<ReadGuard<'_, T>> {
        self.tried(self.1.try_read_for(patience))
    }

    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        self.tried(self.1.try_write())
    }

    pub fn try_write_for(&self, patience: Duration) -> Option<WriteGuard<'_, T>> {
        self.tried(self.1.try_write_for(patience))
    }

    pub fn is_locked_exclusive(&self) -> bool {
        self.1.is_locked_exclusive()
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "Content is awaited while OpenFiles is held")]
    fn a_wait_out_of_order_is_caught_though_nobody_has_the_lock() {
        let (content, table) = (RwLock::new(Rank::Content, ()), Mutex::new(Rank::OpenFiles, ()));
        drop((content.write(), table.lock()));
        drop((table.lock(), content.try_write()));
        drop((table.lock(), content.write()));
    }
}
