//! Whether the kernel's next sync of the mount would be heard, and whether it would have anything to cover.
//!
//! The kernel tells a FUSE daemon of no sync. But a sync sends the times of every file that has dirty
//! ones, and waits for the reply. So before a change is acknowledged, the mount is *armed*: it gets a
//! hidden file with a dirty mtime. Once a checkpoint has covered all changes, that file goes again.

use parking_lot::{Mutex, MutexGuard};

use super::NodeId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Hearing {
    #[default]
    Disarmed,
    Armed,
    /// The hidden file keeps the mount from being unmounted.
    ArmedAndBusy,
    /// The mount could not be armed.
    Deaf,
}

/// A number of changes since the mount.
pub(super) type Count = u64;

#[derive(Default)]
struct State {
    hearing: Hearing,
    changes: Count,
    /// The changes that the last checkpoint to begin covers, and the last to end.
    begun: Count,
    covered: Count,
    /// The changes at the last call of [`Listener::is_quiet`].
    seen: Count,
    /// The files whose times have been taken for the hidden file's, and have had no reply.
    standing_in: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct Listener {
    state: Mutex<State>,
    switching: Mutex<()>,
}

impl Listener {
    pub fn hearing(&self) -> Hearing {
        self.state.lock().hearing
    }

    pub fn needs_arming(&self) -> bool {
        self.hearing() == Hearing::Disarmed
    }

    /// Takes the times of file `id` for the hidden file's, if the mount has none. Returns whether it does.
    pub fn begin_standing_in(&self, id: NodeId) -> bool {
        let mut state = self.state.lock();
        let is_disarmed = state.hearing == Hearing::Disarmed;
        state.standing_in.extend(is_disarmed.then_some(id));
        is_disarmed
    }

    pub fn end_standing_in(&self, id: NodeId) {
        self.state.lock().standing_in.retain(|&other| other != id);
    }

    pub fn stands_in(&self, id: NodeId) -> bool {
        self.state.lock().standing_in.contains(&id)
    }

    pub fn note_change(&self) -> Hearing {
        let mut state = self.state.lock();
        state.changes += 1;
        state.hearing
    }

    pub fn changes(&self) -> Count {
        self.state.lock().changes
    }

    /// Whether nothing has changed since the last call.
    pub fn is_quiet(&self) -> bool {
        let state = &mut *self.state.lock();
        std::mem::replace(&mut state.seen, state.changes) == state.changes
    }

    /// Whether a checkpoint that has yet to begin would cover a write of which the daemon hears nothing.
    pub fn expects_writes(&self) -> bool {
        let state = self.state.lock();
        state.hearing != Hearing::Disarmed && state.changes > state.begun
    }

    pub fn is_covered(&self) -> bool {
        let state = self.state.lock();
        state.changes == state.covered
    }

    pub fn begin_checkpoint(&self) -> Count {
        let state = &mut *self.state.lock();
        state.begun = state.changes;
        state.begun
    }

    pub fn end_checkpoint(&self, begun: Count) {
        let state = &mut *self.state.lock();
        state.covered = state.covered.max(begun);
    }

    /// Keeps other threads from arming and disarming.
    pub fn switch(&self) -> MutexGuard<'_, ()> {
        self.switching.lock()
    }

    pub fn set(&self, hearing: Hearing) {
        self.state.lock().hearing = hearing;
    }

    /// Counts the mount as disarmed, unless a change awaits a checkpoint. Returns whether it does.
    pub fn disarm_if_covered(&self) -> bool {
        let mut state = self.state.lock();
        let is_covered = state.changes == state.covered;
        if is_covered {
            state.hearing = Hearing::Disarmed;
        }
        is_covered
    }
}
