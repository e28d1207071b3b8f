//! Compacting or converting one file.

use std::fs::File;

use super::space::{estimate, free_space};
use super::{FileReport, Sharing, Target};
use crate::error::Result;
use crate::file::{BackingFile, Conversion, Holder, Observer, carry_out, convert};
use crate::format::{Algorithm, PAGE, Settings};
use crate::layout::{COLD_CODEC, Cooling};

const COLD_CHUNK: u64 = 1 << 20;
const SAMPLES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    Compact,
    Convert { target: Target, dry_run: bool },
}

pub(crate) struct Rewritten {
    /// The stored size.
    pub after: u64,
    pub changed: bool,
}

impl Operation {
    /// The word for this operation in a status report.
    pub fn activity(self) -> &'static str {
        match self {
            Self::Compact => "compacting",
            Self::Convert { .. } => "converting",
        }
    }

    /// Runs on the file of `holder`. `inode` is the underlying file, or `None` inside a disk image.
    /// `progress` is told how many logical bytes are done.
    pub fn run(
        self,
        holder: &mut impl Holder,
        inode: Option<&File>,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Rewritten> {
        let target =
            if let Self::Convert { target, .. } = self { target } else { Target::Unchanged };
        let (before, current, is_converting) = holder
            .look(|file| Ok((file.stored_size()?, file.settings(), file.is_converting()?)))?;
        let (wanted, cooling) = (target.resolve(current), target.cooling());
        // A pack has its own codec and chunks. Only another layout takes a file out of it.
        let layout = |settings: Option<Settings>| settings.map(Settings::algorithm);
        if (cooling.is_some() || layout(wanted) == layout(current))
            && holder.look(|file| Ok(file.member().is_some()))?
        {
            return Ok(Rewritten { after: before, changed: false });
        }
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
            return Ok(Rewritten { after, changed });
        }
        let compacts = matches!(self, Self::Compact);
        let has_work = changed
            || holder.look(|file| Ok(!file.is_at_rest()))?
            || (compacts && !holder.scan(is_as_fresh)?)
            || (cooling.is_some() && holder.scan(is_warm)?);
        if !has_work {
            return Ok(Rewritten { after: before, changed });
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
        Ok(Rewritten { after: holder.look(BackingFile::stored_size)?, changed })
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
