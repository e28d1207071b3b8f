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
use crate::file::{BackingFile, Cache};
use crate::format::{Algorithm, Settings};
use crate::storage::MemoryStorage;
use crate::sys::{self, CAPABILITY_XATTR};

/// Below this, waste is not worth a rewrite.
const NEGLIGIBLE_WASTE: u64 = 8 << 10;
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

    /// Runs on `file`. `inode` is the file that holds it, unless it lives in a disk image.
    pub fn run(
        &self,
        file: &mut BackingFile,
        inode: Option<&File>,
        sharing: Sharing,
    ) -> Result<Outcome> {
        let (before, current) = (file.stored_size()?, file.settings());
        let wanted = match self {
            Self::Inspect { map } => return FileReport::of(file, *map).map(Outcome::Inspected),
            Self::Compact => current,
            Self::Convert { target, .. } => target.resolve(current)?,
        };
        if let Self::Convert { dry_run: true, .. } = self {
            let changed = wanted != current;
            if changed {
                sharing.check_links()?;
            }
            return Ok(Outcome::Rewritten {
                before,
                after: if changed { estimate(file, wanted)? } else { before },
                changed,
            });
        }
        let mut changed = wanted != current;
        let has_work =
            changed || !file.is_at_rest() || (matches!(self, Self::Compact) && !is_as_fresh(file)?);
        let observer =
            inode.filter(|_| has_work).map(|inode| sharing.check(inode, current.is_none()));
        let observer = observer.transpose()?.flatten();
        file.observe(observer.clone());
        let mut rewrite = || {
            // On a full disk this may fail where the rewrite, which takes in the log too, succeeds.
            let settled = file.settle();
            changed |= matches!(self, Self::Compact) && !is_as_fresh(file)?;
            match wanted {
                _ if !changed => settled,
                Some(settings) => {
                    file.convert(settings)?;
                    file.observe(None);
                    // Somebody who came during the commit is still waiting for a plain file.
                    let last_look = observer.iter().try_for_each(|observer| observer(file.size()));
                    last_look.or_else(|contest| file.make_plain().and(Err(contest)))
                }
                None => {
                    inode.map_or(Ok(()), |inode| check_room_for_plain(file, inode))?;
                    file.make_plain()
                }
            }
        };
        let rewritten = match inode {
            Some(inode) => preserving_attributes(inode, rewrite),
            None => rewrite(),
        };
        file.observe(None);
        rewritten?;
        Ok(Outcome::Rewritten { before, after: file.stored_size()?, changed })
    }
}

/// Whether cleaning would gain nothing.
fn is_as_fresh(file: &BackingFile) -> Result<bool> {
    Ok(file.waste()? == 0 && FileReport::of(file, false)?.fragments == 0)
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

/// Cleans `file` if over a quarter of it is waste, and the disk has room to spare for the copy.
pub(crate) fn clean_if_wasteful(file: &mut BackingFile, inode: &File) -> Result<()> {
    let waste = file.waste()?;
    if waste < NEGLIGIBLE_WASTE {
        return Ok(());
    }
    let stored = file.stored_size()?;
    if waste > stored / 4 && free_space(inode)? > 2 * stored.saturating_sub(waste) {
        preserving_attributes(inode, || file.compact())?;
    }
    Ok(())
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
