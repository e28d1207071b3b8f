//! Headers that pass their checksum and lie. Each of these would take hours if it were believed.

use pleatfs::{Algorithm, Codec, MAX_FILE_SIZE, Settings};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::support::*;

/// A one-page file that claims to be as large as a file can be.
fn inflated(settings: Settings) -> Vec<u8> {
    let mut bytes = stored(settings, &[b'a'; PAGE]).0.image().bytes;
    forge_header(&mut bytes, 28, &MAX_FILE_SIZE.to_le_bytes());
    bytes
}

fn assert_lost_to_the_end(bytes: &[u8]) {
    let damage = damage_in(&Disk::holding(bytes));
    assert_eq!(damage.last().unwrap().logical, Some(PAGE as u64..MAX_FILE_SIZE));
}

#[test]
fn terabytes_missing_from_an_uncompressed_file_are_not_read_one_by_one() {
    let mut bytes = inflated(small_blocks(Algorithm::Uncompressed, Codec::None));
    forge_header(&mut bytes, 36, &(MAX_FILE_SIZE + 60).to_le_bytes());
    assert_lost_to_the_end(&bytes);
}

#[test]
fn pages_that_a_dedup_pool_lacks_are_damage_and_not_zeros() {
    let mut bytes = inflated(small_blocks(Algorithm::Chained, Codec::Lzw).with_dedup(true));
    let pool_pages = 52 + usize::from(bytes[13]) - 8;
    forge_header(&mut bytes, pool_pages, &((MAX_FILE_SIZE / PAGE as u64) as u32).to_le_bytes());
    assert!(open(&Disk::holding(&bytes)).unwrap().read_at(PAGE as u64, &mut [0; 10]).is_err());
    assert_lost_to_the_end(&bytes);
}

#[test]
fn a_loop_of_free_clusters_is_found_whatever_size_the_header_claims() {
    let mut bytes = inflated(Settings::new(Algorithm::Packed, Codec::Lzw));
    forge_header(&mut bytes, 36, &(1u64 << 46).to_le_bytes());
    // Cluster 2 heads the free list, and is its own successor.
    forge_header(&mut bytes, 104, &[2]);
    let salt = u32::from_le_bytes(bytes[24..28].try_into().unwrap());
    let link = [0, 2, 0, 0, 0, 0, 0];
    let checksum = crc32c::crc32c_append(salt, &[&2u64.to_le_bytes()[..], &link].concat());
    bytes.truncate(122 + 8201);
    bytes.extend(link.into_iter().chain(checksum.to_le_bytes()));
    let damage = damage_in(&Disk::holding(&bytes));
    assert!(damage.iter().any(|damage| damage.reason.contains("loop")), "{damage:?}");
}

#[test]
fn an_empty_index_node_is_damage_and_not_a_hole() {
    for dedup in [false, true] {
        let mut bytes = inflated(Settings::default().with_dedup(dedup));
        let salt = u32::from_le_bytes(bytes[24..28].try_into().unwrap());
        let (place, node) = (52 + usize::from(bytes[13]), [0; 13]);
        bytes[place..][..13].copy_from_slice(&node);
        let checksum = crc32c::crc32c_append(salt, &[&4u64.to_le_bytes()[..], &node].concat());
        let top = [&place.to_le_bytes()[..6], &[13, 0, 0], &checksum.to_le_bytes(), &[4]].concat();
        forge_header(&mut bytes, 52, &top);
        let error = open(&Disk::holding(&bytes)).unwrap().read_at(0, &mut [0; 10]).unwrap_err();
        assert!(error.to_string().contains("empty"), "{error}");
        assert_eq!(
            damage_in(&Disk::holding(&bytes)).last().unwrap().logical,
            Some(0..MAX_FILE_SIZE)
        );
    }
}
