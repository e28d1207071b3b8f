//! Flushing, syncing and settling a file, and the state after one of those fails.

use super::coded::Coded;
use super::{BackingFile, Form};
use crate::error::Result;

impl BackingFile {
    /// Makes every change so far survive the death of this process.
    pub fn flush(&mut self) -> Result<()> {
        self.flush_with(Coded::flush).map(|()| self.release_unused())
    }

    fn flush_with(&mut self, flush: fn(&mut Coded) -> Result<()>) -> Result<()> {
        self.check_fresh()?;
        match &mut self.form {
            Form::Plain(plain) => plain.flush(),
            Form::Packed(_) => Ok(()),
            Form::Coded(coded) => match flush(coded) {
                // An empty file is valid without a header, which would only record its settings.
                Err(error)
                    if error.is_disk_full() && coded.size() == 0 && coded.volume.is_blank() =>
                {
                    Ok(())
                }
                other => other,
            },
        }
    }

    /// Makes every change so far survive a power cut. Once a sync has failed, all later ones do.
    pub fn sync(&mut self) -> Result<()> {
        self.flush_with(Coded::flush_before_sync)?;
        if self.is_interrupted() {
            self.maintain(|file| {
                let resumed = match &mut file.form {
                    Form::Plain(plain) => plain.finish_conversion(file.modified),
                    Form::Coded(coded) => coded.volume.drop_scratch(),
                    Form::Packed(_) => Ok(()),
                };
                file.restore_modified();
                resumed
            })?;
        }
        match &mut self.form {
            Form::Plain(plain) => plain.sync()?,
            Form::Packed(_) => self.storage.sync_all()?,
            // A log record holds the modification time, so the inode need not be written for that.
            Form::Coded(coded) => coded.volume.sync(!coded.volume.has_log())?,
        }
        self.note_synced();
        self.release_unused();
        Ok(())
    }

    /// Whether a crash or an error left a state that a sync alone might not bring to the disk.
    fn is_interrupted(&self) -> bool {
        match &self.form {
            Form::Plain(plain) => plain.marker.is_converting(),
            Form::Coded(coded) => coded.volume.is_interrupted(),
            Form::Packed(_) => false,
        }
    }

    /// Like [`flush`](Self::flush), and leaves the file at rest: all compressed, with no log or
    /// journal. It also finishes what a crash interrupted.
    pub fn settle(&mut self) -> Result<()> {
        self.check_fresh()?;
        // With no write of a program waiting, nothing would excuse a moved time after a crash.
        let only_folds = self.coded().is_some_and(|it| !it.has_unsaved() && !it.is_at_rest());
        match () {
            _ if self.is_torn() => Ok(()),
            _ if self.saved.is_left_over || self.is_interrupted() => {
                self.maintain(Self::settle_form)
            }
            _ if only_folds => self.maintain_often(Self::settle_form),
            _ => self.settle_form(),
        }
    }

    fn settle_form(&mut self) -> Result<()> {
        match &mut self.form {
            Form::Coded(coded) if !coded.volume.is_blank() => coded.settle(),
            Form::Plain(plain) if !plain.is_at_rest() => {
                let result = plain.finish_conversion(self.modified).and_then(|()| plain.flush());
                self.restore_modified();
                result
            }
            _ => self.flush(),
        }
    }

    /// Whether [`settle`](Self::settle) has nothing to do.
    pub fn is_at_rest(&self) -> bool {
        match &self.form {
            Form::Coded(coded) if coded.is_torn => true,
            _ if self.saved.is_left_over => false,
            Form::Plain(plain) => plain.is_at_rest(),
            Form::Coded(coded) => coded.is_at_rest(),
            Form::Packed(_) => true,
        }
    }

    pub(crate) fn has_unsaved(&self) -> bool {
        self.coded().is_some_and(|coded| {
            coded.has_unsaved() && !(coded.size() == 0 && coded.volume.is_blank())
        })
    }

    /// Whether nothing of the file is stored yet, and the next write would also stay in memory.
    pub(crate) fn is_in_memory(&self) -> bool {
        !self.cache.writes_through()
            && self.coded().is_some_and(|coded| coded.volume.is_blank() && !coded.must_drain())
    }

    pub(crate) fn log_len(&self) -> u64 {
        self.coded().map_or(0, |coded| coded.volume.log_len())
    }

    /// How many written bytes are in memory only.
    pub(crate) fn unsaved_bytes(&self) -> u64 {
        self.coded().map_or(0, |coded| coded.unsaved_bytes())
    }

    pub(crate) fn sync_failed(&self) -> bool {
        match &self.form {
            Form::Plain(plain) => plain.sync_failed,
            Form::Coded(coded) => coded.volume.sync_failed(),
            Form::Packed(_) => false,
        }
    }

    /// Fails every later change and sync, because an earlier sync of this file failed.
    pub(crate) fn distrust(&mut self) {
        match &mut self.form {
            Form::Plain(plain) => plain.sync_failed = true,
            Form::Coded(coded) => coded.volume.distrust(),
            // A packed file has no dirty pages that a failed sync could have dropped.
            Form::Packed(_) => {}
        }
    }

    /// Stops a new file's commits from skipping their syncs.
    pub(crate) fn require_syncs(&mut self) {
        if let Form::Coded(coded) = &mut self.form {
            coded.volume.require_syncs();
        }
    }

    /// Fails if the file cannot store changes, even with enough free space.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.coded().filter(|it| !it.is_torn).map_or(Ok(()), |coded| coded.volume.check_writable())
    }

    /// The first offset from `offset` on whose written data is in memory only.
    pub(crate) fn first_unsaved(&self, offset: u64) -> Option<u64> {
        self.coded()?.first_unsaved(offset)
    }

    /// Drops the changes that are only in memory, and reads the file's state anew.
    pub(crate) fn reload(&mut self) -> Result<()> {
        let distrusted = self.sync_failed();
        let reloaded = match self.coded().filter(|coded| coded.volume.is_blank()) {
            Some(coded) if self.storage.is_empty()? => {
                Form::blank(&self.storage, coded.settings(), &self.cache, self.marks_unsynced)
            }
            _ => Form::open(&self.storage, &self.cache, || self.settings().unwrap_or_default()),
        };
        let result = reloaded.map(|form| self.form = form);
        self.stale = result.is_err();
        if distrusted {
            self.distrust();
        }
        self.share_modified();
        result
    }
}
