//! Moving an open file into a pack, and out of it.

use std::ffi::OsStr;

use rustix::fs::Stat;

use super::Content;
use crate::error::{Error, Result};
use crate::file::{BackingFile, has_privileges};
use crate::format::{MAX_MEMBER, Member};
use crate::fs::NodeId;
use crate::pack::open_pack;
use crate::store::Sharing;
use crate::sys;

/// What a file held when it was read for a pack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Source {
    Own(blake3::Hash),
    Member(Member),
}

/// The directory, name and owner that a file must still have in order to join a pack.
pub(in crate::fs) struct Expected<'a> {
    pub dir: NodeId,
    pub name: &'a OsStr,
    pub owner: u32,
}

impl Content {
    pub fn unpack_if_packed(&mut self) -> Result<()> {
        if !self.backing.shared.inodes.is_packed(self.backing.id) {
            return Ok(());
        }
        let unpacked = self.maintain(BackingFile::unpack);
        self.backing.shared.kernel.expire_attributes(self.backing.id);
        unpacked
    }

    /// The file's bytes, or `None` if it must not be packed.
    pub fn read_for_pack(&mut self) -> Result<Option<(Vec<u8>, Source)>> {
        let (storage, is_written) = (self.backing.attach(false)?.clone(), self.backing.has_writers);
        let is_protected = !sys::protecting_flags(storage.file()).is_empty();
        let file = self.load()?;
        let is_loose = file.member().is_none();
        let stays = is_written || is_protected || has_privileges(storage.file()) || file.is_torn();
        if !(1..=MAX_MEMBER).contains(&file.size()) || !file.is_at_rest() || (is_loose && stays) {
            return Ok(None);
        }
        storage.disable_atime();
        let bytes = file.read_whole()?;
        let source =
            file.member().map_or_else(|| Source::Own(blake3::hash(&bytes)), Source::Member);
        Ok(Some((bytes, source)))
    }

    /// Makes the file `member`. False if it has moved, or has changed since it was read as `source`.
    pub fn join_pack(
        &mut self,
        member: Member,
        source: Source,
        expected: &Expected,
    ) -> Result<bool> {
        let storage = self.backing.attach(true)?.clone();
        let file = self.load()?;
        let is_same = match source {
            Source::Member(old) => file.member() == Some(old) && file.is_at_rest(),
            Source::Own(_) => self.read_for_pack()?.is_some_and(|(_, now)| now == source),
        };
        if !is_same {
            return Ok(false);
        }
        if let Source::Own(_) = source {
            match Sharing::Unknown.check(storage.file(), self.load()?.settings().is_none()) {
                Err(Error::Busy(_)) => return Ok(false),
                other => other?,
            };
        }
        let (shared, settings) = (self.backing.shared.clone(), self.backing.default_settings());
        let names = shared.inodes.exclusive();
        let (dir, own) = (names.dir(expected.dir)?, sys::stat(storage.file())?);
        let is_it = |named: Stat| (named.st_dev, named.st_ino) == (own.st_dev, own.st_ino);
        let named = sys::as_owner(&*dir, || dir.pin(expected.name)).and_then(rustix::fs::fstat);
        if !named.is_ok_and(is_it)
            || (own.st_nlink, own.st_uid) != (1, expected.owner)
            || open_pack(&dir, member.pack)?.is_none()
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
