//! Giving a file another form inside its own inode: taking the steps that its plan has.

mod expansion;
mod plain;
mod planning;
mod rewrite;

pub(crate) use self::planning::{Conversion, Growth};
use self::planning::{ConversionPlan, Step};
pub(super) use self::rewrite::OnDamage;
use super::maintenance::Progress;
use super::{BackingFile, Form, Holder, carry_out};
use crate::error::Result;
use crate::format::Settings;
use crate::layout::CompactionPlan;

/// Converts the file that `holder` has. Others may use it between the steps of a last pass.
pub(crate) fn convert(
    holder: &mut impl Holder,
    conversion: Conversion,
    progress: Progress,
) -> Result<()> {
    let is_incremental = holder.look(|file| ConversionPlan::is_incremental(file, conversion))?;
    let begin = |file: &mut BackingFile| file.begin(conversion, progress);
    let rest = if is_incremental { holder.change(begin) } else { holder.rewrite(begin) }?;
    carry_out(holder, rest, progress)
}

impl BackingFile {
    /// Rewrites the file as a fresh copy would be. A plain file stays, and so does a de-duplicated
    /// one that would grow. Only layout 6 recompresses, the blocks that are in several chunks.
    pub fn compact(&mut self) -> Result<()> {
        convert(self, Conversion::Compact, &|_| Ok(()))
    }

    /// Rewrites the file, plain or not, with other settings. After a failure or a crash the file is
    /// whole, in one form or the other.
    ///
    /// It needs space for the new form beside the old, unless a plain file or one in layout 6 goes
    /// to layout 6, with no change in de-duplication. That is done in place, a few megabytes at a
    /// time, and if it is broken off, the next call goes on from there.
    pub fn convert(&mut self, settings: Settings) -> Result<()> {
        convert(self, Conversion::To(settings), &|_| Ok(()))
    }

    /// Turns the file into an ordinary one. With under 8 MiB of data it needs space for two plain
    /// copies for a moment. With more it goes by way of layout 6, and then needs little more than one.
    pub fn make_plain(&mut self) -> Result<()> {
        convert(self, Conversion::Plain, &|_| Ok(()))
    }

    /// The disk blocks that it would take as a plain file, in bytes.
    pub(crate) fn plain_disk_size(&self) -> Result<u64> {
        Ok(self.data_len()?.next_multiple_of(crate::format::PAGE as u64))
    }

    /// What [`Self::make_plain`] would ask of the disk.
    pub(crate) fn growth_to_plain(&self) -> Result<Growth> {
        Ok(ConversionPlan::new(self, Conversion::Plain)?.growth)
    }

    /// Plans the conversion and takes its steps, up to a last pass, which it returns.
    pub(super) fn begin(
        &mut self,
        conversion: Conversion,
        progress: Progress,
    ) -> Result<Option<CompactionPlan>> {
        if conversion == Conversion::Plain {
            self.settle()?;
        }
        let plan = ConversionPlan::new(self, conversion)?;
        plan.check_limits(self)?;
        let mut pass = None;
        let result = plan.steps.iter().try_for_each(|&step| {
            carry_out(self, pass.take(), &|_| progress(0))?;
            self.take_step(step, progress).map(|next| pass = next)
        });
        // Half way to plain it takes the most space of all.
        if let (Err(error), Some(settings)) = (&result, plan.way_back)
            && error.is_disk_full()
            && self.settings().is_some()
        {
            _ = self.convert(settings);
        }
        result.map(|()| pass)
    }

    fn take_step(&mut self, step: Step, progress: Progress) -> Result<Option<CompactionPlan>> {
        self.require_syncs();
        match step {
            Step::Rewrite(settings) => self.rewrite(settings, OnDamage::Fail, progress),
            Step::Shrink(settings) => self.shrink(settings, progress),
            Step::LieOverPlain(settings) => self.lie_over_plain(settings, progress),
            Step::SetSettings(settings) => self.set_settings(settings),
            Step::Pass(goal) => return self.settle().and_then(|()| self.plan_maintenance(goal, 0)),
            Step::ClearMark => self.clear_mark(),
            Step::Stage => self.stage(progress),
            Step::Expand => self.expand(progress),
            Step::Unwrap => self.unwrap(),
            Step::Unpack(settings) => self.unpack_to(settings),
        }
        .map(|()| None)
    }

    fn set_settings(&mut self, settings: Settings) -> Result<()> {
        let Form::Coded(coded) = &mut self.form else { return Ok(()) };
        let begun = coded.begin_recoding(settings);
        // A failure to settle must not cost the writes that are in memory.
        if self.has_unsaved() { begun } else { self.reopen(begun) }
    }

    /// Takes up whichever form a conversion has left in the storage, and clears up after it.
    fn reopen(&mut self, converted: Result<()>) -> Result<()> {
        let settled = self.reload().and_then(|()| self.settle());
        self.restore_modified();
        converted.and(settled)
    }
}
