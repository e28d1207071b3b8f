//! What `compress` would make of a directory, from its listing and from samples.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

use crate::codec::Codec;
use crate::commands::common::mount_options::MountOptions;
use crate::commands::common::output;
use crate::commands::common::paths::{mount_holding, real};
use crate::commands::common::screen::{LeftPlain, Reason, if_gain, predict};
use crate::commands::in_place::State;
use crate::error::{Error, Result};
use crate::format::{MAX_MEMBER, PAGE};
use crate::layout::COLD_CODEC;
use crate::offline::{Directory, DiskUsage, Meta, Name, Tree, UsageCounter};
use crate::pack::{MAX_DATA, MAX_MEMBERS};
use crate::store::{Access, Exclusions, InheritedPolicy, compressed_len, likeness, own_prefix};
use crate::sys::{self, MountEntry};

/// One sample is taken per *part*: 1/64 of the bytes seen so far in the subdirectory, or 1/1024 of all bytes
/// seen if that is more. So the number of samples grows with the logarithm of the data.
const PARTS: (u64, u64) = (64, 1024);
/// How many bytes of a large file are read: per part, and at most.
const SAMPLED: (u64, u64) = (256 << 10, 64 << 20);
/// A sample of a pack is one of its chunks.
const CHUNK: u64 = 1 << 20;
/// A pack's overhead in bytes: fixed, and per name.
const PACK_OVERHEAD: (u64, u64) = (160, 8);

#[derive(Clone, Copy, Default)]
pub(super) struct Space {
    pub before: u64,
    pub after: u64,
}

impl Space {
    pub fn freed(self) -> u64 {
        self.before.saturating_sub(self.after)
    }

    fn unchanged(bytes: u64) -> Self {
        Self { before: bytes, after: bytes }
    }
}

impl std::ops::Add for Space {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            before: self.before.saturating_add(other.before),
            after: self.after.saturating_add(other.after),
        }
    }
}

#[derive(Default)]
pub(super) struct Forecast {
    pub total: Space,
    pub below: Vec<(PathBuf, Space)>,
    pub mounts: Vec<PathBuf>,
    pub left_plain: LeftPlain,
    pub is_compressed: bool,
    pub unread: usize,
    pub first_unread: Option<(PathBuf, Error)>,
}

/// Systematic sampling of items that are too small to be worth measuring one by one.
#[derive(Default)]
struct Sampler {
    seen: u64,
    unsampled: u64,
    /// Stored bytes for each logical one, at the last sample.
    ratio: Option<f64>,
}

impl Sampler {
    /// The estimated stored size of an item of `len` bytes. `measure` takes the number of parts that the item
    /// spans, and returns its ratio of stored to logical bytes.
    fn stored(
        &mut self,
        len: u64,
        seen_in_all: u64,
        measure: impl FnOnce(u64) -> Result<f64>,
    ) -> Result<u64> {
        let part = (self.seen / PARTS.0).max(seen_in_all / PARTS.1).max(1);
        self.seen = self.seen.saturating_add(len);
        self.unsampled += if len < part { len } else { 0 };
        let ratio = match self.ratio {
            _ if len >= part => measure(len / part)?,
            Some(ratio) if self.unsampled < part => ratio,
            _ => {
                self.unsampled = self.unsampled.saturating_sub(part);
                *self.ratio.insert(measure(1)?)
            }
        };
        Ok((len as f64 * ratio) as u64)
    }
}

pub(super) struct Forecaster<'a> {
    path: &'a Path,
    real_path: PathBuf,
    options: &'a MountOptions,
    excluded: Exclusions,
    tree: Directory,
    top: Name,
    mounts: Vec<MountEntry>,
    usage: UsageCounter,
    /// For each file with several hard links, how many of them have been seen.
    linked: HashMap<Option<(u64, u64)>, u64>,
    /// For files, and for packs.
    samplers: [Sampler; 2],
    seen: u64,
    bar: ProgressBar,
    forecast: Forecast,
}

impl<'a> Forecaster<'a> {
    pub fn new(path: &'a Path, options: &'a MountOptions) -> Result<Self> {
        let ((tree, top), excluded) =
            (Directory::around(path)?, Exclusions::new(&options.exclude)?);
        let (real_path, mounts, bar) = (real(path), sys::mounts(), output::progress(None));
        let (usage, linked, samplers, seen, forecast) = Default::default();
        Ok(Self {
            path,
            real_path,
            options,
            excluded,
            tree,
            top,
            mounts,
            usage,
            linked,
            samplers,
            seen,
            bar,
            forecast,
        })
    }

    pub fn run(mut self) -> Result<Forecast> {
        let meta = self.tree.stat(&self.top)?;
        let is_compressed = mount_holding(self.path).is_some()
            || matches!(State::of(&self.real_path), Ok(State::Unmounted(_)));
        if is_compressed {
            let total = Space::unchanged(DiskUsage::of(self.path).bytes);
            return Ok(Forecast { total, is_compressed, ..Forecast::default() });
        }
        let (top, mut below) = (self.top.clone(), Vec::new());
        let mut total = match meta.kind.is_dir() {
            true => Space::unchanged(meta.on_disk) + self.directory(&top, &mut below),
            false => self.files(vec![(top, meta)]),
        };
        for (name, meta) in below {
            self.samplers = Default::default();
            let (mut pending, mut space) = (vec![(name.clone(), meta)], Space::default());
            while let Some((name, meta)) = pending.pop() {
                space =
                    space + Space::unchanged(meta.on_disk) + self.directory(&name, &mut pending);
            }
            self.forecast.below.push((self.path.join(name.as_path()), space));
            total = total + space;
        }
        self.forecast.left_plain.add(Reason::LinkedOutside, self.linked.len());
        Ok(Forecast { total, ..self.forecast })
    }

    fn note_unread(&mut self, name: &Name, error: Error) {
        if !error.is(rustix::io::Errno::NOENT) {
            self.forecast.unread += 1;
            self.forecast.first_unread.get_or_insert((self.path.join(name.as_path()), error));
        }
    }

    /// The space of the entries of directory `name`, except subdirectories, which are added to `below`.
    fn directory(&mut self, name: &Name, below: &mut Vec<(Name, Meta)>) -> Space {
        let entries = self.tree.list(name).unwrap_or_else(|error| {
            self.note_unread(name, error);
            Vec::new()
        });
        let here = self.real_path.join(name.as_path());
        let mounts: Vec<_> = self
            .mounts
            .iter()
            .filter(|it| it.target.parent() == Some(&here))
            .map(|it| it.target.clone())
            .collect();
        let mut others = Vec::new();
        for name in entries.iter().map(|entry| name.join(entry)) {
            // A mount point is not even `stat`ed, since its server may be gone.
            if mounts.iter().any(|mount| mount.file_name() == name.as_path().file_name()) {
                self.forecast.mounts.push(self.path.join(name.as_path()));
                continue;
            }
            match self.tree.stat(&name) {
                Ok(meta) if meta.kind.is_dir() => below.push((name, meta)),
                Ok(meta) => others.push((name, meta)),
                Err(error) => self.note_unread(&name, error),
            }
        }
        self.files(others)
    }

    fn files(&mut self, files: Vec<(Name, Meta)>) -> Space {
        let (mut space, mut small) = (Space::default(), Vec::new());
        for (name, meta) in files {
            let (before, is_reflinked) = self.usage.add(&self.tree, &name, &meta);
            space = space + Space::unchanged(before);
            if !meta.kind.is_file()
                || meta.on_disk == 0
                || (meta.links > 1 && !self.has_all_names(&meta))
            {
                continue;
            }
            let reason = match () {
                _ if !sys::has_rights_of(meta.uid) => Reason::NotOurs,
                _ if self.excluded.cover(|| name.as_path()) => Reason::Excluded,
                _ if is_reflinked => Reason::Reflinked,
                _ => {
                    let has_prefix = name.as_path().iter().any(|part| own_prefix(part).is_some());
                    match !self.options.no_pack
                        && meta.len <= MAX_MEMBER
                        && meta.links == 1
                        && !has_prefix
                    {
                        true => small.push((name, meta)),
                        false => {
                            space.after = space.after.saturating_sub(self.gain_alone(&name, &meta))
                        }
                    }
                    continue;
                }
            };
            self.forecast.left_plain.add(reason, 1);
        }
        small.sort_by(|(a, _), (b, _)| {
            likeness(a.as_path().as_os_str()).cmp(&likeness(b.as_path().as_os_str()))
        });
        let mut rest = &small[..];
        while !rest.is_empty() {
            let (unit, later) = rest.split_at(fitting(rest, MAX_DATA).min(MAX_MEMBERS));
            let gain = match unit {
                [(name, meta)] => self.gain_alone(name, meta),
                _ => self.gain_packed(unit),
            };
            (space.after, rest) = (space.after.saturating_sub(gain), later);
        }
        space
    }

    /// Whether this is the last name of a file that has several.
    fn has_all_names(&mut self, meta: &Meta) -> bool {
        let met = self.linked.entry(meta.identity).or_default();
        *met += 1;
        *met == meta.links && self.linked.remove(&meta.identity).is_some()
    }

    fn count(&mut self, len: u64) -> u64 {
        self.bar.inc(len);
        self.seen = self.seen.saturating_add(len);
        self.seen - len
    }

    fn gain_alone(&mut self, name: &Name, meta: &Meta) -> u64 {
        let (len, settings) = (
            meta.len.min(meta.on_disk).max(1),
            self.options.layout.policy().settings(InheritedPolicy::default()),
        );
        let (seen, tree) = (self.count(len), &self.tree);
        let measure = |parts: u64| {
            let sampled = parts.min(PARTS.1).saturating_mul(SAMPLED.0).min(SAMPLED.1);
            Ok(predict(tree.open(name, Access::Read)?.storage, settings, sampled)?.unwrap_or(len)
                as f64
                / len as f64)
        };
        let stored = if meta.on_disk > PAGE as u64 {
            self.samplers[0].stored(len, seen, measure)
        } else {
            Ok(len)
        };
        match stored.map(|stored| if_gain(meta, stored)) {
            Ok(Some(after)) => return meta.on_disk - after,
            Ok(None) => self.forecast.left_plain.add(Reason::NoGain, 1),
            Err(error) => self.note_unread(name, error),
        }
        0
    }

    fn gain_packed(&mut self, unit: &[(Name, Meta)]) -> u64 {
        let len: u64 = unit.iter().map(|(_, meta)| meta.len).sum();
        let (seen, tree, codec) =
            (self.count(len), &self.tree, self.options.layout.codec.unwrap_or(COLD_CODEC));
        match self.samplers[1].stored(len, seen, |parts| pack_ratio(tree, unit, codec, parts)) {
            Ok(stored) => {
                let after = stored + PACK_OVERHEAD.0 + PACK_OVERHEAD.1 * unit.len() as u64;
                unit.iter()
                    .map(|(_, meta)| meta.on_disk)
                    .sum::<u64>()
                    .saturating_sub(after.next_multiple_of(PAGE as u64))
            }
            Err(error) => {
                self.note_unread(&unit[0].0, error);
                0
            }
        }
    }
}

/// How many of the first `files` fit in `len` bytes, but at least one.
fn fitting(files: &[(Name, Meta)], len: u64) -> usize {
    let sums = files.iter().scan(0, |sum, (_, meta)| {
        *sum += meta.len;
        Some(*sum)
    });
    sums.take_while(|&sum| sum <= len).count().max(1)
}

/// The ratio of stored to logical bytes for a pack of `unit`, from up to `samples` of its chunks.
fn pack_ratio(
    tree: &Directory,
    mut unit: &[(Name, Meta)],
    codec: Codec,
    samples: u64,
) -> Result<f64> {
    let mut chunks = Vec::new();
    while !unit.is_empty() {
        chunks.extend(unit.split_off(..fitting(unit, CHUNK)));
    }
    let (mut logical, mut stored, step) =
        (0, 0, chunks.len().div_ceil(samples.min(PARTS.1) as usize));
    for chunk in chunks.iter().skip(step / 2).step_by(step) {
        let mut bytes = Vec::new();
        for (name, meta) in *chunk {
            let file = tree.open(name, Access::Read)?.file.ok_or(rustix::io::Errno::BADF)?;
            file.file().take(meta.len).read_to_end(&mut bytes)?;
        }
        (logical, stored) = (logical + bytes.len(), stored + compressed_len(codec, &bytes));
    }
    Ok(stored as f64 / logical.max(1) as f64)
}
