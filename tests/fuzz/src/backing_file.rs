//! Opening, reading, checking, changing and repairing. Any of them may fail; none may panic, hang
//! or run out of memory. Under `cfg(fuzzing)` every checksum matches.

use pleatfs::{Algorithm, BackingFile, Cache, Codec, Settings};

use crate::disk::Disk;
use crate::sample;

/// With no checksums a few shared index nodes are a sound file of terabytes, as a de-duplication
/// map is even with them. A file that claims more than this is not read from end to end.
const WALKED_SIZE: u64 = 8 << 20;

/// Files at rest, with logs and with pending journals.
pub fn seeds(algorithm: Algorithm) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (codec, dedup) in
        [(Codec::Lzw, false), (Codec::Lz4, true), (Codec::Words, false), (Codec::ZSTD, true)]
    {
        // Patches need blocks of several pages, and inner nodes a second window.
        let (block_size, far) =
            if algorithm == Algorithm::Layered { (16_384, 1 << 20) } else { (4096, 20_480) };
        let settings = Settings::new(algorithm, codec).with_block_size(block_size).unwrap();
        let disk = Disk::new(&[]);
        let mut file =
            BackingFile::create(disk.clone(), settings.with_dedup(dedup), &Cache::default())
                .unwrap();
        let writes = [(0, 300, 1), (4096, 600, 3), (far, 300, 1), (100, 900, 26), (9000, 50, 2)];
        for (offset, len, kinds) in writes {
            file.write_at(offset, &sample(len, kinds)).unwrap();
            file.sync().unwrap();
            file.settle().unwrap();
        }
        file.punch_hole(4096, 4096).unwrap();
        file.sync().unwrap();
        seeds.append(&mut disk.snapshots.lock().unwrap());
    }
    seeds
}

pub fn run(input: &[u8]) {
    let claimed = input.get(28..36).map_or(0, |size| u64::from_le_bytes(size.try_into().unwrap()));
    let walk = claimed <= WALKED_SIZE;
    if let Ok(mut file) = BackingFile::open(Disk::new(input), &Cache::new(1 << 20)) {
        read(&file);
        _ = file.survey(&mut |_| {});
        change(&mut file, walk);
        read(&file);
    }
    if walk {
        // A repair starts with all that `check` does.
        _ = pleatfs::repair(Disk::new(input));
    }
}

fn read(file: &BackingFile) {
    _ = file.waste();
    let mut buf = [0; 6000];
    _ = file.read_at(file.size().saturating_sub(100), &mut buf);
    let mut offset = 0;
    for _ in 0..8 {
        let Ok(Some(data)) = file.next_data(offset) else { return };
        assert!(offset <= data.start && data.start < data.end && data.end <= file.size());
        _ = file.read_at(data.start, &mut buf);
        offset = data.end;
    }
}

fn change(file: &mut BackingFile, walk: bool) {
    let size = file.size();
    _ = file.write_at(10, b"logged");
    _ = file.sync();
    _ = file.write_at(4096, &sample(4096, 26));
    _ = file.write_at(size, b"appended");
    _ = file.settle();
    if walk {
        _ = file.tidy();
        _ = file.punch_hole(0, 16_384);
        _ = file.set_size(size / 2 + 1);
        _ = file.compact();
    }
}
