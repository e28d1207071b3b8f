//! The part of a layout that is compacted, cooled and converted in short steps.

use std::ops::Range;

use super::layered::{CompactionPlan, Cooling, Goal, Step};
use crate::error::Result;
use crate::journal::{Body, Draft};

/// `len` is where the data ends, and `allocated` how much of the disk the body takes.
pub(crate) trait Incremental {
    fn state(&self, body: &Body) -> State;

    fn has_cold(&self, body: &Body) -> Result<bool>;

    /// Whether `cooling` would find work.
    fn is_warm(&self, body: &Body, len: u64, cooling: Cooling) -> Result<bool>;

    /// How far a file of `size` bytes is on its way to plain: from the second window to here, the
    /// backing file has its bytes and no chunk hides them. `None` if others lie plain.
    fn plain_to(&self, body: &Body, size: u64) -> Result<Option<u64>>;

    /// What is to be done for `goal`, if anything. It has earlier failed to free `stuck` bytes.
    fn plan(
        &self,
        body: &Body,
        goal: Goal,
        len: u64,
        allocated: u64,
        stuck: u64,
    ) -> Option<CompactionPlan>;

    /// Forgets which windows are in need of merging, once a plan has them.
    fn note_planned(&mut self);

    /// What `goal` could not free, for the next [`Self::plan`].
    fn stuck(&self, body: &Body, goal: Goal, allocated: u64) -> u64;

    /// Reads what the next step needs. `None` once the goal is reached.
    fn prepare(&self, body: &Body, plan: &mut CompactionPlan) -> Result<Option<Step>>;

    /// False if a writer has undone the edit, so that it has to be prepared again.
    fn apply(&mut self, draft: &mut Draft, edit: Edit) -> Result<bool>;
}

/// What the header alone tells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct State {
    /// How many logical bytes a step deals with at least, which is the most that a chunk covers.
    pub window: u64,
    pub chunks: u64,
    /// The chunks that lie over part of a block.
    pub patches: u64,
    /// It rises with each batch of writes.
    pub generation: u32,
    /// A conversion has been begun and not finished.
    pub is_converting: bool,
    /// A fresh copy would be no better.
    pub is_compact: bool,
}

pub(crate) enum Edit {
    Step(Step),
    /// All chunks are to be coded anew.
    BeginRecoding,
    /// An empty layout takes the plain file of `len` bytes that it lies over for its content, from
    /// the second window on. The caller then puts the first.
    LieOverPlain {
        len: u64,
    },
    /// Drops the chunks of `logical`, which starts at [`Incremental::plain_to`], for the bytes that
    /// the caller puts at the same offsets. All chunks of the file lie past its `size`.
    YieldToPlain {
        logical: Range<u64>,
        size: u64,
    },
}
