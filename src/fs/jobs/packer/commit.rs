//! Moving files into their packs. `docs/safety.md` says why each sync is where it is.

use std::path::PathBuf;

use super::batch::{Joined, Offer, Outcome, Packer};
use super::build::Built;
use crate::error::Result;
use crate::fs::files::{Content, Expected};
use crate::pack::Record;
use crate::storage::Members;

impl<'a> Packer<'_, 'a> {
    /// `None` after an error.
    fn step<T>(&self, new: &Built, step: impl FnOnce(&mut Content) -> Result<T>) -> Option<T> {
        let attempt = || {
            let open = self.run.files.get(new.node.id)?;
            (!open.is_being_rewritten()).then(|| open.update(step)).transpose()
        };
        attempt().unwrap_or_else(|error| {
            if !error.is_stale() {
                self.note_failure(&self.run.shared.inodes.path_of(new.node.id), &error);
            }
            None
        })
    }

    /// The caller keeps freezes away.
    pub(super) fn commit(&self, batch: &mut [Offer<'a>], built: Vec<Built<'a>>) -> Result<()> {
        if built.is_empty() {
            return Ok(());
        }
        let (shared, pool) = (self.run.shared, &self.run.shared.inodes.pool);
        let sync = || self.run.janitor.syncer.sync_changes();
        let path = |new: &Built| self.run.path(&batch[new.number].file.entry);
        let paths = Vec::from_iter(built.iter().map(path));
        let records = |(new, path): (&Built, &PathBuf)| -> Vec<Record> {
            let others = batch[new.number].paths.iter().filter(|other| *other != path);
            others
                .chain([path])
                .filter_map(|it| Some((it.clone(), new.member.address()?)))
                .collect()
        };
        let release = |new: &Built| pool.release(new.member.to_bits());
        pool.record(&Vec::from_iter(built.iter().zip(&paths).flat_map(records)))
            .and_then(|()| sync())
            .inspect_err(|_| built.iter().for_each(release))?;
        let has_joined = self.side_by_side(&built, |new| {
            let entry = &batch[new.number].file.entry;
            let expected =
                Expected { dir: entry.parent.node.id, name: &entry.name, stat: &entry.stat };
            self.step(new, |content| content.join_pack(new.member, new.source, &expected))
        });
        let mut joined = Vec::new();
        for ((new, recorded), has_joined) in built.iter().zip(paths).zip(has_joined) {
            match has_joined {
                Some(true) => joined.push(new),
                Some(false) => release(new),
                None => pool.release_unless_seen(new.member),
            }
            if has_joined == Some(true) && path(new) != recorded {
                pool.note_move(recorded, path(new));
            }
        }
        pool.trim_released();
        sync()?;
        self.side_by_side(&joined, |new| self.step(new, |content| content.become_stub(new.member)));
        sync()?;
        let blocks = self.side_by_side(&joined, |new| {
            self.step(new, |content| {
                content.finish_joining(new.member)?;
                Ok(content.last_stat().map_or(0, |stat| stat.st_blocks as u64))
            })
        });
        for (new, blocks) in joined.into_iter().zip(blocks) {
            shared.kernel.expire_attributes(new.node.id);
            let joined = Joined { share: new.member.share(), on_disk: blocks.unwrap_or(0) * 512 };
            batch[new.number].outcome = Outcome::Joined(joined);
        }
        Ok(())
    }
}
