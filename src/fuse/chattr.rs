//! The ioctls that get and set the flags of `chattr`, in their two forms.

use rustix::fs::IFlags;
use rustix::io::Errno;
use rustix::ioctl::opcode;

use crate::error::Result;

/// The size of `struct fsxattr`, which holds the flags, and other fields that pleatfs does not support.
const FSXATTR_LEN: usize = 28;
const GET: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_EXTENDED: u32 = opcode::read::<[u8; FSXATTR_LEN]>(b'X', 31) as _;
const SET_EXTENDED: u32 = opcode::write::<[u8; FSXATTR_LEN]>(b'X', 32) as _;
/// Each flag, and its bit in a `struct fsxattr`.
const EXTENDED: [(IFlags, u32); 4] = [
    (IFlags::IMMUTABLE, 0x8),
    (IFlags::APPEND, 0x10),
    (IFlags::NOATIME, 0x40),
    (IFlags::NODUMP, 0x80),
];

pub(super) fn is_get(command: u32) -> bool {
    [GET, GET_EXTENDED].contains(&command)
}

pub(super) fn is_set(command: u32) -> bool {
    [SET, SET_EXTENDED].contains(&command)
}

/// The `len` bytes that answer `command`.
#[expect(clippy::host_endian_bytes, reason = "they go to the kernel")]
pub(super) fn encode(command: u32, flags: IFlags, len: u32) -> Vec<u8> {
    let extended =
        || EXTENDED.iter().filter(|(flag, _)| flags.contains(*flag)).map(|(_, bit)| bit).sum();
    let mut bytes = if command == GET { flags.bits() } else { extended() }.to_ne_bytes().to_vec();
    bytes.resize(FSXATTR_LEN.min(len as usize), 0);
    bytes
}

#[expect(clippy::host_endian_bytes, reason = "they come from the kernel")]
pub(super) fn decode(command: u32, data: &[u8]) -> Result<IFlags> {
    let (bits, rest) = data.split_first_chunk().ok_or(Errno::INVAL)?;
    let bits = u32::from_ne_bytes(*bits);
    if command == SET {
        return Ok(IFlags::from_bits_retain(bits));
    }
    let known = EXTENDED.iter().filter(|(_, bit)| bits & bit != 0);
    if known.clone().map(|(_, bit)| bit).sum::<u32>() != bits || rest.iter().any(|&byte| byte != 0)
    {
        return Err(Errno::OPNOTSUPP.into());
    }
    Ok(known.map(|(flag, _)| *flag).collect())
}
