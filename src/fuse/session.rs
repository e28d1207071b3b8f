//! Going on with a connection that another daemon has begun.

use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use byteorder::{NativeEndian, WriteBytesExt};
use serde::{Deserialize, Serialize};

use super::helper::MountAddress;
use crate::sys::ffi;

const INIT: u32 = 26;
const NOTIFY_RESEND: u32 = 7;

/// What the kernel and the first daemon have agreed on.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Terms {
    /// Of the protocol's version 7.
    pub minor: u32,
    pub offered: u64,
    pub granted: u64,
}

/// What the next daemon has to know of a connection.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(super) address: MountAddress,
    pub(super) terms: Terms,
    /// How many have served it.
    pub(super) daemons: u64,
}

fn message(words: impl IntoIterator<Item = u32>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    words.into_iter().try_for_each(|word| bytes.write_u32::<NativeEndian>(word)).map(|()| bytes)
}

impl Session {
    /// `None` once it is unmounted.
    pub fn mountpoint(&self) -> Option<PathBuf> {
        self.address.path()
    }

    /// `fuser` serves no connection before it has read INIT, so `begin` gets a socket that has one waiting.
    /// Then `device` takes the socket's place.
    pub(super) fn resume<T: AsFd>(
        &self,
        device: OwnedFd,
        begin: impl FnOnce(OwnedFd) -> io::Result<T>,
    ) -> io::Result<T> {
        let Terms { minor, offered, .. } = self.terms;
        let header = [104, INIT].into_iter().chain([0; 8]);
        let body = [7, minor, 128 << 10, offered as u32, (offered >> 32) as u32];
        let (ours, theirs) = UnixDatagram::pair()?;
        ours.send(&message(header.chain(body).chain([0; 11]))?)?;
        let session = begin(theirs.into())?;
        ffi::replace_descriptor(&session, device).map(|()| session)
    }
}

/// Has the kernel queue again the requests that were read from `device` and not answered. It takes Linux 6.9.
pub(crate) fn resend(device: &OwnedFd) -> io::Result<()> {
    std::fs::File::from(device.try_clone()?).write_all(&message([16, NOTIFY_RESEND, 0, 0])?)
}
