//! Moving an open file into a pack, and out of it.

use std::ffi::OsStr;

use rustix::fs::Stat;

use super::Content;
use crate::error::{Error, Result};
use crate::file::{BackingFile, has_privileges};
use crate::format::{MAX_MEMBER, Member};
use crate::fs::NodeId;
use crate::store::Sharing;
use crate::sys;

/// What a file held when it was read for a pack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Source {
    Small(blake3::Hash),
    /// Its size, and the ctime of its inode, which any change moves.
    Large(u64, u64),
    /// A member of a pack of format 1.
    Tied(Member),
}

/// What a file must still have in order to join a pack.
pub(in crate::fs) struct Expected<'a> {
    pub dir: NodeId,
    pub name: &'a OsStr,
    /// As the walk has met it. Its owner and its number of links count.
    pub stat: &'a Stat,
}

impl Content {
    /// Takes the file out of a pack of format 1.
    pub fn untie(&mut self) -> Result<()> {
        if !self.backing.shared.inodes.is_tied(self.backing.id) {
            return Ok(());
        }
        let unpacked = self.maintain(BackingFile::unpack);
        self.backing.shared.kernel.expire_attributes(self.backing.id);
        unpacked
    }

    /// `None` if the file must not be packed. A small file comes with its bytes, and a large one with its start.
    pub fn read_for_pack(&mut self) -> Result<Option<(Vec<u8>, Source)>> {
        let (storage, is_written) = (self.backing.attach(false)?.clone(), self.backing.has_writers);
        let is_protected = !sys::protecting_flags(storage.file()).is_empty();
        let file = self.load()?;
        let stays = match file.member() {
            Some(member) => member.is_pooled || is_protected,
            None => is_written || is_protected || has_privileges(storage.file()) || file.is_torn(),
        };
        if stays || file.size() == 0 || !file.is_at_rest() {
            return Ok(None);
        }
        storage.disable_atime();
        let changed = sys::ctime(&sys::stat(storage.file())?);
        let mut bytes = vec![0; file.size().min(MAX_MEMBER) as usize];
        file.read_at(0, &mut bytes)?;
        let source = match file.member() {
            Some(member) => Source::Tied(member),
            None if file.size() > MAX_MEMBER => Source::Large(file.size(), changed),
            None => Source::Small(blake3::hash(&bytes)),
        };
        Ok(Some((bytes, source)))
    }

    /// Makes the file `member`. False if it has moved, or has changed since it was read as `source`.
    pub fn join_pack(
        &mut self,
        member: Member,
        source: Source,
        expected: &Expected,
    ) -> Result<bool> {
        // Opening a read-only file for writing moves its ctime, so that comes second.
        let is_same = |content: &mut Self| {
            Result::<_>::Ok(content.read_for_pack()?.is_some_and(|(_, now)| now == source))
        };
        if matches!(source, Source::Large(..)) && !is_same(self)? {
            return Ok(false);
        }
        let storage = self.backing.attach(true)?.clone();
        match Sharing::Unknown.check(storage.file(), self.load()?.settings().is_none()) {
            _ if matches!(source, Source::Tied(_)) => {}
            Err(Error::Busy(_)) => return Ok(false),
            other => _ = other?,
        };
        if !matches!(source, Source::Large(..)) && !is_same(self)? {
            return Ok(false);
        }
        let (shared, settings) = (self.backing.shared.clone(), self.backing.default_settings());
        let names = shared.inodes.exclusive();
        let (dir, own) = (names.dir(expected.dir)?, sys::stat(storage.file())?);
        let is_it = |named: Stat| (named.st_dev, named.st_ino) == (own.st_dev, own.st_ino);
        let named = sys::as_owner(&*dir, || dir.pin(expected.name)).and_then(rustix::fs::fstat);
        if !named.is_ok_and(is_it)
            || (own.st_nlink, own.st_uid) != (expected.stat.st_nlink, expected.stat.st_uid)
        {
            return Ok(false);
        }
        self.with_file(true, |file, _| file.join_pack(member, settings)).map(|()| true)
    }

    pub fn become_stub(&mut self, member: Member) -> Result<()> {
        self.with_file(true, |file, _| file.become_stub(member))
    }

    pub fn finish_joining(&mut self, member: Member) -> Result<()> {
        self.load()?;
        let changed = self.backing.cached_stat().map(|it| it.changed);
        self.with_file(false, |file, _| file.finish_joining(member, changed))
    }
}
