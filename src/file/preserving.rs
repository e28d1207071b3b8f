//! Keeping a file's attributes through work that leaves its content as it is.
//!
//! The attributes are saved in xattrs during the work, so that they can be restored after a crash.

use super::BackingFile;
use super::attributes::{
    Privileges, TIME_XATTR, encode_time, has_saved_attributes, privileges_xattr,
};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::storage::{Inode, STREAM_STEP};

const WRITABLE_BY_OTHERS: u32 = 0o022;

impl BackingFile {
    /// Runs `work`, which must leave the content as it is, and preserves the attributes. If there
    /// is no space to save them in xattrs, the work runs anyway.
    pub(crate) fn maintain<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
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
        let privileges = Privileges::of(inode)?;
        _ = inode.set_xattr(TIME_XATTR, self.modified.map(encode_time).as_deref());
        if let Some(privileges) = privileges.as_ref().map(Privileges::encode) {
            // With no size in the mark, a mount has to open the file, and so finds the saved privileges.
            _ = self.form.marker_mut().forget_size(&*storage);
            if let Some(digest) = self.digest(inode)? {
                _ = inode.set_xattr(
                    privileges_xattr(inode),
                    Some(&[digest.as_bytes(), &privileges[..]].concat()),
                );
            }
        }
        self.saved.is_at_work = true;
        let result = work(self);
        self.saved.is_at_work = false;
        self.put_back(inode, privileges).and(result)
    }

    /// Puts back the attributes that a crash has left saved, and returns whether it did.
    pub(crate) fn restore_attributes(&mut self) -> Result<bool> {
        let storage = self.storage.clone();
        let Some(inode) = storage.inode().filter(|_| self.saved.is_left_over) else {
            return Ok(false);
        };
        let (name, mode) = (privileges_xattr(inode), inode.stat()?.mode);
        // Whoever may write the file could have set an attribute in `user.`.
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
