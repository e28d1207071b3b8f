//! What each command does, and what it prints.

mod check;
mod coding;
mod daemon;
mod edit;
mod info;
mod links;
mod list;
pub(crate) mod logging;
mod mount;
mod options;
pub(crate) mod output;
mod place;
mod rewrite;
mod shutdown;
mod stream;
mod target;
mod transfer;
mod unmount;

pub(crate) use check::{CheckArgs, check};
pub(crate) use coding::{DecodeArgs, EncodeArgs, decode, encode};
pub(crate) use edit::{NewDiskArgs, RmArgs, TruncateArgs, new_disk, rm, truncate};
pub(crate) use info::{InfoArgs, info};
pub(crate) use list::{LsArgs, ls};
pub(crate) use mount::{MountArgs, mount};
pub(crate) use rewrite::{CompactArgs, ConvertArgs, compact, convert};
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
            // What a shell reports for a program that SIGPIPE has ended.
            Self::ClosedPipe => 141,
        }
    }
}
