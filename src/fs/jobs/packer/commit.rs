//! Moving files into their new packs. `docs/safety.md` says why each sync is where it is.

use super::build::{Built, NewMember};
use super::step::{Joined, Steps};
use crate::error::Result;
use crate::fs::files::{Content, Expected, Source};
use crate::pack::{is_pack, pack_name, remove_pack};
use crate::sys;

impl<'a> Steps<'_, 'a> {
    fn step(&self, new: &NewMember, step: impl FnOnce(&mut Content) -> Result<bool>) -> bool {
        let attempt = || {
            let open = self.run.files.get(new.node.id)?;
            if open.is_being_rewritten() { Ok(false) } else { open.update(step) }
        };
        attempt().unwrap_or_else(|error| {
            if !error.is_stale() {
                self.note_failure(&self.run.shared.inodes.path_of(new.node.id), &error);
            }
            false
        })
    }

    /// The caller keeps freezes away.
    pub(super) fn commit(&self, batch: &[Built<'a>]) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        self.run.shared.disks.sync_filesystems()?;
        let joined = self.side_by_side(batch, |built| {
            let join = |new: &&NewMember| {
                let expected =
                    Expected { dir: built.pack_dir.id(), name: &new.name, owner: built.owner };
                self.step(new, |content| content.join_pack(new.member, new.source, &expected))
            };
            built.new_members.iter().filter(join).map(|new| new.node.id).collect::<Vec<_>>()
        });
        let all: Vec<_> = batch.iter().zip(&joined).collect();
        let each_joined = |step: &(dyn Fn(&mut Content, &NewMember) -> Result<()> + Sync)| {
            if joined.iter().all(Vec::is_empty) {
                return Ok(());
            }
            self.run.shared.disks.sync_filesystems()?;
            self.side_by_side(&all, |(built, ids)| {
                let mut ids = ids.iter().peekable();
                for new in
                    built.new_members.iter().filter(|it| ids.next_if_eq(&&it.node.id).is_some())
                {
                    self.step(new, |content| step(content, new).map(|()| true));
                }
            });
            Result::<()>::Ok(())
        };
        each_joined(&|content, new| content.become_stub(new.member))?;
        each_joined(&|content, new| {
            content.finish_joining(new.member)?;
            if let Source::Own(_) = new.source {
                let on_disk = content.last_stat().map_or(0, |stat| stat.st_blocks as u64 * 512);
                let joined = Joined { size: new.member.size, share: new.member.share(), on_disk };
                self.joined.lock().insert(new.inode, joined);
            }
            Ok(())
        })?;
        all.into_iter().try_for_each(|(built, ids)| self.finish(built, ids))
    }

    /// Removes the packs that have no members now.
    fn finish(&self, built: &Built, joined: &[u64]) -> Result<()> {
        let (dir, mut joined) = (built.pack_dir.id(), joined.iter().peekable());
        let (mut any_joined, mut all_moved, mut all_joined) = (false, true, true);
        for new in &built.new_members {
            let has_joined = joined.next_if_eq(&&new.node.id).is_some();
            let is_new = matches!(new.source, Source::Own(_));
            (any_joined, all_joined) = (any_joined | has_joined, all_joined & has_joined);
            all_moved &= has_joined || is_new;
            if has_joined {
                self.run.shared.kernel.expire_attributes(new.node.id);
            }
        }
        if any_joined && !all_joined {
            self.run.shared.pack_queue.note_left(dir);
        }
        let unused =
            built.new_members.first().filter(|_| !any_joined).map(|it| pack_name(it.member.pack));
        let replaced = built.replaces.iter().filter(|_| all_moved);
        for name in replaced.chain(&unused) {
            // The pack may have been renamed so that a user's file could have its name.
            let removed = self.change_entries(dir, |dir| {
                if is_pack(dir, name) {
                    let on_disk =
                        sys::stat(sys::as_owner(dir, || dir.pin(name))?)?.st_blocks as u64 * 512;
                    remove_pack(dir, name)?;
                    self.run.usage.lock().replace_bytes(built.pack_dir.branch, on_disk, 0);
                }
                Ok(())
            });
            removed.or_else(|error| if error.is_stale() { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }
}
