//! Handing a request to the filesystem, and its result to the reply.

use std::sync::Arc;
use std::time::Duration;

use fuser::{INodeNo, ReplyAttr, Request};

use super::control::Spool;
use super::pacer::{Pacer, Slot};
use super::replies::Caching;
use super::sentinel::Sentinels;
use super::translate::caller;
use crate::error::{Error, Result};
use crate::fs::{Effect, Filesystem, Serving};

pub(super) struct Adapter {
    pub fs: Arc<Filesystem>,
    pub pacer: Arc<Pacer>,
    pub replies: Arc<Spool>,
    pub sentinels: Arc<Sentinels>,
    pub threads: usize,
    pub caching: Caching,
}

impl Adapter {
    pub fn new(fs: Arc<Filesystem>, pacer: Arc<Pacer>, threads: usize) -> Self {
        let caching = Caching::new(fs.options());
        let sentinels = Arc::default();
        Self { fs, pacer, replies: Arc::new(Spool::new()), sentinels, threads, caching }
    }

    /// Every handler takes a slot. Dropping it after the reply may park the thread or make it poll.
    pub fn slot(&self) -> Slot<'_> {
        self.pacer.begin(false)
    }

    pub fn describe_sentinel(&self, node: INodeNo, reply: ReplyAttr) {
        let _slot = self.slot();
        reply.attr(&Duration::ZERO, &Sentinels::attributes(node));
    }

    /// For a request that changes nothing and waits for nothing.
    pub fn call<T>(&self, call: impl FnOnce(&Filesystem) -> Result<T>) -> Result<T> {
        self.fs.attempt(Effect::None, call)
    }

    /// A whole handler, for a request that may have to wait.
    pub fn serve<T: Send + 'static>(
        &self,
        how: Serving,
        call: impl FnMut(&Filesystem) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Caching, Result<T>) + Send + 'static,
    ) {
        let (_slot, caching) = (self.slot(), self.caching);
        self.fs.serve(how, call, move |result| reply(caching, result));
    }

    /// Like [`Self::serve`], for a change to the names in a directory. `dir` is `Some` if the kernel would
    /// retry the call after ESTALE.
    pub fn on_names<T: Send + 'static>(
        &self,
        request: &Request,
        (dir, how): (Option<INodeNo>, Serving),
        change: impl FnMut(&Filesystem) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Caching, Result<T>) + Send + 'static,
    ) {
        if dir.is_some_and(|dir| self.fs.must_retry(dir.0, request.pid())) {
            let _slot = self.slot();
            return reply(self.caching, Err(Error::Stale));
        }
        self.serve(how.paid_by(caller(request)), change, reply);
    }
}

/// A change to the names in `dir` alone.
pub(super) fn within(dir: INodeNo) -> (Option<INodeNo>, Serving) {
    (Some(dir), Effect::Change.at_once())
}
