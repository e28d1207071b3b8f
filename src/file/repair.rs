//! Rewriting a damaged file from its undamaged parts.

use std::sync::Arc;

use super::Damage;
use super::check::examine;
use super::convert::OnDamage;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::Settings;
use crate::layout::Purpose;
use crate::storage::Storage;

/// Rewrites a damaged file in place from all that verifies, with zeros for the rest, and returns
/// the damage that it found. If even the header is beyond recovery, the file becomes empty.
///
/// This may recover more than [`check`](super::check()) can read: in layouts 3 and 6 it searches
/// for the chunks under a damaged index node. A hole in that range may then show the data that was
/// there before it was punched.
pub fn repair(storage: Arc<dyn Storage>) -> Result<Vec<Damage>> {
    let (file, damage) = examine(storage.clone(), Purpose::Repair, &|_| Ok(()))?;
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
        None => match BackingFile::open(storage.clone(), &Cache::new(0)) {
            Ok(mut file) if file.member().is_some() => {
                file.maintain(|file| file.salvage_member(&damage))?;
                file.sync()?
            }
            Err(error) if !matches!(error, Error::Damaged(_)) => return Err(error),
            _ => BackingFile::create(storage, Settings::default(), &Cache::new(0))?.sync()?,
        },
    }
    Ok(damage)
}
