//! Cooling one file: all of it, or the part that has stayed as it was while the rest changed.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rustix::io::Errno;

use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Holder, Observer, carry_out};
use crate::format::{AGED_XATTR, Settings};
use crate::fs::background::cancel::{self, Urgency};
use crate::fs::files::{MaintenanceGuard, OpenFile, OpenFiles};
use crate::fs::freeze::Stage;
use crate::fs::scheduler::Chore;
use crate::fs::{NodeId, Shared};
use crate::layout::{Cooling, capabilities};
use crate::store::{Operation, Rule, Sharing, Target};
use crate::sys::{self, xattr};

/// When a file has to be looked at again, if nobody changes it.
pub(super) enum Next {
    Never,
    Within(Duration),
}

fn parse_stamp(value: &[u8]) -> Option<(u32, u32, u64)> {
    let mut words = std::str::from_utf8(value).ok()?.split(' ');
    Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?))
}

fn set_stamp(open: &OpenFile, stamp: Option<&str>) -> Result<()> {
    open.update(|content| {
        content.with_inode(None, |inode, _| {
            let set = || match stamp {
                Some(stamp) => xattr::set(inode, AGED_XATTR, stamp.as_bytes()),
                None => xattr::remove(inode, AGED_XATTR),
            };
            Ok(sys::past_mode_and_flags(inode, set)?)
        })
    })
}

pub(super) struct FileCooler {
    pub shared: Arc<Shared>,
    pub files: Arc<OpenFiles>,
    pub age: Duration,
}

impl FileCooler {
    pub(super) fn sweep_within(&self, delay: Duration) {
        self.shared.scheduler.schedule(Chore::Sweep, delay);
    }

    /// Cools the data of file `id` that is old enough. `is_old` says that all is, by the inode's timestamps.
    pub(super) fn cool(&self, id: NodeId, is_old: bool) -> Next {
        let is_thawed = self.shared.freeze.check_before(Stage::Quieting);
        let cooled = is_thawed.and_then(|()| self.try_to_cool(id, is_old));
        cooled.unwrap_or_else(|error| self.after_failure(id, &error))
    }

    fn after_failure(&self, id: NodeId, error: &Error) -> Next {
        if matches!(error, Error::Frozen | Error::Cancelled) {
            return Next::Within(Duration::ZERO);
        }
        let may_pass =
            matches!(error, Error::Busy(_)) || error.is_disk_full() || error.is(Errno::ROFS);
        let is_grave = error.is_unreadable() || matches!(error, Error::SyncFailed);
        let level = if is_grave { log::Level::Warn } else { log::Level::Info };
        log::log!(level, "{:?} cannot be cooled: {error}", self.shared.inodes.path_of(id));
        self.shared.note_if_damage(id, error);
        if may_pass { Next::Within(self.age) } else { Next::Never }
    }

    fn try_to_cool(&self, id: NodeId, is_old: bool) -> Result<Next> {
        let inherited = self.shared.rules.inherited_by(id);
        let path = || self.shared.inodes.path_of(id);
        if !inherited.allow_cooling()
            || self.shared.options.excluded.cover(path, false)
            || self.shared.inodes.is_packed(id)
        {
            return Ok(Next::Never);
        }
        // While a file is being written, the kernel caches its mtime, so the inode's may be too old.
        let is_written = |open: &OpenFile| {
            open.has_writers() && self.shared.clock().since(open.pending().last_write) < self.age
        };
        let is_old = is_old && !self.files.find(id).is_some_and(|open| is_written(&open));
        let open = self.files.get(id)?;
        let mut guard = open.try_maintain("cooling").ok_or(Error::Cancelled)?;
        let (current, usual) = (
            guard.look(|file| Ok(file.settings()))?,
            self.shared.options.defaults.settings(inherited),
        );
        let can_cool = |settings| capabilities(settings).is_incremental;
        // Short of a command, only a name prefix selects these settings. A rename may have dropped it since.
        let had_prefix = |it: Settings| {
            capabilities(it).is_raw || (it.codec() == Codec::Lzw && usual.codec() != Codec::Lzw)
        };
        let new_settings = match current {
            Some(settings) if had_prefix(settings) => return Ok(Next::Never),
            Some(settings) if can_cool(settings) => None,
            _ if can_cool(usual) => Some(usual),
            _ => return Ok(Next::Never),
        };
        let observer = cancel::observer(&self.shared, &open, Urgency::Idle);
        let storage = guard.storage(false)?;
        let stamp = sys::as_owner(storage.file(), || xattr::get(storage.file(), AGED_XATTR)).ok();
        drop(storage);
        let cooled = if is_old {
            if stamp.is_some() {
                set_stamp(&open, None)?;
            }
            cool_whole(&mut guard, new_settings, current.is_none(), observer).map(|()| Next::Never)
        } else {
            self.cool_old_part(&open, &mut guard, stamp.as_deref().and_then(parse_stamp), &observer)
        };
        self.shared.kernel.expire_attributes(id);
        cooled
    }

    fn cool_old_part(
        &self,
        open: &OpenFile,
        guard: &mut MaintenanceGuard,
        stamp: Option<(u32, u32, u64)>,
        observer: &Observer,
    ) -> Result<Next> {
        let Some((salt, generation)) = guard.look(|file| file.generation())? else {
            return Ok(Next::Within(self.age));
        };
        let now = self.shared.clock().wall().duration_since(UNIX_EPOCH).unwrap_or_default();
        let second = now.as_secs() + 1;
        if let Some((_, up_to, then)) =
            stamp.filter(|&(its, _, then)| its == salt && then <= second)
        {
            if let Some(delay) = (Duration::from_secs(then) + self.age).checked_sub(now) {
                return Ok(Next::Within(delay));
            }
            let cooling = Cooling { codec: None, up_to: Some(up_to) };
            if guard.scan(|file| file.is_warm(cooling))? {
                let plan = guard.change(|file| file.begin_cooling(cooling))?;
                carry_out(guard, plan, &**observer)?;
            }
        }
        match set_stamp(open, Some(&format!("{salt} {generation} {second}"))) {
            Err(error) if !error.is(Errno::OPNOTSUPP) => Err(error),
            _ => Ok(Next::Within(self.age)),
        }
    }
}

fn cool_whole(
    guard: &mut MaintenanceGuard,
    new_settings: Option<Settings>,
    is_plain: bool,
    observer: Observer,
) -> Result<()> {
    let is_done = |file: &BackingFile| {
        Ok(new_settings.is_none() && !file.is_converting()? && !file.is_warm(Cooling::default())?)
    };
    if guard.scan(is_done)? {
        return Ok(());
    }
    let storage = guard.storage(true)?;
    // Another hard link may be outside the store, where the file must stay plain.
    if is_plain && sys::stat(storage.file())?.st_nlink > 1 {
        return Ok(());
    }
    let target = Target::Cold(new_settings.map(Rule::exactly).unwrap_or_default(), None);
    let operation = Operation::Convert { target, dry_run: false };
    operation.run(guard, Some(storage.file()), Sharing::Unknown, observer).map(drop)
}
