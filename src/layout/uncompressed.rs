//! Algorithm 0: the raw bytes after the header. It is the baseline, and has no checksums.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::{Change, Chunk, Extent, ExtentKind, Geometry, Layout, Run};
use crate::codec::CodecId;
use crate::error::{Error, Result};
use crate::journal::{Body, Draft};

pub(super) const ROOT_LEN: usize = 8;

/// The root of an uncompressed file whose bytes start `gap` bytes after the header.
pub(crate) fn uncompressed_root(gap: u64) -> Vec<u8> {
    gap.to_le_bytes().to_vec()
}

pub(super) struct Uncompressed {
    /// Unused bytes after the header. Only a file half way to becoming plain has any.
    gap: u64,
    start: u64,
    block_size: u64,
}

impl Uncompressed {
    pub fn open(geometry: Geometry, root: &[u8], body: &Body) -> Result<Self> {
        let gap = LE::read_u64(root);
        let start = geometry.start.saturating_add(gap);
        if start > body.end() {
            return Err(Error::damaged("the data starts past the end"));
        }
        Ok(Self { gap, start, block_size: geometry.block_size as u64 })
    }

    fn offset(&self, block: u64) -> u64 {
        self.start + block * self.block_size
    }

    fn clear(draft: &mut Draft, stored: Range<u64>) {
        if stored.end >= draft.end() {
            draft.set_end(stored.start.min(draft.end()));
        } else {
            draft.zero(stored.start, stored.end - stored.start);
        }
    }
}

impl Layout for Uncompressed {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let offset = self.offset(block);
        let len = body.end().saturating_sub(offset).min(self.block_size);
        if len == 0 {
            return Ok(None);
        }
        Ok(Some(Chunk::raw(body.read(offset, len as usize)?)).filter(|chunk| chunk.plain_len > 0))
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        for (block, chunk) in changes {
            let mut offset = self.offset(*block);
            if let Some(chunk) = chunk {
                draft.write(offset, chunk.decode()?)?;
                offset += chunk.plain_len as u64;
            }
            Self::clear(draft, offset..self.offset(block + 1));
        }
        Ok(())
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        Self::clear(draft, self.offset(blocks.start)..self.offset(blocks.end));
        Ok(())
    }

    fn finish(&mut self, _: &mut Draft) -> Result<Vec<u8>> {
        Ok(uncompressed_root(self.gap))
    }

    fn next_run(&self, body: &Body, mut from: u64) -> Result<Option<Run>> {
        while let Some(data) = body.next_data(self.offset(from))? {
            let mut blocks = (data.start - self.start) / self.block_size
                ..(data.end - self.start).div_ceil(self.block_size);
            let first_missing =
                body.present()?.saturating_sub(self.start).div_ceil(self.block_size);
            if blocks.start >= first_missing {
                return Ok(Some(Run { blocks, lost: true }));
            }
            blocks.end = blocks.end.min(first_missing);
            from = blocks.end;
            // The header misaligns blocks with the disk's, so a block at the edge of a hole can look
            // like data.
            let is_hole = |block| matches!(self.get(body, block), Ok(None));
            blocks.start += u64::from(is_hole(blocks.start));
            blocks.end -= u64::from(!blocks.is_empty() && is_hole(blocks.end - 1));
            if !blocks.is_empty() {
                return Ok(Some(Run::stored(blocks)));
            }
        }
        Ok(None)
    }

    fn waste(&self, _: &Body) -> u64 {
        self.gap
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        let mut from = 0;
        while let Some(Run { blocks, .. }) = self.next_run(body, from)? {
            let stored = self.offset(blocks.start)..self.offset(blocks.end).min(body.end());
            visit(Extent {
                stored,
                kind: ExtentKind::Chunk { block: blocks.start, codec: CodecId::Raw },
            });
            from = blocks.end;
        }
        Ok(())
    }
}
