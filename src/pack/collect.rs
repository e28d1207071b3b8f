//! Freeing what nothing uses, and healing. Both write a pack anew under its name.

use std::collections::{BTreeSet, HashSet};
use std::mem::take;

use super::Pool;
use super::draft::Draft;
use super::ledger::Ledger;
use super::shelf::pack_name;
use crate::error::{Error, Result};
use crate::format::Address;

/// Fails when long work has to stop.
pub(crate) type GoOn<'a> = &'a dyn Fn() -> Result<()>;

impl Pool {
    /// Sets the spare aside, which a copy or a crash may have lost.
    pub fn keep_spare(&self) {
        _ = self.shelf().and_then(|shelf| shelf.restore_spare());
    }

    /// For a store that is to have no pool: moves the packs that a repair has set apart to its top.
    pub fn move_out_set_apart(&self) -> Result<()> {
        let shelf = self.shelf()?;
        shelf.lock().and_then(|()| shelf.move_others_to(&self.top))
    }

    /// The members that are neither `is_seen` nor those of removed files that may be open. The next
    /// [`Self::collect`] also looks in every pack for pieces that nothing uses.
    pub fn unseen(&self, is_seen: impl Fn(Address) -> bool) -> Result<Vec<Address>> {
        self.forget_doubt();
        let (ledger, mut unseen) = (self.ledger()?, Vec::new());
        for id in ledger.ids() {
            let members = self.open_anew(id)?.table.members.into_iter();
            unseen.extend(
                members.map(|it| Address { pack: id, slot: it.slot }).filter(|&it| !is_seen(it)),
            );
        }
        let mut pending = self.inbox.pending.lock();
        pending.wasteful.extend(ledger.ids());
        unseen.retain(|it| !pending.departing.contains(it) && !pending.released.contains(it));
        Ok(unseen)
    }

    /// Whether the table of a pack cannot be read, which keeps all others from being freed.
    pub fn is_lost(&self, id: u32) -> bool {
        matches!(self.open_anew(id), Err(Error::Damaged(_)))
    }

    /// Renames a pack that is lost. The caller knows that no stub names it.
    pub fn set_apart(&self, id: u32, suffix: &str) -> Result<()> {
        let (shelf, name) = (self.shelf()?, pack_name(id));
        shelf.lock()?;
        shelf.dir.rename_to_new(name.as_ref(), &shelf.dir, (name.clone() + suffix).as_ref())?;
        self.inbox.pending.lock().worn.remove(&id);
        Ok(())
    }

    /// Whether [`Self::collect`] has work, even with no member gone.
    pub fn is_untidy(&self) -> bool {
        let pending = self.inbox.pending.lock();
        !(pending.wasteful.is_empty() && pending.worn.is_empty())
    }

    /// Drops the members that are `gone`, and the pieces that nothing uses then, and heals. The caller
    /// knows that no inode on the disk stands for them. What cannot be done now stays in `gone`.
    pub fn collect(&self, gone: &mut BTreeSet<Address>, go_on: GoOn) -> Result<()> {
        self.forget_doubt();
        let (mut ledger, shelf) = (self.ledger()?, self.shelf()?);
        let (mut due, worn) = {
            let pending = &mut *self.inbox.pending.lock();
            (take(&mut pending.wasteful), take(&mut pending.worn))
        };
        due.extend(gone.iter().map(|address| address.pack).chain(worn.iter().copied()));
        let (mut failed, mut result, mut has_freed) = (BTreeSet::new(), Ok(()), false);
        while let Some(id) = due.pop_first() {
            match go_on().and_then(|()| self.rewrite(&mut ledger, id, gone, worn.contains(&id))) {
                Ok(unused) => {
                    has_freed = true;
                    due.extend(unused.iter().map(|address| address.pack));
                }
                Err(error) => {
                    failed.insert(id);
                    result = Err(error);
                }
            }
            // Those that have met a full disk may fit now.
            if due.is_empty()
                && take(&mut has_freed)
                && result.as_ref().is_err_and(Error::is_disk_full)
            {
                (due, result) = (take(&mut failed), Ok(()));
            }
        }
        self.inbox.pending.lock().wasteful.extend(failed);
        _ = shelf.set_aside(ledger.largest());
        shelf.dir.sync()?;
        result
    }

    /// Returns the pieces of other packs that may be unused now.
    fn rewrite(
        &self,
        ledger: &mut Ledger,
        id: u32,
        gone: &mut BTreeSet<Address>,
        is_worn: bool,
    ) -> Result<Vec<Address>> {
        let (shelf, address) = (self.shelf()?, |slot| Address { pack: id, slot });
        let own = Vec::from_iter(gone.range(address(0)..=address(u16::MAX)).copied());
        if !ledger.has(id) {
            own.iter().for_each(|address| _ = gone.remove(address));
            return Ok(Vec::new());
        }
        let pack = self.open_anew(id)?;
        let is_worn = is_worn && pack.blocks.scrub().0 > 0;
        let mut members = pack.table.members.clone();
        members.retain(|it| ledger.doubt.is_some() || !gone.contains(&address(it.slot)));
        let runs = members.iter().flat_map(|recipe| &recipe.runs);
        let used: HashSet<_> =
            runs.flat_map(|run| run.pieces(id)).filter(|it| it.pack == id).collect();
        let is_kept = |slot| {
            ledger.doubt.is_some()
                || used.contains(&address(slot))
                || ledger.is_used_elsewhere(address(slot))
        };
        let is_same = members.len() == pack.table.members.len()
            && pack.table.pieces().all(|piece| is_kept(piece.slot));
        let mut unused = Vec::new();
        if is_worn || !is_same {
            let draft = Draft::of(&pack, members, is_kept)?;
            let bytes = if draft.is_empty() { Vec::new() } else { draft.encode()? };
            match draft.is_empty() {
                true => shelf.remove(&pack_name(id))?,
                false => shelf
                    .temporary_regardless(&bytes)?
                    .charge_to(draft.table.owner)?
                    .place(&pack_name(id))?,
            }
            self.close(id);
            unused = ledger.remove(id, &pack.table);
            if !draft.is_empty() {
                ledger.add(id, &draft.table, bytes.len() as u64);
            }
            unused.retain(|&piece| !ledger.is_used_elsewhere(piece));
            let pending = &mut *self.inbox.pending.lock();
            pending.healed += u64::from(is_worn);
            pending.worn.remove(&id);
        }
        // The old version frees its blocks once it is closed, and the spare is to have them first.
        drop(pack);
        if shelf.lacks_spare() {
            _ = shelf.set_aside(ledger.largest());
        }
        if let Some(doubt) = &ledger.doubt {
            return Err(Error::Unsafe(format!(
                "nothing is freed while a pack is in doubt: {doubt}"
            )));
        }
        own.iter().for_each(|address| _ = gone.remove(address));
        Ok(unused)
    }
}
