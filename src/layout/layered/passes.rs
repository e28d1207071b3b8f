//! Choosing the steps that merge, clean, cool and recode a file.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::index::Found;
use super::step::{Part, Step};
use super::usage::SEGMENT;
use super::{Cooling, Layered, MAX_DUE, SMALL};
use crate::budget;
use crate::error::{Error, Result};
use crate::format::MAX_FILE_SIZE;
use crate::journal::Body;
use crate::layout::BLOCK_LIMIT;

/// A step ends once it holds half a batch, or has looked at this many leaves.
const STEP_LEAVES: usize = 256;
/// After a concurrent write has invalidated a step, this many steps handle only one window each.
const SHORT_STEPS: u8 = 8;
const NEGLIGIBLE_HIDDEN: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The merging and cleaning that free much space for little work.
    Reclaim,
    /// Freeing the space of overwritten pages, which pays off once writes have stopped.
    ReclaimStale,
    /// Making the file as small as a fresh copy.
    Compact,
    /// Finishing a conversion.
    Recode,
    Cool(Cooling),
    /// Moving everything out of the range that the file's bytes will take once it is plain.
    Evacuate,
}

/// One walk through the index.
#[derive(Clone, Debug)]
pub(super) enum Pass {
    /// Merges the chunks that are mostly hidden, in these windows or in all.
    Merge(Option<BTreeSet<u64>>),
    /// Merges the chunks of which an eighth is hidden.
    MergeStale,
    /// Merges every block that is not one chunk.
    MergeAll,
    /// Recompresses the windows before `until`. Data that is added meanwhile already has the new settings.
    Recode { until: u64 },
    /// Makes each window before `until` a single chunk, or several if it has holes.
    Cool { until: u64, cooling: Cooling },
    /// Moves everything that is stored before offset `end` past that offset.
    Evacuate { end: u64 },
    /// Empties the segments that have fewer bytes in use than this.
    Clean { below: u32 },
    /// Moves the data of the segments from `limit` on to free ones. `limit` is chosen when the pass begins.
    CleanTail { limit: Option<u64> },
}

/// The passes that a goal takes, and how far they have got.
#[derive(Clone, Debug)]
pub(crate) struct CompactionPlan {
    goal: Goal,
    passes: VecDeque<Pass>,
    planned: usize,
    /// The window at which the current pass continues.
    next: u64,
    short_steps: u8,
    is_starved: bool,
    /// The first damage that background maintenance has skipped.
    pub damage: Option<String>,
}

impl CompactionPlan {
    /// Whether the goal was requested, as opposed to the automatic reclaiming of space.
    pub fn is_asked_for(&self) -> bool {
        !matches!(self.goal, Goal::Reclaim | Goal::ReclaimStale)
    }

    /// How many of the file's `size` bytes are done, with windows of `window` bytes. Counts only the
    /// first pass, which is most of the work.
    pub fn progress(&self, size: u64, window: u64) -> u64 {
        if self.passes.len() < self.planned {
            size
        } else {
            self.next.saturating_mul(window).min(size)
        }
    }

    /// Whether writes have invalidated even a one-window step, so that the next step must lock writers out.
    pub fn is_starved(&self) -> bool {
        self.is_starved
    }

    /// Notes that a concurrent write has invalidated a step, which must be retried.
    pub fn note_setback(&mut self) {
        (self.is_starved, self.short_steps) = (self.short_steps > 0, SHORT_STEPS);
    }

    /// Moves past the windows in `step`, and on to the next pass if they were the last.
    pub fn advance(&mut self, step: &Range<u64>) {
        (self.short_steps, self.is_starved) = (self.short_steps.saturating_sub(1), false);
        self.next = step.end;
        if step.end == u64::MAX {
            (self.next, _) = (0, self.passes.pop_front());
        }
    }
}

impl Step {
    /// The windows that the step covers.
    pub fn windows(&self) -> Range<u64> {
        self.effects.windows.clone()
    }
}

impl Layered {
    /// How many of the `allocated` bytes on the disk are neither in use nor punched out.
    pub(super) fn stranded(&self, allocated: u64) -> u64 {
        allocated.saturating_sub(self.used())
    }

    /// Whether a fresh copy would be no better.
    pub fn is_compact(&self, body: &Body) -> bool {
        let (gaps, tally) = (body.end().saturating_sub(self.used()), self.map.root.tally);
        let allowed =
            if self.used() <= SMALL { self.used() / 8 } else { 2 * SEGMENT + self.used() / 32 };
        tally.patches == 0 && tally.hidden == 0 && gaps <= allowed && !self.is_converting()
    }

    /// The passes that `goal` needs, if any, for a body that takes `allocated` bytes of the disk and
    /// whose data ends at `len`. `stuck` is how many bytes an earlier run for `goal` failed to free.
    pub(super) fn choose_passes(
        &self,
        body: &Body,
        goal: Goal,
        len: u64,
        allocated: u64,
        stuck: u64,
    ) -> Option<CompactionPlan> {
        let clean = |share: u64| Pass::Clean { below: (SEGMENT - SEGMENT / share) as u32 };
        let clean_tail = Pass::CleanTail { limit: None };
        let recode = Pass::Recode { until: len.div_ceil(self.window()) };
        let mut passes = VecDeque::new();
        match goal {
            Goal::Compact => passes.extend([recode, Pass::MergeAll, clean(32), clean_tail]),
            Goal::Recode => passes.extend([recode, clean(8), clean_tail]),
            Goal::Cool(cooling) => {
                passes.push_back(Pass::Cool { until: cooling.until(len, self.window()), cooling });
                passes
                    .extend([clean(8), clean_tail].into_iter().filter(|_| cooling.up_to.is_none()));
            }
            Goal::Evacuate => passes.push_back(Pass::Evacuate { end: len }),
            Goal::ReclaimStale => passes.extend(
                (self.hidden() > self.used() / 8 + NEGLIGIBLE_HIDDEN + stuck)
                    .then_some(Pass::MergeStale),
            ),
            Goal::Reclaim => {
                let due = (self.due.len() < MAX_DUE).then(|| self.due.clone());
                passes.extend((!self.due.is_empty()).then_some(Pass::Merge(due)));
                let slack = self.used() / 6 + SEGMENT + stuck;
                let is_stranded = self.stranded(allocated) > slack;
                passes.extend(is_stranded.then(|| clean(8)));
                // Holes take no disk space here, but they may in a copy of the store.
                let is_hollow = body.end() > 2 * self.used() + 4 * SEGMENT + stuck;
                passes.extend((is_stranded || is_hollow).then_some(clean_tail));
            }
        }
        let planned = passes.len();
        (planned > 0).then_some(CompactionPlan {
            goal,
            passes,
            planned,
            next: 0,
            short_steps: 0,
            is_starved: false,
            damage: None,
        })
    }

    /// The lowest segment such that all data from there on would fit into the free segments before it.
    fn shortest(&self, body: &Body) -> Result<u64> {
        let space = self.map.space(body)?;
        let (mut limit, mut kept, mut moved) =
            (body.end().div_ceil(SEGMENT), space.counts.iter().count() as u64, 0);
        for (segment, used) in space.counts.iter().rev() {
            (kept, moved) = (kept - 1, moved + u64::from(used));
            // The last chunk of a segment may not fit, and the index moves too.
            let needed = kept + (moved + moved / 8).div_ceil(SEGMENT);
            if needed > segment {
                break;
            }
            limit = segment;
        }
        Ok(limit)
    }

    /// Reads what the next step needs. `None` once the goal is reached.
    pub(super) fn gather_step(
        &self,
        body: &Body,
        plan: &mut CompactionPlan,
    ) -> Result<Option<Step>> {
        match plan.passes.front_mut() {
            Some(Pass::CleanTail { limit: limit @ None }) => *limit = Some(self.shortest(body)?),
            Some(Pass::Recode { .. }) => plan.next = self.map.root.recode_from.unwrap_or(u64::MAX),
            _ => {}
        }
        let Some(pass) = plan.passes.front() else { return Ok(None) };
        let (mut step, mut from, mut weight) = (Step::new(&self.map), plan.next, 0);
        for _ in 0..STEP_LEAVES {
            let Some(found) = self.next_window(body, pass, from)? else {
                from = u64::MAX;
                break;
            };
            let gathered = match found {
                Found::Lost { windows, error } => (windows.end, Err(error)),
                Found::Leaf { window, leaf, path } => {
                    (window + 1, self.gather(body, pass, window, &leaf, &path, &mut plan.damage))
                }
            };
            from = gathered.0;
            match gathered.1 {
                Ok(part) => {
                    weight += part.as_ref().map_or(0, Part::weight);
                    step.parts.extend(part);
                }
                Err(Error::Damaged(reason)) if !plan.is_asked_for() => {
                    _ = plan.damage.get_or_insert(reason)
                }
                Err(error) => return Err(error),
            }
            if weight >= budget::batch() as u64 / 2
                || (plan.short_steps > 0 && !step.parts.is_empty())
            {
                break;
            }
        }
        step.effects.windows = plan.next..from;
        match *pass {
            Pass::Recode { .. } => step.effects.recodes = self.is_converting(),
            Pass::Clean { .. } => step.effects.sweeps = plan.next == 0,
            Pass::CleanTail { limit } => {
                step.effects.limit = limit;
                step.effects.sweeps =
                    from == u64::MAX && limit.is_some_and(|limit| limit * SEGMENT < body.end());
            }
            Pass::Cool { cooling, .. } => {
                step.cold_codec = cooling.codec.unwrap_or(step.cold_codec)
            }
            Pass::Evacuate { end } => {
                (step.effects.clear_to, step.effects.sweeps) = (Some(end), from == u64::MAX)
            }
            Pass::Merge(_) | Pass::MergeStale | Pass::MergeAll => {}
        }
        Ok(Some(step))
    }

    /// The next window from `from` on that `pass` must examine.
    fn next_window(&self, body: &Body, pass: &Pass, mut from: u64) -> Result<Option<Found>> {
        if let Pass::Merge(Some(due)) = pass {
            from = due.range(from..).next().copied().unwrap_or(u64::MAX);
        }
        if matches!(pass, Pass::Recode { until } if from >= *until) {
            // The tables of a de-duplicated file lie past all data.
            from = from.max(MAX_FILE_SIZE / self.window());
        }
        let is_past = matches!(pass, Pass::Cool { until, .. } if from >= *until);
        if is_past || from >= BLOCK_LIMIT / self.map.root.window_pages() {
            return Ok(None);
        }
        let found = self.map.next_leaf(body, from)?;
        let raw = if let Pass::Recode { .. } = pass {
            self.next_raw(body, from * self.window_blocks())?
        } else {
            None
        };
        let is_before = |raw: &u64| match &found {
            Some(Found::Leaf { window, .. }) => raw < window,
            Some(Found::Lost { windows, .. }) => *raw < windows.start,
            None => true,
        };
        let raw = raw.map(|blocks| blocks.start / self.window_blocks()).filter(is_before);
        Ok(raw
            .map(|window| Found::Leaf { window, leaf: Default::default(), path: Vec::new() })
            .or(found))
    }
}
