//! The thread that takes connections to the TLS port through their handshakes.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use rustls::{ServerConfig, ServerConnection};
use socket2::SockRef;

use super::resumption;
use crate::io::inbox::{Arrival, Inbox};
use crate::order::Order;

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// All that a client may send before its handshake ends: several times a long chain of certificates.
const INPUT_LIMIT_BYTES: usize = 64 << 10;
/// With this many on their way to the thread, the acceptor turns new ones away.
const QUEUE_LEN: usize = 4096;
const EVENTS: usize = 512;
/// The handshakes take the tokens after it, in turn.
const WAKER: Token = Token(0);

/// The acceptor's end. The thread runs for the life of the process.
pub(crate) struct Handshakes {
    queue: mpsc::SyncSender<(usize, Arrival)>,
    waker: Waker,
    inboxes: Arc<[Inbox]>,
}

impl Handshakes {
    /// The thread runs on the caller's cores.
    pub fn start(order: Arc<Order>, inboxes: Arc<[Inbox]>) -> io::Result<Handshakes> {
        let (queue, arrivals) = mpsc::sync_channel(QUEUE_LEN);
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let handshaker = HandshakeThread {
            order,
            inboxes: inboxes.clone(),
            arrivals,
            poll,
            pending: BTreeMap::new(),
            last_token: WAKER,
            configs: None,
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
    /// The oldest first.
    pending: BTreeMap<Token, Handshake>,
    last_token: Token,
    /// What the rules last held, and the same with its cache of sessions. So a reload forgets every session.
    configs: Option<(Arc<ServerConfig>, Arc<ServerConfig>)>,
}

struct Handshake {
    core: usize,
    arrival: Arrival,
    session: Box<ServerConnection>,
    deadline: Instant,
    input_bytes: usize,
}

impl HandshakeThread {
    fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS);
        loop {
            let oldest = self.pending.values().next();
            let timeout = oldest.map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
            // A wait that is interrupted has no events.
            let _ = self.poll.poll(&mut events, timeout);
            let now = Instant::now();
            for event in &events {
                self.advance(event.token());
            }
            while let Some(oldest) = self.pending.first_entry().filter(|oldest| oldest.get().deadline <= now) {
                let Handshake { core, arrival, .. } = oldest.remove();
                self.refuse(core, &arrival, &ErrorKind::TimedOut.into());
            }
            while let Ok((core, arrival)) = self.arrivals.try_recv() {
                self.admit(core, arrival);
            }
        }
    }

    /// Takes a handshake as far as it goes, and hands its connection to its core if it is over.
    fn advance(&mut self, token: Token) {
        let Some(mut handshake) = self.pending.remove(&token) else { return };
        let fd = handshake.arrival.socket.as_raw_fd();
        match handshake.advance().and_then(|()| self.poll.registry().deregister(&mut SourceFd(&fd))) {
            Ok(()) => {
                let arrival = Arrival { session: Some(handshake.session), ..handshake.arrival };
                self.inboxes[handshake.core].arrivals.push(arrival);
                self.order.server.mailboxes.wake(handshake.core);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => _ = self.pending.insert(token, handshake),
            Err(error) => self.refuse(handshake.core, &handshake.arrival, &error),
        }
    }

    fn admit(&mut self, core: usize, arrival: Arrival) {
        self.last_token.0 += 1;
        let fd = arrival.socket.as_raw_fd();
        let both_ways = Interest::READABLE | Interest::WRITABLE;
        let registered = self.poll.registry().register(&mut SourceFd(&fd), self.last_token, both_ways);
        match registered.and_then(|()| self.new_session()) {
            Ok(session) => {
                let deadline = Instant::now() + TIME_LIMIT;
                self.pending.insert(self.last_token, Handshake { core, arrival, session, deadline, input_bytes: 0 });
            }
            Err(error) => self.refuse(core, &arrival, &error),
        }
    }

    fn new_session(&mut self) -> io::Result<Box<ServerConnection>> {
        let rules = self.order.rules();
        if self.pending.len() >= rules.config.maxclients {
            return Err(io::Error::other("as many handshakes as maxclients are under way"));
        }
        let incoming = rules.tls.incoming.as_ref().ok_or(ErrorKind::Unsupported)?;
        self.configs.take_if(|(known, _)| !Arc::ptr_eq(known, incoming));
        let (_, config) =
            self.configs.get_or_insert_with(|| (incoming.clone(), resumption::with_cache(incoming, &rules.config)));
        ServerConnection::new(config.clone()).map(Box::new).map_err(io::Error::other)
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
        let mut socket = &*SockRef::from(&self.arrival.socket);
        loop {
            if self.session.wants_write() {
                self.session.write_tls(&mut socket)?;
                continue;
            }
            if !self.session.is_handshaking() {
                return Ok(());
            }
            match self.session.read_tls(&mut socket)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.input_bytes += len,
            }
            if self.input_bytes > INPUT_LIMIT_BYTES {
                return Err(io::Error::other("the handshake is too long"));
            }
            if let Err(error) = self.session.process_new_packets() {
                // The alert tells the client why.
                let _ = self.session.write_tls(&mut socket);
                return Err(io::Error::other(error));
            }
        }
    }
}
