//! Moving and removing names.

use std::ffi::OsStr;

use rustix::fs::{AtFlags, FileType, Mode, RenameFlags, Stat};
use rustix::io::Errno;

use super::{Names, find};
use crate::error::Result;
use crate::fs::inodes::{Found, Link};
use crate::fs::{Asked, NodeId, rules};
use crate::pack::v1::remove_if_only_packs;
use crate::store::{clear_hidden, own_prefix};
use crate::sys::{self, Caller, Dir};

impl Names {
    /// Prepares the file with this name for being renamed, or for losing the name if `is_removed`.
    fn before_unnaming(&self, (parent, name): (NodeId, &OsStr), is_removed: bool) -> Result<()> {
        let stat = || -> Result<Stat> {
            let dir = self.shared.inodes.steady().dir(parent)?;
            Ok(dir.stat(self.stored_name(&dir, name)?)?)
        };
        match stat() {
            Ok(stat) if sys::is_regular(&stat) && (stat.st_nlink > 1 || !is_removed) => {
                self.files.redate_if_torn(self.id_of(&stat))?;
                if is_removed { Ok(()) } else { self.files.unpack(self.id_of(&stat)) }
            }
            _ => Ok(()),
        }
    }

    /// The file that had `stat` has lost a name. If that was its last, long work on it is of no use.
    fn note_unlinked(&self, stat: &Stat) {
        if let Some(open) =
            (stat.st_nlink == 1).then(|| self.files.find(self.id_of(stat))).flatten()
        {
            open.set_removed(true);
        }
    }

    /// Runs `remove`, which unlinks `link` from `doomed`. If entries that the mount hides keep a
    /// directory from being empty, removes them and retries.
    fn removing(
        &self,
        dir: &Dir,
        link: &Link,
        doomed: &Found,
        remove: impl Fn() -> rustix::io::Result<()>,
    ) -> Result<()> {
        match remove() {
            Err(Errno::NOTEMPTY) => {
                let below = dir.child(&link.name)?;
                // A daemon that was killed may have left hidden entries.
                if self.shared.inodes.is_shared(doomed.stat.st_dev) {
                    clear_hidden(&below);
                }
                _ = remove_if_only_packs(&below);
                remove()
            }
            other => other,
        }?;
        if self.shared.inodes.is_tied(self.id_of(&doomed.stat)) {
            self.shared.pack_queue.note_left(link.parent);
        }
        Ok(())
    }

    fn has_moved_for(&self, asked: Asked) -> bool {
        asked.is_resent && self.shared.inodes.has_moved_for(asked.number)
    }

    /// `unlink`, or with [`AtFlags::REMOVEDIR`] `rmdir`.
    pub fn remove(
        &self,
        (parent, name): (NodeId, &OsStr),
        flags: AtFlags,
        asked: Asked,
    ) -> Result<()> {
        if self.has_moved_for(asked) {
            return Ok(());
        }
        let seize = || -> Result<_> {
            let names = self.shared.inodes.exclusive();
            let dir = names.dir(parent)?;
            let link = Link::new(parent, self.stored_name(&dir, name)?);
            Ok((find(&names, &dir, &link)?, link, dir, names))
        };
        let mut seized = seize()?;
        if sys::is_regular(&seized.0.stat) && seized.0.stat.st_nlink > 1 {
            drop(seized);
            self.before_unnaming((parent, name), true)?;
            seized = seize()?;
        }
        let (doomed, link, dir, names) = seized;
        let kept = names.keep(&doomed, &dir, &link);
        let moving = self.shared.inodes.begin_move(asked.number, (&link, &doomed), None, false);
        self.removing(&dir, &link, &doomed, || {
            let _steady = sys::modes_steady();
            rustix::fs::unlinkat(&*dir, &*link.name, flags)
        })?;
        let stat = doomed.stat;
        names.unlinked(doomed, &link, kept);
        drop((moving, names));
        self.note_unlinked(&stat);
        self.directory_changed(parent, &dir)
    }

    pub fn rename(
        &self,
        from: (NodeId, &OsStr),
        to: (NodeId, &OsStr),
        flags: RenameFlags,
        (caller, asked): (Caller, Asked),
    ) -> Result<()> {
        if self.has_moved_for(asked) {
            return Ok(());
        }
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE | RenameFlags::WHITEOUT).contains(flags)
        {
            return Err(Errno::INVAL.into());
        }
        let is_exchange = flags.contains(RenameFlags::EXCHANGE);
        let is_replacing = !is_exchange && !flags.contains(RenameFlags::NOREPLACE);
        self.before_unnaming(from, false)?;
        self.before_unnaming(to, !is_exchange)?;
        let names = self.shared.inodes.exclusive();
        let (from_dir, to_dir) = (names.dir(from.0)?, names.dir(to.0)?);
        let (old_name, (new_name, prefix)) =
            (self.stored_name(&from_dir, from.1)?, self.new_name(&to_dir, to.1)?);
        let (old, new) = (Link::new(from.0, old_name), Link::new(to.0, new_name));
        let moved = find(&names, &from_dir, &old)?;
        let displaced = match find(&names, &to_dir, &new) {
            Err(error) if error.is(Errno::NOENT) => None,
            other => Some(other?),
        };
        let replaced = displaced.as_ref().filter(|_| is_replacing);
        let exchanged = displaced.as_ref().filter(|_| is_exchange);
        let moves =
            [(Some(&moved), &old, &new), (exchanged, &new, &old)].map(|(found, from, to)| {
                let path = |link: &Link| self.shared.inodes.path_of(link.parent).join(&*link.name);
                found.filter(|it| self.may_move_members(&it.stat)).map(|_| (path(from), path(to)))
            });
        moves.iter().flatten().for_each(|_| self.shared.inodes.pool.before_move());
        let kept = replaced.map(|other| names.keep(other, &to_dir, &new)).unwrap_or_default();
        let target = Some((&new, displaced.as_ref()));
        let moving =
            self.shared.inodes.begin_move(asked.number, (&old, &moved), target, is_exchange);
        let rename = |_| {
            let _steady = sys::modes_steady();
            rustix::fs::renameat_with(&*from_dir, old_name, &*to_dir, new_name, flags)
        };
        // A whiteout is a new inode, and the caller's.
        let rename = || match flags.contains(RenameFlags::WHITEOUT) {
            true => caller.create(0, 0, rename),
            false => rename(Mode::empty()),
        };
        match replaced {
            Some(other) => self.removing(&to_dir, &new, other, rename)?,
            None => rename()?,
        }

        moves
            .into_iter()
            .flatten()
            .for_each(|(from, to)| self.shared.inodes.pool.note_move(from, to));
        let exchanged = exchanged.map(|other| other.stat);
        let replaced =
            replaced.filter(|other| other.identity != moved.identity).map(|other| other.stat);
        // Renaming a file onto another of its own names does nothing.
        if displaced.as_ref().is_none_or(|other| other.identity != moved.identity) {
            match displaced {
                Some(other) if exchanged.is_some() => names.moved(&other, &new, old.clone()),
                Some(other) => names.unlinked(other, &new, kept),
                None => {}
            }
            names.moved(&moved, &old, new);
        }
        rules::keep_stripped(&to_dir, new_name, prefix);
        drop((moving, names));

        // The kernel's copy of a directory that has moved has the old "..".
        let is_dir =
            |stat: &&Stat| from.0 != to.0 && FileType::from_raw_mode(stat.st_mode).is_dir();
        for stat in exchanged.iter().chain([&moved.stat]).filter(is_dir) {
            self.shared.kernel.drop_listing(self.id_of(stat));
        }
        self.convert_for_name(&moved.stat, prefix);
        if let Some(stat) = exchanged {
            self.convert_for_name(&stat, own_prefix(from.1));
        }
        if let Some(stat) = replaced {
            self.note_unlinked(&stat);
        }
        self.directory_changed(from.0, &from_dir)
            .and_then(|()| self.directory_changed(to.0, &to_dir))
    }
}
