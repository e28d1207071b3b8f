//! Handing a request to the filesystem, and its result to the reply.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, ReplyAttr, ReplyCreate, ReplyEntry, Request};
use rustix::io::Errno;

use super::control::Spool;
use super::pacer::{Pacer, Slot};
use super::replies::Caching;
use super::sentinel::Sentinels;
use super::session::{Session, Terms};
use super::translate::{asked, caller, file_handle, reads};
use crate::error::{Error, Result};
use crate::fs::{Attributes, Effect, Filesystem, Handle, NewNode, Reading, Serving};

pub(super) struct Adapter {
    pub fs: Arc<Filesystem>,
    pub pacer: Arc<Pacer>,
    pub replies: Arc<Spool>,
    pub sentinels: Arc<Sentinels>,
    pub threads: usize,
    pub caching: Caching,
    pub terms: Arc<OnceLock<Terms>>,
}

impl Adapter {
    pub fn new(
        fs: Arc<Filesystem>,
        pacer: Arc<Pacer>,
        threads: usize,
        earlier: Option<&Session>,
    ) -> Self {
        let caching = Caching::new(fs.options());
        let sentinels = Arc::new(Sentinels::after(earlier.map_or(0, |it| it.daemons)));
        let terms = Arc::new(earlier.map_or_else(OnceLock::new, |it| it.terms.into()));
        Self { fs, pacer, replies: Arc::new(Spool::new()), sentinels, threads, caching, terms }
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

    /// Like [`Self::on_names`], for a request that makes the entry `name` of `parent`.
    pub fn on_new_name(
        &self,
        request: &Request,
        how: (Option<INodeNo>, Serving),
        (parent, name): (INodeNo, &OsStr),
        make: impl Fn(&Filesystem, &OsStr) -> Result<Attributes> + Send + 'static,
        reply: ReplyEntry,
    ) {
        let (name, asked) = (name.to_owned(), asked(request));
        let make = move |fs: &Filesystem| fs.names.made((parent.0, &name), asked, make(fs, &name));
        self.on_names(request, how, make, |caching, made| caching.entry(reply, made));
    }

    /// Like [`Self::on_names`], for a request that makes a file and opens it with `flags`.
    pub fn on_new_file(
        &self,
        request: &Request,
        (parent, name): (INodeNo, Option<&OsStr>),
        (node, flags): (NewNode, i32),
        reply: ReplyCreate,
    ) {
        // The kernel then makes the file by `mknod`. Not every kernel would close a handle on such a mount.
        if self.fs.options().needs_no_open() {
            let _slot = self.slot();
            return reply.error(fuser::Errno::ENOSYS);
        }
        let (name, asked, reader) = (name.map(OsStr::to_owned), asked(request), reads(flags));
        let how = (name.as_ref().map(|_| parent), Effect::Change.at_once());
        let make = move |fs: &Filesystem| {
            let found = match (fs.names.create(parent.0, name.as_deref(), node, reader), &name) {
                (Err(error), Some(name)) if asked.is_resent => {
                    let found = fs.names.made((parent.0, name), asked, Err(error))?;
                    let handle = Handle::of_new_file(found.id, reader);
                    fs.files.open(handle, node.caller, Reading::Cached).map(|_| found)?
                }
                // The name appeared behind the kernel's back. ESTALE makes it look up again, and check access.
                (Err(error), _) if error.is(Errno::EXIST) && flags & libc::O_EXCL == 0 => {
                    return Err(Error::Stale);
                }
                (made, _) => made?,
            };
            let handle = Handle::of_new_file(found.id, reader);
            fs.note_opened(file_handle(handle, asked).0, handle, node.caller);
            Ok((found, handle))
        };
        self.on_names(request, how, make, move |caching, made| caching.created(reply, asked, made));
    }
}

/// A change to the names in `dir` alone.
pub(super) fn within(dir: INodeNo) -> (Option<INodeNo>, Serving) {
    (Some(dir), Effect::Change.at_once())
}
