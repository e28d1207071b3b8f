//! An output, such as a pipe, that is written to directly and never replaced by a new file.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use crate::sys::ffi;

/// The kernel follows no more links than this in one path.
const MAX_LINKS: usize = 40;

pub(crate) enum Sink {
    /// An inherited descriptor, named as `-`, `/dev/stdout` or `/dev/fd/3`. Reopening its file would lose the
    /// position and the append mode of `>>`.
    Descriptor(i32),
    /// A pipe, a character device, or a descriptor of another process.
    Path(PathBuf),
}

/// The entry of a `/proc/PID/fd` that `path` leads to, and whether it is this process's.
fn descriptor_behind(path: &Path) -> Option<(i32, bool)> {
    let mut path = std::path::absolute(path).ok()?;
    for _ in 0..MAX_LINKS {
        let parent = path.parent()?.canonicalize().ok()?;
        let is_in_proc = rustix::fs::statfs(&parent).ok()?.f_type == rustix::fs::PROC_SUPER_MAGIC;
        if is_in_proc && parent.ends_with("fd") {
            let is_own = parent.starts_with(Path::new("/proc/self").canonicalize().ok()?);
            return Some((path.file_name()?.to_str()?.parse().ok()?, is_own));
        }
        path = parent.join(path.read_link().ok()?);
    }
    None
}

impl Sink {
    /// `None` if `path` names an ordinary file to be created.
    pub fn at(path: &Path) -> Option<Self> {
        if path == Path::new("-") {
            return Some(Self::Descriptor(libc::STDOUT_FILENO));
        }
        let kind = rustix::fs::stat(path).map(|stat| FileType::from_raw_mode(stat.st_mode));
        match (descriptor_behind(path), kind) {
            (_, Ok(FileType::Directory)) => None,
            (Some((number, true)), _) => Some(Self::Descriptor(number)),
            (Some(_), _) | (_, Ok(FileType::Fifo | FileType::CharacterDevice)) => {
                Some(Self::Path(path.into()))
            }
            _ => None,
        }
    }

    pub fn open(self) -> io::Result<File> {
        match self {
            Self::Descriptor(number) => ffi::inherited(number).map(File::from),
            Self::Path(path) => File::options().append(true).open(path),
        }
    }
}
