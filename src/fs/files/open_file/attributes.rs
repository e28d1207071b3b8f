//! The size and time that `stat` gets for an open file.

use std::time::SystemTime;

use rustix::fs::Stat;
use rustix::io::Errno;

use super::OpenFile;
use crate::error::{Error, Result};
use crate::fs::files::health::Health;
use crate::fs::inodes::{CachedStat, Size};

/// What `stat` shows of a regular file, apart from the backing inode's own.
#[derive(Clone, Copy, Debug)]
pub(in crate::fs) struct FileAttributes {
    pub size: u64,
    pub modified: Option<SystemTime>,
    /// In nanoseconds of the epoch, where it may differ from the inode's ctime.
    pub changed: Option<u64>,
    pub has_writers: bool,
    /// Why the size is not the real one, if it is not.
    pub size_error: Option<SizeError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum SizeError {
    /// The header is damaged, or not for us to read.
    Lasting,
    /// The disk has failed to give the header, and may do better next time.
    ReadError,
}

impl OpenFile {
    /// What to show for the file, whose backing inode has `stat`.
    pub(in crate::fs::files) fn attributes(&self, stat: &Stat) -> Result<FileAttributes> {
        let watchful = self.shared.options.refresh.is_some();
        let mut status = self.status.lock();
        let has_writers = status.users.writers > 0;
        if !has_writers {
            status.users.ttl.lengthen();
        }
        let known =
            status.cached_stat.filter(|cached_stat| matches!(cached_stat.size, Size::Known(_)));
        let is_current = known.is_some_and(|it| it.matches(stat, watchful));
        let last =
            status.size_and_time.filter(|_| known.is_some() && status.health != Health::Stale);
        drop(status);
        let is_steady = |cached_stat: &CachedStat| {
            cached_stat.has_same_ctime(stat) || self.content.is_locked_exclusive()
        };
        let changed = known.filter(is_steady).map(|it| it.changed);
        let show = |(size, modified), size_error| FileAttributes {
            size,
            modified,
            changed,
            has_writers,
            size_error,
        };
        let content = match last {
            Some(last) if is_current => return Ok(show(last, None)),
            // The holder of the content lock has probably caused the difference, and makes its own check.
            Some(last) => match self.content.try_write() {
                Some(content) => content,
                None => return Ok(show(last, None)),
            },
            None => self.content.write(),
        };
        self.update_locked(content, |content| {
            let error = match content.load().map(|file| file.modified()) {
                Ok(modified) => {
                    let changed = content.backing.cached_stat().map(|it| it.changed);
                    return Ok(FileAttributes {
                        changed,
                        ..show((content.size(), modified), None)
                    });
                }
                Err(error) => error,
            };
            let size_error = match error {
                Error::Damaged(_) | Error::Newer(_) => SizeError::Lasting,
                _ if matches!(
                    error.os_errno(),
                    Some(Errno::ACCESS | Errno::PERM | Errno::ROFS)
                ) =>
                {
                    SizeError::Lasting
                }
                _ if error.is_disk_error() => SizeError::ReadError,
                _ => return Err(error),
            };
            let is_first_look = content.backing.cached_stat().is_none();
            let is_unknown =
                matches!(content.backing.accept_unknown_size(stat)?.size, Size::Unknown(_));
            if is_first_look {
                self.shared.note_if_damage(self.id, &error);
                // A command reports the file itself.
                let is_mounted = self.shared.kernel.connected().is_some();
                let level = if is_mounted { log::Level::Warn } else { log::Level::Info };
                log::log!(level, "the size of {:?} is unknown: {error}", content.backing.path());
            }
            Ok(show((content.size(), None), is_unknown.then_some(size_error)))
        })
    }
}
