//! Reading all packs once a month, so that bad blocks heal while the parity still covers them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::Jobs;
use crate::error::Result;
use crate::fs::scheduler::Chore;
use crate::pack::Pool;
use crate::parallel::{Priority, aside, at_priority};
use crate::sys;

const NOTE: &str = "user.pleatfs.scrubbed";
const MONTH: u64 = 30 * 24 * 60 * 60;
/// The scheduler's clock stands still while the machine is suspended.
const LOOK_EVERY: Duration = Duration::from_secs(6 * 60 * 60);
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// A step reads this many packs, and the pause after it is so many times as long as the step.
const STEP: (usize, u32) = (256, 4);

/// A machine that is never up for a whole scrub thus gets through it too.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Scrubbed {
    /// When the last scrub began, in seconds of the epoch.
    began: u64,
    /// The least id that it has yet to read.
    next: Option<u32>,
}

impl Jobs {
    pub(in crate::fs) fn scrub_if_due(&self) {
        let (shared, pool, now) = (&self.shared, &self.shared.inodes.pool, sys::second_now());
        let mut known = self.scrubbed.lock();
        let first = || Some(Scrubbed { began: pool.oldest_pack()?, next: None });
        let step = match known.or_else(|| pool.recall(NOTE)).or_else(first) {
            _ if shared.mode().read_only => None,
            Some(Scrubbed { began, next: Some(next) }) => Some((began, next)),
            Some(Scrubbed { began, .. }) if now.abs_diff(began) >= MONTH => Some((now, 0)),
            _ => None,
        };
        let start = shared.clock().now();
        let pause = match step.map(|(began, from)| (began, self.scrub_from(from))) {
            None => LOOK_EVERY,
            Some((_, Err(_))) => RETRY_AFTER,
            Some((began, Ok(next))) => {
                let note = known.insert(Scrubbed { began, next });
                _ = shared.freeze.enter().map(|_pass| pool.leave_note(NOTE, note));
                next.map_or(LOOK_EVERY, |_| shared.clock().since(start) * STEP.1)
            }
        };
        shared.scheduler.schedule(Chore::Scrub, pause);
    }

    /// Returns where to go on.
    fn scrub_from(&self, from: u32) -> Result<Option<u32>> {
        let (shared, pool) = (&self.shared, &self.shared.inodes.pool);
        let mut ids = pool.ids()?.into_iter().filter(|&id| id >= from);
        for id in ids.by_ref().take(STEP.0) {
            self.check_not_quiesced()?;
            match at_priority(Priority::Idle, || aside(|| pool.scrub_pack(id)))? {
                None => {}
                Some(fault) if fault.can_heal => {
                    shared.scheduler.schedule(Chore::Collect, Duration::ZERO)
                }
                Some(fault) => {
                    log::error!("the scrub finds the pack {id:08x} damaged: {}", fault.error);
                    shared.incidents.note_damage(Pool::path_of(id));
                }
            }
        }
        Ok(ids.next())
    }
}
