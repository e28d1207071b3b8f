//! Keeping a rewrite away from an inode that somebody else uses.

use std::fs::File;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::file::Observer;
use crate::sys::{self, Users, ffi};

/// The byte of a backing file that its one writer locks. No program's data is that far out.
const WRITER: i64 = 0x706c_6561_7400_0000;

/// What is known in advance of the other users of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Unknown,
    /// The inode has another hard link, whose users do not expect it to change form.
    LinkedElsewhere,
}

fn busy(reason: &str) -> Error {
    Error::Busy(format!("skipped: {reason}"))
}

impl Sharing {
    pub fn check_links(self) -> Result<()> {
        match self {
            Self::Unknown => Ok(()),
            Self::LinkedElsewhere => Err(busy(
                "it has a hard link outside what was named, which would change too; name that as well, or copy the file",
            )),
        }
    }

    /// Fails if anybody else uses `inode`. A program that opens a plain file during its conversion expects it
    /// to stay plain, so if `is_plain`, the returned observer cancels the work when that happens.
    pub fn check(self, inode: &File, is_plain: bool) -> Result<Option<Observer>> {
        self.check_links()?;
        let is_ours = || sys::stat(inode).map(|stat| sys::has_rights_of(stat.st_uid));
        match sys::other_users(inode)? {
            Users::Some => {
                Err(busy("another program has it open; run this again once it is closed"))
            }
            Users::NoneSeen if is_plain && !is_ours()? => {
                Err(busy("only its owner or root can tell whether another program has it open"))
            }
            Users::None(lease) if is_plain => {
                Ok(Some(Arc::new(move |_| match lease.is_contested() {
                    true => Err(busy("another program opened it meanwhile")),
                    false => Ok(()),
                })))
            }
            Users::None(_) | Users::NoneSeen => Ok(None),
        }
    }
}

/// Makes this open file the only one through which pleatfs writes the inode. The store's lock already ensures
/// that, unless a hard link or another mount namespace gives a second path to the inode.
pub(crate) fn claim_for_writing(file: &File) -> Result<()> {
    match ffi::hold_byte_alone(file, WRITER) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Err(Error::Busy("another pleatfs process is writing it".into()))
        }
        // On a filesystem without locks, another writer cannot be detected.
        _ => Ok(()),
    }
}

pub(crate) fn release_claim(file: &File) {
    ffi::release_byte(file, WRITER);
}
