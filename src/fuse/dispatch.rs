//! On which thread a request is served, and what it has to pass first.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fuser::{INodeNo, Request};
use rustix::io::Errno;

use super::control::ReplyBuffer;
use super::gate::Gate;
use super::pacer::{Pacer, Turn};
use super::replies::Caching;
use super::translate::caller;
use crate::error::{Error, Result};
use crate::fs::{Filesystem, is_frozen};
use crate::sys::Caller;

#[derive(Clone)]
pub(super) struct Adapter {
    pub fs: Arc<Filesystem>,
    pub pacer: Arc<Pacer>,
    gate: Arc<Gate>,
    pub replies: Arc<ReplyBuffer>,
    pub threads: usize,
    pub caching: Caching,
}

impl Adapter {
    pub fn new(fs: Arc<Filesystem>, pacer: Arc<Pacer>, gate: Arc<Gate>, threads: usize) -> Self {
        let caching = Caching::new(fs.options());
        Self { fs, pacer, gate, replies: Arc::new(ReplyBuffer::new()), threads, caching }
    }

    /// Every handler begins with this. The turn ends after the reply, and may then wait.
    pub fn turn(&self) -> Turn<'_> {
        self.pacer.begin(false)
    }

    /// Runs `call`, and once more after each freeze that it meets.
    pub fn call<T>(&self, mut call: impl FnMut(&Filesystem) -> Result<T>) -> Result<T> {
        loop {
            let pass = self.gate.enter().ok_or(Errno::NOTCONN)?;
            // A bug that one file trips must not take the thread from the others.
            let result = catch_unwind(AssertUnwindSafe(|| call(&self.fs)));
            drop(pass);
            match result.unwrap_or_else(|_| Err(Error::Internal("a request panicked".into()))) {
                Err(error) if is_frozen(&error) => {
                    while !self.fs.freeze().await_thaw(Duration::MAX) {}
                }
                other => return other,
            }
        }
    }

    /// Like [`Self::call`], for a request that tells of writes, past or to come. The file decides
    /// whether it has to wait during a freeze.
    pub fn announce<T>(&self, call: impl FnMut(&Filesystem) -> Result<T>) -> Result<T> {
        if self.fs.is_read_only() {
            // The kernel sees to this, unless the mount has been made writable behind our back.
            return Err(Errno::ROFS.into());
        }
        let result = self.call(call);
        self.fs.janitor.note_change();
        result
    }

    /// Like [`Self::call`], for a request that changes something.
    pub fn change<T>(&self, mut call: impl FnMut(&Filesystem) -> Result<T>) -> Result<T> {
        self.announce(|fs| fs.freeze().enter().and_then(|_pass| call(fs)))
    }

    /// Runs a handler that may have to wait on a thread of its own, so that ours stay free. With no
    /// thread the reply is dropped, which answers EIO.
    pub fn aside_if(&self, may_wait: bool, serve: impl FnOnce(&Self) + Send + 'static) {
        if may_wait {
            let adapter = self.clone();
            _ = std::thread::Builder::new().spawn(move || serve(&adapter));
        } else {
            serve(self);
        }
    }

    /// Whether a request for `file`, other than a read, may have a long wait ahead.
    pub fn may_wait_for(&self, file: INodeNo) -> bool {
        !self.fs.freeze().is_thawed() || self.fs.files.is_being_rewritten(file.0)
    }

    /// Runs a handler that needs the content of `file` to itself.
    pub fn on_file(
        &self,
        request: &Request,
        file: INodeNo,
        serve: impl FnOnce(&Self, Caller) + Send + 'static,
    ) {
        let (_turn, caller) = (self.turn(), caller(request));
        self.aside_if(self.may_wait_for(file), move |adapter| serve(adapter, caller));
    }

    /// Makes a change to the names in a directory, and gives `reply` the result. The directory is
    /// given if the kernel would try the call again after ESTALE.
    pub fn on_names<T>(
        &self,
        request: &Request,
        dir: Option<INodeNo>,
        change: impl FnMut(&Filesystem) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Caching, Result<T>) + Send + 'static,
    ) {
        let _turn = self.turn();
        if dir.is_some_and(|dir| self.fs.turns_back(dir.0, request.pid())) {
            return reply(self.caching, Err(Error::Stale));
        }
        self.aside_if(!self.fs.freeze().is_thawed(), move |this| {
            reply(this.caching, this.change(change))
        });
    }
}
