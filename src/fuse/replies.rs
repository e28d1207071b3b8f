//! Turning the filesystem's results into replies.

use std::time::Duration;

use fuser::{
    Errno, FopenFlags, Generation, InitFlags, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry,
    ReplyXattr,
};

use super::translate;
use crate::error::Result;
use crate::fs::{Asked, Attributes, Handle, Options};

/// Replies with the error of `$result`, or else does `$reply_ok` with its value.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $reply_ok:expr) => {
        match $result {
            Ok($value) => $reply_ok,
            Err(error) => $reply.error(fuser::Errno::from_i32(error.errno())),
        }
    };
}
pub(super) use answer;

/// What the kernel is allowed to cache, and the replies that tell it so.
#[derive(Clone, Copy)]
pub(super) struct Caching {
    pub name_lifetime: Duration,
    writes_through: bool,
    has_write_cache: bool,
    /// Reads and writes bypass the kernel's page cache.
    pub is_direct: bool,
}

impl Caching {
    pub fn new(options: &Options) -> Self {
        Self {
            // With `--strip-prefix` a file has two names, and the kernel cannot know that a change to one
            // changes the other. So the kernel may cache neither.
            name_lifetime: if options.strip_prefix { Duration::ZERO } else { options.lifetime() },
            writes_through: options.cache.writes_through(),
            has_write_cache: options.has_write_cache(),
            is_direct: false,
        }
    }

    /// What to ask of the kernel at the start.
    pub fn capabilities(self) -> InitFlags {
        let mut wanted = InitFlags::empty();
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.has_write_cache);
        wanted.set(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP, self.writes_through);
        // Without this flag every listing carries its entries' attributes, which saves a lookup of each.
        wanted.set(InitFlags::FUSE_READDIRPLUS_AUTO, self.name_lifetime.is_zero());
        wanted
    }

    /// For a reply that has one lifetime for a name and its attributes.
    pub fn entry_lifetime(self, found: &Attributes) -> Duration {
        self.name_lifetime.min(found.lifetime)
    }

    pub fn open_flags(self, handle: Handle, keeps_pages: bool) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.is_direct);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages && !self.is_direct);
        // A reader's `close` has nothing to flush. With the writeback cache the kernel sends FLUSH anyway.
        flags.set(FopenFlags::FOPEN_NOFLUSH, !handle.writer);
        flags
    }

    pub fn entry(self, reply: ReplyEntry, result: Result<Attributes>) {
        answer!(reply, result, |found| reply.entry_with_ttls(
            &found.lifetime,
            &self.name_lifetime,
            &translate::entry(&found),
            Generation(found.generation.into())
        ));
    }

    pub fn created(self, reply: ReplyCreate, asked: Asked, result: Result<(Attributes, Handle)>) {
        answer!(reply, result, |(found, handle)| reply.created(
            &self.entry_lifetime(&found),
            &translate::entry(&found),
            Generation(found.generation.into()),
            translate::file_handle(handle, asked),
            self.open_flags(handle, true)
        ));
    }
}

pub(super) fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    answer!(reply, result, |()| reply.ok());
}

pub(super) fn reply_attributes(reply: ReplyAttr, result: Result<Attributes>) {
    answer!(reply, result, |found| reply.attr(&found.lifetime, &translate::attributes(&found)));
}

/// A `size` of zero asks how much space the value needs.
pub(super) fn reply_xattr(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    answer!(reply, result, |value| match size {
        0 => reply.size(value.len() as u32),
        _ if value.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}
