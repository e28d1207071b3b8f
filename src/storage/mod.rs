//! Where a backing file's bytes live. All I/O of the layers above passes through [`Storage`].

mod barrier;
mod file;
mod gaps;
#[cfg(test)]
pub(crate) mod injected;
mod inode;
mod memory;
mod overdraft;
mod request_cache;
mod scattered;

use crate::error::{Error, Result};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use barrier::{WORTH_SHARING, map_sharing_syncs};
pub use file::FileStorage;
pub(crate) use file::{MARK_XATTR, bytes_written};
pub(crate) use gaps::Gapped;
pub use inode::{Inode, InodeStat};
pub use memory::MemoryStorage;
pub(crate) use overdraft::Overdraft;

/// A growable array of bytes.
///
/// The journal assumes that an aligned 512-byte sector is written whole or not at all, and that
/// [`sync`](Self::sync) makes every earlier write and length change durable. It assumes no order
/// among calls between two syncs.
pub trait Storage: Send + Sync {
    /// Fills `buf`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;

    /// Writes all of `data`, growing the storage if needed. A failure may leave part of it written.
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// The length in bytes.
    fn len(&self) -> io::Result<u64>;

    /// Truncates the storage, or extends it with zeros.
    fn set_len(&self, len: u64) -> io::Result<()>;

    /// Makes the bytes and the length durable.
    fn sync(&self) -> io::Result<()>;

    /// Whether the length is zero.
    fn is_empty(&self) -> io::Result<bool> {
        Ok(self.len()? == 0)
    }

    /// Like [`sync`](Self::sync), and covers the mark, the times and other attributes too.
    fn sync_all(&self) -> io::Result<()> {
        self.sync()
    }

    /// Extends empty storage to `len` zeros, and claims the space for them if it can.
    fn reserve(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    /// Zeroes a range inside the storage, and frees its space if it can.
    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        write_zeros(self, offset, len)
    }

    /// Frees the space of a range that nobody will read, if it can. It may reach past the end.
    fn free(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// How many of its bytes take no space, because they are in holes.
    fn punched(&self) -> io::Result<u64> {
        Ok(0)
    }

    /// The first offset from `offset` on that may hold something other than zeros.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        Ok((offset < self.len()?).then_some(offset))
    }

    /// The first offset from `offset` on that is known to be in a hole, or else the length.
    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        Ok(self.len()?.max(offset))
    }

    /// Makes reads of synced bytes come from the disk and not from a cache. False if it cannot.
    fn drop_cache(&self) -> bool {
        false
    }

    /// A few bytes kept apart from the content, which tell a backing file from a plain one.
    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Sets or removes the mark. Fails with [`io::ErrorKind::Unsupported`] where none can be kept.
    fn set_mark(&self, _mark: Option<&[u8]>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The modification time, where one is kept.
    fn modified(&self) -> Option<SystemTime> {
        None
    }

    /// Sets the modification time, where one is kept and the caller may.
    fn set_modified(&self, _time: SystemTime) {}

    /// The inode, if the storage is a file of its own.
    fn inode(&self) -> Option<&dyn Inode> {
        None
    }

    /// The way to the store's packs, if the store is known.
    fn pack_lookup(&self) -> Option<&dyn PackLookup> {
        None
    }
}

/// How a packed file finds its bytes. Members go by their bits here.
pub trait PackLookup: Send + Sync {
    /// The store's pool, if it is known.
    fn members(&self) -> Option<&dyn Members>;

    /// The pack of format 1 with this id, unless it is gone.
    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>>;

    /// The member bits that the mark would hold, if this file of `len` zeros is a stub whose mark a
    /// copy has dropped.
    fn unmarked_member(&self, len: u64) -> Result<Option<u128>>;
}

/// The members of a pool.
pub trait Members: Send + Sync {
    /// Fills `buf` from the logical `offset`.
    fn read(&self, member: u128, offset: u64, buf: &mut [u8]) -> Result<()>;

    /// Gets the `logical` range ready for a read that is expected.
    fn prefetch(&self, member: u128, logical: Range<u64>);

    /// The first range from `offset` on that is no hole.
    fn next_data(&self, member: u128, offset: u64) -> Result<Option<Range<u64>>>;

    /// The logical ranges that cannot be read from the disk.
    fn faults(&self, member: u128) -> Result<Vec<(Range<u64>, Error)>>;

    /// One inode has ceased to stand for `member`, or will have with the next sync.
    fn release(&self, member: u128);
}

pub(crate) fn members(storage: &dyn Storage) -> Result<&dyn Members> {
    let lookup = storage.pack_lookup().and_then(PackLookup::members);
    lookup.ok_or_else(|| Error::damaged("it is packed, and can be read only in its store"))
}

/// How much is moved at a time when bytes are streamed.
pub(crate) const STREAM_STEP: u64 = 1 << 20;

fn write_zeros<S: Storage + ?Sized>(storage: &S, offset: u64, len: u64) -> io::Result<()> {
    let zeros = vec![0; len.min(STREAM_STEP) as usize];
    for done in (0..len).step_by(STREAM_STEP as usize) {
        let step = (len - done).min(STREAM_STEP) as usize;
        storage.write_at(offset + done, &zeros[..step])?;
    }
    Ok(())
}

/// Writes `stored` over itself, so that the next sync covers it even if an earlier one failed.
pub(crate) fn write_again(storage: &dyn Storage, stored: Range<u64>) -> io::Result<()> {
    copy_within(storage, stored.start, stored.start, stored.end - stored.start)
}

/// Whether the disk itself is known to hold `bytes` at `offset`. The storage has just been synced.
pub(crate) fn disk_holds(storage: &dyn Storage, offset: u64, bytes: &[u8]) -> io::Result<bool> {
    let mut found = vec![0; bytes.len()];
    Ok(storage.drop_cache() && storage.read_at(offset, &mut found).map(|()| found == bytes)?)
}

/// Streams `len` bytes between two ranges of one storage that are the same or do not overlap.
pub(crate) fn copy_within(storage: &dyn Storage, from: u64, to: u64, len: u64) -> io::Result<()> {
    let mut buf = vec![0; len.min(STREAM_STEP) as usize];
    for done in (0..len).step_by(STREAM_STEP as usize) {
        let step = &mut buf[..(len - done).min(STREAM_STEP) as usize];
        storage.read_at(from + done, step)?;
        storage.write_at(to + done, step)?;
    }
    Ok(())
}
