//! Files by name: in a directory, or in a disk image.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::FileType;

use super::Name;
use crate::error::{Error, Result};
use crate::format::{Address, Member};
use crate::pack::Pool;
use crate::storage::{FileStorage, Storage};
use crate::store::{Access, InheritedPolicy};

/// Names as programs see them, and values.
pub(crate) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

#[derive(Clone, Debug)]
pub(crate) struct Meta {
    pub kind: FileType,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub accessed: SystemTime,
    pub modified: SystemTime,
    /// The stored length of the file.
    pub len: u64,
    /// The bytes of its disk blocks.
    pub on_disk: u64,
    /// The device that a device node stands for.
    pub rdev: u64,
    /// How many names it has.
    pub links: u64,
    /// The device and inode number, where there are such.
    pub identity: Option<(u64, u64)>,
    /// All its extended attributes, ACLs included, if they have been read for a copy.
    pub xattrs: Option<Xattrs>,
}

impl Meta {
    /// The attributes of an entry that this process creates now, with `mode` less the umask.
    pub fn fresh(kind: FileType, mode: u32) -> Self {
        let umask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        rustix::process::umask(umask);
        let (uid, gid, now) = (
            rustix::process::geteuid().as_raw(),
            rustix::process::getegid().as_raw(),
            SystemTime::now(),
        );
        Self {
            kind,
            mode: mode & !umask.bits(),
            uid,
            gid,
            accessed: now,
            modified: now,
            len: 0,
            on_disk: 0,
            rdev: 0,
            links: 1,
            identity: None,
            xattrs: None,
        }
    }

    /// For a copy that cannot have the ACL. The group's bits are then the ACL's mask, and others may be
    /// users whom it kept out, so only the owner keeps access.
    pub fn mode_without_acl(&self) -> u32 {
        let has_acl = self.xattrs.iter().flatten().any(|(name, _)| name == ACCESS_ACL);
        if has_acl { self.mode & !0o077 } else { self.mode }
    }

    /// Fails unless a new entry of `kind` may replace this one. The user is unlikely to mean to
    /// lose a device, a pipe or a symbolic link, or what is behind it. A link `in_store` is never
    /// followed, so it may be replaced.
    pub fn check_replaceable(&self, kind: FileType, in_store: bool) -> Result<()> {
        let what = match self.kind {
            FileType::RegularFile => return Ok(()),
            FileType::Symlink if in_store => return Ok(()),
            same if same == kind => return Ok(()),
            FileType::Directory => return Err(rustix::io::Errno::ISDIR.into()),
            FileType::Symlink => "a symbolic link",
            FileType::Fifo => "a named pipe",
            FileType::Socket => "a socket",
            _ => "a device",
        };
        Err(Error::Invalid(format!(
            "it is {what}, and only a regular file is overwritten; remove it first"
        )))
    }
}

pub(crate) struct Opened {
    pub storage: Arc<dyn Storage>,
    /// The same storage, if it is a file of its own.
    pub file: Option<Arc<FileStorage>>,
}

/// What a new entry is, apart from its [`Meta`].
pub(crate) enum NewEntry<'a> {
    /// A regular file, which this fills.
    File(&'a mut dyn FnMut(Arc<dyn Storage>) -> Result<()>),
    Symlink(OsString),
    /// A FIFO, a socket or a device.
    Special,
}

/// How a new entry takes its name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Naming {
    /// The new entry may replace what [`Meta::check_replaceable`] allows.
    pub replace: bool,
    /// The entry is synced before it gets its name. Otherwise the sync waits for [`Tree::commit`].
    pub sync: bool,
}

/// Files by name. No name leads out of the tree, through a symbolic link or otherwise.
pub(crate) trait Tree: Sync {
    fn stat(&self, name: &Name) -> Result<Meta>;

    /// The entries of a directory, sorted.
    fn list(&self, name: &Name) -> Result<Vec<OsString>>;

    fn read_link(&self, name: &Name) -> Result<OsString>;

    fn xattrs(&self, _name: &Name) -> Result<Option<Xattrs>> {
        Ok(None)
    }

    /// What the directory `name` asks of the files below it, apart from its name.
    fn policy(&self, _name: &Name) -> InheritedPolicy {
        InheritedPolicy::default()
    }

    /// Opens a regular file.
    fn open(&self, name: &Name, access: Access) -> Result<Opened>;

    /// Opens the directory that holds `name`, if that is a real directory and not in an image.
    fn open_parent(&self, _name: &Name) -> Result<std::fs::File> {
        Err(rustix::io::Errno::NOTTY.into())
    }

    /// The pool of the store that it is in, and the path of `name` there.
    fn pool(&self, _name: &Name) -> Option<(Arc<Pool>, PathBuf)> {
        None
    }

    /// The member that `name` had, if a tool has made it a link to another file's stub.
    fn displaced(&self, _name: &Name) -> Option<Member> {
        None
    }

    /// The members of the files that have been removed or rewritten.
    fn take_released(&self) -> Vec<Address> {
        Vec::new()
    }

    /// Makes a directory that only its owner can use until [`Self::set_meta`].
    fn make_dir(&self, name: &Name) -> Result<()>;

    /// Makes anything but a directory. It appears whole or not at all.
    fn make(&self, name: &Name, meta: &Meta, content: NewEntry, naming: Naming) -> Result<()>;

    /// Makes a hard link. False if this tree has none.
    fn link(&self, existing: &Name, name: &Name, naming: Naming) -> Result<bool>;

    /// Sets the mode, times and xattrs, and the owner if we may.
    fn set_meta(&self, name: &Name, meta: &Meta) -> Result<()>;

    /// Removes anything but a directory that has entries.
    fn remove(&self, name: &Name) -> Result<()>;

    /// Makes all changes durable. An image shows none of them until then.
    fn commit(&self) -> Result<()>;

    /// The bytes in use and the capacity, if the tree has a fixed size.
    fn usage(&self) -> Option<(u64, u64)> {
        None
    }

    /// Checks the tree's own records.
    fn verify(&self) -> Result<()> {
        Ok(())
    }
}

/// `top` and all below it, each directory before its entries. A directory that cannot be listed
/// comes a second time, with the error.
pub(crate) fn walk(tree: &dyn Tree, top: Name) -> impl Iterator<Item = (Name, Result<Meta>)> {
    enum Step {
        Visit(Name),
        Enter(Name),
    }
    let mut steps = vec![Step::Visit(top)];
    std::iter::from_fn(move || {
        loop {
            match steps.pop()? {
                Step::Visit(name) => {
                    let meta = tree.stat(&name);
                    if meta.as_ref().is_ok_and(|meta| meta.kind == FileType::Directory) {
                        steps.push(Step::Enter(name.clone()));
                    }
                    return Some((name, meta));
                }
                Step::Enter(name) => match tree.list(&name) {
                    Ok(entries) => steps
                        .extend(entries.iter().rev().map(|entry| Step::Visit(name.join(entry)))),
                    Err(error) => return Some((name, Err(error))),
                },
            }
        }
    })
}
