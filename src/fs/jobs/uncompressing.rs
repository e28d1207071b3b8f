//! Making a whole store plain, and finding out first what would keep that from ending.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{Access, OFlags};
use rustix::io::Errno;

use super::job::Phase;
use super::packer::{Marked, Packing, Survey};
use super::reading::verify;
use super::run::{Met, Need, Run};
use super::walk::{Listing, Unlisted};
use super::worker::{Route, Worker};
use crate::error::{Error, Result};
use crate::file::{BackingFile, Growth, Holder, check_attributes_can_stay};
use crate::format::{MAX_MEMBER, Marker, PAGE, resembles_backing_file};
use crate::storage::FileStorage;
use crate::store::{Operation, Sharing, Target, own_xattrs};
use crate::sys;

pub(super) struct Uncompressing {
    pub phase: Phase,
    pub is_owner_only: bool,
}

fn refuse(reason: &str) -> Result<()> {
    Err(Error::Denied(reason.into()))
}

/// Fails unless this process can change `inode`, which belongs to `owner`.
fn check_changeable(inode: impl AsFd, owner: u32) -> Result<()> {
    if !sys::protecting_flags(inode).is_empty() {
        refuse("is immutable or append-only, which `chattr -ia` ends")
    } else if !sys::has_rights_of(owner) {
        refuse("is another user's, so it takes root")
    } else {
        Ok(())
    }
}

fn check_convertible(inode: &OwnedFd, file: &Met) -> Result<()> {
    check_changeable(inode, file.entry.stat.st_uid)?;
    if file.marker.is_some_and(Marker::is_plain) {
        Ok(())
    } else if matches!(check_attributes_can_stay(inode), Err(Error::Unsafe(_))) {
        refuse("has file capabilities, or a setuid or setgid bit, that only root could keep")
    } else if file.sharing == Sharing::LinkedElsewhere {
        refuse("has a hard link outside the directory")
    } else {
        Ok(())
    }
}

/// Whether the file has neither a mark nor a header. One that cannot be opened predates the store.
fn is_ordinary(marked: &Marked) -> bool {
    let open = |flags| sys::reopen(&marked.inode, flags);
    marked.marker.is_absent()
        && marked.member.is_none()
        && match sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME | OFlags::NONBLOCK, open) {
            Ok(file) => resembles_backing_file(&FileStorage::new(file), marked.stat.st_size as u64)
                .is_ok_and(|resembles| !resembles),
            Err(errno) => errno == Errno::ACCESS,
        }
}

fn may_lack_mark(run: &Run, file: &Met) -> bool {
    let pool = &run.shared.inodes.pool;
    file.len() < PAGE as u64
        && !matches!(pool.unmarked_member(&run.path(&file.entry), file.len()), Ok(None))
}

impl<'a> Worker<'a> for Uncompressing {
    fn packing(&self) -> Option<Packing> {
        (self.phase == Phase::Convert).then(Packing::default)
    }

    fn migrates(&self) -> bool {
        false
    }

    fn reads_marks(&self) -> bool {
        true
    }

    fn counts_space(&self) -> bool {
        self.phase == Phase::Convert
    }

    fn route(&self, run: &Run<'a>, file: &Met<'a>, marked: Option<&Marked>) -> Route {
        let Some(marked @ Marked { inode, stat, member, .. }) = marked else { return Route::Alone };
        let measures = self.phase == Phase::Measure;
        let checked = match member {
            Some(member) if measures && stat.st_nlink == 1 && member.size <= MAX_MEMBER => {
                let after = member.size.next_multiple_of(PAGE as u64);
                run.report.lock().add_growth(Growth { after, ..Growth::default() });
                check_convertible(inode, file)
            }
            _ if !is_ordinary(marked) || may_lack_mark(run, file) => return Route::Alone,
            _ if measures && !own_xattrs(inode).is_empty() => check_changeable(inode, stat.st_uid),
            _ => Ok(()),
        };
        checked.map_err(|error| self.fail(run, file, error)).map_or(Route::Skip, |()| Route::Done)
    }

    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()> {
        let need = Need::Access(Access::WRITE_OK);
        match self.phase {
            Phase::Measure => {
                check_convertible(&run.pin(&file.entry)?, file)?;
                let growth = run.with_file(file, need, |open, _| {
                    open.inspect_for_maintenance().scan(BackingFile::growth_to_plain)
                });
                // The next phase says what is wrong with a file that cannot be measured.
                growth.into_iter().for_each(|growth| run.report.lock().add_growth(growth));
                Ok(())
            }
            Phase::Verify => verify(run, file, false),
            Phase::Convert => run.with_file(file, need, |open, observer| {
                let to_plain = Operation::Convert { target: Target::Plain, dry_run: false };
                run.rewrite(file, open, to_plain, observer).map(drop)
            }),
        }
    }

    fn end_directory(&self, run: &Run<'a>, listing: &Listing<'a>, survey: &Survey) {
        if self.phase != Phase::Measure {
            return;
        }
        let path = || run.shared.inodes.path_of(listing.parent.node.id);
        if (!survey.packs.is_empty() || !own_xattrs(&*listing.dir).is_empty())
            && let Err(error) = check_changeable(&*listing.dir, listing.stat.st_uid)
        {
            run.fail(&path(), error);
        }
        // Its bytes would go with the packs.
        if let Some((name, why)) = survey.doubt.as_ref().filter(|_| !survey.packs.is_empty()) {
            let reason = format!("may be in a pack: {why} (see `pleatfs check --repair`)");
            run.fail(&path().join(name), Error::Denied(reason));
        }
    }

    fn miss(&self, run: &Run<'a>, missed: Unlisted) {
        if !missed.error.is(Errno::ACCESS) || sys::has_rights_of(missed.owner) {
            run.fail(&missed.path, missed.error);
        } else if !self.is_owner_only {
            run.fail(
                &missed.path,
                Error::Denied("is closed to this user, so it takes root".into()),
            );
        }
    }
}
