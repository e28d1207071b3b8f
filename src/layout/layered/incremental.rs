//! The `Incremental` interface of layout 6, through which the layers above compact, cool and convert it.

use super::index::Found;
use super::usage::SEGMENT;
use super::{CompactionPlan, Cooling, Goal, Layered, Step};
use crate::error::Result;
use crate::journal::{Body, Draft};
use crate::layout::{Edit, Incremental, Layout, State};

impl Incremental for Layered {
    fn state(&self, body: &Body) -> State {
        State {
            window: self.window(),
            chunks: self.map.root.tally.chunks.into(),
            patches: self.map.root.tally.patches.into(),
            generation: self.map.root.generation,
            is_converting: self.is_converting(),
            is_compact: self.is_compact(body),
        }
    }

    fn has_cold(&self, body: &Body) -> Result<bool> {
        self.any_leaf(body, u64::MAX, |leaf| Ok(leaf.entries.iter().any(|entry| entry.is_cold)))
    }

    fn is_warm(&self, body: &Body, len: u64, cooling: Cooling) -> Result<bool> {
        let until = cooling.until(len, self.window());
        self.any_leaf(body, until, |leaf| self.is_due_to_cool(body, leaf, cooling))
    }

    fn plain_to(&self, body: &Body, size: u64) -> Result<Option<u64>> {
        let (raw, window) = (&self.map.root.raw, self.window());
        if raw.is_empty() {
            return Ok(Some(window));
        }
        let is_bare = match self.map.next_leaf(body, 1)? {
            Some(Found::Leaf { window: next, .. }) => next * window >= raw.end,
            Some(Found::Lost { error, .. }) => return Err(error),
            None => true,
        };
        let can_go_on =
            (raw.end.is_multiple_of(window) || raw.end == size) && self.map.root.member().is_none();
        Ok((raw.start == window && is_bare && can_go_on).then_some(raw.end))
    }

    fn plan(
        &self,
        body: &Body,
        goal: Goal,
        len: u64,
        allocated: u64,
        stuck: u64,
    ) -> Option<CompactionPlan> {
        self.choose_passes(body, goal, len, allocated, stuck)
    }

    fn note_planned(&mut self) {
        self.due.clear();
    }

    fn stuck(&self, body: &Body, goal: Goal, allocated: u64) -> u64 {
        if goal == Goal::ReclaimStale {
            return self.hidden().saturating_sub(self.used() / 16);
        }
        let hollow = body.end().saturating_sub(2 * self.used() + 2 * SEGMENT);
        self.stranded(allocated).saturating_sub(self.used() / 12).max(hollow)
    }

    fn prepare(&self, body: &Body, plan: &mut CompactionPlan) -> Result<Option<Step>> {
        self.gather_step(body, plan)
    }

    fn apply(&mut self, draft: &mut Draft, edit: Edit) -> Result<bool> {
        match edit {
            Edit::Step(step) => return step.apply(&mut self.map, draft),
            Edit::BeginRecoding => self.map.root.recode_from = Some(0),
            Edit::LieOverPlain { len } => {
                (self.map.root.raw, self.map.root.recode_from) = (self.window()..len, Some(1));
                draft.set_end(len);
            }
            Edit::YieldToPlain { logical, size } => {
                let block_size = self.map.geometry.block_size as u64;
                self.map.space_mut(draft)?.keep_clear_to(size);
                self.discard(draft, logical.start / block_size..logical.end.div_ceil(block_size))?;
                self.map.root.base = self.map.root.base.map(|_| 0);
                self.map.root.raw = self.window()..logical.end;
                self.map.root.recode_from = Some(1);
                draft.set_end(draft.end().max(logical.end));
            }
        }
        Ok(true)
    }
}
