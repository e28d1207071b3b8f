//! The commits by which an incremental layout is compacted, cooled and converted.

use std::ops::Range;

use super::Coded;
use super::commit::Plan;
use crate::error::Result;
use crate::format::{Header, Settings};
use crate::journal::Body;
use crate::layout::{CompactionPlan, Cooling, Edit, Goal, Incremental, State, Step};

/// A maintenance step that has been read, and is yet to be stored.
pub(crate) struct Piece {
    step: Step,
    settings: Settings,
    is_awaited: bool,
}

impl Piece {
    /// The slow part, which needs no access to the file. It asks `may_go_on` before each chunk.
    pub fn code(&mut self, may_go_on: &(dyn Fn() -> Result<()> + Sync)) -> Result<()> {
        self.step.code(self.settings.codec(), self.is_awaited, may_go_on)
    }
}

impl Coded {
    /// Asks `question` of the layout, if it is incremental.
    pub fn ask<T>(
        &self,
        question: impl FnOnce(&dyn Incremental, &Body) -> Result<T>,
    ) -> Result<Option<T>> {
        self.layout()?.incremental().map(|layout| question(layout, self.volume.body())).transpose()
    }

    pub fn state(&self) -> Result<Option<State>> {
        self.ask(|layout, body| Ok(layout.state(body)))
    }

    /// The layout's waste, including space that is already punched out. Zero if the layout is not open.
    pub fn known_waste(&self) -> u64 {
        self.layout.get().map_or(0, |layout| layout.waste(self.volume.body()))
    }

    /// Plans the work for `goal`. `stuck` is how many bytes an earlier run failed to free.
    pub fn plan_maintenance(&self, goal: Goal, stuck: u64) -> Result<Option<CompactionPlan>> {
        let len = self.layout()?.len_beneath(self.size);
        let plan =
            self.ask(|it, body| Ok(it.plan(body, goal, len, self.allocated_body()?, stuck)))?;
        Ok(plan.flatten().filter(|_| !self.volume.is_blank()))
    }

    pub fn is_warm(&self, cooling: Cooling) -> Result<bool> {
        let len = self.layout()?.len_beneath(self.size);
        Ok(self.ask(|layout, body| layout.is_warm(body, len, cooling))? == Some(true))
    }

    pub fn note_planned(&mut self) {
        if let Some(layout) = self.layout.get_mut().and_then(|layout| layout.incremental_mut()) {
            layout.note_planned();
        }
    }

    /// How many bytes the run for `goal` that has just ended failed to free.
    pub fn stuck(&self, goal: Goal) -> Result<u64> {
        Ok(self
            .ask(|layout, body| Ok(layout.stuck(body, goal, self.allocated_body()?)))?
            .unwrap_or(0))
    }

    /// How much of the disk the body takes.
    fn allocated_body(&self) -> Result<u64> {
        Ok(self.volume.body().end().saturating_sub(self.storage.punched()?))
    }

    /// Reads the next step. Returns `Some(None)` if that step has nothing to store and was skipped,
    /// and `None` once the goal is reached.
    pub fn prepare_step(&self, plan: &mut CompactionPlan) -> Result<Option<Option<Piece>>> {
        if self.volume.is_blank() {
            return Ok(None);
        }
        let Some(step) = self.ask(|layout, body| layout.prepare(body, plan))?.flatten() else {
            return Ok(None);
        };
        if step.is_idle() {
            plan.advance(&step.windows());
            return Ok(Some(None));
        }
        Ok(Some(Some(Piece { step, settings: self.settings(), is_awaited: plan.is_asked_for() })))
    }

    /// Stores `piece`, and with it all that is dirty.
    pub fn store_step(&mut self, plan: &mut CompactionPlan, piece: Piece) -> Result<()> {
        self.commit_intent()?;
        let (windows, mut is_done) = (piece.step.windows(), false);
        if piece.settings == self.settings() {
            self.commit_with(Plan::everything(self.size), |layout, draft, _| {
                is_done = layout.edit(draft, Edit::Step(piece.step))?;
                Ok(())
            })?;
        }
        // If a writer has invalidated the step, only work that a user asked for retries it.
        if is_done || !plan.is_asked_for() {
            plan.advance(&windows);
        } else {
            plan.note_setback();
        }
        Ok(())
    }

    /// Reads, codes and stores the next step in one go.
    pub fn force_step(&mut self, plan: &mut CompactionPlan) -> Result<()> {
        self.commit_intent()?;
        let Some(Some(mut piece)) = self.prepare_step(plan)? else { return Ok(()) };
        piece.code(&|| Ok(()))?;
        self.store_step(plan, piece)
    }

    /// Truncates away the scratch that the steps have left. For a file that is being written, a few
    /// megabytes are not worth the sync.
    pub fn end_maintenance(&mut self) -> Result<()> {
        if !self.volume.has_log() && !self.has_unsaved() {
            return self.settle();
        }
        if self.storage.len()? < self.volume.header().stored_size() + (8 << 20) {
            return Ok(());
        }
        self.drop_scratch()
    }

    /// Writes the range `logical` uncompressed at the same offsets of the backing file, which must
    /// be unused, and drops its chunks. `data` holds the parts of the range that are not holes.
    pub fn expand(&mut self, logical: Range<u64>, data: Vec<(u64, Vec<u8>)>) -> Result<()> {
        let (storage, size) = (self.storage.clone(), self.size);
        self.commit_with(Plan::everything(size), |layout, draft, _| {
            let stored_end = storage.len()?.min(logical.end);
            if logical.start < stored_end {
                storage.zero(logical.start, stored_end - logical.start)?;
            }
            data.into_iter().try_for_each(|(offset, bytes)| draft.write(offset, bytes))?;
            layout.edit(draft, Edit::YieldToPlain { logical, size }).map(drop)
        })
    }

    /// Puts `settings` in the header; the chunks are recoded later. The caller must then reopen the file.
    pub fn begin_recoding(&mut self, settings: Settings) -> Result<()> {
        self.settle()?;
        self.commit_with(Plan::everything(self.size), |layout, draft, header: &mut Header| {
            header.settings = settings;
            layout.edit(draft, Edit::BeginRecoding).map(drop)
        })
    }
}
