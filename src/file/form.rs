//! The forms that a file of a store can have.

use std::sync::Arc;

use super::Cache;
use super::coded::Coded;
use super::plain::Plain;
use crate::error::Result;
use crate::format::{Marker, Member, Settings, Verdict, identify};
use crate::layout::member_under;
use crate::storage::Storage;

pub(super) enum Form {
    Plain(Plain),
    Coded(Box<Coded>),
    Packed(Stub),
}

pub(super) struct Stub {
    pub member: Member,
    pub marker: Marker,
    /// The settings that the file gets when it is unpacked.
    pub settings: Settings,
}

impl Form {
    pub fn open(
        storage: &Arc<dyn Storage>,
        cache: &Cache,
        if_blank: impl FnOnce() -> Settings,
    ) -> Result<Self> {
        let (len, marker) = (storage.len()?, Marker::read(&**storage)?);
        let coded = match identify(&**storage, len, marker)? {
            Verdict::Plain(len) => {
                return Ok(Self::Plain(Plain::new(storage.clone(), len, marker)));
            }
            Verdict::Member(member) => {
                return Ok(Self::Packed(Stub { member, marker, settings: if_blank() }));
            }
            Verdict::Blank => Coded::blank(storage.clone(), if_blank(), marker, cache),
            Verdict::Backing(header) => match Coded::open(storage, header, marker, len, cache)? {
                (_, Some(loss)) => return Err(loss),
                (coded, None) => coded,
            },
        };
        Ok(Self::Coded(Box::new(coded)))
    }

    /// Marks empty `storage` as a backing file, and also as unsynced if `is_unsynced`. If the mark cannot be
    /// set, the header alone identifies the file. That is an error if the old mark would override the header.
    pub fn blank(
        storage: &Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
        is_unsynced: bool,
    ) -> Result<Self> {
        let mut marker = Marker::default();
        let set = if is_unsynced { Marker::begin_unsynced } else { Marker::set_backing };
        if let Err(error) = set(&mut marker, &**storage) {
            log::debug!("cannot mark a backing file: {error}");
            marker = Marker::read(&**storage)?;
            if marker.is_plain() || marker.is_converting() || marker.names_a_member() {
                return Err(error.into());
            }
        }
        Ok(Self::Coded(Box::new(Coded::blank(storage.clone(), settings, marker, cache))))
    }

    /// The member whose bytes the file needs, as of its last commit.
    pub fn holds(&self) -> Option<Member> {
        match self {
            Self::Plain(_) => None,
            Self::Coded(coded) => member_under(coded.volume.header()),
            Self::Packed(stub) => Some(stub.member),
        }
    }

    pub fn marker(&self) -> Marker {
        match self {
            Self::Plain(plain) => plain.marker,
            Self::Coded(coded) => coded.volume.marker,
            Self::Packed(packed) => packed.marker,
        }
    }

    pub fn marker_mut(&mut self) -> &mut Marker {
        match self {
            Self::Plain(plain) => &mut plain.marker,
            Self::Coded(coded) => &mut coded.volume.marker,
            Self::Packed(packed) => &mut packed.marker,
        }
    }
}
