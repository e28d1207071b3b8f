//! Which files are open for writing. The kernel may hold writes to those, and to no others.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::{Handle, NodeId};

#[derive(Default)]
struct Counts {
    /// Each file's writers, and how many had been opened in all when it got the first of them.
    by_file: HashMap<NodeId, (usize, u64)>,
    opened: u64,
    also_reading: usize,
}

#[derive(Default)]
pub(super) struct Writers(Mutex<Counts>);

impl Writers {
    pub fn add(&self, writer: Handle) {
        let counts = &mut *self.0.lock();
        counts.opened += 1;
        counts.by_file.entry(writer.id).or_insert((0, counts.opened)).0 += 1;
        counts.also_reading += usize::from(writer.reader);
    }

    pub fn remove(&self, writer: Handle) {
        let mut counts = self.0.lock();
        counts.also_reading = counts.also_reading.saturating_sub(writer.reader.into());
        if let Entry::Occupied(mut count) = counts.by_file.entry(writer.id) {
            count.get_mut().0 -= 1;
            if count.get().0 == 0 {
                count.remove();
            }
        }
    }

    pub fn files(&self) -> Vec<NodeId> {
        self.0.lock().by_file.keys().copied().collect()
    }

    /// Tells later whether a file has had writers without a break since now.
    pub fn watch(&self) -> impl Fn(NodeId) -> bool {
        let now = self.0.lock().opened;
        move |id| self.0.lock().by_file.get(&id).is_some_and(|&(_, since)| since <= now)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().by_file.is_empty()
    }

    /// Whether a program could store to mapped memory, of which the daemon hears nothing at the time.
    pub fn may_map(&self) -> bool {
        self.0.lock().also_reading > 0
    }
}
