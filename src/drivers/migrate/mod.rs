//! The one thread that drives every `MIGRATE` in progress. It runs only while there is one.
//!
//! No transfer ever blocks, so a target that is silent delays no other, however many of them there are.

mod stream;

pub(crate) use stream::TargetStream;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Events, Poll, Token, Waker};
use parking_lot::Mutex;

use super::blocking as jobs;
use crate::migrate::OutgoingKeys;
use crate::migrate::transfer::{CHECK_PERIOD, Transfer, TransferOutcome};
use crate::order::{Order, end_migration};

const WAKER: Token = Token(0);
const EVENTS_PER_TURN: usize = 256;

struct Migration {
    transfer: Box<Transfer>,
    outgoing: Arc<OutgoingKeys>,
}

/// The way to the thread, while it runs.
struct Inbox {
    waker: Waker,
    arrivals: Vec<Migration>,
}

#[derive(Clone, Default)]
pub(crate) struct Migrator(Arc<Mutex<Option<Inbox>>>);

impl Migrator {
    pub fn start(&self, order: &Arc<Order>, transfer: Box<Transfer>, outgoing: Arc<OutgoingKeys>) {
        let mut running = self.0.lock();
        let inbox = match running.take().map_or_else(|| self.spawn(order), Ok) {
            Ok(inbox) => running.insert(inbox),
            Err(error) => {
                let outcome = Err(format!("IOERR error or timeout connecting to the client: {error}").into());
                return end(order, outgoing, TransferOutcome { moved: Default::default(), outcome });
            }
        };
        inbox.arrivals.push(Migration { transfer, outgoing });
        // The thread also looks for arrivals at each check.
        let _ = inbox.waker.wake();
    }

    fn spawn(&self, order: &Arc<Order>) -> io::Result<Inbox> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let migrator = self.clone();
        jobs::spawn("migrate", order, move |order| {
            Driver { order, poll, migrations: HashMap::default(), last_token: WAKER }.run(&migrator);
        })?;
        Ok(Inbox { waker, arrivals: Vec::new() })
    }

    /// Gives nothing if the thread is to end, as it is idle and nothing has come.
    fn take_arrivals(&self, is_idle: bool) -> Option<Vec<Migration>> {
        let mut running = self.0.lock();
        running.take_if(|inbox| is_idle && inbox.arrivals.is_empty());
        running.as_mut().map(|inbox| std::mem::take(&mut inbox.arrivals))
    }
}

struct Driver<'a> {
    order: &'a Order,
    poll: Poll,
    migrations: HashMap<Token, Migration>,
    last_token: Token,
}

impl Driver<'_> {
    fn run(&mut self, migrator: &Migrator) {
        let mut events = Events::with_capacity(EVENTS_PER_TURN);
        let mut next_check = Instant::now() + CHECK_PERIOD;
        while let Some(arrivals) = migrator.take_arrivals(self.migrations.is_empty()) {
            for migration in arrivals {
                self.last_token.0 += 1;
                self.migrations.insert(self.last_token, migration);
                self.advance(self.last_token);
            }
            match self.poll.poll(&mut events, Some(next_check.saturating_duration_since(Instant::now()))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => panic!("cannot wait for sockets: {error}"),
                _ => events.iter().for_each(|event| self.advance(event.token())),
            }
            if Instant::now() >= next_check {
                self.check();
                next_check = Instant::now() + CHECK_PERIOD;
            }
        }
    }

    /// Attends to the transfers that no socket will wake: those that are abandoned or overdue, or that have none.
    fn check(&mut self) {
        let server = &self.order.server;
        let now_ms = server.environment.steady_ms();
        let mut due = Vec::new();
        for (&token, Migration { transfer, outgoing }) in &mut self.migrations {
            if outgoing.client.is_closing() || server.is_stopping() {
                transfer.abandon(now_ms);
            }
            if transfer.is_overdue(now_ms) || transfer.interest().is_none() {
                due.push(token);
            }
        }
        due.into_iter().for_each(|token| self.advance(token));
    }

    fn advance(&mut self, token: Token) {
        // A connection that is kept for later may still report under the token of its last transfer.
        let Some(Migration { transfer, .. }) = self.migrations.get_mut(&token) else { return };
        let receipt = transfer.advance(&self.order.rules(), &self.order.server);
        let receipt = receipt.or_else(|| watch(&self.poll, token, transfer).err().map(|_| transfer.give_up()));
        if let Some(receipt) = receipt {
            let migration = self.migrations.remove(&token).expect("it was just found");
            end(self.order, migration.outgoing, receipt);
        }
    }
}

/// Asks for an event once the transfer's socket is ready, even if it is already.
fn watch(poll: &Poll, token: Token, transfer: &Transfer) -> io::Result<()> {
    let Some(interest) = transfer.interest() else { return Ok(()) };
    let readable = mio::Interest::READABLE;
    let wanted = if interest.has_output { readable | mio::Interest::WRITABLE } else { readable };
    match poll.registry().reregister(&mut SourceFd(&interest.fd), token, wanted) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            poll.registry().register(&mut SourceFd(&interest.fd), token, wanted)
        }
        outcome => outcome,
    }
}

fn end(order: &Order, outgoing: Arc<OutgoingKeys>, receipt: TransferOutcome) {
    order.submit(outgoing.address.core.into(), end_migration(&order.server, outgoing, receipt));
}
