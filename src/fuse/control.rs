//! Control requests travel as JSON in an ioctl, padded with NULs. A long request or reply goes in parts.
//! The last bytes of a request's buffer say which others it belongs with.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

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
/// How many long requests and replies can be under way at one time.
const MAX_SPOOLED: usize = 256;
/// The characters in one part of a request. Escaping can double them, and each has up to four bytes.
const PART_CHARS: usize = 1000;
const MAX_REQUEST: usize = 256 << 10;

/// The most JSON in one request, which leaves room for a NUL and the owner.
const MAX_TEXT: usize = BUFFER_LEN - 9;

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

pub(super) fn decode<T: DeserializeOwned>(buffer: &[u8]) -> Result<T> {
    let text = buffer.split(|&byte| byte == 0).next().unwrap_or_default();
    serde_json::from_slice(text).map_err(|_| Error::OtherVersion)
}

pub(super) fn owner_in(buffer: &[u8]) -> u64 {
    buffer.last_chunk().copied().map_or(0, u64::from_le_bytes)
}

fn decode_reply(buffer: &[u8]) -> Result<ControlReply> {
    match decode(buffer)? {
        ControlReply::Error(error) => Err(error),
        reply => Ok(reply),
    }
}

/// The daemon's end of the channel. It keeps each owner's long request until that is whole,
/// and its long reply until that is fetched.
pub(super) struct Spool {
    requests: Mutex<LruCache<u64, String>>,
    replies: Mutex<LruCache<u64, Vec<u8>>>,
}

impl Spool {
    pub fn new() -> Self {
        Self {
            requests: Mutex::new(LruCache::new(MAX_SPOOLED)),
            replies: Mutex::new(LruCache::new(MAX_SPOOLED)),
        }
    }

    fn reply(
        &self,
        fs: &Filesystem,
        asker: Asker,
        request: &ControlRequest,
    ) -> Result<ControlReply> {
        let ControlRequest::Part { text, is_last } = request else {
            return fs.control.answer(asker, request);
        };
        let whole = self.requests.lock().remove(&asker.owner).unwrap_or_default() + text;
        if whole.len() > MAX_REQUEST {
            Err(Error::Invalid("the request is too long for the daemon; give fewer options".into()))
        } else if *is_last {
            fs.control.answer(asker, &decode(whole.as_bytes())?)
        } else {
            self.requests.lock().insert(asker.owner, whole);
            Ok(ControlReply::Synced)
        }
    }

    pub fn answer(
        &self,
        fs: &Filesystem,
        asker: Asker,
        request: &ControlRequest,
    ) -> Result<Buffer> {
        if let &ControlRequest::Rest(from) = request {
            let mut spooled = self.replies.lock();
            let rest =
                spooled.get(&asker.owner).and_then(|reply| reply.get(from..)).ok_or(Errno::SRCH)?;
            let (part, is_last) = (padded(rest), rest.len() <= BUFFER_LEN);
            if is_last {
                spooled.remove(&asker.owner);
            }
            return Ok(part);
        }
        let reply = encode(&self.reply(fs, asker, request).unwrap_or_else(ControlReply::Error))?;
        if reply.len() <= BUFFER_LEN {
            return Ok(padded(&reply));
        }
        let notice = encode(&ControlReply::Long(reply.len()))?;
        self.replies.lock().insert(asker.owner, reply);
        Ok(padded(&notice))
    }
}

fn exchange(file: &File, request: &ControlRequest) -> Result<Buffer> {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let mut buffer = padded(&encode(request)?);
    buffer[MAX_TEXT + 1..].copy_from_slice(&KEY.hash_one(file.as_raw_fd()).to_le_bytes());
    match ffi::exchange(file, GROUP, &mut buffer).map_err(Error::from) {
        // The ioctl itself fails with EINVAL if the daemon cannot decode the request.
        Err(error) if error.is(Errno::INVAL) => Err(Error::OtherVersion),
        other => other.map(|_| buffer),
    }
}

/// Sends `request` to the daemon that serves `file`. A reply that reports a failure is an error.
pub(crate) fn ask_daemon(file: &File, request: &ControlRequest) -> Result<ControlReply> {
    let (text, mut reply) = (encode(request)?, ControlReply::Synced);
    if text.len() <= MAX_TEXT {
        reply = decode_reply(&exchange(file, request)?)?;
    } else {
        let mut parts = Vec::from_iter(String::from_utf8_lossy(&text).chars());
        while !parts.is_empty() {
            let text = parts.drain(..parts.len().min(PART_CHARS)).collect();
            let part = ControlRequest::Part { text, is_last: parts.is_empty() };
            reply = decode_reply(&exchange(file, &part)?)?;
        }
    }
    let ControlReply::Long(len) = reply else { return Ok(reply) };
    let parts =
        (0..len).step_by(BUFFER_LEN).map(|from| exchange(file, &ControlRequest::Rest(from)));
    decode_reply(parts.collect::<Result<Vec<_>>>()?.as_flattened())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_arrives_as_the_variant_that_it_was() {
        for error in [Error::Frozen, Error::Busy("in use".into()), Errno::DQUOT.into()] {
            let sent = format!("{error:?}");
            let buffer = padded(&encode(&ControlReply::Error(error)).unwrap());
            assert_eq!(format!("{:?}", decode_reply(&buffer).unwrap_err()), sent);
        }
    }

    #[test]
    fn the_messages_of_an_unmount_are_those_of_every_release() {
        let requests = [ControlRequest::Identify, ControlRequest::Sync];
        assert_eq!(encode(&requests).unwrap(), br#"["Identify","Sync"]"#);
        assert!(matches!(decode(br#"{"Daemon":{"pid":7}}"#), Ok(ControlReply::Daemon { pid: 7 })));
        assert!(matches!(decode(br#""Synced""#), Ok(ControlReply::Synced)));
    }
}
