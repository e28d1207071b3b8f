//! Going read-only, and back.

use std::time::Duration;

use crate::error::Result;
use crate::fs::background::janitor::Janitor;
use crate::fs::background::syncing::Covering;
use crate::fs::files::OpenFiles;
use crate::fs::scheduler::Chore;
use crate::fs::state::Record;
use crate::fs::{Jobs, MountMode, Shared};

/// Changes the mount's mode. Before a switch to read-only, the kernel ensures that no file has a writer.
pub(in crate::fs) fn remount(
    shared: &Shared,
    files: &OpenFiles,
    (janitor, jobs): (&Janitor, &Jobs),
    mode: MountMode,
    options: Vec<String>,
) -> Result<()> {
    let change = || {
        shared.inodes.state.note(Record::Remounted(mode, options.clone()));
        *shared.remounted.lock() = (mode, options);
    };
    match (shared.mode().read_only, mode.read_only) {
        (false, true) => {
            let _quiesced = shared.scheduler.quiesce();
            let _idle = jobs.hold_off();
            janitor.settle_and_sync()?;
            janitor.syncer.save(Covering::All)?;
            change();
            // Maintenance may have begun another step. Taking each content lock waits for that.
            files.all().for_each(|open| _ = open.update(|_| Ok(())));
            files.detach_all();
            shared.release_reserves(false);
            janitor.syncer.sync_store()?;
        }
        (true, false) => {
            shared.options.host()?.upgrade_lock()?;
            change();
            shared.release_reserves(true);
            janitor.note_change();
            shared.scheduler.schedule(Chore::Pack, Duration::ZERO);
        }
        _ => change(),
    }
    Ok(())
}
