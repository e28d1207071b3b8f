//! When a request is served, and the checks before that. A request that waits is parked, and holds no thread.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use rustix::io::Errno;

use super::serving::{Effect, Serving, Wait};
use crate::error::{Error, Result};
use crate::fs::files::QUIET_FOR;
use crate::fs::scheduler::{Lane, Task};
use crate::fs::{Filesystem, NodeId};

impl Filesystem {
    /// Runs `call` here and now. It fails with [`Error::Frozen`] where [`Self::serve`] would wait.
    pub fn attempt<T>(&self, effect: Effect, call: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        if effect != Effect::None && self.shared.mode().read_only {
            // The kernel enforces this itself, unless the mount has been made writable behind our back.
            return Err(Errno::ROFS.into());
        }
        let _inside = self.gate.enter().ok_or(Errno::NOTCONN)?;
        let _unfrozen =
            (effect == Effect::Change).then(|| self.shared.freeze.enter()).transpose()?;
        // A panic on one file must not kill a thread that serves other files too.
        let result = catch_unwind(AssertUnwindSafe(|| call(self)));
        if effect != Effect::None {
            self.janitor.note_change();
        }
        self.shared.inodes.write_state();
        result.unwrap_or_else(|_| Err(Error::Internal("a request panicked".into())))
    }

    /// Like [`Self::attempt`], with the limits of the request's user.
    pub fn attempt_as<T>(&self, how: Serving, call: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let _spending = self.shared.spending(how.payer);
        self.attempt(how.effect, call)
    }

    /// Runs `reply` to a change once a sync that comes after it would be heard.
    pub fn acknowledge(&self, reply: impl FnOnce() + Send + 'static) {
        if !self.shared.listener.needs_arming() {
            return reply();
        }
        let (janitor, unanswered) = (self.janitor.clone(), self.unanswered.clone());
        self.spawn(Lane::Arming, move || {
            janitor.arm();
            reply();
            drop(unanswered)
        });
    }

    /// Runs `call` once nothing blocks it, and again after each freeze that it meets, and gives `reply` the
    /// result. If nothing blocks it and it has no lane, all this is done before returning.
    pub fn serve<T: Send + 'static>(
        self: &Arc<Self>,
        how: Serving,
        call: impl FnMut(&Self) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let unanswered = self.unanswered.clone();
        let reply = move |result| {
            reply(result);
            drop(unanswered)
        };
        let request = Request { how, call, reply, writes_taken: None };
        match how.lane {
            Some(_) => self.shared.scheduler.spawn(request.into_task(self)),
            None => request.run(self),
        }
    }
}

struct Request<Call, Reply> {
    how: Serving,
    call: Call,
    reply: Reply,
    /// For a request that waits for queued writes: how many writes its file had taken at the last check.
    writes_taken: Option<u64>,
}

impl<T: Send + 'static, Call, Reply> Request<Call, Reply>
where
    Call: FnMut(&Filesystem) -> Result<T> + Send + 'static,
    Reply: FnOnce(Result<T>) + Send + 'static,
{
    fn into_task(self, fs: &Arc<Filesystem>) -> Task {
        let fs = fs.clone();
        Task(self.how.lane.unwrap_or(Lane::Resumed), Box::new(move || self.run(&fs)))
    }

    fn run(mut self, fs: &Arc<Filesystem>) {
        let wait = self.how.wait;
        match wait {
            Wait::Rewrite(id) if fs.files.is_being_rewritten(id) => {
                return fs.files.park(id, self.into_task(fs));
            }
            Wait::QueuedWrites(id) if self.has_writes_coming(fs, id) => {
                return fs.shared.scheduler.spawn_after(QUIET_FOR, self.into_task(fs));
            }
            _ => {}
        }
        let mut result = fs.attempt_as(self.how, &mut self.call);
        if matches!(result, Err(Error::Backlog)) && self.how.lane == Some(Lane::Admission) {
            result = fs.janitor.syncer.in_turn(|| fs.attempt_as(self.how, &mut self.call));
        }
        let times_of = if let Wait::QueuedWrites(id) = wait { Some(id) } else { None };
        let stands_in =
            |id| fs.shared.writers.may_map() && fs.shared.listener.begin_standing_in(id);
        match result {
            Err(Error::Frozen) => fs.shared.freeze.park(self.into_task(fs)),
            Err(Error::Backlog) => {
                self.how.lane = Some(Lane::Admission);
                fs.shared.scheduler.spawn(self.into_task(fs))
            }
            // A store to mapped memory comes without notice, but it makes the file's own time dirty. On a
            // mount that is not armed, that time stands for the hidden file's.
            Ok(done) if times_of.is_some_and(stands_in) => {
                let (janitor, shared) = (fs.janitor.clone(), fs.shared.clone());
                fs.spawn(Lane::Resumed, move || {
                    janitor.hear_sync();
                    times_of.into_iter().for_each(|id| shared.listener.end_standing_in(id));
                    (self.reply)(Ok(done))
                })
            }
            Ok(done) if self.how.effect != Effect::None => {
                fs.acknowledge(move || (self.reply)(Ok(done)))
            }
            result => (self.reply)(result),
        }
    }

    /// The kernel sends the next write as soon as it has a reply, so a pause means that it has no more.
    fn has_writes_coming(&mut self, fs: &Filesystem, id: NodeId) -> bool {
        let Some(open) = fs.files.find(id).filter(|open| open.may_have_queued_writes()) else {
            return false;
        };
        let before = std::mem::replace(&mut self.writes_taken, open.writes_taken());
        let is_over = before.is_some() && before == self.writes_taken;
        if is_over {
            open.note_no_queued_writes();
        }
        !is_over
    }
}
