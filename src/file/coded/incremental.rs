//! The commits that make up the upkeep of layout 6.

use std::ops::Range;

use super::Coded;
use super::commit::Plan;
use crate::error::Result;
use crate::format::{Header, Settings};
use crate::layout::{CompactionPlan, Cooling, Goal, Layered, Step};

/// A step, from its reading to its storing.
pub(crate) struct Piece {
    step: Step,
    settings: Settings,
    is_awaited: bool,
}

impl Piece {
    /// The slow part, which needs no access to the file.
    pub fn code(&mut self) {
        self.step.code(self.settings.codec(), self.is_awaited);
    }
}

impl Coded {
    pub fn layered(&self) -> Result<Option<&Layered>> {
        Ok(self.layout()?.layered())
    }

    /// With the part that is punched out, or none if the layout is not open.
    pub fn known_waste(&self) -> u64 {
        self.layout.get().map_or(0, |layout| layout.waste(self.volume.body()))
    }

    /// What is to be done for `goal`, which has earlier failed to free `stuck` bytes.
    pub fn plan_upkeep(&self, goal: Goal, stuck: u64) -> Result<Option<CompactionPlan>> {
        let Some(layered) = self.layered()?.filter(|_| !self.volume.is_blank()) else {
            return Ok(None);
        };
        let len = self.layout()?.len_beneath(self.size);
        Ok(layered.plan(self.volume.body(), goal, len, self.allocated_body()?, stuck))
    }

    pub fn is_warm(&self, cooling: Cooling) -> Result<bool> {
        let len = self.layout()?.len_beneath(self.size);
        self.layered()?
            .map_or(Ok(false), |layered| layered.is_warm(self.volume.body(), len, cooling))
    }

    pub fn note_planned(&mut self) {
        self.layout
            .get_mut()
            .and_then(|layout| layout.layered_mut())
            .into_iter()
            .for_each(Layered::note_planned);
    }

    /// What `goal` has just failed to free.
    pub fn stuck(&self, goal: Goal) -> Result<u64> {
        let allocated = self.allocated_body()?;
        Ok(self.layered()?.map_or(0, |layered| layered.stuck(self.volume.body(), goal, allocated)))
    }

    /// How much of the disk the body takes.
    fn allocated_body(&self) -> Result<u64> {
        Ok(self.volume.body().end().saturating_sub(self.storage.punched()?))
    }

    /// Reads the next step that has something to store, or passes over one that has not.
    /// `None` once the goal is reached.
    pub fn prepare_step(&self, plan: &mut CompactionPlan) -> Result<Option<Option<Piece>>> {
        let Some(layered) = self.layered()?.filter(|_| !self.volume.is_blank()) else {
            return Ok(None);
        };
        let Some(step) = layered.prepare(self.volume.body(), plan)? else { return Ok(None) };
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
                is_done = layout
                    .layered_mut()
                    .map_or(Ok(false), |layered| layered.apply(draft, piece.step))?;
                Ok(())
            })?;
        }
        // Tidying does not come back for what a writer has got in the way of.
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
        piece.code();
        self.store_step(plan, piece)
    }

    /// Cuts off what the steps have left past the end. For a file that is being written, a few
    /// megabytes are not worth the sync.
    pub fn end_upkeep(&mut self) -> Result<()> {
        if !self.volume.has_log() && !self.has_unsaved() {
            return self.settle();
        }
        if self.storage.len()? < self.volume.header().stored_size() + (8 << 20) {
            return Ok(());
        }
        self.drop_scratch()
    }

    /// Puts `logical` at the same offsets of the backing file, where nothing is in use, and drops its
    /// chunks. `data` is all of it that is no hole.
    pub fn expand(&mut self, logical: Range<u64>, data: Vec<(u64, Vec<u8>)>) -> Result<()> {
        let (storage, size) = (self.storage.clone(), self.size);
        self.commit_with(Plan::everything(size), |layout, draft, _| {
            let stored_end = storage.len()?.min(logical.end);
            if logical.start < stored_end {
                storage.zero(logical.start, stored_end - logical.start)?;
            }
            data.into_iter().try_for_each(|(offset, bytes)| draft.write(offset, bytes))?;
            layout
                .layered_mut()
                .map_or(Ok(()), |layered| layered.yield_to_plain(draft, logical, size))
        })
    }

    /// Gives the file `settings`, which its chunks are yet to follow. It has to be opened anew.
    pub fn begin_recoding(&mut self, settings: Settings) -> Result<()> {
        self.settle()?;
        self.commit_with(Plan::everything(self.size), |layout, _, header: &mut Header| {
            layout.layered_mut().into_iter().for_each(Layered::begin_recoding);
            header.settings = settings;
            Ok(())
        })
    }
}
