//! Control requests travel as JSON in an ioctl, padded with NULs. A long reply is fetched in parts.
//!
//! A reply that reports a failure is followed by a NUL and the [`Error`]. Release 0.2 stops at the NUL.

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
/// How many long replies can wait to be fetched at one time.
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

pub(super) fn decode<T: DeserializeOwned>(buffer: &[u8]) -> Result<T> {
    let text = buffer.split(|&byte| byte == 0).next().unwrap_or_default();
    serde_json::from_slice(text).map_err(|_| Error::OtherVersion)
}

fn encode_reply(reply: Result<ControlReply>) -> Result<Vec<u8>> {
    let error = match reply {
        Ok(reply) => return encode(&reply),
        Err(error) => error,
    };
    let is_gone = error.is(Errno::NOENT);
    let plain = if is_gone { ControlReply::Gone } else { ControlReply::Failed(error.to_string()) };
    Ok([encode(&plain)?, encode(&error)?].join(&0))
}

fn decode_reply(buffer: &[u8]) -> Result<ControlReply> {
    let plain = match decode(buffer)? {
        ControlReply::Failed(reason) => std::io::Error::other(reason).into(),
        ControlReply::Gone => Errno::NOENT.into(),
        reply => return Ok(reply),
    };
    let rest = buffer.splitn(2, |&byte| byte == 0).nth(1).unwrap_or_default();
    Err(decode(rest).unwrap_or(plain))
}

/// The daemon's end of the channel. It keeps each open file description's long reply until that is fetched.
pub(super) struct ReplyBuffer(Mutex<LruCache<u64, Vec<u8>>>);

impl ReplyBuffer {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SPOOLED)))
    }

    pub fn answer(
        &self,
        fs: &Filesystem,
        asker: Asker,
        request: &ControlRequest,
    ) -> Result<Buffer> {
        if let &ControlRequest::Rest(from) = request {
            let mut spooled = self.0.lock();
            let rest =
                spooled.get(&asker.owner).and_then(|reply| reply.get(from..)).ok_or(Errno::SRCH)?;
            let (part, is_last) = (padded(rest), rest.len() <= BUFFER_LEN);
            if is_last {
                spooled.remove(&asker.owner);
            }
            return Ok(part);
        }
        let reply = encode_reply(fs.control.answer(asker, request))?;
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
    match ffi::exchange(file, GROUP, &mut buffer).map_err(Error::from) {
        // The ioctl itself fails with EINVAL if the daemon cannot decode the request.
        Err(error) if error.is(Errno::INVAL) => Err(Error::OtherVersion),
        other => other.map(|_| buffer),
    }
}

/// Sends `request` to the daemon that serves `file`. A reply that reports a failure is an error.
pub(crate) fn ask_daemon(file: &File, request: &ControlRequest) -> Result<ControlReply> {
    let reply = decode_reply(&exchange(file, request)?)?;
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
            let (sent, text) = (format!("{error:?}"), error.to_string());
            let buffer = padded(&encode_reply(Err(error)).unwrap());
            assert_eq!(format!("{:?}", decode_reply(&buffer).unwrap_err()), sent);
            assert!(matches!(decode(&buffer), Ok(ControlReply::Failed(old)) if old == text));
        }
    }

    #[test]
    fn an_error_of_release_0_2_keeps_its_text() {
        let error = decode_reply(&padded(br#"{"Failed":"no luck"}"#)).unwrap_err();
        assert_eq!(error.to_string(), "no luck");
    }
}
