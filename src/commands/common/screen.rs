//! Which files `compress` leaves as they are, and why.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::output::{self, count};
use crate::error::Result;
use crate::file::{BackingFile, Cache};
use crate::format::{PAGE, Settings};
use crate::offline::Meta;
use crate::storage::Storage;
use crate::store::{estimate, is_gain};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    NoGain,
    Reflinked,
    LinkedOutside,
    Excluded,
    NotOurs,
    Attributes,
}

impl Reason {
    fn key(self) -> &'static str {
        match self {
            Self::NoGain => "no_gain",
            Self::Reflinked => "reflinked",
            Self::LinkedOutside => "linked_outside",
            Self::Excluded => "excluded",
            Self::NotOurs => "not_permitted",
            Self::Attributes => "attributes",
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::NoGain => "that would not shrink; --all gives them checksums all the same",
            Self::Reflinked => {
                "with blocks that a reflinked copy or a snapshot has too, so that compressing would take more space"
            }
            Self::LinkedOutside => "with hard links outside the directory, which would change too",
            Self::Excluded => "that --exclude names",
            Self::NotOurs => "of other users, or protected by chattr",
            Self::Attributes => "whose setuid bit, setgid bit or capabilities only root could keep",
        }
    }
}

/// How many files stay plain for each reason.
#[derive(Default)]
pub(crate) struct LeftPlain(BTreeMap<Reason, usize>);

impl LeftPlain {
    pub fn add(&mut self, reason: Reason, files: usize) {
        if files > 0 {
            *self.0.entry(reason).or_default() += files;
        }
    }

    pub fn total(&self) -> usize {
        self.0.values().sum()
    }

    pub fn to_json(&self) -> serde_json::Value {
        self.0.iter().map(|(reason, &files)| (reason.key(), files)).collect()
    }

    pub fn print(&self) -> io::Result<()> {
        let line = |(reason, &files): (&Reason, _)| {
            output::print(format_args!("Left plain: {} {}.", count(files, "file"), reason.words()))
        };
        self.0.iter().try_for_each(line)
    }
}

/// The stored size that a file would have with `settings`, from samples of `sampled` bytes. `None` if it is
/// compressed already.
pub(crate) fn predict(
    storage: Arc<dyn Storage>,
    settings: Settings,
    sampled: u64,
) -> Result<Option<u64>> {
    let file = BackingFile::open(storage, &Cache::default())?;
    match file.settings() {
        _ if file.size() == 0 => Ok(Some(0)),
        Some(_) => Ok(None),
        None if sampled == 0 => Ok(Some(file.size())),
        None => estimate(&file, Some(settings), sampled).map(Some),
    }
}

/// The disk space of a file that compresses to `stored` bytes, or `None` if that saves too little.
pub(crate) fn if_gain(meta: &Meta, stored: u64) -> Option<u64> {
    Some(stored.next_multiple_of(PAGE as u64)).filter(|&after| is_gain(meta.on_disk, after))
}
