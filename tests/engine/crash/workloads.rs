//! What the file is doing when the fault comes.

use fastrand::Rng;
use pleatfs::{Cache, Codec, Settings};

use super::run::Step::{self, *};
use crate::engine::disk::PAGE;
use crate::engine::support::{ALGORITHMS, CODECS, noise, small_blocks, text};

pub struct Workload {
    /// The plain file that is there at the start, if the first step opens one.
    pub plain: Vec<u8>,
    pub budget: usize,
    pub steps: Vec<Step>,
}

pub type Recipe = fn(&mut Rng, Settings) -> Workload;

pub const SMALL: [Recipe; 11] = [
    logged_appends,
    bulk_appends,
    overwrites,
    truncation,
    punching,
    cleaning_and_conversion,
    from_plain,
    to_plain,
    tiny_files,
    never_synced,
    anything,
];

/// Creates a file of `len` bytes, syncs it and goes on with `steps`.
fn on_file(rng: &mut Rng, settings: Settings, len: usize, steps: Vec<Step>) -> Workload {
    let start = vec![Create(settings), Write(0, text(rng, len)), Sync];
    let budget = [0, 32 << 10, Cache::DEFAULT_BYTES, Cache::DEFAULT_BYTES][rng.usize(..4)];
    Workload { plain: Vec::new(), budget, steps: [start, steps, vec![Sync]].concat() }
}

fn other_settings(rng: &mut Rng) -> Settings {
    small_blocks(rng.choice(ALGORITHMS).unwrap(), rng.choice(CODECS).unwrap())
        .with_dedup(rng.bool())
}

fn logged_appends(rng: &mut Rng, settings: Settings) -> Workload {
    let (mut size, mut steps) = (3000, Vec::new());
    for save in [Sync, Flush, Flush, Sync, Settle, Flush, Sync, Flush] {
        let len = rng.usize(1..3000);
        steps.extend([Write(size, text(rng, len)), save]);
        size += len;
    }
    steps.extend([Open, Write(size, text(rng, 100))]);
    Workload { budget: Cache::DEFAULT_BYTES, ..on_file(rng, settings, 3000, steps) }
}

/// The cache drains as it goes, and the index outgrows its space or gains a level.
fn bulk_appends(rng: &mut Rng, settings: Settings) -> Workload {
    let repeated = text(rng, 3 * PAGE);
    let mut steps: Vec<Step> =
        (0..5).map(|at| Write((3 + 3 * at) * PAGE, repeated.clone())).collect();
    steps.extend([Flush, Write(70 * PAGE, noise(rng, 5000)), Settle]);
    Workload { budget: 32 << 10, ..on_file(rng, settings, 3 * PAGE, steps) }
}

/// Chunks grow, which shifts or chains them, and shrink.
fn overwrites(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Write(rng.usize(..PAGE), noise(rng, 6000)),
        Settle,
        Write(4 * PAGE, noise(rng, 700)),
        Sync,
        Write(0, vec![b'a'; 2 * PAGE]),
        Settle,
        Write(5 * PAGE, noise(rng, PAGE)),
        Settle,
    ];
    on_file(rng, settings, 30_000, steps)
}

fn truncation(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Write(29_000, text(rng, 3000)),
        Sync,
        SetSize(rng.usize(13_000..29_000)),
        SetSize(40_000),
        Sync,
        SetSize(2 * PAGE),
        SetSize(100),
        Sync,
        SetSize(0),
        Write(0, noise(rng, 9000)),
    ];
    on_file(rng, settings, 30_000, steps)
}

fn punching(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Punch(rng.usize(..PAGE), 4 * PAGE),
        Sync,
        Write(2 * PAGE, noise(rng, 5000)),
        Settle,
        Punch(5 * PAGE, 40_000),
        Flush,
        Punch(0, 40_000),
    ];
    on_file(rng, settings, 40_000, steps)
}

fn cleaning_and_conversion(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Write(100, noise(rng, 5000)),
        Settle,
        Write(9000, text(rng, 100)),
        Compact,
        SetAttributes,
        Convert(other_settings(rng)),
        Write(20_000, text(rng, 100)),
        Sync,
        Convert(settings),
    ];
    on_file(rng, settings, 20_000, steps)
}

fn from_plain(rng: &mut Rng, settings: Settings) -> Workload {
    let len = [0, 1, 70, 600, 20_000][rng.usize(..5)];
    let steps =
        vec![Open, SetAttributes, Convert(settings), Write(0, noise(rng, 300)), Sync, Settle];
    Workload { plain: text(rng, len), budget: Cache::DEFAULT_BYTES, steps }
}

fn to_plain(rng: &mut Rng, settings: Settings) -> Workload {
    let start = if rng.bool() { b"\x89PLEAT\r\n".to_vec() } else { noise(rng, 8) };
    let steps = vec![
        Write(0, start),
        Punch(PAGE, 2 * PAGE),
        SetAttributes,
        MakePlain,
        Write(8, noise(rng, 8)),
        Convert(settings),
    ];
    on_file(rng, settings, 20_000, steps)
}

/// The file crosses the size at which it gains a copy of its header.
fn tiny_files(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Write(10, noise(rng, 600)),
        Settle,
        SetSize(20),
        Write(PAGE, text(rng, 10)),
        Settle,
        SetSize(5),
        MakePlain,
    ];
    on_file(rng, settings, 10, steps)
}

/// Commits skip their syncs, and must still survive a kill.
fn never_synced(rng: &mut Rng, settings: Settings) -> Workload {
    let len = [100, 30_000][rng.usize(..2)];
    let steps = vec![
        Create(settings),
        Write(0, noise(rng, len)),
        Flush,
        Write(50, text(rng, 20_000)),
        Flush,
        SetSize(9000),
        Sync,
    ];
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}

fn anything(rng: &mut Rng, settings: Settings) -> Workload {
    let step = |_| {
        let (offset, len) = (rng.usize(1..40_000), rng.usize(1..10_000));
        match rng.u8(..12) {
            0..3 => vec![Write(offset, text(rng, len))],
            3..5 => vec![Write(offset, noise(rng, len))],
            5 => vec![SetSize(offset)],
            6 => vec![Punch(offset, len)],
            7 => vec![Flush, Open],
            8 => vec![Compact],
            9 => vec![Settle],
            _ => vec![Sync],
        }
    };
    let steps = (0..14).flat_map(step).collect();
    on_file(rng, settings, 20_000, steps)
}

/// One transaction overwrites and appends more than a draft keeps in memory.
pub fn spilling(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![Write(100, noise(rng, 11 << 20)), Settle];
    Workload { budget: Cache::DEFAULT_BYTES, ..on_file(rng, settings, 9 << 20, steps) }
}

/// The space is taken back before the commit, which needs it.
pub fn freeing_on_a_full_disk(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Create(settings),
        Write(0, noise(rng, 100 * PAGE)),
        Sync,
        Write(50, text(rng, 100)),
        Sync,
        Limit(Some(0)),
        Punch(8 * PAGE, 40 * PAGE),
        Sync,
        Limit(Some(0)),
        SetSize(56 * PAGE + 100),
        Sync,
        Limit(None),
        Write(20 * PAGE, text(rng, 100)),
        Sync,
    ];
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}

/// Those with which layout 6 takes several steps.
pub const IN_STEPS: [Recipe; 5] =
    [merging_and_cleaning, recoding, converting_in_place, cooling, expanding_in_place];

/// Bytes that shrink to about a third.
fn loose(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![b' '; len];
    bytes
        .chunks_mut(PAGE)
        .for_each(|page| page.iter_mut().take(PAGE / 3).for_each(|byte| *byte = rng.u8(..)));
    bytes
}

fn merging_and_cleaning(rng: &mut Rng, settings: Settings) -> Workload {
    let mut steps = vec![Create(settings), Write(0, noise(rng, 5 << 20)), Sync];
    for block in (0..80).filter(|block| block % 3 > 0) {
        steps.push(Write(block << 16, loose(rng, 5 * PAGE)));
    }
    steps.push(Settle);
    for block in (0..80).filter(|block| block % 3 > 0) {
        steps.push(Write((block << 16) + 8 * PAGE, loose(rng, 5 * PAGE)));
    }
    steps.extend([Sync, Tidy, Punch(100, 3 << 20), Tidy, Sync]);
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}

fn recoding(rng: &mut Rng, settings: Settings) -> Workload {
    let other =
        Settings::new(settings.algorithm(), Codec::Zstd(1)).with_block_size(1 << 18).unwrap();
    let steps = vec![
        Create(settings),
        Write(0, loose(rng, (8 << 20) + 100)),
        SetAttributes,
        Convert(other.with_dedup(settings.dedup())),
        Write(3 << 20, noise(rng, 100)),
        Sync,
        Compact,
    ];
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}

fn converting_in_place(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Open,
        SetAttributes,
        Convert(settings.with_dedup(false)),
        Write(0, noise(rng, 300)),
        Sync,
    ];
    Workload { plain: loose(rng, (9 << 20) + 100), budget: Cache::DEFAULT_BYTES, steps }
}

fn cooling(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Create(settings),
        Write(0, loose(rng, (5 << 20) + 100)),
        SetAttributes,
        Cool,
        Write(1 << 20, noise(rng, 600_000)),
        Write(3 << 20, noise(rng, 100)),
        Sync,
        Tidy,
        Cool,
        Sync,
    ];
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}

fn expanding_in_place(rng: &mut Rng, settings: Settings) -> Workload {
    let steps = vec![
        Create(settings),
        Write(100, loose(rng, (10 << 20) + 100)),
        Punch(2 << 20, 200_000),
        SetAttributes,
        MakePlain,
        Sync,
    ];
    Workload { plain: Vec::new(), budget: Cache::DEFAULT_BYTES, steps }
}
