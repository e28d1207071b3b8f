//! Random operations on a backing file and on a `Vec<u8>`, which must agree.
//!
//! `PLEATFS_MODEL_SEEDS=FIRST..END` runs other seeds than the default ones.

use std::ops::Range;
use std::sync::Arc;

use pleatfs::{Algorithm, BackingFile, Cache, Codec, Settings, Storage};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::support::{ALGORITHMS, CODECS, extents, noise, read_all, text};

struct Model {
    rng: fastrand::Rng,
    storage: Arc<Disk>,
    cache: Cache,
    file: BackingFile,
    expected: Vec<u8>,
    /// Offsets stay below this.
    span: usize,
}

impl Model {
    fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let settings = settings.with_block_size(4096 << rng.u32(..3)).unwrap();
        let cache = Cache::new([0, 64 << 10, 1 << 20, 64 << 20][rng.usize(..4)]);
        let storage = Disk::empty();
        let file = BackingFile::create(storage.clone(), settings, &cache).unwrap();
        let large = if settings.algorithm() == Algorithm::WholeFile { 9 << 20 } else { 3 << 20 };
        let span = if rng.u8(..6) == 0 { large } else { [20_000, 600_000][rng.usize(..2)] };
        Self { rng, storage, cache, file, expected: Vec::new(), span }
    }

    fn offset(&mut self, limit: usize) -> usize {
        let offset = self.rng.usize(..=limit);
        if self.rng.bool() { offset } else { offset & !4095 }
    }

    fn len(&mut self) -> usize {
        let limit = [100, 5000, 70_000, self.span / 4][self.rng.usize(..4)];
        self.offset(limit)
    }

    fn write(&mut self, offset: usize) {
        let len = self.len();
        let data = match self.rng.u8(..8) {
            0 => vec![0; len],
            1 | 2 => noise(&mut self.rng, len),
            3 => {
                let start = self.offset(self.expected.len());
                self.expected[start..].iter().take(len).copied().collect()
            }
            _ => text(&mut self.rng, len),
        };
        self.file.write_at(offset as u64, &data).unwrap();
        if !data.is_empty() {
            self.expected.resize(self.expected.len().max(offset + data.len()), 0);
            self.expected[offset..][..data.len()].copy_from_slice(&data);
        }
    }

    fn range(&mut self) -> Range<usize> {
        let start = self.offset(self.expected.len());
        start..(start + self.len()).min(self.expected.len())
    }

    fn step(&mut self) {
        match self.rng.u8(..40) {
            0..12 => {
                let offset = self.offset(self.span);
                self.write(offset);
            }
            12..18 => self.write(self.expected.len().min(self.span)),
            18..21 => {
                let size = if self.rng.u8(..8) == 0 { 0 } else { self.offset(self.span) };
                self.file.set_size(size as u64).unwrap();
                self.expected.resize(size, 0);
            }
            21..23 => {
                let range = self.range();
                self.file.punch_hole(range.start as u64, range.len() as u64).unwrap();
                self.expected[range].fill(0);
            }
            23..29 => {
                let range = self.range();
                let mut bytes = vec![0xEE; range.len()];
                self.file.read_at(range.start as u64, &mut bytes).unwrap();
                assert!(bytes == self.expected[range.clone()], "wrong bytes in {range:?}");
            }
            29 => self.assert_holes_are_zeros(),
            30..33 => self.file.sync().unwrap(),
            33..36 => self.file.settle().unwrap(),
            36 => self.file.compact().unwrap(),
            37 => self.file.tidy().unwrap(),
            _ => self.reopen(),
        }
        assert_eq!(self.file.size(), self.expected.len() as u64);
    }

    /// What makes layout 6 merge, clean and recode.
    fn churn(&mut self) {
        match self.rng.u8(..12) {
            0..3 => {
                let (start, pages) = (self.offset(self.expected.len()), self.rng.usize(1..3000));
                for _ in 0..self.rng.usize(..1500) {
                    let offset = start + self.rng.usize(..pages) * PAGE;
                    if let Some(page) = self.expected.get_mut(offset..offset + PAGE) {
                        self.rng.fill(&mut page[..PAGE / 2]);
                        self.file.write_at(offset as u64, page).unwrap();
                    }
                }
                self.file.sync().unwrap();
            }
            3 | 4 => self.file.tidy().unwrap(),
            5 => {
                let codec = [Codec::Lz4, Codec::Zstd(1)][self.rng.usize(..2)];
                let settings = Settings::new(Algorithm::Layered, codec)
                    .with_block_size(4096 << self.rng.u32(..9))
                    .unwrap();
                self.file
                    .convert(settings.with_dedup(self.file.settings().unwrap().dedup()))
                    .unwrap();
            }
            _ => self.step(),
        }
    }

    fn assert_holes_are_zeros(&self) {
        let mut offset = 0;
        while offset < self.expected.len() {
            let end = self.expected.len() as u64;
            let data = self.file.next_data(offset as u64).unwrap().unwrap_or(end..end);
            assert!(
                self.expected[offset..data.start as usize].iter().all(|&byte| byte == 0),
                "data in a hole at {offset}"
            );
            offset = data.end as usize;
        }
    }

    fn reopen(&mut self) {
        self.file.flush().unwrap();
        self.file = BackingFile::open(self.storage.clone(), &self.cache).unwrap();
        assert!(read_all(&self.file).unwrap() == self.expected, "wrong bytes after reopening");
    }

    fn finish(mut self) {
        self.reopen();
        self.file.settle().unwrap();
        assert_eq!(pleatfs::check(self.storage.clone(), &|_| {}).unwrap(), []);

        let extents: Vec<_> = extents(&self.file).into_iter().map(|extent| extent.stored).collect();
        assert!(extents.windows(2).all(|pair| pair[0].end <= pair[1].start), "extents overlap");
        assert!(extents.last().unwrap().end <= self.storage.len().unwrap());

        let settings = self.file.settings().unwrap();
        self.file.make_plain().unwrap();
        assert!(self.storage.image().bytes == self.expected, "wrong bytes as a plain file");
        self.file.convert(settings).unwrap();
        // A conversion in place leaves a few gaps.
        let most = if self.span > 16 << 20 { self.file.size() / 64 } else { 0 };
        assert!(self.file.waste().unwrap() <= most);
        self.reopen();
    }
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("PLEATFS_MODEL_SEEDS") else { return 0..2 };
    let (first, end) = text.split_once("..").expect("FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn agrees_with_a_vec(number: u8) {
    for algorithm in ALGORITHMS.into_iter().filter(|algorithm| algorithm.number() == number) {
        let variants = CODECS.into_iter().flat_map(|codec| {
            [false, true].map(|dedup| Settings::new(algorithm, codec).with_dedup(dedup))
        });
        for (variant, settings) in variants.enumerate() {
            for seed in seeds() {
                println!("seed {seed}, {settings:?}");
                let mut model =
                    Model::new(settings, seed * 1000 + u64::from(number) * 100 + variant as u64);
                (0..120).for_each(|_| model.step());
                model.finish();
            }
        }
    }
}

#[test]
fn uncompressed_agrees_with_a_vec() {
    agrees_with_a_vec(0);
}

#[test]
fn whole_file_agrees_with_a_vec() {
    agrees_with_a_vec(1);
}

#[test]
fn contiguous_agrees_with_a_vec() {
    agrees_with_a_vec(2);
}

#[test]
fn chained_agrees_with_a_vec() {
    agrees_with_a_vec(3);
}

#[test]
fn padded_agrees_with_a_vec() {
    agrees_with_a_vec(4);
}

#[test]
fn packed_agrees_with_a_vec() {
    agrees_with_a_vec(5);
}

#[test]
fn layered_agrees_with_a_vec() {
    agrees_with_a_vec(6);
}

#[test]
fn a_large_layered_file_agrees_with_a_vec_through_its_maintenance() {
    for (seed, dedup) in seeds().flat_map(|seed| [(seed, false), (seed, true)]) {
        println!("seed {seed}, dedup: {dedup}");
        let settings = Settings::new(Algorithm::Layered, Codec::Lz4).with_dedup(dedup);
        let mut model = Model { span: 24 << 20, ..Model::new(settings, seed) };
        model.expected = noise(&mut model.rng, 20 << 20);
        model.file.write_at(0, &model.expected).unwrap();
        (0..80).for_each(|_| model.churn());
        model.finish();
    }
}
