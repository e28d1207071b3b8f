//! Control requests travel as JSON in an ioctl, padded with NULs. A long reply is fetched in parts.

use std::fs::File;

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::fs::{Asker, ControlReply, ControlRequest, Filesystem};
use crate::sys::ffi;

const GROUP: u8 = b'P';
const BUFFER_LEN: usize = 4096;
pub(super) const OPCODE: u32 = ffi::exchange_opcode::<BUFFER_LEN>(GROUP);
/// The long replies that can wait to be fetched at one time.
const MAX_SPOOLED: usize = 256;

type Buffer = [u8; BUFFER_LEN];

fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(message).map_err(std::io::Error::from)?)
}

/// As much of `bytes` as fits.
fn padded(bytes: &[u8]) -> Buffer {
    let mut buffer = [0; BUFFER_LEN];
    crate::blocks::copy_padded(bytes, 0, &mut buffer);
    buffer
}

fn decode<T: DeserializeOwned>(buffer: &[u8]) -> Result<T> {
    let text = buffer.split(|&byte| byte == 0).next().unwrap_or_default();
    serde_json::from_slice(text)
        .map_err(|_| Error::Invalid("the daemon is another version of pleatfs; mount again".into()))
}

/// The daemon's end. It keeps the long reply of each open file description until that is fetched.
pub(super) struct Desk(Mutex<LruCache<u64, Vec<u8>>>);

impl Desk {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SPOOLED)))
    }

    pub fn answer(&self, fs: &Filesystem, asker: Asker, request: &[u8]) -> Result<Buffer> {
        let request = decode(request)?;
        if let ControlRequest::Rest(from) = request {
            let mut spooled = self.0.lock();
            let rest =
                spooled.get(&asker.owner).and_then(|reply| reply.get(from..)).ok_or(Errno::SRCH)?;
            let (part, is_last) = (padded(rest), rest.len() <= BUFFER_LEN);
            if is_last {
                spooled.remove(&asker.owner);
            }
            return Ok(part);
        }
        let reply = encode(&fs.control.answer(asker, &request))?;
        if reply.len() <= BUFFER_LEN {
            return Ok(padded(&reply));
        }
        let notice = encode(&ControlReply::Long(reply.len()))?;
        self.0.lock().insert(asker.owner, reply);
        Ok(padded(&notice))
    }
}

fn exchange(file: &File, request: &ControlRequest) -> Result<Buffer> {
    let mut buffer = padded(&encode(request)?);
    ffi::exchange(file, GROUP, &mut buffer)?;
    Ok(buffer)
}

/// Sends `request` to the daemon that serves `file`. A reply that reports a failure is an error.
pub(crate) fn ask_daemon(file: &File, request: &ControlRequest) -> Result<ControlReply> {
    let mut reply = decode(&exchange(file, request)?)?;
    if let ControlReply::Long(len) = reply {
        let parts =
            (0..len).step_by(BUFFER_LEN).map(|from| exchange(file, &ControlRequest::Rest(from)));
        reply = decode(parts.collect::<Result<Vec<_>>>()?.as_flattened())?;
    }
    match reply {
        ControlReply::Failed(reason) => Err(std::io::Error::other(reason).into()),
        ControlReply::Gone => Err(Errno::NOENT.into()),
        reply => Ok(reply),
    }
}
