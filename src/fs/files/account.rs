//! Whose share of the disk a file's writes take, and how much of the reserve they may use.

use std::cell::Cell;
use std::fs::File;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::error::Result;
use crate::fs::Shared;
use crate::fs::scheduler::Chore;
use crate::fs::space::{Applicant, Exposure, LEAST_RESERVE, Room, Space};
use crate::storage::Overdraft;
use crate::sys::Spending;

pub(super) struct Account {
    shared: Arc<Shared>,
    space: OnceLock<Arc<Space>>,
    /// The user who last opened the file for writing, or asked to write.
    payer: AtomicU32,
    /// How much of the reserve its accepted writes may still take. Stores to mapped memory are never
    /// refused, and must not use up what other files' writes count on.
    credit: AtomicU64,
}

/// While this lives, the thread can draw on the reserve. What it did not need goes back afterwards.
pub(super) struct Paying {
    space: Arc<Space>,
    has_drawn: Rc<Cell<bool>>,
    _guards: (Overdraft, Option<Spending>),
}

impl Account {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, space: OnceLock::new(), payer: 0.into(), credit: 0.into() }
    }

    pub fn set_device(&self, device: u64) {
        self.space.get_or_init(|| self.shared.disks.of(device));
    }

    pub fn space(&self) -> &Arc<Space> {
        self.space.get().unwrap_or(&self.shared.disks.own)
    }

    pub fn payer(&self) -> u32 {
        self.payer.load(SeqCst)
    }

    pub fn set_payer(&self, uid: u32) {
        self.payer.store(uid, SeqCst);
    }

    pub fn set_credit(&self, len: u64) {
        self.credit.store(len, SeqCst);
    }

    /// Runs `change` on the disk's space, and has the kernel and the cache follow it.
    fn adjust<T>(&self, change: impl FnOnce(&Space) -> T) -> T {
        let (shared, space) = (&self.shared, self.space());
        let before = space.daemon_share();
        let result = change(space);
        let after = space.daemon_share();
        if before != after {
            shared.options.cache.limit_dirty(shared.disks.daemon_share().unwrap_or(u64::MAX));
        }
        if after.is_none() && space.take_has_tightened() {
            shared.writers.files().into_iter().for_each(|id| shared.kernel.expire_attributes(id));
            shared.scheduler.schedule(Chore::StoreBacklog, Duration::ZERO);
        }
        result
    }

    /// What the disk has for the payer's writes to `file`, which belongs to `owner`.
    pub fn assess(&self, file: Option<&File>, owner: [u32; 2], may_grow: bool) -> Result<Room> {
        let shared = &self.shared;
        let kernel = match shared.options.has_write_cache() {
            true => shared.kernel.dirty_limit(shared.clock().now(), || shared.disks.kernel_share()),
            false => 0,
        };
        let most = Exposure { kernel, daemon: shared.options.cache.budget() as u64 };
        let applicant = Applicant { uid: self.payer(), file, owner };
        self.adjust(|space| space.assess(applicant, most, may_grow && shared.freeze.is_thawed()))
    }

    fn drawing(self: &Arc<Self>, allow: impl Fn(&Self, u64) -> u64 + 'static) -> Paying {
        let (account, has_drawn) = (self.clone(), Rc::new(Cell::new(false)));
        let is_borrower = has_drawn.clone();
        let overdraft = Overdraft::grant(move |len| {
            let allowed = allow(&account, len);
            let draw = |space: &Space| space.draw(allowed, !is_borrower.get());
            let freed = if allowed > 0 { account.adjust(draw) } else { 0 };
            log::debug!("the reserve gives {freed} of {len} bytes, with {allowed} allowed");
            is_borrower.set(is_borrower.get() || freed > 0);
            freed > 0
        });
        Paying { space: self.space().clone(), has_drawn, _guards: (overdraft, None) }
    }

    /// For storing writes that have been accepted.
    pub fn paying(self: &Arc<Self>) -> Paying {
        let mut paying = self.drawing(|account, len| {
            let spend = |credit: u64| Some(credit.saturating_sub(len));
            account.credit.fetch_update(SeqCst, SeqCst, spend).unwrap_or(0).min(len)
        });
        // Taking a user's limits and dropping them costs ten system calls.
        let is_limited = self.space().may_reach_limits();
        paying._guards.1 = is_limited.then(|| self.shared.spending(self.payer()));
        paying
    }

    /// For a change that frees space, and needs a little to do so.
    pub fn freeing(self: &Arc<Self>) -> Paying {
        let left = Cell::new(LEAST_RESERVE);
        self.drawing(move |_, len| left.replace(left.get().saturating_sub(len)).min(len))
    }
}

impl Drop for Paying {
    fn drop(&mut self) {
        if self.has_drawn.get() {
            self.space.take_back();
        }
    }
}
