//! Every layout in memory, with no mount and no disk.
//!
//! The data is the file named by `PLEATFS_BENCH_DATA`, or else generated text.

#[path = "common/algorithms.rs"]
mod algorithms;
mod common;

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BatchSize, Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use fastrand::Rng;
use pleatfs::{BackingFile, Cache, Codec, MemoryStorage, Settings};

const REQUEST: usize = 1 << 20;
const PAGE: usize = 4096;
const RECORD: usize = 64;
fn write(settings: Settings, data: &[u8]) -> Arc<MemoryStorage> {
    let storage = Arc::new(MemoryStorage::default());
    let mut file = BackingFile::create(storage.clone(), settings, &Cache::default()).unwrap();
    for request in data.chunks(REQUEST) {
        file.write_at(file.size(), request).unwrap();
    }
    file.settle().unwrap();
    storage
}

/// Each iteration opens the file with an empty cache, or it would measure the cache.
fn open(storage: Arc<MemoryStorage>) -> BackingFile {
    BackingFile::open(storage, &Cache::default()).unwrap()
}

fn measure(criterion: &mut Criterion, name: &str, settings: Settings, data: &[u8]) {
    let storage = write(settings, data);
    let stored = storage.to_vec();
    println!("{name}: ratio {:.3}", data.len() as f64 / stored.len() as f64);
    let mut buffer = vec![0; data.len()];
    open(storage.clone()).read_at(0, &mut buffer).unwrap();
    assert!(buffer == data, "{name} gave back other bytes");

    let mut rng = Rng::with_seed(1);
    let mut random_offset = |unit: usize| (rng.usize(..data.len().div_ceil(unit)) * unit) as u64;
    let mut group = criterion.benchmark_group(name);
    group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Bytes(data.len() as u64));
    group.bench_function("sequential write", |bencher| bencher.iter(|| write(settings, data)));
    group.bench_function("sequential read", |bencher| {
        bencher.iter(|| {
            let file = open(storage.clone());
            for (index, request) in buffer.chunks_mut(REQUEST).enumerate() {
                file.read_at((index * REQUEST) as u64, black_box(request)).unwrap();
            }
        });
    });

    group.throughput(Throughput::Elements(1));
    group.bench_function("random 4 KiB read", |bencher| {
        bencher.iter_batched_ref(
            || open(storage.clone()),
            |file| file.read_at(random_offset(PAGE), black_box(&mut [0; PAGE])).unwrap(),
            BatchSize::PerIteration,
        );
    });
    let mut letters = Rng::with_seed(2);
    group.bench_function("small overwrite and settle", |bencher| {
        bencher.iter_batched_ref(
            || open(Arc::new(MemoryStorage::new(stored.clone()))),
            |file| {
                let record = [(); RECORD].map(|()| letters.lowercase() as u8);
                file.write_at(random_offset(RECORD), &record).unwrap();
                file.settle().unwrap();
            },
            BatchSize::PerIteration,
        );
    });
    group.finish();
}

fn layouts(criterion: &mut Criterion) {
    let data = common::data();
    for algorithm in algorithms::ALGORITHMS {
        let settings = Settings::new(algorithm, Codec::Lzw);
        measure(criterion, &format!("algorithm{algorithm}"), settings, &data);
    }
    measure(criterion, "default", Settings::default(), &data);
}

criterion_group! {
    name = benches;
    config = common::brief_criterion();
    targets = layouts
}
criterion_main!(benches);
