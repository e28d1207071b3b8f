//! What layout 5 is for.

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Cache, Codec, Settings};

use crate::engine::disk::PAGE;
use crate::engine::support::*;

const CLUSTER: usize = 2 * PAGE + 9;

fn packed(codec: Codec) -> Settings {
    Settings::new(Algorithm::Packed, codec)
}

#[test]
fn a_random_page_costs_a_few_clusters_at_any_size() {
    for pages in [64, 1024, 16_384] {
        let mut rng = Rng::with_seed(1);
        let (disk, _) = stored(packed(Codec::Lz4), &text(&mut rng, 64 * PAGE).repeat(pages / 64));
        for _ in 0..50 {
            // Opened anew and with no cache, so that nothing is remembered.
            let mut file = BackingFile::open(disk.clone(), &Cache::new(0)).unwrap();
            let start = disk.counts();
            file.read_at((rng.usize(..pages) * PAGE) as u64, &mut [0; PAGE]).unwrap();
            let read = disk.counts();
            assert!(read.bytes_read - start.bytes_read <= 3 * CLUSTER, "{pages} pages");

            store(&mut file, rng.usize(..pages) * PAGE, &text(&mut rng, PAGE));
            let written = disk.counts();
            // Each cluster that changes is written to the journal, read back and written home.
            assert!(written.bytes_read - read.bytes_read <= 8 * CLUSTER, "{pages} pages");
            assert!(written.bytes_written - read.bytes_written <= 7 * CLUSTER, "{pages} pages");
        }
    }
}

#[test]
fn endless_overwrites_reuse_their_clusters() {
    const PAGES: usize = 64;
    let mut rng = Rng::with_seed(1);
    let (disk, mut file) = stored(packed(Codec::Lz4), &text(&mut rng, PAGES * PAGE));
    for _ in 0..5000 {
        let page = if rng.u8(..4) == 0 { noise(&mut rng, PAGE) } else { text(&mut rng, PAGE) };
        store(&mut file, rng.usize(..PAGES) * PAGE, &page);
        // At worst each page has a cluster to itself, beside the index and one being replaced.
        assert!(file.stored_size().unwrap() as usize <= (PAGES + 3) * CLUSTER);
    }
    assert_eq!(damage_in(&disk), []);
}

#[test]
fn source_text_shrinks_by_a_third_with_lzw() {
    let content = source_text();
    let size = stored(packed(Codec::Lzw), &content).1.stored_size().unwrap() as usize;
    assert!(size <= content.len() * 2 / 3, "{size} of {}", content.len());
}

#[test]
fn a_cluster_holds_eight_pages_at_most() {
    let (_, file) = stored(packed(Codec::ZSTD), &[b'a'; 17 * PAGE]);
    let (data, index, headers) = (3 * CLUSTER, CLUSTER, 2 * 122);
    assert_eq!(file.stored_size().unwrap() as usize, data + index + headers);
}
