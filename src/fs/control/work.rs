//! The work that a live command asks for on one file, and who may ask for it.

use std::ffi::OsStr;
use std::sync::Arc;

use rustix::io::Errno;

use super::{Asker, Control};
use crate::error::{Error, Result};
use crate::file::{Holder, Observer, scrub};
use crate::fs::Handle;
use crate::fs::background::cancel::{self, Urgency};
use crate::fs::files::PATIENCE;
use crate::storage::sharing_syncs;
use crate::store::{Operation, Outcome, Packing, Sharing};
use crate::sys::{self, Caller};

/// A command submits many files below this size at once, so they share their syncs.
const SMALL: u64 = 1 << 20;

fn not_the_owner() -> Error {
    Error::Denied("Permission denied: it is another user's file".into())
}

impl Control {
    pub(super) fn prepare_check(
        &self,
        asker: Asker,
        name: &OsStr,
    ) -> Result<impl Fn(Observer) -> Result<Outcome> + use<>> {
        let (shared, files, names) = (self.shared.clone(), self.files.clone(), self.names.clone());
        let name = name.to_owned();
        Ok(move |progress: Observer| {
            let found = names.lookup(asker.id, &name)?;
            let check = || {
                if !sys::is_regular(&found.stat) {
                    return Err(Error::Invalid("not a regular file".into()));
                }
                if !asker.runs_the_mount() && asker.caller.uid != found.stat.st_uid {
                    return Err(not_the_owner());
                }
                let open = files.get(found.id)?;
                let damage = scrub(
                    open.inspect_for_maintenance().storage(false)?,
                    || open.hold_still(),
                    &*progress,
                )?;
                shared.incidents.note_damage(shared.inodes.path_of(found.id), !damage.is_empty());
                Ok(Outcome::Checked(damage.into_iter().map(|it| (it.logical, it.reason)).collect()))
            };
            let checked = check();
            names.forget(found.id, 1);
            checked
        })
    }

    pub(super) fn prepare_packing(
        &self,
        asker: Asker,
        packing: &Packing,
    ) -> Result<impl Fn(Observer) -> Result<Outcome> + use<>> {
        asker.check_runs_the_mount()?;
        if !self.use_permit(asker.id, asker.caller) {
            return Err(Errno::ROFS.into());
        }
        let (janitor, packing) = (self.janitor.clone(), packing.clone());
        Ok(move |progress: Observer| janitor.pack(asker.id, &packing, progress))
    }

    /// Checks that `caller` may have `operation` run, and returns the work.
    pub(super) fn prepare(
        &self,
        handle: Handle,
        caller: Caller,
        operation: &Operation,
        sharing: Sharing,
    ) -> Result<impl Fn(Observer) -> Result<Outcome> + use<>> {
        let writes = operation.writes();
        if writes && !handle.writer {
            if !self.use_permit(handle.id, caller) {
                return Err(Errno::ROFS.into());
            }
            let owner = sys::stat(
                self.files.get(handle.id)?.inspect_for_maintenance().storage(false)?.file(),
            )?
            .st_uid;
            if !caller.is_root() && caller.uid != owner {
                return Err(not_the_owner());
            }
        }
        let (shared, files, janitor, operation) =
            (self.shared.clone(), self.files.clone(), self.janitor.clone(), operation.clone());
        Ok(move |progress: Observer| {
            let open = files.get(handle.id)?;
            if writes {
                shared.release_reserves(!shared.mode().read_only);
            }
            let _spending = shared.spending(caller.uid);
            let attempt = |observer: Observer| {
                observer(0)?;
                janitor.bring_up_to_date(&open);
                let mut guard = if writes {
                    open.maintain(operation.activity())
                } else {
                    open.inspect_for_maintenance()
                };
                let storage = guard.storage(writes)?;
                let is_small = writes && guard.look(|file| Ok(file.size() < SMALL))?;
                let run = || operation.run(&mut guard, Some(storage.file()), sharing, observer);
                if is_small { sharing_syncs(shared.clock().real(PATIENCE), run) } else { run() }
            };
            let cancel = writes.then(|| cancel::observer(&shared, &open, Urgency::Command));
            let outcome = attempt(Arc::new(move |done| {
                progress(done).and_then(|()| cancel.as_ref().map_or(Ok(()), |cancel| cancel(done)))
            }));
            if writes {
                janitor.note_change();
            }
            shared.kernel.expire_attributes(handle.id);
            outcome.inspect_err(|error| shared.note_if_damage(handle.id, error))
        })
    }
}
