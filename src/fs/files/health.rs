//! The state of an open file. It can be read in every state but the last, held bytes included.

use rustix::io::Errno;

use crate::error::Error;

/// What a file keeps of the error that stalled or failed it, to tell each writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Os(Errno),
    Frozen,
    Stale,
    Damaged,
    TooLarge,
    SyncFailed,
}

impl Cause {
    pub fn of(error: &Error) -> Self {
        match error {
            Error::Frozen => Self::Frozen,
            Error::Stale => Self::Stale,
            Error::Damaged(_) | Error::Newer(_) => Self::Damaged,
            Error::TooLarge => Self::TooLarge,
            Error::SyncFailed => Self::SyncFailed,
            Error::Unsafe(_) => Self::Os(Errno::OPNOTSUPP),
            Error::Busy(_) => Self::Os(Errno::BUSY),
            _ if error.is_disk_full() => Self::Os(error.os_errno().unwrap_or(Errno::NOSPC)),
            _ => Self::Os(error.os_errno().unwrap_or(Errno::IO)),
        }
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Os(errno) => errno.into(),
            Cause::Frozen => Self::Frozen,
            Cause::Stale => Self::Stale,
            Cause::Damaged => Self::damaged("a write could not be stored"),
            Cause::TooLarge => Self::TooLarge,
            Cause::SyncFailed => Self::SyncFailed,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    /// Nothing can be stored for now. What was accepted is kept and tried again, and new writes
    /// are refused.
    Stalled(Cause),
    /// An accepted write can never be stored. Every later write, `fsync` and writer's `close` fails.
    Failed(Cause),
    /// The kernel's copy of the file is not the store's. Its node is retired.
    Stale,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// An attempt to store, or to get ready to, has failed and lost nothing.
    Hindered(Cause),
    /// Everything is stored, and either new writes can be stored too or there are no writers.
    Cleared,
    /// An accepted write has been dropped.
    Lost(Cause),
    /// The file was truncated to zero length.
    Emptied,
    /// The store was changed from outside, or the daemon has dropped the writes that it could not store.
    Diverged,
}

impl Health {
    pub fn after(self, event: Event) -> Self {
        match (self, event) {
            (Self::Stale, _) | (_, Event::Diverged) => Self::Stale,
            (_, Event::Emptied) => Self::Sound,
            (Self::Failed(_), Event::Hindered(_) | Event::Cleared | Event::Lost(_)) => self,
            (Self::Sound | Self::Stalled(_), Event::Lost(cause)) => Self::Failed(cause),
            (Self::Sound | Self::Stalled(_), Event::Hindered(cause)) => Self::Stalled(cause),
            (Self::Sound | Self::Stalled(_), Event::Cleared) => Self::Sound,
        }
    }

    /// Why a new write is refused, if it is.
    pub fn check_accepting(self) -> Result<(), Cause> {
        if let Self::Stalled(cause) = self { Err(cause) } else { self.check_nothing_lost() }
    }

    pub fn check_nothing_lost(self) -> Result<(), Cause> {
        match self {
            Self::Sound | Self::Stalled(_) => Ok(()),
            Self::Failed(cause) => Err(cause),
            Self::Stale => Err(Cause::Stale),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;

    const FULL: Cause = Cause::Os(Errno::NOSPC);

    fn after(events: &[Event]) -> Health {
        events.iter().fold(Health::Sound, |health, &event| health.after(event))
    }

    #[test]
    fn a_stall_refuses_writes_loses_nothing_and_passes() {
        let stalled = after(&[Hindered(FULL)]);
        assert_eq!((stalled.check_accepting(), stalled.check_nothing_lost()), (Err(FULL), Ok(())));
        assert_eq!(stalled.after(Cleared), Health::Sound);
    }

    #[test]
    fn only_emptying_makes_up_for_a_loss() {
        let failed = after(&[Lost(Cause::Damaged), Hindered(FULL), Cleared, Lost(Cause::TooLarge)]);
        assert_eq!(failed.check_nothing_lost(), Err(Cause::Damaged));
        assert_eq!(failed.after(Emptied), Health::Sound);
    }

    #[test]
    fn nothing_brings_a_stale_file_back() {
        assert_eq!(after(&[Diverged, Emptied, Cleared]).check_accepting(), Err(Cause::Stale));
    }
}
