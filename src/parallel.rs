//! Spreading work over the cores, at the priority of whoever wants it done.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use hashlink::LruCache;
use parking_lot::Mutex;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::budget;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Priority {
    /// All cores, with this niceness. Values under 1 mean the process's own niceness.
    Nice(i32),
    /// One core, when nothing else wants it. The work may thus take very long.
    Idle,
}

const NORMAL: Priority = Priority::Nice(0);
const LOWEST: i32 = 19;

thread_local! {
    static PRIORITY: Cell<Priority> = const { Cell::new(NORMAL) };
}

/// Starts the threads of [`map_on_all_cores`], unless they are there.
pub(crate) fn start_workers() -> Result<(), rayon::ThreadPoolBuildError> {
    // Without a handler, a panic in a worker would abort the process.
    ThreadPoolBuilder::new().num_threads(budget::cores()).panic_handler(drop).build_global()
}

/// Maps `items` in parallel, but spares a single item the trip to another thread.
pub(crate) fn map_on_all_cores<T: Sync, U: Send>(
    items: &[T],
    map: impl Fn(&T) -> U + Send + Sync,
) -> Vec<U> {
    if items.len() < 2 {
        items.iter().map(map).collect()
    } else {
        items.par_iter().map(map).collect()
    }
}

/// Without root a thread cannot raise its priority again, so each priority has its own pool.
fn pool(priority: Priority) -> Option<Arc<ThreadPool>> {
    static POOLS: LazyLock<Mutex<LruCache<Priority, Arc<ThreadPool>>>> =
        LazyLock::new(|| Mutex::new(LruCache::new(3)));
    let mut pools = POOLS.lock();
    if let Some(pool) = pools.get(&priority) {
        return Some(pool.clone());
    }
    let (threads, nice) = match priority {
        Priority::Nice(nice) => (budget::cores(), nice),
        Priority::Idle => (1, LOWEST),
    };
    let lower = move |_| {
        if nice > 0 {
            _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), nice);
        }
    };
    let pool =
        Arc::new(ThreadPoolBuilder::new().num_threads(threads).start_handler(lower).build().ok()?);
    pools.insert(priority, pool.clone());
    Some(pool)
}

/// Runs `work` in the pool for this thread's assigned priority, or on this thread if that pool cannot start.
pub(crate) fn aside<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    match pool(PRIORITY.get()) {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// Like [`map_on_all_cores`], but not in the pool that reads and writes wait for. A conversion to a
/// slow codec would occupy that pool for seconds.
pub(crate) fn map_aside<T: Sync, U: Send>(
    items: &[T],
    map: impl Fn(&T) -> U + Send + Sync,
) -> Vec<U> {
    match items.len() < 2 && PRIORITY.get() == NORMAL {
        true => items.iter().map(map).collect(),
        false => aside(|| map_on_all_cores(items, map)),
    }
}

pub(crate) fn priority() -> Priority {
    PRIORITY.get()
}

/// Runs `work` so that its calls to [`aside`] and [`map_aside`] use `priority`. This thread keeps
/// its own priority, since others may wait for a lock that it holds.
pub(crate) fn at_priority<T>(priority: Priority, work: impl FnOnce() -> T) -> T {
    struct Restore(Priority);
    impl Drop for Restore {
        fn drop(&mut self) {
            PRIORITY.set(self.0);
        }
    }
    let is_normal = matches!(priority, Priority::Nice(..1));
    let _restore = Restore(PRIORITY.replace(if is_normal { NORMAL } else { priority }));
    work()
}
