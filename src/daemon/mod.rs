//! A daemon's life: mounting, going to the background, serving, handing over and stopping, and how it is doing.

mod handover;
mod host;
mod mounting;
mod plan;
mod reload;
mod remount;
mod serving;
mod standby;
mod status;
mod successor;
mod supervisor;

pub(crate) use self::mounting::{Mounting, mount_all};
pub(crate) use self::remount::remount;
pub(crate) use self::status::{Condition, Standing, find_all};
pub(crate) use self::successor::run_if_successor;
