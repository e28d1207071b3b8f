//! The two forms that a file of a store can have.

use std::io;
use std::sync::Arc;

use super::Cache;
use super::coded::Coded;
use super::plain::Plain;
use crate::error::Result;
use crate::format::{Mark, Settings, Verdict, identify};
use crate::journal::{Recovered, Volume};
use crate::storage::Storage;

pub(super) enum Form {
    Plain(Plain),
    Coded(Box<Coded>),
}

impl Form {
    pub fn open(
        storage: &Arc<dyn Storage>,
        cache: &Cache,
        if_blank: impl FnOnce() -> Settings,
    ) -> Result<Self> {
        let len = storage.len()?;
        let coded = match identify(&**storage, len)? {
            Verdict::Plain { len, interrupted } => {
                return Ok(Self::Plain(Plain::new(storage.clone(), len, interrupted)));
            }
            Verdict::Blank => Coded::blank(storage.clone(), if_blank(), cache),
            Verdict::Backing(header) => match Volume::open(storage.clone(), header, len)? {
                Recovered { loss: Some(error), .. } => return Err(error),
                Recovered { volume, records, .. } => {
                    let mut coded = Coded::new(storage.clone(), volume, cache);
                    coded.replay(&records);
                    coded.recover_intent()?;
                    coded
                }
            },
        };
        Ok(Self::Coded(Box::new(coded)))
    }

    /// Marks empty `storage` as a backing file's. Without the mark the header alone has to tell.
    pub fn blank(
        storage: &Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
        mark: Mark,
    ) -> Self {
        if let Err(error) = mark.set(&**storage)
            && error.kind() != io::ErrorKind::Unsupported
        {
            log::debug!("cannot mark a backing file: {error}");
        }
        Self::Coded(Box::new(Coded::blank(storage.clone(), settings, cache)))
    }

    /// Like [`Self::blank`], for storage whose mark may say that it is plain. That one has to go.
    pub fn blank_over_any(
        storage: &Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
        mark: Mark,
    ) -> Result<Self> {
        if let Err(error) = mark.set(&**storage)
            && matches!(Mark::of(&**storage)?, Some(Mark::Plain | Mark::Converting { .. }))
        {
            return Err(error.into());
        }
        Ok(Self::Coded(Box::new(Coded::blank(storage.clone(), settings, cache))))
    }
}
