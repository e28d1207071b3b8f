//! A file inside an image, as [`Storage`]. It is copy-on-write, so the image's last commit stays whole.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::RwLock;

use super::catalog::{Inode, Run};
use super::space::{self, CHUNK, Space};
use crate::blocks::blocks_of;
use crate::storage::Storage;

struct State {
    len: u64,
    modified: SystemTime,
    /// Maps the file's chunk numbers to the image's. Unmapped chunks are zeros, as is everything past `len`.
    chunks: BTreeMap<u32, u32>,
}

pub(super) struct InnerFile {
    space: Arc<Space>,
    state: RwLock<State>,
}

impl InnerFile {
    pub fn new(space: Arc<Space>, inode: &Inode) -> Self {
        let chunks = inode
            .runs
            .iter()
            .flat_map(|run| (0..run.len).map(|index| (run.first + index, run.chunk + index)))
            .collect();
        Self {
            space,
            state: RwLock::new(State {
                len: inode.meta.len,
                modified: inode.meta.modified,
                chunks,
            }),
        }
    }

    /// Records the file's present length, time and chunks in `inode`.
    pub fn save_to(&self, inode: &mut Inode) {
        let state = self.state.read();
        (inode.meta.len, inode.meta.modified, inode.runs) = (state.len, state.modified, Vec::new());
        for (&first, &chunk) in &state.chunks {
            match inode.runs.last_mut() {
                Some(run) if (run.first + run.len, run.chunk + run.len) == (first, chunk) => {
                    run.len += 1
                }
                _ => inode.runs.push(Run { first, chunk, len: 1 }),
            }
        }
    }

    fn write_part(
        &self,
        state: &mut State,
        index: u32,
        start: usize,
        data: &[u8],
    ) -> io::Result<()> {
        let old = state.chunks.get(&index).copied();
        if let Some(chunk) = old.filter(|&chunk| !self.space.is_committed(chunk)) {
            return self.space.storage.write_at(space::offset(chunk) + start as u64, data);
        }
        let mut bytes = old
            .filter(|_| data.len() < CHUNK)
            .map_or(Ok([0; CHUNK]), |old| self.space.read_chunk(old))?;
        bytes[start..][..data.len()].copy_from_slice(data);
        let chunk = self.space.allocate()?;
        self.space.storage.write_at(space::offset(chunk), &bytes)?;
        state.chunks.insert(index, chunk);
        Ok(())
    }
}

fn index_of(offset: u64) -> io::Result<u32> {
    u32::try_from(offset / CHUNK as u64)
        .ok()
        .filter(|&index| index < u32::MAX)
        .ok_or(io::ErrorKind::FileTooLarge.into())
}

impl Storage for InnerFile {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let state = self.state.read();
        if offset.saturating_add(buf.len() as u64) > state.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (index, start, part) in blocks_of(offset, buf.len(), CHUNK) {
            match state.chunks.get(&(index as u32)) {
                Some(&chunk) => self
                    .space
                    .storage
                    .read_at(space::offset(chunk) + start as u64, &mut buf[part])?,
                None => buf[part].fill(0),
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        index_of(offset.saturating_add(data.len() as u64))?;
        let state = &mut *self.state.write();
        for (index, start, part) in blocks_of(offset, data.len(), CHUNK) {
            self.write_part(state, index as u32, start, &data[part.clone()])?;
            state.len = state.len.max(offset + part.end as u64);
        }
        Ok(())
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.state.read().len)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        let (last, kept) = (index_of(len)?, len as usize % CHUNK);
        let state = &mut *self.state.write();
        if len < state.len {
            if kept > 0 && state.chunks.contains_key(&last) {
                self.write_part(state, last, kept, &[0; CHUNK][kept..])?;
            }
            state
                .chunks
                .split_off(&(last + u32::from(kept > 0)))
                .into_values()
                .for_each(|chunk| self.space.free(chunk));
        }
        state.len = len;
        Ok(())
    }

    /// Does nothing: changes take effect only when the image commits, which syncs.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        let state = &mut *self.state.write();
        let held: Vec<(u32, u32)> = state
            .chunks
            .range(index_of(offset)?..=index_of(offset + len)?)
            .map(|(&index, &chunk)| (index, chunk))
            .collect();
        for (index, chunk) in held {
            let [start, end] = [offset, offset + len]
                .map(|edge| edge.saturating_sub(space::offset(index)).min(CHUNK as u64) as usize);
            if end - start == CHUNK {
                state.chunks.remove(&index);
                self.space.free(chunk);
            } else if start < end {
                self.write_part(state, index, start, &[0; CHUNK][start..end])?;
            }
        }
        Ok(())
    }

    fn free(&self, offset: u64, len: u64) -> io::Result<()> {
        self.zero(offset, len)
    }

    fn punched(&self) -> io::Result<u64> {
        let state = self.state.read();
        Ok(state.len.saturating_sub((state.chunks.len() * CHUNK) as u64))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        let state = self.state.read();
        let next = index_of(offset).ok().and_then(|index| state.chunks.range(index..).next());
        Ok(next
            .map(|(&index, _)| space::offset(index).max(offset))
            .filter(|&data| data < state.len))
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        let (state, first) = (self.state.read(), index_of(offset)?);
        let held = state
            .chunks
            .range(first..)
            .zip(first..)
            .take_while(|((index, _), expected)| *index == expected)
            .count();
        Ok(space::offset(first + held as u32).min(state.len).max(offset))
    }

    /// An image holds backing files only.
    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(Some(b"1".into()))
    }

    fn modified(&self) -> Option<SystemTime> {
        Some(self.state.read().modified)
    }

    fn set_modified(&self, time: SystemTime) {
        self.state.write().modified = time;
    }
}
