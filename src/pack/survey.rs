//! Reading all of a pool: to find bad blocks, and to add up what it holds.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Pool;
use super::collect::GoOn;
use super::read::Pack;
use super::shelf::pack_name;
use crate::error::{Error, Result};
use crate::sys::xattr;

/// What is wrong with a pack.
pub(crate) struct Fault {
    pub error: Error,
    /// Its parity covers that.
    pub can_heal: bool,
}

/// Logical bytes.
#[derive(Default)]
pub(crate) struct Holdings {
    /// Of all members, with their holes.
    pub members: u64,
    /// Those that take no space, since equal ones are stored.
    pub shared: u64,
}

impl Pool {
    /// In ascending order.
    pub fn ids(&self) -> Result<Vec<u32>> {
        let mut ids = if self.exists() { self.shelf()?.ids()? } else { Vec::new() };
        ids.sort_unstable();
        Ok(ids)
    }

    /// Reads every block of a pack from the disk. The next [`Self::collect`] heals it, if it can.
    pub fn scrub_pack(&self, id: u32) -> Result<Option<Fault>> {
        let scrub = |pack: Pack| {
            pack.bypass_cache();
            pack.blocks.scrub()
        };
        let (error, can_heal) = match self.open_anew(id).map(scrub) {
            Ok((0, _)) => return Ok(None),
            Ok((bad, can_heal)) => {
                let extent = if can_heal { "which its parity covers" } else { "past its parity" };
                (Error::damaged(format!("bad blocks, {extent}: {bad}")), can_heal)
            }
            Err(_) if self.file_of(id).is_none() && !self.ids()?.contains(&id) => return Ok(None),
            Err(error) => (error, false),
        };
        self.inbox.pending.lock().worn.insert(id);
        Ok(Some(Fault { error, can_heal }))
    }

    /// Scrubs every pack, and returns those that have bad blocks.
    pub fn scrub(&self, go_on: GoOn) -> Result<Vec<(u32, Error)>> {
        let mut faults = Vec::new();
        for id in self.ids()? {
            go_on()?;
            faults.extend(self.scrub_pack(id)?.map(|fault| (id, fault.error)));
        }
        Ok(faults)
    }

    /// When the oldest pack was written, in seconds of the epoch.
    pub fn oldest_pack(&self) -> Option<u64> {
        let shelf = self.shelf().ok()?;
        let written = |id| Some(shelf.dir.stat(pack_name(id).as_ref()).ok()?.st_mtime as u64);
        shelf.ids().ok()?.into_iter().filter_map(written).min()
    }

    /// It leaves out the packs that cannot be read.
    pub fn holdings(&self, go_on: GoOn) -> Result<Holdings> {
        let (mut members, mut data, mut pieces) = (0_u64, 0_u64, 0);
        for id in self.ids()? {
            go_on()?;
            let Ok(Pack { table, .. }) = self.open_anew(id) else { continue };
            pieces += table.pieces().map(|piece| u64::from(piece.len)).sum::<u64>();
            for recipe in &table.members {
                let mut start = 0;
                for run in &recipe.runs {
                    let len = run.end - std::mem::replace(&mut start, run.end);
                    data = data.saturating_add(if run.count > 0 { len } else { 0 });
                }
                members = members.saturating_add(start);
            }
        }
        Ok(Holdings { members, shared: data.saturating_sub(pieces) })
    }

    /// What an earlier mount has left in the xattr `name`, as JSON.
    pub fn recall<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let shelf = self.exists().then(|| self.shelf().ok())??;
        serde_json::from_slice(&xattr::get(&shelf.dir, name).ok()?).ok()
    }

    /// If this fails, the next mount only does some reading again.
    pub fn leave_note(&self, name: &str, note: &impl Serialize) {
        if let (Ok(shelf), Ok(text)) = (self.shelf(), serde_json::to_vec(note)) {
            _ = xattr::set(&shelf.dir, name, &text);
        }
    }
}
