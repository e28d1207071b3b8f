//! What the dispatcher has to know of a request.

use crate::fs::NodeId;
use crate::fs::scheduler::Lane;
use crate::sys::Caller;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    None,
    /// The request carries or precedes writes. The file decides whether it has to wait during a freeze.
    Writes,
    Change,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Wait {
    Nothing,
    /// The request needs this file's content lock, which a long rewrite may hold.
    Rewrite(NodeId),
    /// The request may come from a `munmap` that does not wait for the writes which it has queued. If
    /// it were answered at once, the mount could end before they arrive.
    QueuedWrites(NodeId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Serving {
    pub effect: Effect,
    pub wait: Wait,
    /// Where it runs, if not on the thread that has read it.
    pub lane: Option<Lane>,
    /// The user whose share of the disk it takes.
    pub payer: u32,
}

impl Effect {
    pub fn at_once(self) -> Serving {
        self.after(Wait::Nothing)
    }

    pub fn after(self, wait: Wait) -> Serving {
        Serving { effect: self, wait, lane: None, payer: 0 }
    }

    pub fn on(self, file: NodeId) -> Serving {
        self.after(Wait::Rewrite(file))
    }

    pub fn on_if(self, file: NodeId, needs_content: bool) -> Serving {
        if needs_content { self.on(file) } else { self.at_once() }
    }
}

impl Serving {
    pub fn in_lane(self, lane: Option<Lane>) -> Self {
        Self { lane, ..self }
    }

    pub fn paid_by(self, caller: Caller) -> Self {
        Self { payer: caller.uid, ..self }
    }
}

/// Which of the kernel's requests this is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Asked {
    /// It is even, and the same when the request is resent.
    pub number: u64,
    /// A daemon has read it and died, and may have served it.
    pub is_resent: bool,
}
