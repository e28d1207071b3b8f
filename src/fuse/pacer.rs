//! Deciding which threads wait for requests, and how.
//!
//! A program that works through small files sends a dozen requests for each, one after another, and waking a
//! sleeping thread for a request costs more than serving it. So one thread polls for a moment after each
//! reply, and the others stay parked where the kernel will not wake them. A watchdog unparks one thread when
//! the polling thread is stuck in a request. All are unparked when requests pile up or carry bulk data. With
//! no requests, every thread sleeps.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};

/// How long a thread polls for the next request before it sleeps.
const POLL_FOR: Duration = Duration::from_micros(200);
/// The watchdog's period. A request waits at most two ticks behind a slow request.
const TICK: Duration = Duration::from_millis(1);
/// If requests are waiting at this many ticks in a row, the mount counts as *crowded*.
const CROWDED_TICKS: u32 = 3;
/// Polling stops for this long after another program has kept the polling thread off its core for a tick.
const GIVE_WAY_FOR: Duration = Duration::from_millis(200);
/// How long all threads stay unparked after the mount was last seen crowded.
const CROWDED_FOR: Duration = Duration::from_millis(20);
/// How long they stay unparked after a bulk request. The next one of its stream comes soon, if at all.
const STREAMING_FOR: Duration = Duration::from_millis(2);

struct State {
    /// Threads that are reading the device, or about to.
    listening: usize,
    parked: usize,
    /// Parked threads that have been told to go on, and already count as listening.
    released: usize,
    requests: u64,
    crowded_until: Instant,
    gives_way_until: Instant,
    watchdog_asleep: bool,
    closed: bool,
    /// Each thread is to park after its next request, and none is unparked.
    is_pausing: bool,
}

pub(super) struct Pacer {
    device: OnceLock<OwnedFd>,
    alarm: OwnedFd,
    threads: usize,
    polls: bool,
    state: Mutex<State>,
    unparked: Condvar,
}

/// Lasts from a request's arrival until after its reply.
pub(super) struct Slot<'a> {
    pacer: &'a Pacer,
    lingers: bool,
}

pub(super) struct Paused<'a>(&'a Pacer);

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0.state.lock();
        state.is_pausing = false;
        (0..state.parked).for_each(|_| self.0.release_one(state));
    }
}

impl Pacer {
    pub fn new(threads: usize, polls: bool) -> io::Result<Self> {
        let state = State {
            listening: threads,
            parked: 0,
            released: 0,
            requests: 0,
            crowded_until: Instant::now(),
            gives_way_until: Instant::now(),
            watchdog_asleep: false,
            closed: false,
            is_pausing: false,
        };
        Ok(Self {
            device: OnceLock::new(),
            alarm: rustix::event::eventfd(0, EventfdFlags::CLOEXEC)?,
            threads,
            polls,
            state: Mutex::new(state),
            unparked: Condvar::new(),
        })
    }

    /// Whether a read of the device would return at once, even if with an error.
    fn is_ready(&self) -> bool {
        let ready = |device| {
            rustix::event::poll(
                &mut [PollFd::new(device, PollFlags::IN)],
                Some(&Timespec::default()),
            )
        };
        self.device.get().is_none_or(|device| ready(device) != Ok(0))
    }

    /// A thread that sleeps gets its core back as soon as a request comes. One that yields has to wait out
    /// the other program's whole time slice, so on a busy machine polling only loses.
    fn poll(&self, since: Instant) {
        while !self.is_ready() && since.elapsed() < POLL_FOR {
            std::thread::yield_now();
        }
        if since.elapsed() > TICK {
            self.state.lock().gives_way_until = Instant::now() + GIVE_WAY_FOR;
        }
    }

    fn release_one(&self, state: &mut State) {
        if state.parked > 0 && !state.is_pausing {
            (state.parked, state.released, state.listening) =
                (state.parked - 1, state.released + 1, state.listening + 1);
            self.unparked.notify_one();
        }
    }

    /// A `bulk` request is part of a sequential stream, whose data needs the cores more than polling does.
    pub fn begin(&self, bulk: bool) -> Slot<'_> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.listening -= 1;
        state.requests += 1;
        if bulk {
            state.crowded_until = state.crowded_until.max(now + STREAMING_FOR);
        }
        if state.listening == 0 && now < state.crowded_until {
            self.release_one(&mut state);
        }
        if state.listening == 0 && std::mem::take(&mut state.watchdog_asleep) {
            _ = rustix::io::write(&self.alarm, &[1; 8]);
        }
        Slot { pacer: self, lingers: true }
    }

    /// For work that may be only part of a request, so that the thread must not park or poll afterwards.
    pub fn begin_part(&self) -> Slot<'_> {
        let mut slot = self.begin(false);
        slot.lingers = false;
        slot
    }

    /// Stops all threads from reading requests. One that waits for a request cannot be stopped without a risk
    /// to that, so somebody has to keep sending some. `None` if that takes longer than `patience`.
    pub fn pause(&self, patience: Duration) -> Option<Paused<'_>> {
        let (paused, start) = (Paused(self), Instant::now());
        self.state.lock().is_pausing = true;
        while self.state.lock().parked < self.threads {
            (start.elapsed() < patience).then(|| std::thread::sleep(TICK))?;
        }
        Some(paused)
    }

    /// Runs until the filesystem is unmounted, and then frees the parked threads so that they end.
    pub fn run_watchdog(&self, device: OwnedFd) {
        let device = self.device.get_or_init(|| device);
        let (mut seen, mut backlog) = (0, 0);
        loop {
            std::thread::sleep(TICK);
            let is_ready = self.is_ready();
            let mut state = self.state.lock();
            // One waiting request is no backlog: even a lone program's waits while a thread wakes up.
            let at_work = self.threads.saturating_sub(state.listening + state.parked);
            let piles_up = is_ready && (state.listening == 0 || at_work > 1);
            backlog = if piles_up { backlog + 1 } else { 0 };
            let arrived = state.requests - std::mem::replace(&mut seen, state.requests);
            let now = Instant::now();
            if backlog >= CROWDED_TICKS {
                state.crowded_until = now + CROWDED_FOR;
            }
            if state.listening == 0 && (arrived == 0 || backlog >= CROWDED_TICKS) {
                self.release_one(&mut state);
            }
            // While the watchdog sleeps, the next request that leaves no thread listening wakes it.
            let rests = arrived == 0 || state.parked == 0;
            state.watchdog_asleep = rests;
            drop(state);
            if rests && !self.sleep(device) {
                break;
            }
        }
        self.state.lock().closed = true;
        self.unparked.notify_all();
    }

    /// Waits for the alarm. False if the device has been closed instead.
    fn sleep(&self, device: &OwnedFd) -> bool {
        let mut events =
            [PollFd::new(device, PollFlags::empty()), PollFd::new(&self.alarm, PollFlags::IN)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut events, None)).is_ok()
            && events[0].revents().is_empty()
            && rustix::io::read(&self.alarm, &mut [0; 8]).is_ok()
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let Self { pacer, lingers } = *self;
        let (mut state, now) = (pacer.state.lock(), Instant::now());
        let must_park = lingers && state.is_pausing;
        let lingers = lingers && pacer.polls && now >= state.crowded_until;
        if must_park || (lingers && state.listening > 0) {
            state.parked += 1;
            pacer.unparked.wait_while(&mut state, |state| state.released == 0 && !state.closed);
            match state.released.checked_sub(1) {
                Some(left) => state.released = left,
                None => (state.parked, state.listening) = (state.parked - 1, state.listening + 1),
            }
            return;
        }
        state.listening += 1;
        let polls = lingers && now >= state.gives_way_until;
        drop(state);
        if polls {
            pacer.poll(now);
        }
    }
}
