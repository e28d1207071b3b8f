//! Compressing the files of a directory that has been mounted.

use std::collections::HashSet;

use anyhow::Result;
use rustix::fs::IFlags;

use super::mounted::Mounted;
use super::others::drop_foreign;
use crate::commands::common::bulk::{Tally, rewrite_files};
use crate::commands::common::client::sync_mount;
use crate::commands::common::interrupt;
use crate::commands::common::links::Links;
use crate::commands::common::mount_options::MountOptions;
use crate::commands::common::packing::pack;
use crate::commands::common::place::{Found, Place};
use crate::commands::common::screen::{LeftPlain, Reason, if_gain, predict};
use crate::error::Error;
use crate::file::check_attributes_can_stay;
use crate::format::{Member, Settings};
use crate::offline::{Directory, DiskUsage, Meta, Name, Pace, Tree, map_files, walk};
use crate::store::{Access, Exclusions, Operation, Packing, Sharing, Target, shared_extents};
use crate::sys;

/// How many bytes of a file are sampled to see whether it shrinks.
const SAMPLED: u64 = 1 << 20;

/// Which files are converted even though that frees no space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Force {
    None,
    /// Files that would not shrink, but not reflinked ones, whose conversion would take more space.
    Harmless,
    All,
}

pub(super) struct Shrinking<'a> {
    options: &'a MountOptions,
    force: Force,
    place: Place,
    stored: Directory,
    links: Links,
    excluded: Exclusions,
}

impl<'a> Shrinking<'a> {
    pub fn run(
        mounted: &Mounted,
        options: &'a MountOptions,
        force: Force,
    ) -> Result<(Tally, LeftPlain)> {
        let (Mounted { directory, store, .. }, mut tally) = (mounted, Tally::default());
        let this = Self {
            options,
            force,
            place: Place::any(directory, Access::Write)?,
            stored: Directory::open(&store.route())?.without_packs(),
            links: Links::within(&[store.route()]),
            excluded: Exclusions::new(&options.exclude)?,
        };
        let before = DiskUsage::of(&store.route());
        tally.changed = this.pack()?;
        let (files, left) = this.screen(this.unpacked_files(&mut tally), &mut tally);
        let choice = |inherited| {
            let target = Target::exactly(options.layout.policy().settings(inherited));
            Some(Operation::Convert {
                target: Target { only_if_plain: true, ..target },
                dry_run: false,
            })
        };
        rewrite_files(
            &this.place,
            files,
            &Links::within(std::slice::from_ref(directory)),
            true,
            &choice,
            &mut tally,
        );
        sync_mount(directory)?;
        (tally.disk_before, tally.disk_after) =
            (before.bytes, DiskUsage::of(&store.route()).since(before));
        Ok((tally, left))
    }

    /// A file that cannot be packed is converted by itself, and its failure is reported then.
    fn pack(&self) -> Result<usize> {
        if self.options.pack_after().is_none() {
            return Ok(0);
        }
        let packing = Packing {
            adds: true,
            is_recursive: true,
            codec: self.options.layout.codec.map(|codec| codec.to_string()),
            excluded: self.options.exclude.clone(),
            ..Packing::default()
        };
        match pack(&self.place, &Name::default(), &packing) {
            Err(Error::OtherVersion) => Ok(0),
            Err(_) if interrupt::has_come() => Ok(0),
            other => Ok(other?.files as usize),
        }
    }

    /// The store's files, except pack members, which are only counted in `tally`.
    fn unpacked_files(&self, tally: &mut Tally) -> Vec<Found> {
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        for (name, meta) in walk(&self.stored, Name::default()) {
            match &meta {
                Ok(meta)
                    if !meta.kind.is_file() || (meta.links > 1 && !seen.insert(meta.identity)) => {}
                Ok(found) if !Member::is_stub_len(found.len) => files.push((name, meta)),
                _ => match self.stored.member(&name) {
                    Ok(Some(member)) => {
                        tally.files += 1;
                        (tally.listed, tally.after) =
                            (tally.listed + member.size, tally.after + member.share());
                    }
                    _ => files.push((name, meta)),
                },
            }
        }
        files
    }

    fn reason_to_leave(&self, name: &Name, meta: &Meta, settings: Settings) -> Option<Reason> {
        // A file that is already compressed, or unreadable, is left for the conversion to count or report.
        let file = self.stored.open(name, Access::Read).ok()?.file?;
        // Root gets past the append-only flag.
        let binding = if sys::is_root() { IFlags::IMMUTABLE } else { IFlags::all() };
        if sys::protecting_flags(file.file()).intersects(binding) {
            return Some(Reason::NotOurs);
        }
        let sampled = if self.force == Force::None && !interrupt::has_come() { SAMPLED } else { 0 };
        let stored = predict(file.clone(), settings, sampled).ok()??;
        if self.excluded.cover(|| name.as_path()) {
            Some(Reason::Excluded)
        } else if matches!(check_attributes_can_stay(&*file), Err(Error::Unsafe(_))) {
            Some(Reason::Attributes)
        } else if self.links.sharing(meta) == Sharing::LinkedElsewhere {
            Some(Reason::LinkedOutside)
        } else if self.force != Force::All && !shared_extents(file.file()).is_empty() {
            Some(Reason::Reflinked)
        } else {
            (sampled > 0 && meta.len > 0 && if_gain(meta, stored).is_none())
                .then_some(Reason::NoGain)
        }
    }

    /// Returns the files to convert, with their metadata as the mount shows it, and counts
    /// of those left plain.
    fn screen(&self, mut files: Vec<Found>, tally: &mut Tally) -> (Vec<Found>, LeftPlain) {
        let (mut left, finder) = (LeftPlain::default(), self.place.policy_finder());
        left.add(Reason::NotOurs, drop_foreign(&mut files, &self.stored));
        let reasons = map_files(
            &files,
            |_| 0,
            Pace::Busy,
            |(name, meta)| {
                let settings = self
                    .options
                    .layout
                    .policy()
                    .settings(finder.for_file(&self.place.locate(name)));
                self.reason_to_leave(name, meta.as_ref().ok()?, settings)
            },
        );
        let mut wanted = Vec::new();
        for ((name, meta), reason) in files.into_iter().zip(reasons) {
            match (reason, meta) {
                (Some(reason), Ok(meta)) => {
                    left.add(reason, 1);
                    if matches!(
                        reason,
                        Reason::NoGain | Reason::Reflinked | Reason::Excluded | Reason::Attributes
                    ) {
                        (tally.listed, tally.after) =
                            (tally.listed + meta.len, tally.after + meta.len);
                    }
                }
                (_, meta) => {
                    let shown = meta.and_then(|_| self.place.tree.stat(&name));
                    wanted.push((name, shown));
                }
            }
        }
        (wanted, left)
    }
}
