//! Rewriting a damaged file from its undamaged parts.

use std::io;
use std::sync::Arc;

use super::Damage;
use super::check::examine;
use super::convert::OnDamage;
use super::salvage::salvage;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::{Marker, Verdict, identify};
use crate::layout::Purpose;
use crate::storage::Storage;

/// How often a file is examined before its damage counts as unsteady.
const LOOKS: usize = 4;

/// Rewrites a damaged file in place from all that verifies, with zeros for the rest, and returns
/// the damage that it found. It changes nothing unless two looks in a row find the same damage.
///
/// This may recover more than [`check`](super::check()) can read. In layouts 3 and 6 it searches
/// for the chunks under a damaged index node, and in layouts 1 to 4 and 6 for all chunks if the
/// header and its copy are lost. A hole may then show the data that was there before it was punched.
pub fn repair(storage: Arc<dyn Storage>) -> Result<Vec<Damage>> {
    let (file, mut damage) = examine_steadily(&storage)?;
    match file {
        _ if damage.is_empty() => {}
        Some(mut file) => {
            if let Form::Coded(coded) = &mut file.form {
                coded.volume.overlook_cut();
                let settings = coded.settings();
                if !coded.has_intent() {
                    _ = coded.volume.marker.set_backing(&*storage);
                }
                file.maintain(|file| file.rewrite(settings, OnDamage::Zero(&damage), &|_| Ok(())))?;
            }
            file.sync()?;
        }
        None => repair_headerless(&storage, &mut damage)?,
    }
    Ok(damage)
}

fn unsteady() -> Error {
    io::Error::other("it reads differently each time, so it is left as it is; see to the disk")
        .into()
}

/// A read error may pass, and what it hid must not be given up.
fn examine_steadily(storage: &Arc<dyn Storage>) -> Result<(Option<BackingFile>, Vec<Damage>)> {
    let mut last = Vec::new();
    for _ in 0..LOOKS {
        let (file, damage) = examine(storage.clone(), Purpose::Repair, &|_| Ok(()))?;
        if damage.is_empty() || damage == last {
            return Ok((file, damage));
        }
        last = damage;
    }
    Err(unsteady())
}

/// Repairs a member, a plain file with a damaged mark, or a backing file with no header left.
fn repair_headerless(storage: &Arc<dyn Storage>, damage: &mut Vec<Damage>) -> Result<()> {
    let (len, (marker, invalid)) = (storage.len()?, Marker::guess(&**storage)?);
    match identify(&**storage, len, marker) {
        Ok(Verdict::Member(_)) => {
            let mut file = BackingFile::open(storage.clone(), &Cache::new(0))?;
            file.maintain(|file| file.salvage_member(damage))?;
            file.sync()
        }
        Ok(Verdict::Plain(_)) if invalid.is_some() => {
            Marker::default().set_plain(&**storage)?;
            Ok(storage.sync_all()?)
        }
        Ok(_) => Err(unsteady()),
        Err(Error::Damaged(_)) => salvage(storage, marker).map(|lost| damage.extend(lost)),
        Err(error) => Err(error),
    }
}
