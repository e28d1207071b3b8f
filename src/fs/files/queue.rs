//! Serving threads in the order of their arrival, which no ordinary lock does.

use parking_lot::{Condvar, Mutex};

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
pub(super) struct Turn<'a>(&'a Queue);

impl Queue {
    pub fn wait(&self) -> Turn<'_> {
        let mut tickets = self.tickets.lock();
        let own = tickets.issued;
        tickets.issued += 1;
        self.moved.wait_while(&mut tickets, |tickets| tickets.served != own);
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.tickets.lock().served += 1;
        self.0.moved.notify_all();
    }
}
