//! From a file's settings to its layout.

use super::{
    Capabilities, Geometry, Layout, Purpose, chained, contiguous, dedup, layered, packed, padded,
    pooled, sequence, uncompressed, whole_file,
};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Member, Settings};
use crate::journal::Body;

pub(crate) fn capabilities(settings: Settings) -> Capabilities {
    let basic = Capabilities::BASIC;
    match settings.algorithm() {
        Algorithm::Uncompressed => Capabilities { is_raw: true, ..basic },
        Algorithm::WholeFile => Capabilities { is_stream: true, ..basic },
        Algorithm::Contiguous => basic,
        Algorithm::Padded(_) => Capabilities { pads_chunks: true, ..basic },
        Algorithm::Chained | Algorithm::Packed => Capabilities { frees_space: true, ..basic },
        Algorithm::Layered if settings.dedup() => pooled::CAPABILITIES,
        Algorithm::Layered => layered::CAPABILITIES,
    }
}

/// The length of the header's root for a file of these settings.
pub(crate) fn root_len(settings: Settings) -> usize {
    let own = match settings.algorithm() {
        Algorithm::Uncompressed => uncompressed::ROOT_LEN,
        Algorithm::WholeFile => whole_file::ROOT_LEN,
        Algorithm::Contiguous | Algorithm::Padded(_) => sequence::INDEXED_ROOT_LEN,
        Algorithm::Chained => chained::ROOT_LEN,
        Algorithm::Packed => packed::ROOT_LEN,
        Algorithm::Layered => layered::ROOT_LEN,
    };
    own + if settings.dedup() { dedup::ROOT_LEN } else { 0 }
}

/// The codec in which chunks are to be handed to the layout. Packed clusters and de-duplication
/// regroup blocks before they compress them, so they take raw ones.
pub(crate) fn chunk_codec(settings: Settings) -> Codec {
    if settings.dedup() || settings.algorithm() == Algorithm::Packed {
        Codec::None
    } else {
        settings.codec()
    }
}

pub(crate) fn can_lie_over_member(settings: Settings) -> bool {
    settings.algorithm() == Algorithm::Layered && !settings.dedup()
}

/// The header of an empty file that is to lie over `member`.
pub(crate) fn header_over(settings: Settings, member: Member) -> Header {
    let mut header = Header::empty(settings, layered::ROOT_LEN + layered::BASE_LEN);
    header.root[layered::ROOT_LEN..].copy_from_slice(&member.to_bits().to_le_bytes());
    header
}

/// The member that still has some of the bytes of the file with this header.
pub(crate) fn member_under(header: &Header) -> Option<Member> {
    let bits = layered::base_in(&header.root).filter(|_| can_lie_over_member(header.settings));
    bits.and_then(Member::from_bits).filter(|member| member.is_pooled)
}

/// Opens the layout that `header` names.
pub(crate) fn open(header: &Header, body: &Body, purpose: Purpose) -> Result<Box<dyn Layout>> {
    let settings = header.settings;
    let extra = if can_lie_over_member(settings) { layered::BASE_LEN } else { 0 };
    if ![0, extra].map(|extra| root_len(settings) + extra).contains(&header.root.len()) {
        return Err(Error::damaged("the header has the wrong length for its layout"));
    }
    let geometry = Geometry {
        start: header.len(),
        block_size: settings.block_size() as usize,
        salt: header.salt,
    };
    let (root, dedup_root) = header
        .root
        .split_at(header.root.len() - if settings.dedup() { dedup::ROOT_LEN } else { 0 });
    let layout: Box<dyn Layout> = match settings.algorithm() {
        Algorithm::Uncompressed => {
            Box::new(uncompressed::Uncompressed::open(geometry, root, body)?)
        }
        Algorithm::WholeFile => Box::new(whole_file::WholeFile::open(geometry, root, body)?),
        Algorithm::Contiguous => {
            Box::new(sequence::Indexed::open(contiguous::Contiguous, geometry, root, body)?)
        }
        Algorithm::Chained => Box::new(chained::Chained::open(geometry, root, body, purpose)?),
        Algorithm::Padded(forced) => {
            Box::new(sequence::Indexed::open(padded::Padded { forced }, geometry, root, body)?)
        }
        Algorithm::Packed => Box::new(packed::Clustered::open(geometry, settings.codec(), root)?),
        Algorithm::Layered => match layered::Layered::open(geometry, root, body, purpose)? {
            inner if settings.dedup() => {
                return Ok(Box::new(pooled::Pooled::open(
                    inner,
                    geometry,
                    settings.codec(),
                    dedup_root,
                )));
            }
            layered => Box::new(layered),
        },
    };
    if !settings.dedup() {
        return Ok(layout);
    }
    let codec = chunk_codec(settings.with_dedup(false));
    Ok(Box::new(dedup::Dedup::open(layout, geometry, codec, dedup_root, body)?))
}
