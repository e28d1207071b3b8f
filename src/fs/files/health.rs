//! The state of an open file. `docs/design.md` draws it.

use rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    /// Nothing can be stored for now. What was accepted is kept and tried again, and new writes
    /// are refused.
    Stalled(Errno),
    /// Something that was accepted can never be stored. Writers hear of it at every turn.
    Failed(Errno),
    /// The kernel's copy of the file is not the store's. Its node is retired.
    Stale,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// An attempt to store, or to get ready to, has failed and lost nothing.
    Hindered(Errno),
    /// All is stored, and either more can be or nobody wants to.
    Cleared,
    /// An accepted write has been dropped.
    Lost(Errno),
    /// The file was cut to nothing.
    Emptied,
    /// The store was changed from outside, or the daemon has let go of what it could not store.
    Diverged,
}

impl Health {
    pub fn after(self, event: Event) -> Self {
        match (self, event) {
            (Self::Stale, _) | (_, Event::Diverged) => Self::Stale,
            (_, Event::Emptied) => Self::Sound,
            (Self::Failed(_), Event::Hindered(_) | Event::Cleared | Event::Lost(_)) => self,
            (Self::Sound | Self::Stalled(_), Event::Lost(errno)) => Self::Failed(errno),
            (Self::Sound | Self::Stalled(_), Event::Hindered(errno)) => Self::Stalled(errno),
            (Self::Sound | Self::Stalled(_), Event::Cleared) => Self::Sound,
        }
    }

    /// Why a new write is refused, if it is.
    pub fn check_accepting(self) -> Result<(), Errno> {
        if let Self::Stalled(errno) = self { Err(errno) } else { self.check_nothing_lost() }
    }

    pub fn check_nothing_lost(self) -> Result<(), Errno> {
        match self {
            Self::Sound | Self::Stalled(_) => Ok(()),
            Self::Failed(errno) => Err(errno),
            Self::Stale => Err(Errno::STALE),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;

    fn after(events: &[Event]) -> Health {
        events.iter().fold(Health::Sound, |health, &event| health.after(event))
    }

    #[test]
    fn a_stall_refuses_writes_loses_nothing_and_passes() {
        let stalled = after(&[Hindered(Errno::NOSPC)]);
        assert_eq!(
            (stalled.check_accepting(), stalled.check_nothing_lost()),
            (Err(Errno::NOSPC), Ok(()))
        );
        assert_eq!(stalled.after(Cleared), Health::Sound);
    }

    #[test]
    fn only_emptying_makes_up_for_a_loss() {
        let failed = after(&[Lost(Errno::IO), Hindered(Errno::NOSPC), Cleared, Lost(Errno::FBIG)]);
        assert_eq!(failed.check_nothing_lost(), Err(Errno::IO));
        assert_eq!(failed.after(Emptied), Health::Sound);
    }

    #[test]
    fn nothing_brings_a_stale_file_back() {
        assert_eq!(after(&[Diverged, Emptied, Cleared]).check_accepting(), Err(Errno::STALE));
    }
}
