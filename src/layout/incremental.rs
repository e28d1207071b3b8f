//! The interface of a layout that is compacted, cooled and converted in short steps.

use std::ops::Range;

use super::layered::{CompactionPlan, Cooling, Goal, Step};
use crate::error::Result;
use crate::journal::{Body, Draft};

/// In these methods, `len` is the logical offset at which the data ends, and `allocated` the body's
/// disk usage.
pub(crate) trait Incremental {
    fn state(&self, body: &Body) -> State;

    fn has_cold(&self, body: &Body) -> Result<bool>;

    /// Whether `cooling` would find work.
    fn is_warm(&self, body: &Body, len: u64, cooling: Cooling) -> Result<bool>;

    /// How far the conversion of a file of `size` bytes to plain has got: from the second window to the
    /// returned offset, the bytes lie plain in the backing file with no chunk over them. `None` if the
    /// file's plain part has any other shape, so that the conversion cannot continue from it.
    fn plain_to(&self, body: &Body, size: u64) -> Result<Option<u64>>;

    /// The passes that `goal` needs, if any. `stuck` is how many bytes an earlier run for `goal` failed
    /// to free.
    fn plan(
        &self,
        body: &Body,
        goal: Goal,
        len: u64,
        allocated: u64,
        stuck: u64,
    ) -> Option<CompactionPlan>;

    /// Clears the set of windows that need merging, once a plan has taken it over.
    fn note_planned(&mut self);

    /// How many bytes `goal` could not free, to pass to the next [`Self::plan`].
    fn stuck(&self, body: &Body, goal: Goal, allocated: u64) -> u64;

    /// Reads what the next step needs. `None` once the goal is reached.
    fn prepare(&self, body: &Body, plan: &mut CompactionPlan) -> Result<Option<Step>>;

    /// Returns false if a concurrent write has invalidated the edit, which must then be prepared again.
    fn apply(&mut self, draft: &mut Draft, edit: Edit) -> Result<bool>;
}

/// The layout's state, as far as the header alone gives it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct State {
    /// The logical bytes in a window: the least that a step handles, and the most that a chunk covers.
    pub window: u64,
    pub chunks: u64,
    /// How many chunks cover only part of a block.
    pub patches: u64,
    /// A counter that rises with each batch of writes.
    pub generation: u32,
    /// A conversion has been begun and not finished.
    pub is_converting: bool,
    /// Rewriting the file would gain nothing.
    pub is_compact: bool,
}

pub(crate) enum Edit {
    Step(Step),
    /// All chunks are to be coded anew.
    BeginRecoding,
    /// Makes an empty layout adopt the plain file of `len` bytes under it as its content, from the
    /// second window on. The caller then stores the first window.
    LieOverPlain {
        len: u64,
    },
    /// Drops the chunks of `logical`, which starts at [`Incremental::plain_to`]. The caller writes
    /// their plain bytes at the same offsets of the backing file. All chunks must be stored past offset
    /// `size`.
    YieldToPlain {
        logical: Range<u64>,
        size: u64,
    },
}
