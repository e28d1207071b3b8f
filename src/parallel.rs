//! Spreading work over the cores.

use std::cell::Cell;
use std::sync::LazyLock;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

thread_local! {
    static GIVES_WAY: Cell<bool> = const { Cell::new(false) };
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

/// Like [`map_on_all_cores`], on other threads than those for which reads and writes wait. A
/// conversion to a slow codec would keep these for seconds.
pub(crate) fn map_aside<T: Sync, U: Send>(
    items: &[T],
    map: impl Fn(&T) -> U + Send + Sync,
) -> Vec<U> {
    static POOL: LazyLock<Option<ThreadPool>> =
        LazyLock::new(|| ThreadPoolBuilder::new().build().ok());
    if GIVES_WAY.get() {
        return at_leisure(|| items.iter().map(&map).collect());
    }
    match (items.len() > 1).then(|| POOL.as_ref()).flatten() {
        Some(pool) => pool.install(|| map_on_all_cores(items, map)),
        None => map_on_all_cores(items, map),
    }
}

/// Runs `work` on a thread that gets the processor only when no other wants it. It may thus take
/// very long.
pub(crate) fn at_leisure<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    const LOWEST: i32 = 19;
    static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
        let give_way =
            |_| _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), LOWEST);
        ThreadPoolBuilder::new().num_threads(1).start_handler(give_way).build().ok()
    });
    match POOL.as_ref() {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// From now on, what this thread maps aside is done [`at_leisure`]. The thread itself keeps its
/// priority, since others may wait for a lock that it holds.
pub(crate) fn give_way() {
    GIVES_WAY.set(true);
}
