//! The writes to one block that its chunk does not hold yet.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::codec::Codec;
use crate::format::PAGE;
use crate::layout::Chunk;

/// What a patch costs besides its bytes.
const PATCH_COST: usize = 128;

struct Patch {
    start: usize,
    bytes: Arc<Vec<u8>>,
    /// Spans the bytes that the log lacks, as offsets in the block.
    unlogged: Option<Range<usize>>,
}

impl Patch {
    fn end(&self) -> usize {
        self.start + self.bytes.len()
    }
}

/// Compresses a complete block on whichever thread comes to it first.
struct Job {
    codec: Codec,
    block: Arc<Vec<u8>>,
    chunk: OnceLock<Option<Chunk>>,
}

impl Job {
    fn finish(&self) -> &Option<Chunk> {
        self.chunk.get_or_init(|| Chunk::encode(self.codec, &self.block))
    }
}

/// Ascending byte ranges that neither overlap nor touch. Keeping ranges, not whole blocks, means
/// that a write needs no read and that a small one takes little memory.
#[derive(Default)]
pub(super) struct Patches {
    patches: Vec<Patch>,
    job: Option<Arc<Job>>,
    /// Some of these bytes are in the log, so they must not be dropped.
    pub logged: bool,
}

impl Patches {
    pub fn cost(&self) -> usize {
        self.patches.iter().map(|patch| patch.bytes.capacity() + PATCH_COST).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.patches.is_empty()
    }

    pub fn write(&mut self, start: usize, data: &[u8], block_size: usize) {
        self.job = None;
        let end = start + data.len();
        let touched = self.patches.partition_point(|patch| patch.end() < start)
            ..self.patches.partition_point(|patch| patch.start <= end);
        let mut absorbed = self.patches.drain(touched.clone()).peekable();
        let mut merged = absorbed.next_if(|first| first.start <= start).unwrap_or(Patch {
            start,
            bytes: Arc::default(),
            unlogged: None,
        });
        let span =
            |known: Option<Range<usize>>, more: Range<usize>| {
                Some(known.map_or(more.clone(), |known| {
                    known.start.min(more.start)..known.end.max(more.end)
                }))
            };
        merged.unlogged = span(merged.unlogged, start..end);

        let bytes = Arc::make_mut(&mut merged.bytes);
        let (over, beyond) = data.split_at(data.len().min(merged.start + bytes.len() - start));
        bytes[start - merged.start..][..over.len()].copy_from_slice(over);
        if bytes.len() + beyond.len() > bytes.capacity() {
            // Doubling, but never past the block's end.
            bytes.reserve_exact(
                beyond.len().max(bytes.len()).min(block_size - merged.start - bytes.len()),
            );
        }
        bytes.extend_from_slice(beyond);
        for later in absorbed {
            bytes.extend_from_slice(later.bytes.get(end - later.start..).unwrap_or_default());
            if let Some(unlogged) = later.unlogged {
                merged.unlogged = span(merged.unlogged, unlogged);
            }
        }
        self.patches.insert(touched.start, merged);
    }

    /// Drops everything from offset `len` on.
    pub fn truncate(&mut self, len: usize) {
        self.job = None;
        self.patches.retain(|patch| patch.start < len);
        if let Some(last) = self.patches.last_mut().filter(|last| last.end() > len) {
            Arc::make_mut(&mut last.bytes).truncate(len - last.start);
            last.unlogged = last
                .unlogged
                .take()
                .map(|part| part.start..part.end.min(len))
                .filter(|part| !part.is_empty());
        }
    }

    /// Drops the bytes in `part`.
    pub fn remove(&mut self, part: Range<usize>) {
        self.job = None;
        let piece = |patch: &Patch, kept: Range<usize>| {
            let within = |range: Range<usize>| {
                Some(range.start.max(kept.start)..range.end.min(kept.end))
                    .filter(|left| !left.is_empty())
            };
            let left = within(patch.start..patch.end())?;
            let bytes =
                patch.bytes[left.start - patch.start..left.end - patch.start].to_vec().into();
            Some(Patch {
                start: left.start,
                bytes,
                unlogged: patch.unlogged.clone().and_then(within),
            })
        };
        let pieces = self
            .patches
            .iter()
            .flat_map(|patch| [piece(patch, 0..part.start), piece(patch, part.end..usize::MAX)]);
        self.patches = pieces.flatten().collect();
    }

    /// The runs of whole pages that have been written to, as offsets.
    pub fn page_runs(&self) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for patch in &self.patches {
            let pages = patch.start / PAGE * PAGE..patch.end().next_multiple_of(PAGE);
            match runs.last_mut() {
                Some(last) if last.end >= pages.start => last.end = pages.end,
                _ => runs.push(pages),
            }
        }
        runs
    }

    /// The written bytes that follow on from offset `start` without a gap.
    pub fn from(&self, start: usize) -> &[u8] {
        let patch = self.patches.get(self.patches.partition_point(|patch| patch.end() <= start));
        patch
            .filter(|patch| patch.start <= start)
            .map_or(&[], |patch| &patch.bytes[start - patch.start..])
    }

    /// Lays the patches over `out`, which holds the block from offset `start` on.
    pub fn apply(&self, start: usize, out: &mut [u8]) {
        let end = start + out.len();
        let first = self.patches.partition_point(|patch| patch.end() <= start);
        for patch in self.patches[first..].iter().take_while(|patch| patch.start < end) {
            let (from, to) = (patch.start.max(start), patch.end().min(end));
            out[from - start..to - start]
                .copy_from_slice(&patch.bytes[from - patch.start..to - patch.start]);
        }
    }

    /// The offset and bytes of each write that the log lacks.
    pub fn unlogged(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.patches.iter().filter_map(|patch| {
            let part = patch.unlogged.as_ref()?;
            Some((part.start, &patch.bytes[part.start - patch.start..part.end - patch.start]))
        })
    }

    pub fn note_logged(&mut self) {
        self.logged = true;
        self.patches.iter_mut().for_each(|patch| patch.unlogged = None);
    }

    /// If the whole block has been written, starts compressing it on a worker thread.
    pub fn compress_ahead(&mut self, codec: Codec, block_size: usize) {
        if self.from(0).len() == block_size {
            let job = Arc::new(Job {
                codec,
                block: self.patches[0].bytes.clone(),
                chunk: OnceLock::new(),
            });
            let wanted = Arc::downgrade(&job);
            rayon::spawn(move || drop(wanted.upgrade().inspect(|job| _ = job.finish())));
            self.job = Some(job);
        }
    }

    /// The chunk that [`Self::compress_ahead`] began, waiting for it if need be.
    pub fn compressed(&self) -> Option<Option<Chunk>> {
        self.job.as_ref().map(|job| job.finish().clone())
    }
}
