//! Converting a file to another form within its own inode, by running the steps of its plan.

mod expansion;
mod plain;
mod planning;
mod rewrite;

pub(crate) use self::planning::{Conversion, Growth};
use self::planning::{ConversionPlan, Step};
pub(super) use self::rewrite::OnDamage;
use super::maintenance::Progress;
use super::{BackingFile, Form, Holder, carry_out};
use crate::codec::Codec;
use crate::error::Result;
use crate::format::{Algorithm, Settings};
use crate::layout::CompactionPlan;

/// Converts the file of `holder`. Others may use the file between the commits of a final pass.
pub(crate) fn convert(
    holder: &mut impl Holder,
    conversion: Conversion,
    progress: Progress,
) -> Result<()> {
    let is_incremental = holder.look(|file| ConversionPlan::is_incremental(file, conversion))?;
    let begin = |file: &mut BackingFile| {
        // Compacting is how a full disk gets space back.
        if conversion != Conversion::Compact {
            file.check_attributes_saved()?;
        }
        file.begin(conversion, progress)
    };
    holder.look(BackingFile::check_attributes_can_stay)?;
    let rest = if is_incremental { holder.change(begin) } else { holder.rewrite(begin) }?;
    carry_out(holder, rest, progress)
}

impl BackingFile {
    /// Rewrites the file as a fresh copy would be. A plain file is left as it is, and so is a
    /// de-duplicated file that would grow. Only layout 6 recompresses, and only the blocks that are
    /// spread over several chunks.
    pub fn compact(&mut self) -> Result<()> {
        convert(self, Conversion::Compact, &|_| Ok(()))
    }

    /// Rewrites the file, plain or not, with other settings. After a failure or a crash the file is
    /// whole, in one form or the other.
    ///
    /// This needs space for the new form beside the old, unless a plain or layout 6 file goes to
    /// layout 6 with no change in de-duplication. That is done in place, a few megabytes at a time,
    /// and the next call resumes it if it is interrupted.
    pub fn convert(&mut self, settings: Settings) -> Result<()> {
        convert(self, Conversion::To(settings), &|_| Ok(()))
    }

    /// Turns the file into an ordinary one. With under 8 MiB of data, this briefly needs space for two plain
    /// copies. A larger file is converted by way of layout 6, and needs space for little more than one copy.
    pub fn make_plain(&mut self) -> Result<()> {
        convert(self, Conversion::Plain, &|_| Ok(()))
    }

    /// Gives a plain file a header, before a change makes its bytes look like a backing file to the
    /// next open.
    pub(super) fn wrap_look_alike(&mut self) -> Result<()> {
        // The change disturbs the attributes anyway, so the checks of a conversion do not apply.
        let raw = Conversion::To(Settings::new(Algorithm::Uncompressed, Codec::None));
        let rest = self.maintain(|file| file.begin(raw, &|_| Ok(())))?;
        carry_out(self, rest, &|_| Ok(()))
    }

    /// The disk space that the file would take if it were plain, in bytes.
    pub(crate) fn plain_disk_size(&self) -> Result<u64> {
        Ok(self.data_len()?.next_multiple_of(crate::format::PAGE as u64))
    }

    /// The disk space that [`Self::make_plain`] would need.
    pub(crate) fn growth_to_plain(&self) -> Result<Growth> {
        Ok(ConversionPlan::new(self, Conversion::Plain)?.growth)
    }

    /// Plans the conversion and runs its steps. A final pass is not run: its plan is returned.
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
        // A file takes the most space when it is half converted to plain, so convert it back.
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
            Step::Unpack(settings) => self.unpack_to(settings, progress),
        }
        .map(|()| None)
    }

    fn set_settings(&mut self, settings: Settings) -> Result<()> {
        let Form::Coded(coded) = &mut self.form else { return Ok(()) };
        let begun = coded.begin_recoding(settings);
        // If settling failed, reopening would drop the writes that are still in memory.
        if self.has_unsaved() { begun } else { self.reopen(begun) }
    }

    /// Reloads the file in whichever form a conversion has left it, and settles it.
    fn reopen(&mut self, converted: Result<()>) -> Result<()> {
        let settled = self.reload().and_then(|()| self.settle());
        self.restore_modified();
        converted.and(settled)
    }
}
