//! Reading, writing, searching, zeroing and copying a file's bytes.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::metadata::drop_privileges;
use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::format::MAX_FILE_SIZE;
use crate::fs::files::{Content, OpenFile, OpenFiles, Save};
use crate::fs::{NodeId, Probed, Shared, is_frozen};
use crate::storage::STREAM_STEP;
use crate::sys::{Caller, DiskSpace, FilesystemKind};

#[derive(Clone, Copy, Debug)]
pub(crate) enum WriteMode {
    /// From the kernel's cache: the program was told long ago that this write succeeded.
    Deferred,
    /// The program is waiting.
    Direct {
        sync: bool,
        /// The writer, if this write has to clear the file's setuid and setgid bits.
        unprivileged: Option<Caller>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

pub(crate) struct Data {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
}

/// Where `seek` leads from `offset` in a file of `size` bytes that has no holes.
fn seek_in_solid(size: u64, offset: u64, seek: Seek) -> Result<u64> {
    match seek {
        _ if offset >= size => Err(Errno::NXIO.into()),
        Seek::Data => Ok(offset),
        Seek::Hole => Ok(size),
    }
}

fn seek_in(file: &BackingFile, offset: u64, seek: Seek) -> Result<u64> {
    match seek {
        _ if offset >= file.size() => Err(Errno::NXIO.into()),
        Seek::Data => Ok(file.seek_data(offset)?.ok_or(Errno::NXIO)?),
        Seek::Hole => file.seek_hole(offset),
    }
}

/// Fails unless the holes in `range` of `file` would fit the disk uncompressed.
fn check_space_for(
    file: &BackingFile,
    inode: &File,
    range: Range<u64>,
    caller: Caller,
) -> Result<()> {
    let disk = DiskSpace::of(inode, FilesystemKind::of(inode)?)?;
    let free = disk.free_for(caller.uid);
    let (mut needed, mut from) = (range.end - range.start, range.start);
    while needed > free && disk.total > 0 {
        let data =
            file.next_data(from)?.filter(|data| data.start < range.end).ok_or(Errno::NOSPC)?;
        from = data.end;
        needed -= data.end.min(range.end) - data.start;
    }
    Ok(())
}

impl Data {
    pub(in crate::fs) fn new(shared: Arc<Shared>, files: Arc<OpenFiles>) -> Self {
        Self { shared, files }
    }

    pub fn read(&self, id: NodeId, offset: u64, buf: &mut [u8]) -> Result<usize> {
        let open = self.files.get(id)?;
        if offset > 0 && self.shared.options.needs_no_open() {
            open.linger();
        }
        let read = open.read_aside(offset, buf).unwrap_or_else(|| {
            open.inspect(|content| {
                if let Some(file) = content.file() {
                    self.decode_ahead(&open, file, offset..offset + buf.len() as u64);
                }
                content.read(offset, buf)
            })
        });
        read.inspect_err(|error| self.shared.log_failure(id, "read", offset, error))
    }

    fn decode_ahead(&self, open: &Arc<OpenFile>, file: &BackingFile, read: Range<u64>) {
        let Some(settings) = file.settings() else { return };
        let budget = self.shared.options.cache.budget() as u64 / 8;
        for range in open.read_ahead.after(read, file.size(), settings.block_size().into(), budget)
        {
            let open = Arc::downgrade(open);
            // A worker must never wait for the lock: its holder may be waiting for the workers.
            let decode = move |content: &Content| {
                if let Some(file) = content.file() {
                    file.prefetch(range.clone());
                }
            };
            rayon::spawn(move || {
                if let Some(open) = open.upgrade() {
                    open.inspect_if_free(decode);
                }
            });
        }
    }

    /// Returns how much was written, which for a deferred write is all.
    pub fn write(&self, id: NodeId, offset: u64, data: &[u8], mode: WriteMode) -> Result<usize> {
        let open = self.files.get(id)?;
        let written = self.write_to(&open, offset, data, mode)?;
        // After a remount for writing, no `close` will come to save it.
        if self.shared.options.needs_no_open() {
            open.linger();
            self.shared.pack_queue.note_change_beside(id);
            open.update(|content| content.save_for_program(Save::Flush))?;
        }
        Ok(written)
    }

    fn write_to(
        &self,
        open: &OpenFile,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> Result<usize> {
        self.files.relieve_pressure();
        let WriteMode::Direct { sync, unprivileged } = mode else {
            let taken = open.write_deferred(offset, data);
            return taken.map(|()| data.len()).inspect_err(|error| {
                if !is_frozen(error) {
                    self.shared.disks.note_lost_writes(self.shared.inodes.path_of(open.id))
                }
            });
        };
        open.check_mutable()?;
        if let Some(caller) = unprivileged {
            self.drop_privileges(open, caller)?;
        }
        open.write_direct(offset, data, sync.then_some(Save::Sync))
    }

    fn drop_privileges(&self, open: &OpenFile, caller: Caller) -> Result<()> {
        if open.update(|content| {
            content.with_inode(None, |inode, stat| drop_privileges(inode, stat, caller))
        })? {
            self.shared.kernel.expire_attributes(open.id);
        }
        Ok(())
    }

    /// Gets the file for a change before which the kernel sends no `getattr` and drops no privileges.
    fn for_change_by(
        &self,
        id: NodeId,
        caller: Caller,
    ) -> Result<impl std::ops::Deref<Target = Arc<OpenFile>>> {
        let open = self.files.get(id)?;
        open.check_mutable()?;
        if !caller.is_root() {
            self.drop_privileges(&open, caller)?;
        }
        Ok(open)
    }

    /// `SEEK_DATA` and `SEEK_HOLE`. The kernel asks without first sending its cached writes, which would look
    /// like holes. So for a file with writers, do not call this on a thread that serves requests.
    pub fn seek(&self, id: NodeId, offset: u64, seek: Seek, caller: Caller) -> Result<u64> {
        let open = self.files.get(id)?;
        if let Some(size) = open.size_during_rewrite() {
            return seek_in_solid(size, offset, seek);
        }
        match open.cached(Some(caller.pid)).map(|cached| self.shared.kernel.probe(cached)) {
            None | Some(Some(Probed { written_back: true, .. })) => {
                open.inspect(|content| match content.whole_file() {
                    Some(file) => seek_in(file, offset, seek),
                    None => seek_in_solid(content.size(), offset, seek),
                })
            }
            Some(Some(Probed { size, .. })) => seek_in_solid(size, offset, seek),
            // Not even the size is known. This is what a filesystem that cannot find holes says.
            Some(None) => Err(Errno::INVAL.into()),
        }
    }

    /// Only a plain file gets space reserved, since the compressed size of future writes is unknown.
    /// For any file, the call fails if the disk lacks the space now.
    pub fn fallocate(
        &self,
        id: NodeId,
        caller: Caller,
        offset: u64,
        len: u64,
        mode: FallocateFlags,
    ) -> Result<()> {
        let zeroes = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroes | FallocateFlags::KEEP_SIZE).contains(mode) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let (end, only_punches) =
            (offset.saturating_add(len), mode.contains(FallocateFlags::PUNCH_HOLE));
        if end > MAX_FILE_SIZE && !only_punches {
            return Err(Error::TooLarge);
        }
        self.for_change_by(id, caller)?.update(|content| {
            if !only_punches {
                content.with_file(false, |file, inode| {
                    check_space_for(file, inode.file(), offset..end, caller)
                })?;
            }
            if mode.intersects(zeroes) {
                content.punch(offset..end)?;
            }
            if only_punches {
                return Ok(());
            }
            content.change(|file, inode| {
                if file.settings().is_none() {
                    let allocated =
                        rustix::fs::fallocate(inode.file(), FallocateFlags::KEEP_SIZE, offset, len);
                    inode.cache.note_changed_inode();
                    match allocated {
                        Ok(()) | Err(Errno::OPNOTSUPP) => {}
                        Err(errno) => return Err(errno.into()),
                    }
                    file.modified().map(|time| file.set_modified(time)).transpose()?;
                }
                let grows = !mode.contains(FallocateFlags::KEEP_SIZE) && end > file.size();
                if grows { file.set_size(end) } else { Ok(()) }
            })
        })
    }

    /// Copies up to `len` bytes, and returns how many. It never holds both files' locks.
    pub fn copy_range(
        &self,
        source: (NodeId, u64),
        target: (NodeId, u64),
        len: u64,
        caller: Caller,
    ) -> Result<u64> {
        let (from, to) = (self.files.get(source.0)?, self.for_change_by(target.0, caller)?);
        let (settings, target_size) = to.inspect(|content| {
            Ok((content.file().and_then(BackingFile::settings), content.size()))
        })?;
        let mut copied = 0;
        while copied < len {
            let (read_at, write_at, left) = (source.1 + copied, target.1 + copied, len - copied);
            // Moving chunks takes a commit, which a small change to a file with content is not worth.
            let as_chunks = settings.filter(|settings| {
                (target_size == 0 || left >= STREAM_STEP)
                    && write_at.is_multiple_of(settings.block_size().into())
            });
            let export = |content: &Content| {
                let file_and_settings = content.whole_file().zip(as_chunks);
                file_and_settings.map_or(Ok(None), |(file, settings)| {
                    file.export(read_at..read_at + left, settings)
                })
            };
            let step = || -> Result<u64> {
                if !from.is_being_rewritten()
                    && let Some(chunks) = from.inspect(export)?
                    && to.update(|content| {
                        content.check_unprotected()?;
                        content.change(|file, _| file.import(write_at, &chunks))
                    })?
                {
                    log::debug!("{} bytes were copied without decoding them", chunks.len);
                    return Ok(chunks.len);
                }
                let mut buf = vec![0; left.min(STREAM_STEP) as usize];
                let read = from.read_aside(read_at, &mut buf);
                match read
                    .unwrap_or_else(|| from.inspect(|content| content.read(read_at, &mut buf)))?
                {
                    0 => Ok(0),
                    count => Ok(to.write_direct(write_at, &buf[..count], None)? as u64),
                }
            };
            match step()
                .inspect_err(|error| self.shared.log_failure(source.0, "copy", read_at, error))
            {
                Ok(0) => break,
                Ok(count) => copied += count,
                Err(_) if copied > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(copied)
    }
}
