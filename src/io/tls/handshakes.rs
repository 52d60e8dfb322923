//! The thread that takes connections to the TLS port through their handshakes.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustls::{ServerConfig, ServerConnection};
use socket2::SockRef;

use super::resumption;
use crate::io::fd;
use crate::io::inbox::{Arrival, Inbox};
use crate::order::Order;

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// All that a client may send before its handshake ends: several times a long chain of certificates.
const INPUT_LIMIT_BYTES: usize = 64 << 10;
/// With this many on their way to the thread, the acceptor turns new ones away.
const QUEUE_LEN: usize = 4096;

/// The acceptor's end. The thread stops when this drops.
pub(crate) struct Handshakes {
    queue: mpsc::SyncSender<(usize, Arrival)>,
    waker: UnixStream,
    inboxes: Arc<[Inbox]>,
}

impl Handshakes {
    /// The thread runs on the caller's cores.
    pub fn start(order: Arc<Order>, inboxes: Arc<[Inbox]>) -> io::Result<Handshakes> {
        let (queue, arrivals) = mpsc::sync_channel(QUEUE_LEN);
        let (waker, ear) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        let handshaker =
            HandshakeThread { order, inboxes: inboxes.clone(), arrivals, ear, pending: Vec::new(), configs: None };
        thread::Builder::new().name("tls-handshakes".into()).spawn(move || handshaker.run())?;
        Ok(Handshakes { queue, waker, inboxes })
    }

    /// Takes a connection that has been counted at this core's inbox.
    pub fn begin(&self, core: usize, arrival: Arrival) {
        if self.queue.try_send((core, arrival)).is_err() {
            self.inboxes[core].connections.fetch_sub(1, Ordering::Relaxed);
        }
        // If it is full, it has been rung already.
        let _ = (&self.waker).write(&[0]);
    }
}

struct HandshakeThread {
    order: Arc<Order>,
    inboxes: Arc<[Inbox]>,
    arrivals: mpsc::Receiver<(usize, Arrival)>,
    ear: UnixStream,
    /// The oldest first.
    pending: Vec<Handshake>,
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
        loop {
            let (is_rung, readiness) = self.wait();
            let now = Instant::now();
            for (mut handshake, is_ready) in std::mem::take(&mut self.pending).into_iter().zip(readiness) {
                match if is_ready { handshake.advance() } else { Err(ErrorKind::WouldBlock.into()) } {
                    Ok(()) => {
                        let arrival = Arrival { session: Some(handshake.session), ..handshake.arrival };
                        self.inboxes[handshake.core].arrivals.push(arrival);
                        self.order.server.mailboxes.wake(handshake.core);
                    }
                    Err(error) if error.kind() != ErrorKind::WouldBlock => {
                        self.refuse(handshake.core, &handshake.arrival, &error);
                    }
                    Err(_) if now < handshake.deadline => self.pending.push(handshake),
                    Err(_) => self.refuse(handshake.core, &handshake.arrival, &ErrorKind::TimedOut.into()),
                }
            }
            if is_rung && matches!(self.ear.read(&mut [0; 256]), Ok(0)) {
                return;
            }
            while let Ok((core, arrival)) = self.arrivals.try_recv() {
                self.admit(core, arrival);
            }
        }
    }

    /// Sleeps until there is news or a deadline. Says whether the waker has rung, and which sockets are ready.
    fn wait(&self) -> (bool, Vec<bool>) {
        let sockets = self.pending.iter().map(|handshake| {
            let events = if handshake.session.wants_write() { libc::POLLOUT } else { libc::POLLIN };
            (handshake.arrival.socket.as_raw_fd(), events)
        });
        let watched = std::iter::once((self.ear.as_raw_fd(), libc::POLLIN)).chain(sockets);
        let mut polled: Vec<_> = watched.map(|(fd, events)| libc::pollfd { fd, events, revents: 0 }).collect();
        let left = self.pending.first().map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
        let timeout_ms = left.map_or(-1, |left| left.as_millis() as i32 + 1);
        fd::poll(&mut polled, timeout_ms);
        (polled[0].revents != 0, polled[1..].iter().map(|polled| polled.revents != 0).collect())
    }

    fn admit(&mut self, core: usize, arrival: Arrival) {
        match self.new_session() {
            Ok(session) => {
                let deadline = Instant::now() + TIME_LIMIT;
                self.pending.push(Handshake { core, arrival, session, deadline, input_bytes: 0 });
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
