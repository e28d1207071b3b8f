//! Merging, cleaning and recoding a file of an incremental layout in short steps. Others may use
//! the file between the steps.

use super::coded::Coded;
use super::{BackingFile, Form};
use crate::error::{Error, Result};
use crate::layout::{CompactionPlan, Cooling, Goal, State};

/// A callback that is told how many logical bytes are done. Returning an error cancels the work.
pub(super) type Progress<'a> = &'a (dyn Fn(u64) -> Result<()> + Sync);

/// Gives access to a file for one operation at a time, so that others can use the file in between.
pub(crate) trait Holder {
    fn look<T>(&mut self, look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T>;

    /// Like `look`, for a read whose duration may grow with the file's size.
    fn scan<T>(&mut self, scan: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
        self.look(scan)
    }

    /// Runs a short change.
    fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T>;

    /// Like `change`, for work that keeps the content, and whose duration may grow with the file's size.
    fn rewrite<T>(&mut self, rewrite: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        self.change(rewrite)
    }
}

impl Holder for BackingFile {
    fn look<T>(&mut self, mut look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
        look(self)
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        self.maintain(change)
    }
}

/// Runs the steps of `plan`, if there is one. Damage that the steps had to skip is returned as an
/// error at the end.
pub(crate) fn carry_out(
    holder: &mut impl Holder,
    plan: Option<CompactionPlan>,
    progress: Progress,
) -> Result<()> {
    let Some(mut plan) = plan else { return Ok(()) };
    loop {
        let (next, done) = holder.look(|file| {
            let window = file.state()?.map_or(0, |state| state.window);
            let next = file.coded().map_or(Ok(None), |coded| coded.prepare_step(&mut plan))?;
            Ok((next, plan.progress(file.size(), window)))
        })?;
        let Some(next) = next else { break };
        progress(done)?;
        if let Some(mut piece) = next {
            piece.code(&|| progress(done))?;
            holder.change(|file| file.on_coded(|coded| coded.store_step(&mut plan, piece)))?;
        }
        if plan.is_starved() {
            holder.change(|file| file.on_coded(|coded| coded.force_step(&mut plan)))?;
        }
    }
    holder.change(|file| file.on_coded(Coded::end_maintenance))?;
    plan.damage.map_or(Ok(()), |reason| Err(Error::Damaged(reason)))
}

/// The passes of cleaning, in order. Merging leaves gaps for a second round.
pub(crate) const CLEANING: [Goal; 3] = [Goal::Reclaim, Goal::ReclaimStale, Goal::Reclaim];

impl BackingFile {
    /// What a mount's cleaner does to an idle file, in one go.
    #[cfg(any(test, fuzzing))]
    pub fn tidy(&mut self) -> Result<()> {
        self.maintain(Self::settle)?;
        let results = CLEANING.map(|goal| {
            self.begin_maintenance(goal, 0).and_then(|plan| self.finish_maintenance(plan))
        });
        results.into_iter().collect()
    }

    /// What a mount's cooler does to a file, in one go.
    #[cfg(test)]
    pub fn cool(&mut self) -> Result<()> {
        let plan = self
            .maintain(|file| file.settle().and_then(|()| file.begin_cooling(Cooling::default())))?;
        self.finish_maintenance(plan)
    }

    pub(crate) fn begin_cooling(&mut self, cooling: Cooling) -> Result<Option<CompactionPlan>> {
        self.check_attributes_can_stay().and_then(|()| self.check_attributes_saved())?;
        self.require_syncs();
        self.plan_maintenance(Goal::Cool(cooling), 0)
    }

    /// Whether `cooling` would find work.
    pub(crate) fn is_warm(&self, cooling: Cooling) -> Result<bool> {
        self.check_fresh()?;
        self.coded().map_or(Ok(false), |coded| coded.is_warm(cooling))
    }

    /// In an incremental layout: the salt, which distinguishes the file from earlier contents of
    /// its inode, and the generation.
    pub(crate) fn generation(&self) -> Result<Option<(u32, u32)>> {
        let salt = self.coded().map(|coded| coded.volume.header().salt.0);
        Ok(salt.zip(self.state()?.map(|state| state.generation)))
    }

    #[cfg(any(test, fuzzing))]
    fn finish_maintenance(&mut self, plan: Option<CompactionPlan>) -> Result<()> {
        carry_out(self, plan, &|_| Ok(()))
    }

    fn on_coded(&mut self, change: impl FnOnce(&mut Coded) -> Result<()>) -> Result<()> {
        self.check_fresh()?;
        if let Form::Coded(coded) = &mut self.form { change(coded) } else { Ok(()) }
    }

    pub(super) fn state(&self) -> Result<Option<State>> {
        self.check_fresh()?;
        self.coded().map_or(Ok(None), Coded::state)
    }

    /// Plans the work for `goal`. `stuck` is how many bytes an earlier run failed to free.
    pub(crate) fn plan_maintenance(
        &self,
        goal: Goal,
        stuck: u64,
    ) -> Result<Option<CompactionPlan>> {
        self.check_fresh()?;
        self.coded().map_or(Ok(None), |coded| coded.plan_maintenance(goal, stuck))
    }

    /// Whether the file may have `least` bytes of waste or more. This does no I/O.
    pub(crate) fn may_have_waste(&self, least: u64) -> bool {
        self.coded().is_some_and(|coded| coded.known_waste() >= least)
    }

    /// Like [`Self::plan_maintenance`], for a caller who will carry the plan out.
    pub(crate) fn begin_maintenance(
        &mut self,
        goal: Goal,
        stuck: u64,
    ) -> Result<Option<CompactionPlan>> {
        let plan = self.plan_maintenance(goal, stuck)?;
        if let (Form::Coded(coded), Goal::Reclaim) = (&mut self.form, goal) {
            coded.note_planned();
        }
        Ok(plan)
    }

    /// How many bytes the run for `goal` that has just ended failed to free.
    pub(crate) fn stuck(&self, goal: Goal) -> Result<u64> {
        self.coded().map_or(Ok(0), |coded| coded.stuck(goal))
    }

    /// Whether a conversion in place has begun and not finished.
    pub(crate) fn is_converting(&self) -> Result<bool> {
        Ok(self.state()?.is_some_and(|state| state.is_converting))
    }

    /// In an incremental layout, whether a fresh copy would be no better.
    pub(crate) fn is_compact(&self) -> Result<Option<bool>> {
        Ok(self.state()?.map(|state| state.is_compact))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use fastrand::Rng;

    use super::*;
    use crate::file::Conversion;
    use crate::{Algorithm, Cache, Codec, MemoryStorage, Settings};

    const LEN: usize = 12 << 20;

    /// Changes the file whenever a step has been read and is about to be stored.
    struct Meddler {
        file: BackingFile,
        model: Vec<u8>,
        rng: Rng,
        rounds: u32,
    }

    impl Meddler {
        fn meddle(&mut self, count: usize, may_punch: bool) -> Result<()> {
            for _ in 0..count {
                let (start, most) = (self.rng.usize(..LEN), 1 << self.rng.u8(10..18));
                let range = start..LEN.min(start + self.rng.usize(1..most));
                if may_punch && self.rng.u8(..8) == 0 {
                    self.file.punch_hole(start as u64, range.len() as u64)?;
                    self.model[range].fill(0);
                } else {
                    self.model[range.clone()].fill_with(|| self.rng.u8(..4));
                    self.file.write_at(start as u64, &self.model[range])?;
                }
                match self.rng.u8(..16) {
                    0 => self.file.settle()?,
                    1 => self.file.sync()?,
                    _ => {}
                }
            }
            Ok(())
        }
    }

    impl Holder for Meddler {
        fn look<T>(&mut self, mut look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
            look(&self.file)
        }

        fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
            self.rounds += 1;
            assert!(self.rounds < 400, "the plan makes no headway");
            self.meddle(30, self.rounds % 3 == 1)?;
            change(&mut self.file)
        }
    }

    /// Punches every window and appends much, before each step is stored.
    struct Spoiler(BackingFile, u64);

    impl Holder for Spoiler {
        fn look<T>(&mut self, mut look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
            look(&self.0)
        }

        fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
            let Self(file, rounds) = self;
            *rounds += 1;
            assert!(*rounds < 60, "the plan makes no headway");
            for window in (0..LEN as u64).step_by(1 << 20) {
                file.punch_hole(window + (*rounds << 14), 1 << 14)?;
            }
            for _ in 0..5 {
                file.write_at(file.size() + (1 << 20), b"more")?;
            }
            file.settle()?;
            change(file)
        }
    }

    #[test]
    fn a_conversion_ends_however_the_file_is_punched_and_extended() -> Result<()> {
        let settings = |codec| Settings::new(Algorithm::Layered, codec).with_block_size(1 << 14);
        let storage = Arc::new(MemoryStorage::default());
        let mut file = BackingFile::create(storage, settings(Codec::Lz4)?, &Cache::default())?;
        file.write_at(0, &vec![7; LEN]).and_then(|()| file.settle())?;
        let plan = file.begin(Conversion::To(settings(Codec::ZSTD)?), &|_| Ok(()))?.unwrap();
        let mut spoiler = Spoiler(file, 0);
        carry_out(&mut spoiler, Some(plan), &|_| Ok(()))?;
        let is_old =
            |kind| matches!(kind, crate::ExtentKind::Chunk { codec: crate::CodecId::Lz4, .. });
        spoiler.0.survey(&mut |extent| assert!(!is_old(extent.kind)))
    }

    #[test]
    fn what_is_written_during_a_step_stays_on_top() -> Result<()> {
        for seed in 0..6 {
            let (storage, cache) = (Arc::new(MemoryStorage::default()), Cache::default());
            let mut rng = Rng::with_seed(seed);
            let model: Vec<u8> = std::iter::repeat_with(|| rng.u8(..4)).take(LEN).collect();
            let mut file = BackingFile::open(storage.clone(), &cache)?;
            let settings = Settings::new(Algorithm::Layered, Codec::Lz4).with_dedup(seed >= 4);
            if seed % 2 == 0 {
                file.convert(settings)?;
            } else {
                crate::Storage::write_at(&*storage, 0, &model)?;
                file = BackingFile::open(storage.clone(), &cache)?;
            }
            file.write_at(0, &model)?;
            let converting = file.begin(Conversion::To(settings), &|_| Ok(()))?;
            let mut meddler = Meddler { file, model, rng, rounds: 0 };
            carry_out(&mut meddler, converting, &|_| Ok(()))?;
            let cool = Goal::Cool(Cooling::default());
            for goal in
                [Goal::Reclaim, cool, Goal::ReclaimStale, Goal::Reclaim, cool, Goal::Compact]
            {
                meddler.meddle(300, true)?;
                meddler.file.settle()?;
                let plan = meddler.file.begin_maintenance(goal, 0)?;
                carry_out(&mut meddler, plan, &|_| Ok(()))?;
            }
            assert!(meddler.rounds > 5 && !meddler.file.is_converting()?);
            meddler.file.settle()?;
            let mut found = vec![0; LEN];
            BackingFile::open(storage.clone(), &cache)?.read_at(0, &mut found)?;
            assert!(found == meddler.model, "seed {seed}");
            assert_eq!(crate::check(storage, &|_| {})?, []);
        }
        Ok(())
    }
}
