//! The thread that takes connections to the TLS port through their handshakes.
//!
//! It only waits for their sockets and keeps their limits. Each that can go on takes its next step in the [`Pool`].

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::SockRef;

use super::pool::Pool;
use super::session::Session;
use crate::io::inbox::{Arrival, Inbox};
use crate::order::Order;
use crate::stats::{Rate, ticks};

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// With this many on their way to the thread, the acceptor turns new ones away.
const QUEUE_LEN: usize = 4096;
const EVENTS: usize = 512;
/// A shard that works for more of a second than this does not lend its core.
const MAX_LENDER_BUSY_US: u64 = 500_000;
/// The handshakes take the tokens after it, in turn.
const WAKER: Token = Token(0);

/// The acceptor's end. The thread runs for the life of the process.
pub(crate) struct Handshakes {
    queue: mpsc::SyncSender<(usize, Arrival)>,
    waker: Arc<Waker>,
    inboxes: Arc<[Inbox]>,
}

impl Handshakes {
    /// The thread runs on the caller's cores.
    pub fn start(order: Arc<Order>, inboxes: Arc<[Inbox]>) -> io::Result<Handshakes> {
        let (queue, arrivals) = mpsc::sync_channel(QUEUE_LEN);
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (finished, steps) = mpsc::channel();
        let pool_waker = waker.clone();
        let pool = Pool::start(&order.server.plan, move |thread, mut handshake: Handshake| {
            let outcome = handshake.advance();
            let _ = finished.send(Step { thread, handshake, outcome });
            let _ = pool_waker.wake();
        })?;
        let handshaker = HandshakeThread {
            order,
            inboxes: inboxes.clone(),
            arrivals,
            poll,
            pool,
            steps,
            pending: BTreeMap::new(),
            ready: VecDeque::new(),
            last_token: WAKER,
        };
        thread::Builder::new().name("tls-handshakes".into()).spawn(move || handshaker.run())?;
        Ok(Handshakes { queue, waker, inboxes })
    }

    /// Takes a connection that has been counted at this core's inbox.
    pub fn begin(&self, core: usize, arrival: Arrival) {
        if self.queue.try_send((core, arrival)).is_err() {
            self.inboxes[core].connections.fetch_sub(1, Ordering::Relaxed);
        }
        let _ = self.waker.wake();
    }
}

struct HandshakeThread {
    order: Arc<Order>,
    inboxes: Arc<[Inbox]>,
    arrivals: mpsc::Receiver<(usize, Arrival)>,
    poll: Poll,
    pool: Pool<Handshake>,
    steps: mpsc::Receiver<Step>,
    /// The oldest first.
    pending: BTreeMap<Token, Pending>,
    /// Those that wait for the pool. Some may have timed out since.
    ready: VecDeque<Token>,
    last_token: Token,
}

struct Pending {
    deadline: Instant,
    /// `None` while the pool has it.
    handshake: Option<Handshake>,
    /// Whether its socket has had an event since its last step began.
    is_ready: bool,
}

struct Handshake {
    token: Token,
    core: usize,
    arrival: Arrival,
    session: Box<Session>,
}

/// A handshake that a thread of the pool has taken as far as it goes.
struct Step {
    thread: usize,
    handshake: Handshake,
    outcome: io::Result<()>,
}

impl HandshakeThread {
    fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS);
        loop {
            let oldest = self.pending.values().next();
            let timeout = oldest.map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
            // A wait that is interrupted has no events.
            let _ = self.poll.poll(&mut events, timeout);
            for event in &events {
                self.note(event);
            }
            while let Ok(step) = self.steps.try_recv() {
                self.follow(step);
            }
            self.time_out(Instant::now());
            self.hand_out();
            while let Ok((core, arrival)) = self.arrivals.try_recv() {
                self.admit(core, arrival);
            }
        }
    }

    fn note(&mut self, event: &Event) {
        let Some(pending) = self.pending.get_mut(&event.token()) else { return };
        let awaits_input = pending.handshake.as_ref().is_some_and(|handshake| !handshake.session.wants_write());
        // A client that has only connected takes nothing of the pool.
        if awaits_input && !(event.is_readable() || event.is_read_closed() || event.is_error()) {
            return;
        }
        if !std::mem::replace(&mut pending.is_ready, true) && pending.handshake.is_some() {
            self.ready.push_back(event.token());
        }
    }

    /// Gives the pool as many of the handshakes that can go on as it will take.
    fn hand_out(&mut self) {
        let stats = &self.order.server.stats;
        let is_busy = |shard| ticks::to_micros(stats.core(shard).rate(Rate::BusyTicks).get()) > MAX_LENDER_BUSY_US;
        while let Some(token) = self.ready.front() {
            if let Some(pending) = self.pending.get_mut(token) {
                let Some(thread) = self.pool.choose(self.ready.len(), is_busy) else { return };
                pending.is_ready = false;
                self.pool.give(thread, pending.handshake.take().expect("one that waits for the pool is not in it"));
            }
            self.ready.pop_front();
        }
    }

    /// Takes a handshake back from the pool, and hands its connection to its core if it is over.
    fn follow(&mut self, Step { thread, handshake, outcome }: Step) {
        self.pool.release(thread);
        let token = handshake.token;
        let Some(pending) = self.pending.remove(&token) else {
            return self.refuse(handshake.core, &handshake.arrival, &ErrorKind::TimedOut.into());
        };
        let fd = handshake.arrival.socket.as_raw_fd();
        match outcome.and_then(|()| self.poll.registry().deregister(&mut SourceFd(&fd))) {
            Ok(()) => {
                let arrival = Arrival { session: Some(handshake.session), ..handshake.arrival };
                self.inboxes[handshake.core].arrivals.push(arrival);
                self.order.server.mailboxes.wake(handshake.core);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                if pending.is_ready {
                    self.ready.push_back(token);
                }
                self.pending.insert(token, Pending { handshake: Some(handshake), ..pending });
            }
            Err(error) => self.refuse(handshake.core, &handshake.arrival, &error),
        }
    }

    /// One that the pool has is refused when it comes back.
    fn time_out(&mut self, now: Instant) {
        while let Some(oldest) = self.pending.first_entry().filter(|oldest| oldest.get().deadline <= now) {
            if let Some(Handshake { core, arrival, .. }) = oldest.remove().handshake {
                self.refuse(core, &arrival, &ErrorKind::TimedOut.into());
            }
        }
    }

    fn admit(&mut self, core: usize, arrival: Arrival) {
        self.last_token.0 += 1;
        let fd = arrival.socket.as_raw_fd();
        let both_ways = Interest::READABLE | Interest::WRITABLE;
        let registered = self.poll.registry().register(&mut SourceFd(&fd), self.last_token, both_ways);
        match registered.and_then(|()| self.new_session()) {
            Ok(session) => {
                let token = self.last_token;
                let handshake = Some(Handshake { token, core, arrival, session });
                self.pending
                    .insert(token, Pending { deadline: Instant::now() + TIME_LIMIT, handshake, is_ready: false });
            }
            Err(error) => self.refuse(core, &arrival, &error),
        }
    }

    fn new_session(&self) -> io::Result<Box<Session>> {
        let rules = self.order.rules();
        if self.pending.len() >= rules.config.maxclients {
            return Err(io::Error::other("as many handshakes as maxclients are under way"));
        }
        Session::accept(rules.tls.incoming.as_ref().ok_or(ErrorKind::Unsupported)?)
    }

    fn refuse(&self, core: usize, arrival: &Arrival, error: &io::Error) {
        self.inboxes[core].connections.fetch_sub(1, Ordering::Relaxed);
        let peer = &arrival.endpoints.peer;
        // Health checks connect and hang up all day.
        if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) {
            tracing::debug!("Error accepting a client connection: {error} (addr={peer})");
        } else {
            tracing::warn!("Error accepting a client connection: {error} (addr={peer})");
        }
    }
}

impl Handshake {
    /// Goes on until the handshake is over and all of it sent, or the socket would block.
    fn advance(&mut self) -> io::Result<()> {
        self.session.shake_hands(&mut &*SockRef::from(&self.arrival.socket))
    }
}
