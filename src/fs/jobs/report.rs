//! What a job has done and found.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::file::{Damage, Growth};
use crate::store::{FileReport, Rule};

/// Its paths are relative to the job's top.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The regular files that did not fail, with hard links counted once.
    pub files: usize,
    pub changed: usize,
    /// Their bytes as programs see them, and as they are stored.
    pub logical_size: u64,
    pub stored_size: u64,
    /// All of the subtree, directories and packs included.
    pub space: Saving,
    /// For an estimate: the same of each directory below the top, after its parent.
    pub below: Vec<Subdirectory>,
    /// Some files with names outside the subtree: their inode numbers, and how many names.
    pub linked_outside: Vec<(u64, usize)>,
    /// The mounts that were not entered.
    pub mounts: Vec<OsString>,
    pub left_plain: BTreeMap<Reason, usize>,
    pub failures: Vec<(OsString, Error)>,
    /// The first reason why a pack could not be made or removed.
    pub pack_failure: Option<String>,
    pub damaged: Vec<(OsString, Vec<Damage>)>,
    pub inspected: Inspection,
    /// What making the files plain takes: the sum of their growth, and the sum and the largest of the space
    /// that each needs in passing.
    pub growth: [u64; 3],
    /// The job was cancelled before its end.
    pub is_partial: bool,
}

/// Disk space in whole blocks, as `df` counts it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Saving {
    pub before: u64,
    pub after: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Subdirectory {
    pub name: OsString,
    /// Its place in the list, unless it is the top.
    pub parent: Option<usize>,
    pub space: Saving,
}

/// Why a file stays plain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    NoGain,
    Reflinked,
    LinkedOutside,
    Excluded,
    NotPermitted,
    Attributes,
    /// It lies in no store, so programs expect to read it as it is.
    NoStore,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Inspection {
    /// The top, if that is a file.
    pub file: Option<FileReport>,
    /// By layout, and then by codec.
    pub groups: BTreeMap<String, BTreeMap<String, Totals>>,
    pub total: Totals,
    /// The disk space of directories, and of all else that is neither a regular file nor a pack.
    pub others: u64,
    /// What `pleatfs set` has asked for new files, at the top and above.
    pub rule: Rule,
}

/// Its fields are the JSON of `pleatfs info`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub files: u64,
    pub logical_size: u64,
    pub stored_size: u64,
    pub fragments: u64,
    pub waste: u64,
    pub packed_files: u64,
    pub cold_files: u64,
    /// The disk space that the files would take if plain, and that they take now.
    pub disk_before: u64,
    pub disk_after: u64,
}

impl Saving {
    pub fn freed(self) -> u64 {
        self.before.saturating_sub(self.after)
    }

    /// Something that took `old` bytes takes `new` ones.
    pub fn replace(&mut self, old: u64, new: u64) {
        self.after = self.after.saturating_add(new).saturating_sub(old);
    }
}

impl std::ops::AddAssign for Saving {
    fn add_assign(&mut self, other: Self) {
        self.before = self.before.saturating_add(other.before);
        self.after = self.after.saturating_add(other.after);
    }
}

impl Totals {
    fn add(&mut self, file: &FileReport) {
        self.files += 1;
        self.packed_files += u64::from(file.packed);
        self.cold_files += u64::from(file.cold);
        self.logical_size = self.logical_size.saturating_add(file.logical_size);
        self.disk_before = self.disk_before.saturating_add(file.disk_before);
        self.disk_after += file.disk_after;
        self.stored_size = self.stored_size.saturating_add(file.stored_size);
        self.fragments += file.fragments;
        self.waste += file.waste;
    }
}

impl Inspection {
    pub fn add(&mut self, file: &FileReport) {
        let layout = format!("{}{}", file.layout, if file.dedup { "+dedup" } else { "" });
        self.groups.entry(layout).or_default().entry(file.codec.clone()).or_default().add(file);
        self.total.add(file);
    }
}

impl Report {
    pub fn add_sizes(&mut self, logical: u64, stored: u64) {
        self.logical_size = self.logical_size.saturating_add(logical);
        self.stored_size = self.stored_size.saturating_add(stored);
    }

    pub fn add_growth(&mut self, file: Growth) {
        let [growth, passing, largest] = self.growth;
        self.growth = [
            growth.saturating_add(file.after.saturating_sub(file.before)),
            passing.saturating_add(file.passing),
            largest.max(file.passing),
        ];
    }

    pub fn leave_plain(&mut self, reason: Reason) {
        *self.left_plain.entry(reason).or_default() += 1;
    }
}
