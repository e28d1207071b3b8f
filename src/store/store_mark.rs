//! The attribute that tells the top of a store from an ordinary directory.

use std::os::fd::AsFd;

use rustix::io::{Errno, Result};

use crate::sys::{self, xattr};

pub(crate) const STORE_XATTR: &str = "user.pleatfs.store";

#[derive(Clone, Copy, Default)]
pub(crate) struct StoreMark {
    /// The classifier has judged every change before this time, in nanoseconds of the epoch.
    pub judged_until: u64,
    /// The checksum of the options that it went by.
    pub criteria: u32,
}

impl StoreMark {
    /// A value that makes no sense has judged nothing.
    pub fn on(dir: impl AsFd) -> Option<Self> {
        let value = xattr::get(dir, STORE_XATTR).ok()?;
        let parse = || {
            let (until, criteria) = str::from_utf8(&value).ok()?.split_once(' ')?;
            Some(Self { judged_until: until.parse().ok()?, criteria: criteria.parse().ok()? })
        };
        Some(parse().unwrap_or_default())
    }

    pub fn put_on(self, dir: impl AsFd) -> Result<()> {
        let value = format!("{} {}", self.judged_until, self.criteria);
        sys::with_mode_lifted(&dir, || xattr::set(&dir, STORE_XATTR, value.as_bytes()))
    }

    /// A store works without the mark, so a disk that has no space or no xattrs is no error.
    pub fn ensure_on(dir: impl AsFd) {
        if Self::on(&dir).is_none() {
            _ = Self::default().put_on(dir);
        }
    }

    pub fn remove_from(dir: impl AsFd) -> Result<()> {
        match sys::with_mode_lifted(&dir, || xattr::remove(&dir, STORE_XATTR)) {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(()),
            other => other,
        }
    }
}
