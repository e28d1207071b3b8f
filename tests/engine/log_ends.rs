//! A file whose length reached the disk only as far as some byte of its log's last record.

use pleatfs::Codec;

use crate::engine::disk::Disk;
use crate::engine::support::{
    ALGORITHMS, content_of, damage_in, open, small_blocks, store, stored,
};

#[test]
fn a_log_that_ends_anywhere_in_its_last_record_takes_syncs_and_writes() {
    for algorithm in ALGORITHMS {
        // These leave a record with each amount of padding.
        for added in 1..=8 {
            let (disk, mut file) = stored(small_blocks(algorithm, Codec::Lz4), b"synced");
            file.sync().unwrap();
            let log_start = disk.image().bytes.len();
            let newer = [&b"synced"[..], &b"unsynced"[..added]].concat();
            file.write_at(6, &newer[6..]).and_then(|()| file.flush()).unwrap();
            let whole = disk.image();
            assert!(!file.is_at_rest() && whole.bytes.len() > log_start);

            for len in log_start..=whole.bytes.len() {
                let case = format!("layout {algorithm}, {added} added, cut at {len}");
                let mut image = whole.clone();
                image.bytes.truncate(len);
                let disk = Disk::new(image);
                let found = content_of(&disk).expect(&case);
                assert!(found == b"synced" || found == newer, "{case}");

                let mut file = open(&disk).unwrap();
                file.sync().expect(&case);
                assert_eq!(content_of(&disk).unwrap(), found, "{case}");
                store(&mut file, found.len(), b"later");
                assert_eq!(content_of(&disk).unwrap(), [&found[..], b"later"].concat(), "{case}");
                assert_eq!(damage_in(&disk), [], "{case}");
            }
        }
    }
}
