//! The packs of format 1 that were used last, which stay open for a moment: the files of a directory tend to be
//! read or removed together.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::cached_stat::Stamp;
use crate::error::Result;
use crate::fs::NodeId;
use crate::fs::scheduler::{Chore, Scheduler};
use crate::pack::v1::open_pack;
use crate::storage::FileStorage;
use crate::sys::{self, Dir};

const KEPT: usize = 8;
pub(super) const KEPT_FOR: Duration = Duration::from_millis(250);
/// How much of a pack is read when it is opened: the header and the index of all but the largest.
const START: u64 = 4096;

/// By directory and id.
type Packs = LruCache<(NodeId, u64), (Arc<FileStorage>, Stamp)>;

pub(in crate::fs) struct RecentPacks {
    scheduler: Arc<Scheduler>,
    packs: Mutex<Packs>,
}

impl RecentPacks {
    pub(super) fn new(scheduler: Arc<Scheduler>) -> Self {
        Self { scheduler, packs: Mutex::new(LruCache::new(KEPT)) }
    }

    /// The pack `id` of directory `parent`, unless it is gone.
    pub(super) fn open(
        &self,
        parent: NodeId,
        dir: &Dir,
        id: u64,
    ) -> Result<Option<Arc<FileStorage>>> {
        let recent = self.packs.lock().get(&(parent, id)).cloned();
        if let Some((pack, stamp)) = recent {
            let stat = sys::stat(pack.file())?;
            if stat.st_nlink > 0 && Stamp::of(&stat) == stamp {
                return Ok(Some(pack));
            }
            pack.cache.end();
        }
        let Some(pack) = open_pack(dir, id)? else { return Ok(None) };
        let stat = pack.fstat()?;
        pack.cache.begin(&stat);
        pack.read_start(START);
        let replaced = self.packs.lock().insert((parent, id), (pack.clone(), Stamp::of(&stat)));
        drop(replaced);
        self.scheduler.schedule(Chore::Tick, KEPT_FOR);
        Ok(Some(pack))
    }

    /// Closes all the packs, so that a removed one frees its space.
    pub fn close(&self) {
        let closed = std::mem::replace(&mut *self.packs.lock(), LruCache::new(KEPT));
        drop(closed);
    }
}
