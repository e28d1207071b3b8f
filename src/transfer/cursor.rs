//! Reaching the directories of a tree by name, each from the last, so that a walk takes linear time at any depth.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags};

use super::name::Name;
use crate::error::{Error, Result};
use crate::sys::{self, Dir};

pub(super) struct Cursor {
    top: Arc<Dir>,
    dir: Arc<Dir>,
    /// The path of `dir`, with a slash after each component.
    path: Vec<u8>,
    /// For each directory above `dir`: the length of its path, and its device and inode number.
    above: Vec<(usize, (u64, u64))>,
}

fn identity(dir: &Dir) -> Result<(u64, u64)> {
    Ok(sys::stat(dir).map(|stat| (stat.st_dev, stat.st_ino))?)
}

impl Cursor {
    pub fn new(top: Arc<Dir>) -> Self {
        Self { dir: top.clone(), top, path: Vec::new(), above: Vec::new() }
    }

    /// Goes to the parent, or to the top if `..` is not the directory that it came from.
    fn ascend(&mut self) {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let parent = rustix::fs::openat(&*self.dir, "..", flags, Mode::empty()).map(Dir::from_fd);
        match (self.above.pop(), parent) {
            (Some((len, known)), Ok(parent)) if identity(&parent).ok() == Some(known) => {
                self.path.truncate(len);
                self.dir = parent.into();
            }
            _ => *self = Self::new(self.top.clone()),
        }
    }

    fn descend(&mut self, part: &OsStr) -> Result<()> {
        let child = self.dir.child(part).map_err(|errno| {
            match self.dir.stat(part).map(|stat| FileType::from_raw_mode(stat.st_mode)) {
                Ok(FileType::Symlink) => Error::Invalid(format!(
                    "{part:?} is a symbolic link, which could lead out of the store"
                )),
                _ => errno.into(),
            }
        })?;
        self.above.push((self.path.len(), identity(&self.dir)?));
        self.path.extend(part.as_bytes().iter().chain(b"/"));
        self.dir = child.into();
        Ok(())
    }

    pub fn go_to(&mut self, name: &Name) -> Result<Arc<Dir>> {
        let wanted = [name.as_path().as_os_str().as_bytes(), b"/"].concat();
        while !wanted.starts_with(&self.path) {
            self.ascend();
        }
        let parts = wanted[self.path.len()..].split(|&byte| byte == b'/');
        parts.filter(|it| !it.is_empty()).try_for_each(|it| self.descend(OsStr::from_bytes(it)))?;
        Ok(self.dir.clone())
    }
}
