//! Serving threads in the order of their arrival, which no ordinary lock does.

use parking_lot::{Condvar, Mutex};

use crate::sys::lock_order::{Held, Rank};

#[derive(Default)]
struct Tickets {
    issued: u64,
    served: u64,
}

#[derive(Default)]
pub(super) struct Queue {
    tickets: Mutex<Tickets>,
    moved: Condvar,
}

/// Lets the next thread in when it is dropped.
pub(super) struct Ticket<'a> {
    queue: &'a Queue,
    _held: Held,
}

impl Queue {
    pub fn wait(&self) -> Ticket<'_> {
        let (_held, mut tickets) = (Rank::WriteQueue.check_order(), self.tickets.lock());
        let own = tickets.issued;
        tickets.issued += 1;
        self.moved.wait_while(&mut tickets, |tickets| tickets.served != own);
        Ticket { queue: self, _held }
    }

    /// How many have been served, if nobody is waiting or being served now.
    pub fn served(&self) -> Option<u64> {
        let tickets = self.tickets.lock();
        (tickets.served == tickets.issued).then_some(tickets.served)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.queue.tickets.lock().served += 1;
        self.queue.moved.notify_all();
    }
}
