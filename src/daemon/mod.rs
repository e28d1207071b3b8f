//! A daemon's life: mounting, going to the background, serving and stopping, and how it is doing.

mod mounting;
mod remount;
mod serving;
mod status;
mod supervisor;

pub(crate) use self::mounting::{Mounting, mount_all};
pub(crate) use self::remount::remount;
pub(crate) use self::status::{Condition, Standing, find_all};
