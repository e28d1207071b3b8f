//! The writes to one block that its chunk does not hold yet.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::codec::Codec;
use crate::format::PAGE;
use crate::layout::Chunk;

/// The memory that a span takes besides its bytes.
const SPAN_COST: usize = 128;

struct Span {
    start: usize,
    bytes: Arc<Vec<u8>>,
    /// Covers the bytes that the log lacks, as offsets in the block.
    unlogged: Option<Range<usize>>,
}

impl Span {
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
pub(super) struct DirtyBlock {
    spans: Vec<Span>,
    job: Option<Arc<Job>>,
    /// Some of these bytes are in the log, so they must not be dropped.
    pub logged: bool,
}

impl DirtyBlock {
    pub fn cost(&self) -> usize {
        self.spans.iter().map(|span| span.bytes.capacity() + SPAN_COST).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn write(&mut self, start: usize, data: &[u8], block_size: usize) {
        self.job = None;
        let end = start + data.len();
        let touched = self.spans.partition_point(|span| span.end() < start)
            ..self.spans.partition_point(|span| span.start <= end);
        let mut absorbed = self.spans.drain(touched.clone()).peekable();
        let mut merged = absorbed.next_if(|first| first.start <= start).unwrap_or(Span {
            start,
            bytes: Arc::default(),
            unlogged: None,
        });
        let widen =
            |known: Option<Range<usize>>, more: Range<usize>| {
                Some(known.map_or(more.clone(), |known| {
                    known.start.min(more.start)..known.end.max(more.end)
                }))
            };
        merged.unlogged = widen(merged.unlogged, start..end);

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
                merged.unlogged = widen(merged.unlogged, unlogged);
            }
        }
        self.spans.insert(touched.start, merged);
    }

    /// Drops everything from offset `len` on.
    pub fn truncate(&mut self, len: usize) {
        self.job = None;
        self.spans.retain(|span| span.start < len);
        if let Some(last) = self.spans.last_mut().filter(|last| last.end() > len) {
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
        let piece = |span: &Span, kept: Range<usize>| {
            let within = |range: Range<usize>| {
                Some(range.start.max(kept.start)..range.end.min(kept.end))
                    .filter(|left| !left.is_empty())
            };
            let left = within(span.start..span.end())?;
            let bytes = span.bytes[left.start - span.start..left.end - span.start].to_vec().into();
            Some(Span {
                start: left.start,
                bytes,
                unlogged: span.unlogged.clone().and_then(within),
            })
        };
        let pieces = self
            .spans
            .iter()
            .flat_map(|span| [piece(span, 0..part.start), piece(span, part.end..usize::MAX)]);
        self.spans = pieces.flatten().collect();
    }

    /// The runs of whole pages that have been written to, as offsets.
    pub fn page_runs(&self) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for span in &self.spans {
            let pages = span.start / PAGE * PAGE..span.end().next_multiple_of(PAGE);
            match runs.last_mut() {
                Some(last) if last.end >= pages.start => last.end = pages.end,
                _ => runs.push(pages),
            }
        }
        runs
    }

    /// The written bytes that follow on from offset `start` without a gap.
    pub fn from(&self, start: usize) -> &[u8] {
        let span = self.spans.get(self.spans.partition_point(|span| span.end() <= start));
        span.filter(|span| span.start <= start)
            .map_or(&[], |span| &span.bytes[start - span.start..])
    }

    /// Lays the spans over `out`, which holds the block from offset `start` on.
    pub fn apply(&self, start: usize, out: &mut [u8]) {
        let end = start + out.len();
        let first = self.spans.partition_point(|span| span.end() <= start);
        for span in self.spans[first..].iter().take_while(|span| span.start < end) {
            let (from, to) = (span.start.max(start), span.end().min(end));
            out[from - start..to - start]
                .copy_from_slice(&span.bytes[from - span.start..to - span.start]);
        }
    }

    /// The offset and bytes of each write that the log lacks.
    pub fn unlogged(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.spans.iter().filter_map(|span| {
            let part = span.unlogged.as_ref()?;
            Some((part.start, &span.bytes[part.start - span.start..part.end - span.start]))
        })
    }

    pub fn note_logged(&mut self) {
        self.logged = true;
        self.spans.iter_mut().for_each(|span| span.unlogged = None);
    }

    /// If the whole block has been written, starts compressing it on a worker thread.
    pub fn compress_ahead(&mut self, codec: Codec, block_size: usize) {
        if self.from(0).len() == block_size {
            let job =
                Arc::new(Job { codec, block: self.spans[0].bytes.clone(), chunk: OnceLock::new() });
            let wanted = Arc::downgrade(&job);
            rayon::spawn(move || {
                if let Some(job) = wanted.upgrade() {
                    job.finish();
                }
            });
            self.job = Some(job);
        }
    }

    /// The chunk that [`Self::compress_ahead`] began, waiting for it if need be.
    pub fn compressed(&self) -> Option<Option<Chunk>> {
        self.job.as_ref().map(|job| job.finish().clone())
    }
}
