//! Inspecting, cleaning and converting one file. The daemon and the offline commands run the same
//! code; an [`Operation`] and its [`Outcome`] are what travels between them.

use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::fs::{Mode, Timestamps, XattrFlags};
use serde::{Deserialize, Serialize};

use super::{FileReport, Policy, Sharing};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache, Holder, Observer, carry_out};
use crate::format::{Algorithm, Settings};
use crate::storage::MemoryStorage;
use crate::sys::{self, CAPABILITY_XATTR};

/// Below this, waste is not worth a rewrite.
pub(crate) const NEGLIGIBLE_WASTE: u64 = 8 << 10;
const SAMPLES: u64 = 16;
const SAMPLE_LEN: u64 = 256 << 10;

/// What `convert` was asked for. A setting that is not given stays as the file has it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Target {
    pub plain: bool,
    pub algorithm: Option<String>,
    pub codec: Option<String>,
    pub block_size: Option<u64>,
    pub dedup: Option<bool>,
    /// The prefix that applies to the file's name. It chooses for a file that is plain.
    pub prefix: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Inspect { map: bool },
    Compact,
    Convert { target: Target, dry_run: bool },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Inspected(FileReport),
    Rewritten { before: u64, after: u64, changed: bool },
}

impl Target {
    pub fn exactly(settings: Settings) -> Self {
        Self {
            algorithm: Some(settings.algorithm().to_string()),
            codec: Some(settings.codec().to_string()),
            block_size: Some(settings.block_size().into()),
            dedup: Some(settings.dedup()),
            ..Self::default()
        }
    }

    /// The settings for a file that has `current` ones. `None` is plain.
    fn resolve(&self, current: Option<Settings>) -> Result<Option<Settings>> {
        if self.plain {
            return Ok(None);
        }
        let algorithm =
            |text: &Option<String>| text.as_deref().map(str::parse::<Algorithm>).transpose();
        let codec = self
            .codec
            .as_deref()
            .map(str::parse::<Codec>)
            .transpose()
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let base = current.unwrap_or(Policy::default().settings(algorithm(&self.prefix)?));
        // What a layout fixes was never the user's choice, so it does not carry over to another.
        let kept_codec = (base.algorithm() != Algorithm::Uncompressed).then_some(base.codec());
        let kept_block_size = Settings::fixed_block_size(base.algorithm())
            .is_none()
            .then_some(base.block_size().into());
        let policy = Policy {
            algorithm: algorithm(&self.algorithm)?.or(Some(base.algorithm())),
            codec: codec.or(kept_codec),
            block_size: self.block_size.or(kept_block_size),
            dedup: self.dedup.unwrap_or(base.dedup()),
        };
        Ok(Some(policy.settings(None)))
    }
}

impl Operation {
    pub fn writes(&self) -> bool {
        matches!(self, Self::Compact | Self::Convert { dry_run: false, .. })
    }

    /// Runs on a file that nobody else uses. `inode` holds it, unless it lives in a disk image.
    pub fn run_alone(
        &self,
        file: &mut BackingFile,
        inode: Option<&File>,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Outcome> {
        let outcome = self.run(&mut Alone { file, inode }, inode, sharing, progress)?;
        if let Some(inode) = inode.filter(|_| self.writes() && sharing.check_links().is_ok()) {
            if matches!(self, Self::Compact) && file.lacks_summary(inode) {
                file.sync()?;
            }
            file.summarize(inode);
        }
        Ok(outcome)
    }

    /// Runs on the file that `holder` has. `progress` hears how many logical bytes are done.
    pub fn run(
        &self,
        holder: &mut impl Holder,
        inode: Option<&File>,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Outcome> {
        if let Self::Inspect { map } = self {
            return holder.scan(|file| FileReport::of(file, *map)).map(Outcome::Inspected);
        }
        let (before, current, is_converting) = holder
            .look(|file| Ok((file.stored_size()?, file.settings(), file.is_converting()?)))?;
        let wanted = if let Self::Convert { target, .. } = self {
            target.resolve(current)?
        } else {
            current
        };
        let mut changed = wanted != current || is_converting;
        if let Self::Convert { dry_run: true, .. } = self {
            let after = if changed {
                sharing.check_links().and_then(|()| holder.scan(|file| estimate(file, wanted)))?
            } else {
                before
            };
            return Ok(Outcome::Rewritten { before, after, changed });
        }
        let compacts = matches!(self, Self::Compact);
        let has_work = changed
            || holder.look(|file| Ok(!file.is_at_rest()))?
            || (compacts && !holder.scan(is_as_fresh)?);
        if !has_work {
            return Ok(Outcome::Rewritten { before, after: before, changed });
        }
        let contest =
            inode.map(|inode| sharing.check(inode, current.is_none())).transpose()?.flatten();
        let check_contest = move || contest.iter().try_for_each(|contest| contest(0));
        // On a full disk this may fail where the rewrite, which takes in the log too, succeeds.
        let settled = holder.change(BackingFile::settle);
        changed |= compacts && !holder.scan(is_as_fresh)?;
        if changed {
            let observer: Observer = Arc::new({
                let check_contest = check_contest.clone();
                move |done| check_contest().and_then(|()| progress(done))
            });
            let rewritten = rewrite(holder, wanted, compacts, inode, &observer);
            // Somebody who came after the commit is still waiting for a plain file.
            if let Err(contest) = check_contest() {
                return holder.rewrite(BackingFile::make_plain).and(Err(contest));
            }
            rewritten?;
        } else {
            settled?;
        }
        Ok(Outcome::Rewritten { before, after: holder.look(BackingFile::stored_size)?, changed })
    }
}

/// Compacts the file, or else gives it the `wanted` settings.
fn rewrite(
    holder: &mut impl Holder,
    wanted: Option<Settings>,
    compacts: bool,
    inode: Option<&File>,
    observer: &Observer,
) -> Result<()> {
    let in_steps = holder.look(|file| file.goes_in_steps(wanted))?;
    let begin = |file: &mut BackingFile| {
        file.observe(Some(observer.clone()));
        let begun = match wanted {
            Some(_) if compacts => file.begin_compaction(),
            Some(settings) => file.begin_conversion(settings),
            None => inode
                .map_or(Ok(()), |inode| check_room_for_plain(file, inode))
                .and_then(|()| file.make_plain())
                .map(|()| None),
        };
        file.observe(None);
        begun
    };
    let rest = if in_steps { holder.change(begin) } else { holder.rewrite(begin) }?;
    rest.map_or(Ok(()), |upkeep| carry_out(holder, upkeep, &**observer))
}

struct Alone<'a> {
    file: &'a mut BackingFile,
    inode: Option<&'a File>,
}

impl Holder for Alone<'_> {
    fn look<T>(&mut self, mut look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
        look(self.file)
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        match self.inode {
            Some(inode) => preserving_attributes(inode, || change(self.file)),
            None => change(self.file),
        }
    }
}

/// Whether cleaning would gain nothing.
fn is_as_fresh(file: &BackingFile) -> Result<bool> {
    match file.is_compact()? {
        Some(is_compact) => Ok(is_compact),
        None => Ok(file.waste()? == 0 && FileReport::of(file, false)?.fragments == 0),
    }
}

/// How many logical bytes are in no hole.
fn data_len(file: &BackingFile) -> Result<u64> {
    let (mut offset, mut total) = (0, 0);
    while let Some(data) = file.next_data(offset)? {
        (offset, total) = (data.end, total + data.end - data.start);
    }
    Ok(total)
}

fn free_space(inode: &File) -> Result<u64> {
    let disk = rustix::fs::fstatvfs(inode)?;
    Ok(if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail }
        .saturating_mul(disk.f_frsize))
}

/// Running out half way would leave the file whole, but uncompressed.
fn check_room_for_plain(file: &BackingFile, inode: &File) -> Result<()> {
    let (data, stored, free) = (data_len(file)?, file.stored_size()?, free_space(inode)?);
    let is_staged = file.waste()? >= file.size();
    let needed = if is_staged { data } else { data + data.saturating_sub(stored) };
    if free >= needed {
        return Ok(());
    }
    let reason = format!(
        "no space left on the disk: making it plain in place takes {needed} free bytes, and {free} are free"
    );
    Err(io::Error::new(io::ErrorKind::StorageFull, reason).into())
}

/// The stored size that `file` would have with `settings`, from evenly spread samples.
fn estimate(file: &BackingFile, settings: Option<Settings>) -> Result<u64> {
    let Some(settings) = settings else { return Ok(file.size()) };
    let mut sample =
        BackingFile::create(Arc::new(MemoryStorage::default()), settings, &Cache::default())?;
    let mut buf = vec![0; SAMPLE_LEN as usize];
    let stride = (file.size() / SAMPLES).next_multiple_of(SAMPLE_LEN).max(SAMPLE_LEN);
    let mut offset = 0;
    while let Some(data) = file.next_data(offset)? {
        let len = file.read_at(data.start, &mut buf)?;
        sample.write_at(sample.size(), &buf[..len])?;
        offset = data.start + stride;
    }
    sample.settle()?;
    let scale = data_len(file)?.max(1) as f64 / sample.size().max(1) as f64;
    Ok((sample.stored_size()? as f64 * scale).round() as u64)
}

/// Whether `file`, in a layout that is cleaned by rewriting it, is over a quarter waste, and the disk
/// has room to spare for the copy. An earlier try has left `stuck` bytes of waste.
pub(crate) fn is_worth_rewriting(file: &BackingFile, inode: &File, stuck: u64) -> Result<bool> {
    let waste = file.waste()?;
    if waste < NEGLIGIBLE_WASTE.max(2 * stuck) || file.is_compact()?.is_some() {
        return Ok(false);
    }
    let stored = file.stored_size()?;
    Ok(waste > stored / 4 && free_space(inode)? > 2 * stored.saturating_sub(waste))
}

/// Runs `rewrite`, and puts back what the kernel takes from a file that is read and written: its
/// access time, its file capabilities and, without root, its setuid and setgid bits.
pub(crate) fn preserving_attributes<T>(
    inode: &File,
    rewrite: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let privileged = Mode::SUID | Mode::SGID;
    let before = sys::stat(inode)?;
    let mut capability = [0; 64];
    let capability_len = rustix::fs::fgetxattr(inode, CAPABILITY_XATTR, &mut capability[..]).ok();
    if capability_len.is_some() && !rustix::process::geteuid().is_root() {
        return Err(Error::Unsafe(
            "rewriting it would drop its file capabilities, which only root can set".into(),
        ));
    }
    let result = rewrite();

    let after = sys::stat(inode)?;
    let mode = Mode::from_raw_mode(before.st_mode);
    if mode.intersects(privileged)
        && after.st_mode != before.st_mode
        && (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
    {
        let _steady = sys::modes_steady();
        rustix::fs::fchmod(inode, mode)?;
    }
    if let Some(len) = capability_len {
        rustix::fs::fsetxattr(inode, CAPABILITY_XATTR, &capability[..len], XattrFlags::empty())?;
    }
    if (after.st_atime, after.st_atime_nsec) != (before.st_atime, before.st_atime_nsec) {
        let last_access =
            sys::timespec(sys::join_time(before.st_atime, before.st_atime_nsec as u32));
        _ = rustix::fs::futimens(
            inode,
            &Timestamps { last_access, last_modification: sys::timespec(None) },
        );
    }
    result
}
