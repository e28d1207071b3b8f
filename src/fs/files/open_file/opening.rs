//! Getting a file ready for a handle that has been counted. Both `open_for_` methods return whether
//! the kernel may keep its cached pages.

use super::OpenFile;
use crate::error::Result;
use crate::fs::files::content::Content;
use crate::fs::files::handle::Reading;
use crate::fs::inodes::CachedStat;

/// A file of up to this size, the kernel's usual read-ahead, is put into the page cache at its first open.
const SMALL: u64 = 128 << 10;

impl OpenFile {
    pub(in crate::fs::files) fn open_for_writing(&self, appends: bool) -> Result<bool> {
        let all_append = self.status.lock().users.overwriters == 0;
        self.update(|content| {
            content.check_writer(appends, all_append)?;
            match content.admit() {
                Err(error) if error.is_stale() => Err(error),
                // A file that takes no writes can still be opened in order to empty it.
                _ => Ok(!content.backing.set_pages_outdated(false)),
            }
        })
        .inspect(|_| self.bar_if_refusing())
    }

    pub(in crate::fs::files) fn open_for_reading(&self, reading: Reading) -> Result<bool> {
        let status = self.status.lock();
        let keeps_pages = status.cached_stat.is_some_and(|it| !it.pages_outdated);
        // The kernel or the block cache may have some of its bytes.
        let was_loaded = status.cached_stat.is_some_and(|it| it.was_loaded);
        let is_loaded = matches!(status.size_and_time, Some((_, Some(_))));
        drop(status);
        let note_access = |stat, is_prefetched| {
            if reading != Reading::NoAtime {
                _ = self.note_access(stat, was_loaded, is_prefetched);
            }
        };
        if self.is_being_rewritten() {
            note_access(None, false);
            return Ok(keeps_pages);
        }
        // One more reader need not wait for the exclusive lock while others are reading.
        let untouched = || self.content.try_read()?.backing.stat_if_untouched();
        if let Some(stat) = (is_loaded && keeps_pages).then(untouched).flatten() {
            note_access(Some(stat), false);
            return Ok(true);
        }
        let (keeps_pages, stat, is_prefetched) = self.update(|content| {
            let is_prefetched = reading == Reading::Cached && self.is_worth_sending(content);
            if is_prefetched {
                content.backing.read_for_program(2 * SMALL)?;
            }
            // The kernel may have all the bytes, and then the header is never needed.
            if was_loaded && self.shared.options.refresh.is_none() {
                content.backing.attach(false)?;
            } else if let Err(error) = content.load().map(drop) {
                content.log_failure("open", 0, &error);
                return Err(error);
            }
            // An error is left for the kernel's own read to find.
            if is_prefetched
                && let Some(Ok(bytes)) = content.whole_file().map(|file| file.read_whole())
            {
                self.shared.kernel.store(self.id, &bytes);
            }
            Ok((!content.backing.set_pages_outdated(false), content.last_stat(), is_prefetched))
        })?;
        self.bar_if_refusing();
        note_access(stat, is_prefetched);
        Ok(keeps_pages)
    }

    /// Whether the file is small, and the kernel can have no page of it that a program has locked or
    /// changed. Any later handle waits for the content lock.
    fn is_worth_sending(&self, content: &Content) -> bool {
        let is_unread = |it: &CachedStat| !it.was_loaded && !it.pages_outdated;
        let size =
            content.backing.cached_stat().filter(is_unread).and_then(CachedStat::complete_size);
        size.is_some_and(|size| (1..=SMALL).contains(&size))
            && self.status.lock().users.handles == 1
            && !self.shared.options.cache.writes_through()
    }
}
