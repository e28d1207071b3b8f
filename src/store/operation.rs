//! Inspecting, compacting and converting one file. The daemon and the offline commands run the same
//! code; an [`Operation`] and its [`Outcome`] are what travels between them.

use std::fs::File;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::space::{estimate, free_space};
use super::{FileReport, Sharing, Target};
use crate::error::Result;
use crate::file::{BackingFile, Conversion, Growth, Holder, Observer, carry_out, convert};
use crate::format::{Algorithm, PAGE, Settings};
use crate::layout::{COLD_CODEC, Cooling};

const COLD_CHUNK: u64 = 1 << 20;
const SAMPLES: u64 = 4 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Inspect {
        map: bool,
    },
    /// Find out how much space making the file plain would take.
    Weigh,
    Compact,
    Convert {
        target: Target,
        dry_run: bool,
    },
}

/// What to do about the packs of a directory. Those that have lost a good part of their members are
/// always rewritten.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Packing {
    /// Whether small files are to join packs.
    pub adds: bool,
    /// Pack only files that nobody has changed in any way for this long.
    pub unchanged_for: Duration,
    /// Pack only files whose modification time is at least this long ago.
    pub older_than: Option<Duration>,
    pub codec: Option<String>,
    /// Rewrite a pack that has lost any member.
    pub is_thorough: bool,
    pub is_recursive: bool,
    /// The patterns of `--exclude`, beyond the mount's own.
    pub excluded: Vec<String>,
}

/// The files that have joined a pack, with their stored sizes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Packed {
    pub files: u64,
    pub before: u64,
    pub after: u64,
    /// The first error, if there was any.
    pub failure: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Packed(Packed),
    Inspected(FileReport),
    Weighed(Growth),
    /// The logical bytes and the reason of each fault.
    Checked(Vec<(Option<Range<u64>>, String)>),
    Rewritten {
        before: u64,
        after: u64,
        changed: bool,
    },
}

impl Operation {
    pub fn writes(&self) -> bool {
        matches!(self, Self::Compact | Self::Convert { dry_run: false, .. })
    }

    /// The word for this operation in a status report.
    pub fn activity(&self) -> &'static str {
        match self {
            Self::Inspect { .. } | Self::Weigh => "inspecting",
            Self::Compact => "compacting",
            Self::Convert { .. } => "converting",
        }
    }

    /// Runs on a file that nobody else uses. `inode` is the underlying file, or `None` inside a disk image.
    /// Afterwards `changed` is recorded in the mark as the time of the last change by a program.
    pub fn run_alone(
        &self,
        file: &mut BackingFile,
        inode: Option<&File>,
        changed: Option<u64>,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Outcome> {
        let outcome = self.run(file, inode, sharing, progress)?;
        if let Some(changed) = changed.filter(|_| sharing.check_links().is_ok()) {
            if matches!(self, Self::Compact) && file.lacks_summary() {
                file.sync()?;
            }
            file.summarize(changed);
        }
        Ok(outcome)
    }

    /// Runs on the file of `holder`. `progress` is told how many logical bytes are done.
    pub fn run(
        &self,
        holder: &mut impl Holder,
        inode: Option<&File>,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Outcome> {
        let target = match self {
            Self::Inspect { map } => {
                return holder.scan(|file| FileReport::of(file, *map)).map(Outcome::Inspected);
            }
            Self::Weigh => return holder.scan(BackingFile::growth_to_plain).map(Outcome::Weighed),
            Self::Compact => None,
            Self::Convert { target, .. } => Some(target),
        };
        let (before, current, is_converting) = holder
            .look(|file| Ok((file.stored_size()?, file.settings(), file.is_converting()?)))?;
        let wanted = target.map_or(Ok(current), |target| target.resolve(current))?;
        // A pack has its own codec and chunks. Only another layout takes a file out of it.
        let layout = |settings: Option<Settings>| settings.map(Settings::algorithm);
        let is_cooled = target.is_some_and(|target| target.cold.is_some());
        if (is_cooled || layout(wanted) == layout(current))
            && holder.look(|file| Ok(file.member().is_some()))?
        {
            return Ok(Outcome::Rewritten { before, after: before, changed: false });
        }
        let cooling = target.map_or(Ok(None), Target::cooling)?;
        let mut changed = wanted != current || is_converting;
        let is_warm =
            |file: &BackingFile| cooling.map_or(Ok(false), |it| is_worth_cooling(file, it));
        if let Self::Convert { dry_run: true, .. } = self {
            changed = changed || holder.scan(is_warm)?;
            let like = match cooling {
                Some(Cooling { codec, .. }) => Some(
                    Settings::new(Algorithm::Layered, codec.unwrap_or(COLD_CODEC))
                        .with_dedup(wanted.is_some_and(Settings::dedup))
                        .with_block_size(COLD_CHUNK)?,
                ),
                None => wanted,
            };
            let after = if changed {
                sharing
                    .check_links()
                    .and_then(|()| holder.scan(|file| estimate(file, like, SAMPLES)))?
            } else {
                before
            };
            return Ok(Outcome::Rewritten { before, after, changed });
        }
        let compacts = matches!(self, Self::Compact);
        let has_work = changed
            || holder.look(|file| Ok(!file.is_at_rest()))?
            || (compacts && !holder.scan(is_as_fresh)?)
            || (cooling.is_some() && holder.scan(is_warm)?);
        if !has_work {
            return Ok(Outcome::Rewritten { before, after: before, changed });
        }
        holder.look(BackingFile::check_attributes_can_stay)?;
        let contest =
            inode.map(|inode| sharing.check(inode, current.is_none())).transpose()?.flatten();
        let check_contest = move || contest.as_ref().map_or(Ok(()), |contest| contest(0));
        // On a full disk settling may fail where the rewrite, which also folds the log, succeeds.
        let settled = holder.change(BackingFile::settle);
        changed |= compacts && !holder.scan(is_as_fresh)?;
        if changed {
            let conversion = match wanted {
                Some(_) if compacts => Conversion::Compact,
                Some(settings) => Conversion::To(settings),
                None => {
                    if let Some(inode) = inode {
                        holder
                            .scan(BackingFile::growth_to_plain)?
                            .check_fits(free_space(inode)?)?;
                    }
                    Conversion::Plain
                }
            };
            let rewritten =
                convert(holder, conversion, &|done| check_contest().and_then(|()| progress(done)));
            // A program that opened the file, even after the commit, is waiting and expects it to be plain.
            if let Err(contest) = check_contest() {
                return holder.rewrite(BackingFile::make_plain).and(Err(contest));
            }
            rewritten?;
        } else {
            settled?;
        }
        drop(check_contest);
        if let Some(cooling) = cooling
            && holder.scan(is_warm)?
        {
            changed = true;
            let plan = holder.change(|file| file.begin_cooling(cooling))?;
            carry_out(holder, plan, &*progress)?;
        }
        Ok(Outcome::Rewritten { before, after: holder.look(BackingFile::stored_size)?, changed })
    }
}

/// A file that fits in one disk block cannot take less space.
fn is_worth_cooling(file: &BackingFile, cooling: Cooling) -> Result<bool> {
    Ok(file.stored_size()? > PAGE as u64 && file.is_warm(cooling)?)
}

/// Whether compacting would gain nothing.
fn is_as_fresh(file: &BackingFile) -> Result<bool> {
    match file.is_compact()? {
        Some(is_compact) => Ok(is_compact),
        None => Ok(file.waste()? == 0 && FileReport::of(file, false)?.fragments == 0),
    }
}
