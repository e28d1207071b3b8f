//! What each command does, and what it prints.

mod adoption;
mod check;
mod coding;
mod daemon;
mod edit;
mod info;
mod links;
mod list;
pub(crate) mod logging;
mod mount;
mod mount_options;
mod options;
pub(crate) mod output;
mod place;
mod quiesce;
mod remount;
mod rewrite;
mod rewriting;
mod rules;
mod shutdown;
mod status;
mod stream;
mod target;
mod transfer;
mod unmount;

pub(crate) use adoption::{AdoptArgs, LeaveArgs, adopt, leave};
pub(crate) use check::{CheckArgs, check};
pub(crate) use coding::{DecodeArgs, EncodeArgs, decode, encode};
pub(crate) use edit::{NewDiskArgs, RmArgs, TruncateArgs, new_disk, rm, truncate};
pub(crate) use info::{InfoArgs, info};
pub(crate) use list::{LsArgs, ls};
pub(crate) use mount::{MountArgs, mount};
pub(crate) use quiesce::{FreezeArgs, SyncArgs, freeze, sync};
pub(crate) use rewrite::{CompactArgs, ConvertArgs, compact, convert};
pub(crate) use rules::{SetArgs, set};
pub(crate) use status::{StatusArgs, status};
pub(crate) use transfer::{GetArgs, PutArgs, get, put};
pub(crate) use unmount::{UnmountArgs, unmount};

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Done,
    Failed,
    ClosedPipe,
    Repaired,
    DamageLeft,
    CouldNotCheck,
    /// With a code that the command has worked out.
    Exactly(u8),
}

impl Status {
    fn failed_if(failed: bool) -> Self {
        if failed { Self::Failed } else { Self::Done }
    }

    pub fn code(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Failed | Self::Repaired => 1,
            Self::DamageLeft => 4,
            Self::CouldNotCheck => 8,
            Self::Exactly(code) => code,
            // What a shell reports for a program that SIGPIPE has ended.
            Self::ClosedPipe => 141,
        }
    }
}
