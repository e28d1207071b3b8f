//! What passes from one daemon to the next: named descriptors, one of which holds its orders.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustix::fs::MemfdFlags;
use rustix::io::FdFlags;
use serde::{Deserialize, Serialize};

use crate::fuse::Session;
use crate::sys::ffi;

/// Of the orders, the descriptors' names and the records in `fs/state`. A release that changes any of them
/// raises this, and also reads those of the release before.
const VERSION: u32 = 1;
/// Set for this program when it is started as something else than a command.
pub(super) const ROLE: &str = "PLEATFS_ROLE";
/// This program, even if its file has been replaced.
pub(super) const OWN_PROGRAM: &str = "/proc/self/exe";

pub(super) const ORDERS: &str = "orders";
pub(super) const DEVICE: &str = "device";
pub(super) const STORE: &str = "store";
pub(super) const HOME: &str = "home";
pub(super) const LOG: &str = "log";
pub(super) const STATE: [&str; 2] = ["state 0", "state 1"];
/// The names of the store's lock begin with this.
pub(super) const LOCK: &str = "lock ";
/// At a reload, the socket of the old daemon's standby, which takes over if the new one cannot start.
pub(super) const FALLBACK: &str = "fallback";

pub(super) type Kept = HashMap<String, Arc<OwnedFd>>;

#[derive(Serialize, Deserialize)]
pub(super) enum Role {
    Standby,
    /// Says whether it could take over with the orders on its standard input.
    Trial,
    /// Takes over. The descriptor holds the numbers of the kept ones.
    Successor {
        index: RawFd,
        is_planned: bool,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Orders {
    version: u32,
    /// The first daemon's, so that all look alike in `ps`.
    arguments: Vec<OsString>,
    /// As mount(8) takes them.
    pub options: Vec<String>,
    /// The `f_flag` that the store's filesystem had at the mount.
    pub disk_flags: u64,
    /// As it was at the mount.
    pub mountpoint: OsString,
    pub foreground: bool,
    pub from_unit: bool,
    /// The log's name, if its descriptor is of its directory.
    pub log_name: Option<OsString>,
    pub session: Option<Session>,
    /// How many daemons in a row have died young, and the second at which the last one started.
    pub crashes: u32,
    pub started: u64,
    /// The token of the reload that has started this daemon.
    pub reloaded_by: Option<u32>,
}

pub(super) fn memory_file(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(rustix::fs::memfd_create("pleatfs", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes).and_then(|()| file.rewind()).map(|()| file)
}

impl Role {
    pub fn to_variable(&self) -> io::Result<(&'static str, String)> {
        Ok((ROLE, serde_json::to_string(self)?))
    }
}

impl Orders {
    pub fn new(options: Vec<String>, disk_flags: u64, mountpoint: OsString) -> Self {
        Self {
            version: VERSION,
            arguments: std::env::args_os().collect(),
            options,
            disk_flags,
            mountpoint,
            foreground: false,
            from_unit: false,
            log_name: None,
            session: None,
            crashes: 0,
            started: crate::sys::second_now(),
            reloaded_by: None,
        }
    }

    pub fn to_file(&self) -> io::Result<File> {
        memory_file(&serde_json::to_vec(self)?)
    }

    pub fn read(file: impl io::Read) -> Result<Self> {
        let orders: serde_json::Value = serde_json::from_reader(io::BufReader::new(file))?;
        if orders["version"] != VERSION {
            bail!("it cannot take over from this release; unmount it and mount it again");
        }
        Ok(serde_json::from_value(orders)?)
    }

    pub fn among(kept: &Kept) -> Result<Self> {
        let mut file = File::from(copy(kept, ORDERS)?);
        file.rewind()?;
        Self::read(file)
    }
}

pub(super) fn copy(kept: &Kept, name: &str) -> Result<OwnedFd> {
    Ok(kept
        .get(name)
        .with_context(|| format!("the last daemon has left no {name}"))?
        .try_clone()?)
}

/// Replaces this process with `program`, which takes over with the `kept` descriptors.
pub(super) fn become_successor(
    program: &OsStr,
    kept: &Kept,
    is_planned: bool,
) -> Result<std::convert::Infallible> {
    let arguments = Orders::among(kept)?.arguments;
    let numbers = HashMap::<_, _>::from_iter(kept.iter().map(|(name, fd)| (name, fd.as_raw_fd())));
    let index = OwnedFd::from(memory_file(&serde_json::to_vec(&numbers)?)?);
    let set_flags = |flags| {
        let mut all = kept.values().map(|fd| &**fd).chain([&index]);
        all.try_for_each(|fd| rustix::io::fcntl_setfd(fd, flags))
    };
    let mut command = Command::new(program);
    command.envs([Role::Successor { index: index.as_raw_fd(), is_planned }.to_variable()?]);
    if let Some((name, rest)) = arguments.split_first() {
        command.arg0(name).args(rest);
    }
    let failure = set_flags(FdFlags::empty()).map_or_else(Into::into, |()| command.exec());
    // `exec` has made ready for a program that does not ignore it.
    ffi::ignore_broken_pipes();
    set_flags(FdFlags::CLOEXEC)?;
    Err(failure.into())
}

/// The other end of [`become_successor`].
pub(super) fn inherit(index: RawFd) -> Result<Kept> {
    let index = io::BufReader::new(File::from(ffi::take_inherited(index)?));
    let numbers: HashMap<String, RawFd> = serde_json::from_reader(index)?;
    numbers.into_iter().map(|(name, fd)| Ok((name, ffi::take_inherited(fd)?.into()))).collect()
}
