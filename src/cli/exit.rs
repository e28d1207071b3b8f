//! How a command ends.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Done,
    Failed,
    ClosedPipe,
    Repaired,
    DamageLeft,
    CouldNotCheck,
    /// With a code that the command has worked out.
    Exactly(u8),
}

impl Exit {
    pub fn failed_if(failed: bool) -> Self {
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
