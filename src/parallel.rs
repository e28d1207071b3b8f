//! Spreading work over the cores.

use std::sync::LazyLock;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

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
    match (items.len() > 1).then(|| POOL.as_ref()).flatten() {
        Some(pool) => pool.install(|| map_on_all_cores(items, map)),
        None => map_on_all_cores(items, map),
    }
}
