//! A few threads that take files from a queue, and exist only while there are some.

use std::collections::HashSet;
use std::sync::Arc;

use hashlink::LinkedHashSet;
use parking_lot::Mutex;

use crate::fs::NodeId;

const THREADS: usize = 2;

#[derive(Default)]
struct State {
    waiting: LinkedHashSet<NodeId>,
    at_work: HashSet<NodeId>,
    threads: usize,
}

#[derive(Default)]
pub(in crate::fs) struct Crew(Arc<Mutex<State>>);

impl Crew {
    /// Has `work` run on `id`, unless that is arranged or under way. It is the same at every call.
    pub fn add(&self, id: NodeId, work: impl Fn(NodeId) + Send + 'static) {
        let mut state = self.0.lock();
        if state.at_work.contains(&id) {
            return;
        }
        state.waiting.replace(id);
        if state.threads < THREADS {
            let shared = self.0.clone();
            state.threads += usize::from(
                std::thread::Builder::new().spawn(move || serve(&shared, work)).is_ok(),
            );
        }
    }
}

fn serve(shared: &Mutex<State>, work: impl Fn(NodeId)) {
    let mut state = shared.lock();
    while let Some(id) = state.waiting.pop_front() {
        state.at_work.insert(id);
        drop(state);
        _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(id)));
        state = shared.lock();
        state.at_work.remove(&id);
    }
    state.threads -= 1;
}
