//! Keeping a file's attributes through work that leaves its content as it is.
//!
//! The attributes are saved in xattrs during the work, so that they can be restored after a crash.

use std::io;

use super::BackingFile;
use super::attributes::{
    Privileges, TIME_XATTR, WRITABLE_BY_OTHERS, check_attributes_can_stay, encode_time,
    has_saved_attributes, privileges_xattr,
};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::storage::{Inode, STREAM_STEP};

impl BackingFile {
    /// Runs `work`, which must leave the content as it is, and preserves the attributes. If there
    /// is no space to save them in xattrs, the work runs anyway, since it may be what frees some. Work that
    /// can wait calls [`Self::check_attributes_saved`].
    pub(crate) fn maintain<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.maintain_saving(|_| true, work)
    }

    /// Like [`Self::maintain`], for work that follows every few writes. Saving privileges takes a read of
    /// the whole file, so it is left out for those that such writes keep.
    pub(super) fn maintain_often(&mut self, work: fn(&mut Self) -> Result<()>) -> Result<()> {
        self.maintain_saving(|privileges| privileges.is_dropped_by_writes, work)
    }

    fn maintain_saving<T>(
        &mut self,
        is_to_save: fn(&&Privileges) -> bool,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let storage = self.storage.clone();
        let Some(inode) = storage.inode().filter(|_| !self.saved.is_at_work) else {
            return work(self);
        };
        if self.is_torn() {
            return Err(Error::damaged(
                "a power cut has torn it; write to it, or run `pleatfs check --repair`",
            ));
        }
        self.restore_attributes()?;
        let privileges = Privileges::to_keep(inode)?;
        let mut saved = inode.set_xattr(TIME_XATTR, self.modified.map(encode_time).as_deref());
        if let Some(privileges) = privileges.as_ref().filter(is_to_save).map(Privileges::encode) {
            // With no size in the mark, a mount has to open the file, and so finds the saved privileges.
            _ = self.form.marker_mut().forget_size(&*storage);
            if let Some(digest) = self.digest(inode)? {
                let value = [digest.as_bytes(), &privileges[..]].concat();
                saved = saved.and(inode.set_xattr(privileges_xattr(inode), Some(&value)));
            }
        }
        (self.saved.is_at_work, self.saved.failure) = (true, saved.err());
        let result = work(self);
        self.release_unused();
        (self.saved.is_at_work, self.saved.failure) = (false, None);
        self.put_back(inode, privileges).and(result)
    }

    /// Fails if rewriting the file could cost one of its attributes.
    pub(crate) fn check_attributes_can_stay(&self) -> Result<()> {
        self.storage.inode().map_or(Ok(()), check_attributes_can_stay)
    }

    /// Fails if the maintenance that is under way has had no space to save the attributes. A filesystem
    /// with no xattrs never has any, and its files could then never be converted.
    pub(super) fn check_attributes_saved(&self) -> Result<()> {
        match &self.saved.failure {
            Some(error) if error.kind() != io::ErrorKind::Unsupported => {
                Err(io::Error::new(error.kind(), format!(
                    "its time and mode cannot be saved in an extended attribute, so a crash could change them: {error}"
                )).into())
            }
            _ => Ok(()),
        }
    }

    /// Puts back the attributes that a crash has left saved, and returns whether it did.
    pub(crate) fn restore_attributes(&mut self) -> Result<bool> {
        let storage = self.storage.clone();
        let Some(inode) = storage.inode().filter(|_| self.saved.is_left_over) else {
            return Ok(false);
        };
        let (name, mode) = (privileges_xattr(inode), inode.stat()?.mode);
        let value =
            inode.xattr(name)?.filter(|_| inode.is_caller_root() || mode & WRITABLE_BY_OTHERS == 0);
        let privileges = match value.as_deref().and_then(<[u8]>::split_first_chunk) {
            Some((&digest, rest)) if self.digest(inode)?.is_some_and(|it| it == digest) => {
                Privileges::decode(rest)
            }
            _ => None,
        };
        self.restore_modified();
        if privileges.is_none() {
            inode.set_xattr(name, None)?;
        }
        self.put_back(inode, privileges).map(|()| !self.saved.is_left_over)
    }

    fn put_back(&mut self, inode: &dyn Inode, privileges: Option<Privileges>) -> Result<()> {
        self.saved.is_left_over = true;
        if let Some(privileges) = privileges {
            privileges.restore(inode)?;
            _ = inode.set_xattr(privileges_xattr(inode), None);
        }
        self.saved.is_left_over =
            inode.set_xattr(TIME_XATTR, None).is_err() && has_saved_attributes(inode);
        Ok(())
    }

    /// Ties saved privileges to the owner and the content, which may be changed in the store after a crash.
    /// `None` for a damaged file.
    fn digest(&mut self, inode: &dyn Inode) -> Result<Option<blake3::Hash>> {
        let content = match self.saved.content.map_or_else(|| self.hash_content(), Ok) {
            Err(Error::Damaged(_)) => return Ok(None),
            other => other?,
        };
        self.saved.content = Some(content);
        Ok(Some(blake3::keyed_hash(
            content.as_bytes(),
            inode.stat()?.owner.map(u32::to_le_bytes).as_flattened(),
        )))
    }

    /// Hashes the content without its pages of zeros, since another form may have holes there.
    fn hash_content(&self) -> Result<blake3::Hash> {
        let (mut hasher, mut buf, mut offset) =
            (blake3::Hasher::new(), vec![0; STREAM_STEP as usize], 0);
        while let Some(data) = self.next_data(offset)? {
            let start = data.start / PAGE as u64 * PAGE as u64;
            let len = self.read_at(start, &mut buf)?;
            let pages = (start..).step_by(PAGE).zip(buf[..len].chunks(PAGE));
            for (at, page) in pages.filter(|(_, page)| page.iter().any(|&byte| byte != 0)) {
                hasher.update(&at.to_le_bytes()).update(page);
            }
            offset = start + len as u64;
        }
        Ok(hasher.update(&self.size().to_le_bytes()).finalize())
    }
}
