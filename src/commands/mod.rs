//! What each command does, and what it prints.

mod check;
mod coding;
mod common;
mod convert;
mod daemon;
mod edit;
mod estimate;
mod in_place;
mod info;
mod list;
mod mount;
mod new_disk;
mod quiesce;
mod remount;
mod set;
mod status;
mod transfer;
mod unmount;

pub(crate) use check::{CheckArgs, check};
pub(crate) use coding::{DecodeArgs, EncodeArgs, decode, encode};
pub(crate) use common::exit::Exit;
pub(crate) use common::{interrupt, output};
pub(crate) use convert::{CompactArgs, ConvertArgs, compact, convert};
pub(crate) use daemon::logging;
pub(crate) use edit::{RmArgs, TruncateArgs, rm, truncate};
pub(crate) use estimate::{EstimateArgs, estimate};
pub(crate) use in_place::{AdoptArgs, CompressArgs, UncompressArgs, adopt, compress, uncompress};
pub(crate) use info::{InfoArgs, info};
pub(crate) use list::{LsArgs, ls};
pub(crate) use mount::{MountArgs, mount};
pub(crate) use new_disk::{NewDiskArgs, new_disk};
pub(crate) use quiesce::{FreezeArgs, SyncArgs, freeze, sync};
pub(crate) use set::{SetArgs, set};
pub(crate) use status::{StatusArgs, status};
pub(crate) use transfer::{GetArgs, PutArgs, get, put};
pub(crate) use unmount::{UnmountArgs, unmount, unmount_as_helper};
