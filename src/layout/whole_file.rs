//! Algorithm 1: one stream, restarted every 4 MiB, and no index. Opening the file hops from each
//! stretch's head to the next.

use std::ops::Range;

use super::contiguous::Contiguous;
use super::sequence::{Sequence, Summary};
use super::{Change, Chunk, Extent, Geometry, Layout, Run};
use crate::error::Result;
use crate::journal::{Body, Draft};

pub(super) const ROOT_LEN: usize = Summary::LEN;

pub(super) struct WholeFile(Sequence<Contiguous>);

impl WholeFile {
    pub fn open(geometry: Geometry, root: &[u8], body: &Body) -> Result<Self> {
        Sequence::by_walking(Contiguous, geometry, body, geometry.start, Summary::decode(root))
            .map(Self)
    }
}

impl Layout for WholeFile {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        self.0.get(body, block)
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.0.put(draft, changes)
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.0.discard(draft, blocks)
    }

    fn finish(&mut self, _: &mut Draft) -> Result<Vec<u8>> {
        Ok(self.0.entries().0.encode())
    }

    fn next_run(&self, _: &Body, from: u64) -> Result<Option<Run>> {
        Ok(self.0.next_run(from))
    }

    fn waste(&self, _: &Body) -> u64 {
        0
    }

    fn met_read_error(&self) -> bool {
        self.0.met_read_error
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.0.survey(body, visit)
    }
}
