//! Each command's arguments, and what it prints.

mod advice;
mod check;
mod compress;
mod convert;
mod estimate;
mod info;
mod left_out;
mod list;
mod metrics;
mod mount;
mod set;
mod status;
mod transfer;

pub(super) use self::check::{CheckArgs, check};
pub(super) use self::compress::{CompressArgs, UncompressArgs, compress, uncompress};
pub(super) use self::convert::{CompactArgs, ConvertArgs, compact, convert};
pub(super) use self::estimate::{EstimateArgs, estimate};
pub(super) use self::info::{InfoArgs, info};
pub(super) use self::list::{LsArgs, ls};
pub(super) use self::mount::{
    FreezeArgs, MountArgs, ReloadArgs, SyncArgs, UnmountArgs, freeze, mount, reload, sync, unmount,
};
pub(super) use self::set::{SetArgs, set};
pub(super) use self::status::{StatusArgs, status};
pub(super) use self::transfer::{
    DecodeArgs, EncodeArgs, GetArgs, NewDiskArgs, PutArgs, RmArgs, TruncateArgs, decode, encode,
    get, new_disk, put, rm, truncate,
};
