//! The only scheduler. It runs all work except requests that are served on the thread that read them.
//!
//! Work never shares a lane with work that it may wait for, and each lane has one thread from the
//! start. So whatever the limit on threads, everything gets done, if more slowly.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::budget;
use crate::fs::NodeId;
use crate::fs::clock::Clock;
use crate::sys::Spending;

/// While syncs cannot be heard, or hearing them keeps the mount busy, a pause this long is enough.
pub(super) const PAUSE: Duration = Duration::from_millis(250);
/// Files tend to be removed in bulk, and a pack that has lost all its members needs no rewrite.
pub(super) const COLLECT_AFTER: Duration = Duration::from_secs(2);
/// The reserve is kept this long after a writer has gone, for the next one.
pub(super) const REST_AFTER: Duration = Duration::from_secs(5);

/// A thread that is not the first of its lane ends after this long with no work.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Requests that have waited, and others that wait for no other request.
    Resumed,
    /// Requests that wait for the kernel to send its writes, or for a whole disk.
    Control,
    /// Writes that wait for earlier ones to be stored, while space is tight.
    Admission,
    /// Replies that wait until a sync would be heard.
    Arming,
    /// The jobs of commands.
    Command,
    /// Saving and folding, and checkpoints.
    Periodic,
    /// Cleaning, converting, cooling, packing, scrubbing and counting.
    Maintenance,
    /// Detaching, and closing the store.
    Shutdown,
}

/// Each lane, with the name of its threads and their maximum number.
const LANES: [(Lane, &str, usize); 8] = [
    (Lane::Resumed, "resumed", 8),
    (Lane::Control, "control", 16),
    (Lane::Admission, "admission", 1),
    (Lane::Arming, "arming", 1),
    (Lane::Command, "command", 128),
    (Lane::Periodic, "periodic", 2),
    (Lane::Maintenance, "maintenance", 4),
    (Lane::Shutdown, "shutdown", 3),
];

/// Work that recurs. Each chore is queued at most once, and never runs concurrently with itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::fs) enum Chore {
    Tick,
    Checkpoint,
    StoreBacklog,
    /// Gives up what only writers need.
    Rest,
    /// Looks whether changes have paused.
    Pause,
    /// Checks whether the commands that have a job or a freeze are still there.
    WatchCommands,
    Sweep,
    Pack,
    /// Frees and heals packs, and records where their members have moved.
    Collect,
    Scrub,
    /// Adds up the store, for `status`.
    Count,
    Clean(NodeId),
}

impl Chore {
    fn lane(self) -> Lane {
        match self {
            Self::Tick | Self::Checkpoint | Self::Rest | Self::Pause => Lane::Periodic,
            Self::StoreBacklog => Lane::Admission,
            Self::WatchCommands => Lane::Resumed,
            Self::Sweep
            | Self::Pack
            | Self::Collect
            | Self::Scrub
            | Self::Count
            | Self::Clean(_) => Lane::Maintenance,
        }
    }
}

/// Work for a lane. A request that waits is one of these in a list, and holds no thread.
pub(in crate::fs) struct Task(pub Lane, pub Box<dyn FnOnce() + Send>);

enum Work {
    Chore(Chore),
    Once(Box<dyn FnOnce() + Send>),
}

/// When it is due, and a number that keeps the order of arrival.
type Slot = (Instant, u64);

#[derive(Default)]
struct Queue {
    work: BTreeMap<Slot, Work>,
    threads: usize,
    busy: usize,
}

#[derive(Default)]
struct State {
    queues: [Queue; LANES.len()],
    queued: HashMap<Chore, Slot>,
    running: HashSet<Chore>,
    arrivals: u64,
    has_threads: bool,
    /// No chores run.
    is_stopped: bool,
}

pub(in crate::fs) struct Scheduler {
    clock: Clock,
    state: Mutex<State>,
    has_work: [Condvar; LANES.len()],
    job_ended: Condvar,
    quiescers: AtomicUsize,
    run_job: OnceLock<Box<dyn Fn(Chore) + Send + Sync>>,
}

/// While this guard lives, no maintenance begins, and what is under way ends at its next step.
pub(in crate::fs) struct Quiesced(Arc<Scheduler>);

impl Scheduler {
    pub fn new(clock: Clock) -> Arc<Self> {
        let (state, has_work, job_ended, quiescers, run_job) = Default::default();
        Arc::new(Self { clock, state, has_work, job_ended, quiescers, run_job })
    }

    /// Starts a thread for each lane. On a stepped clock there are none, and the test runs what is due.
    pub fn start(
        self: &Arc<Self>,
        run_job: impl Fn(Chore) + Send + Sync + 'static,
    ) -> io::Result<()> {
        _ = self.run_job.set(Box::new(run_job));
        let mut state = self.state.lock();
        state.has_threads = !self.clock.is_stepped();
        let mut lanes = LANES.iter().filter(|_| !self.clock.is_stepped());
        lanes.try_for_each(|&(lane, ..)| self.add_thread(&mut state, lane))
    }

    pub fn spawn(self: &Arc<Self>, task: Task) {
        self.spawn_after(Duration::ZERO, task);
    }

    pub fn spawn_after(self: &Arc<Self>, delay: Duration, Task(lane, work): Task) {
        self.add(&mut self.state.lock(), lane, self.clock.now() + delay, Work::Once(work));
    }

    /// Has `chore` run after `delay`, unless it is to run sooner.
    pub fn schedule(self: &Arc<Self>, chore: Chore, delay: Duration) {
        let (due, mut state) = (self.clock.now() + delay, self.state.lock());
        match state.queued.get(&chore).copied() {
            Some((sooner, _)) if sooner <= due => return,
            Some(later) => _ = state.queues[chore.lane() as usize].work.remove(&later),
            None => {}
        }
        let place = self.add(&mut state, chore.lane(), due, Work::Chore(chore));
        state.queued.insert(chore, place);
    }

    pub fn quiesce(self: &Arc<Self>) -> Quiesced {
        self.quiescers.fetch_add(1, SeqCst);
        Quiesced(self.clone())
    }

    pub fn is_quiesced(&self) -> bool {
        self.quiescers.load(SeqCst) > 0
    }

    /// Undoes [`Self::stop`].
    pub fn resume(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.is_stopped = false;
        self.quiescers.fetch_sub(1, SeqCst);
        LANES.iter().for_each(|&(lane, ..)| self.wake(&mut state, lane));
    }

    /// Quiesces, and returns once no chore is running.
    pub fn stop(self: &Arc<Self>) {
        self.quiescers.fetch_add(1, SeqCst);
        let mut state = self.state.lock();
        state.is_stopped = true;
        self.job_ended.wait_while(&mut state, |state| !state.running.is_empty());
    }

    fn add(self: &Arc<Self>, state: &mut State, lane: Lane, due: Instant, work: Work) -> Slot {
        state.arrivals += 1;
        let place = (due, state.arrivals);
        state.queues[lane as usize].work.insert(place, work);
        self.wake(state, lane);
        place
    }

    /// Wakes an idle thread of the lane, or else starts another if the limits allow.
    fn wake(self: &Arc<Self>, state: &mut State, lane: Lane) {
        let (queue, all) =
            (&state.queues[lane as usize], state.queues.iter().map(|it| it.threads).sum::<usize>());
        if queue.work.is_empty() || !state.has_threads {
            return;
        }
        if queue.busy < queue.threads {
            self.has_work[lane as usize].notify_one();
        } else if queue.threads < LANES[lane as usize].2
            && all < LANES.len() + budget::extra_workers()
            && let Err(error) = self.add_thread(state, lane)
        {
            static TOLD: Once = Once::new();
            TOLD.call_once(|| log::warn!("out of threads, so work is done more slowly: {error}"));
        }
    }

    fn add_thread(self: &Arc<Self>, state: &mut State, lane: Lane) -> io::Result<()> {
        let (scheduler, name) = (self.clone(), LANES[lane as usize].1);
        std::thread::Builder::new().name(name.into()).spawn(move || scheduler.serve(lane))?;
        state.queues[lane as usize].threads += 1;
        Ok(())
    }

    /// The first work of `lane` that may run once it is due.
    fn next(&self, state: &State, lane: Lane) -> Option<Slot> {
        if lane == Lane::Maintenance && self.is_quiesced() {
            return None;
        }
        let may_run = |work: &Work| !matches!(work, Work::Chore(chore) if state.is_stopped || state.running.contains(chore));
        state.queues[lane as usize]
            .work
            .iter()
            .find(|(_, work)| may_run(work))
            .map(|(&place, _)| place)
    }

    fn serve(self: &Arc<Self>, lane: Lane) {
        Spending::reset();
        let (mut state, has_work) = (self.state.lock(), &self.has_work[lane as usize]);
        let mut idle_since = Instant::now();
        loop {
            let (next, now) = (self.next(&state, lane), Instant::now());
            let queue = &mut state.queues[lane as usize];
            let ends = (queue.threads > 1 && queue.busy + 1 < queue.threads)
                .then_some(idle_since + LINGER);
            match next {
                Some(place) if place.0 <= now => {
                    self.run(&mut state, lane, place);
                    idle_since = Instant::now();
                }
                _ if ends.is_some_and(|ends| ends <= now) => {
                    queue.threads -= 1;
                    // The remaining thread may not know when the next work is due.
                    has_work.notify_one();
                    return;
                }
                _ => match next.map(|(due, _)| due).into_iter().chain(ends).min() {
                    Some(until) => _ = has_work.wait_until(&mut state, until),
                    None => has_work.wait(&mut state),
                },
            }
        }
    }

    fn run(self: &Arc<Self>, state: &mut MutexGuard<State>, lane: Lane, place: Slot) {
        let Some(work) = state.queues[lane as usize].work.remove(&place) else { return };
        let chore = if let Work::Chore(chore) = work { Some(chore) } else { None };
        if let Some(chore) = chore {
            state.queued.remove(&chore);
            state.running.insert(chore);
        }
        state.queues[lane as usize].busy += 1;
        self.wake(state, lane);
        let run = || match (work, self.run_job.get()) {
            (Work::Once(work), _) => work(),
            (Work::Chore(chore), Some(run_job)) => run_job(chore),
            (Work::Chore(_), None) => {}
        };
        // The hook has logged the panic, and other work goes on.
        _ = MutexGuard::unlocked(state, || catch_unwind(AssertUnwindSafe(run)));
        state.queues[lane as usize].busy -= 1;
        if chore.is_some_and(|chore| state.running.remove(&chore)) {
            self.job_ended.notify_all();
        }
    }

    /// Runs on this thread what is due, and returns how long it is until the next work.
    #[cfg(test)]
    pub fn run_due(self: &Arc<Self>) -> Option<Duration> {
        let mut state = self.state.lock();
        loop {
            let next =
                LANES.iter().filter_map(|&(lane, ..)| Some((self.next(&state, lane)?, lane)));
            let (place, lane) = next.min_by_key(|(place, _)| *place)?;
            if place.0 > self.clock.now() {
                return Some(place.0 - self.clock.now());
            }
            self.run(&mut state, lane, place);
        }
    }
}

impl Drop for Quiesced {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        self.0.quiescers.fetch_sub(1, SeqCst);
        self.0.wake(&mut state, Lane::Maintenance);
    }
}
