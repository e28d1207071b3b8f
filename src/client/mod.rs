//! A command's side of a filesystem: sending it a job, and asking, starting and stopping its daemon.

mod ask;
mod freeze;
mod holders;
mod jobs;
mod mounting;
mod reload;
mod unmount;

pub(crate) use self::ask::{report_of, sync_mount};
pub(crate) use self::freeze::{FROZEN_VARIABLE, freeze};
pub(crate) use self::holders::{check_not_bound, check_unused, name_programs};
pub(crate) use self::jobs::{run_here, run_served};
pub(crate) use self::mounting::{check_fuse, mount_in_child};
pub(crate) use self::reload::{ReloadOrder, ReloadOutcome, ReloadRequest, reload};
pub(crate) use self::unmount::{unmount_as_helper, unmount_at};
