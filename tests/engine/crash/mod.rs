//! Power cuts, kills, failed calls and full disks, at every moment of many workloads.
//!
//! `PLEATFS_CRASH_ROUNDS=N` runs N full rounds in place of the quick share, and `--nocapture` shows
//! the counts. `PLEATFS_CRASH_CASE=N` replays the case that a failure names.

mod case;
mod conversions;
mod marks;
mod oracle;
mod run;
mod torn;
mod workloads;

use pleatfs::{Algorithm, Codec, Settings};

use self::case::{Case, Effort, Tally};
use self::run::Step;
use self::workloads::{IN_STEPS, SMALL, freeing_on_a_full_disk, spilling};
use crate::engine::support::{CODECS, small_blocks};

/// The small workloads, the one on a full disk, the spilling one and those in steps, each with and
/// without de-duplication.
const CASES_PER_ROUND: u64 = 2 * (SMALL.len() + 2 + IN_STEPS.len()) as u64;

const ALL: usize = usize::MAX;
/// For the small workloads, the spilling one, and those in steps.
const QUICK: [Effort; 3] = [
    Effort { moments: ALL, outcomes: 1, syncs: ALL, calls: 8, capacities: 2 },
    Effort { moments: 1, outcomes: 1, syncs: 0, calls: 1, capacities: 0 },
    Effort { moments: 16, outcomes: 1, syncs: 2, calls: 3, capacities: 0 },
];
const FULL: [Effort; 3] = [
    Effort { moments: ALL, outcomes: 3, syncs: ALL, calls: ALL, capacities: 8 },
    Effort { moments: 6, outcomes: 1, syncs: 1, calls: 2, capacities: 1 },
    Effort { moments: ALL, outcomes: 1, syncs: ALL, calls: 30, capacities: 2 },
];

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

/// Everything about a case follows from its number, whose last digit is the layout.
fn run_case(number: u64, algorithm: Algorithm, tally: &mut Tally) {
    // The library draws its salts from this thread's generator.
    fastrand::seed(number);
    let mut rng = fastrand::Rng::with_seed(number);
    let (round, index) = (number / 10 / CASES_PER_ROUND, number / 10 % CASES_PER_ROUND);
    let (codec, dedup) = (rng.choice(CODECS).unwrap(), index % 2 == 1);
    let algorithm = match algorithm {
        Algorithm::Padded(_) if rng.bool() => Algorithm::Padded(128),
        other => other,
    };
    let [small, large, in_steps] = if round == 0 { QUICK } else { FULL };
    let settings = small_blocks(algorithm, codec).with_block_size(4096 << rng.u8(..2));
    let settings = settings.unwrap().with_dedup(dedup);
    let quick = Settings::new(algorithm, Codec::Lz4).with_dedup(dedup);
    let punches = algorithm == Algorithm::Layered
        || (matches!(algorithm, Algorithm::Chained | Algorithm::Packed) && !dedup);
    let (mut workload, effort) = match (index as usize / 2).checked_sub(SMALL.len()) {
        None => (SMALL[index as usize / 2](&mut rng, settings), small),
        Some(0) if punches => (freeing_on_a_full_disk(&mut rng, settings), small),
        Some(_) if round == 0 && dedup => return,
        Some(1) => (spilling(&mut rng, quick), large),
        Some(at @ 2..) if algorithm == Algorithm::Layered => {
            (IN_STEPS[at - 2](&mut rng, quick), in_steps)
        }
        Some(_) => return,
    };
    let (as_mount, as_root) = (rng.bool(), rng.bool());
    for step in workload.steps.iter_mut().filter(|step| as_mount && matches!(step, Step::Sync)) {
        *step = if rng.bool() { Step::Checkpoint } else { Step::Sync };
    }
    Case { number, workload, as_mount, as_root, rng, effort, tally, doing: "the workload".into() }
        .run();
}

fn survives_every_fault(algorithm: Algorithm) {
    let layout = u64::from(algorithm.number());
    // Round 0 is the quick share.
    let rounds = variable("PLEATFS_CRASH_ROUNDS").map_or(0..1, |rounds| 1..rounds + 1);
    let cases = rounds.start * CASES_PER_ROUND..rounds.end * CASES_PER_ROUND;
    let numbers: Vec<u64> = match variable("PLEATFS_CRASH_CASE") {
        Some(number) => Vec::from_iter((number % 10 == layout).then_some(number)),
        None => cases.map(|case| case * 10 + layout).collect(),
    };
    let mut tally = Tally::default();
    numbers.into_iter().for_each(|number| run_case(number, algorithm, &mut tally));
    println!("layout {layout}: {tally:?}");
}

#[test]
fn uncompressed_survives_every_fault() {
    survives_every_fault(Algorithm::Uncompressed);
}

#[test]
fn whole_file_survives_every_fault() {
    survives_every_fault(Algorithm::WholeFile);
}

#[test]
fn contiguous_survives_every_fault() {
    survives_every_fault(Algorithm::Contiguous);
}

#[test]
fn chained_survives_every_fault() {
    survives_every_fault(Algorithm::Chained);
}

#[test]
fn padded_survives_every_fault() {
    survives_every_fault(Algorithm::Padded(0));
}

#[test]
fn packed_survives_every_fault() {
    survives_every_fault(Algorithm::Packed);
}

#[test]
fn layered_survives_every_fault() {
    survives_every_fault(Algorithm::Layered);
}
