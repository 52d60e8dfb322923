//! The bus's thread, which drives the state machine.
//!
//! It never waits for a shard. What it needs of the order it submits as jobs, so a node whose shards are busy still
//! answers its peers, and is not declared dead.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustix::event::{PollFd, PollFlags};
use socket2::Socket;

use super::store::Store;
use crate::clients::{Message, Moment};
use crate::cluster::membership::{BusQueue, Member, Membership, PublishedBatch, Receipt};
use crate::cluster::wire::{self, Malformed};
use crate::cluster::{Action, Ends, Host, LinkId, Publication, TICK_MS};
use crate::commands::cluster::lock_member;
use crate::drivers::jobs;
use crate::drivers::resolver::Resolver;
use crate::io::fd::{self, EventFd};
use crate::io::peer_socket::PeerSocket;
use crate::order::{Needs, Order};
use crate::pubsub::Topic;
use crate::server::Rules;

const TICK: Duration = Duration::from_millis(TICK_MS);
const PUBLICATIONS_PER_TURN: usize = 256;

/// Stands for a `cluster-link-sendbuf-limit` of 0.
const MAX_UNSENT_BYTES: usize = 1 << 30;
/// The most that a connection may have on its way in or out until it is known to be a node's.
const STRANGER_BYTES: usize = 1 << 20;
const MAX_STRANGERS: usize = 4096;
/// More than any message has besides a channel and what is published on it.
const GOSSIP_BYTES: usize = 8 << 20;

pub(super) struct BusThread<'a> {
    order: &'a Arc<Order>,
    membership: &'a Membership,
    rules: Arc<Rules>,
    listeners: Vec<Socket>,
    /// Whether the listeners are left alone until the next tick, for lack of file descriptors.
    is_full: bool,
    store: Store,
    waker: Arc<EventFd>,
    resolver: Resolver,
    connections: HashMap<LinkId, PeerSocket>,
    /// What is left of the messages that clients have published.
    outgoing: PublishedBatch,
    incoming: Arc<BusQueue>,
    /// Its count tells whether a job to enact a change is waiting for the shards.
    enacting: Arc<()>,
    next_tick: Instant,
}

impl<'a> BusThread<'a> {
    pub fn new(order: &'a Arc<Order>, listeners: Vec<Socket>, store: Store, waker: Arc<EventFd>) -> BusThread<'a> {
        BusThread {
            order,
            membership: order.server.cluster.get().expect("only a node has a bus"),
            rules: order.rules(),
            listeners,
            is_full: false,
            store,
            waker,
            resolver: Resolver::default(),
            connections: HashMap::default(),
            outgoing: PublishedBatch::default(),
            incoming: Arc::default(),
            enacting: Arc::default(),
            next_tick: Instant::now(),
        }
    }

    pub fn run(mut self) {
        while !self.order.server.is_stopping() {
            self.act();
            let (has_new_connections, ready) = self.wait();
            self.rules = self.order.rules();
            // Input comes before the tick, so that a node which has itself been held up does not blame the others.
            for link in ready {
                self.serve(link);
            }
            if has_new_connections {
                self.accept();
            }
            if Instant::now() >= self.next_tick {
                self.tick();
            }
            self.publish();
        }
    }

    fn member(&self) -> Member<'a> {
        lock_member(self.membership, &self.order.server)
    }

    /// Returns whether a listener is ready, and the connections that are.
    fn wait(&self) -> (bool, Vec<LinkId>) {
        let mut polled: Vec<_> = self.connections.values().map(PeerSocket::interest).collect();
        polled.push(PollFd::new(&*self.waker, PollFlags::IN));
        if !self.is_full {
            polled.extend(self.listeners.iter().map(|listener| PollFd::new(listener, PollFlags::IN)));
        }
        fd::poll(&mut polled, Some(self.timeout()));
        let is_ready = |entry: &PollFd| !entry.revents().is_empty();
        let (connections, own) = polled.split_at(self.connections.len());
        if is_ready(&own[0]) {
            self.waker.reset();
        }
        let ready = self.connections.keys().zip(connections).filter(|(_, entry)| is_ready(entry));
        (own[1..].iter().any(is_ready), ready.map(|(&link, _)| link).collect())
    }

    fn timeout(&self) -> Duration {
        if !self.outgoing.is_empty() {
            Duration::ZERO
        } else if self.member().is_catching_up() {
            Duration::from_millis(1)
        } else {
            self.next_tick.saturating_duration_since(Instant::now())
        }
    }

    fn tick(&mut self) {
        self.next_tick = Instant::now() + TICK;
        self.is_full = false;
        let mut member = self.member();
        member.tick();
        member.state.sockets.count = self.connections.len();
        member.state.sockets.buffer_bytes = 0;
        for (&link, connection) in &mut self.connections {
            connection.trim();
            member.report_unsent(link, connection.unsent_bytes);
            member.state.sockets.buffer_bytes += connection.unsent_bytes + connection.input.capacity();
        }
    }

    fn publish(&mut self) {
        if self.outgoing.is_empty() {
            self.outgoing = self.membership.outgoing.take();
        }
        let mut member = self.member();
        for _ in 0..PUBLICATIONS_PER_TURN {
            let Some(publication) = self.outgoing.pop() else { break };
            member.publish(publication);
        }
        // The waker has been reset, so nothing else would tell of what came meanwhile.
        if self.outgoing.is_empty() {
            self.outgoing = self.membership.outgoing.take();
        }
    }
}

/// What comes in.
impl BusThread<'_> {
    fn accept(&mut self) {
        let mut room = MAX_STRANGERS.saturating_sub(self.member().strangers());
        for listener in &self.listeners {
            loop {
                match listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                    Ok((socket, peer)) if room > 0 => {
                        room -= 1;
                        self.connections.extend(self.open_incoming(socket, peer.as_socket()));
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    _ => {
                        self.is_full = true;
                        break;
                    }
                }
            }
        }
    }

    fn open_incoming(&self, socket: Socket, peer: Option<SocketAddr>) -> Option<(LinkId, PeerSocket)> {
        let ends = Ends { peer: peer?.ip(), local: socket.local_addr().ok()?.as_socket()?.ip() };
        let connection = PeerSocket::accept(socket, self.rules.tls.bus.as_ref()).ok()?;
        Some((self.member().accepted(ends), connection))
    }

    fn serve(&mut self, link: LinkId) {
        let mut connection = self.connections.remove(&link).expect("it was polled");
        let outcome = if connection.is_dialing {
            connection.finish_dialing().map(|()| self.member().connected(link))
        } else {
            connection.receive()
        };
        match (self.take_messages(link, &mut connection.input), outcome) {
            (Ok(()), Ok(())) => return self.connections.extend([(link, connection)]),
            (Err(fault), _) => tracing::warn!("Dropping a cluster bus link for a bad message: {fault}."),
            (_, Err(error)) => tracing::debug!("I/O error on a cluster bus link: {error}"),
        }
        self.member().disconnected(link);
    }

    fn take_messages(&self, link: LinkId, input: &mut Vec<u8>) -> Result<(), Malformed> {
        let mut rest = &input[..];
        while let Some(len) = wire::message_len(rest)? {
            if len > STRANGER_BYTES {
                // It may be the first that a node has sent since it became known.
                let Some(sender) = wire::sender(rest)? else { break };
                self.member().tie(link, sender);
                if len > self.max_message_bytes(link) {
                    return Err(Malformed("it is too long"));
                }
            }
            let Some(bytes) = rest.split_off(..len) else { break };
            let publication = self.member().receive(link, wire::decode(bytes)?);
            if let Some(publication) = publication {
                self.deliver(publication);
            }
        }
        input.drain(..input.len() - rest.len());
        Ok(())
    }

    fn max_message_bytes(&self, link: LinkId) -> usize {
        let for_node = GOSSIP_BYTES + 2 * self.rules.config.proto_max_bulk_len;
        if self.member().is_stranger(link) { STRANGER_BYTES } else { for_node }
    }

    fn deliver(&self, publication: Publication<&[u8]>) {
        if !self.incoming.add(publication) {
            return;
        }
        let incoming = self.incoming.clone();
        jobs::submit(self.order, Needs::propagator(), move |job| {
            let mut batch = incoming.take();
            let moment = Moment { ticket: job.context.ticket, unit: 0 };
            while let Some(Publication { channel, message, is_sharded }) = batch.pop() {
                let topic = if is_sharded { Topic::ShardChannel } else { Topic::Channel };
                job.context.propagator().subscriptions.publish(topic, channel, message, moment, &job.server.mailboxes);
            }
        });
    }
}

/// What goes out.
impl BusThread<'_> {
    fn act(&mut self) {
        let mut member = self.member();
        let output = member.take_output();
        let receipts = std::mem::take(&mut member.state.receipts);
        let is_unenacted = member.is_unenacted();
        member.state.is_saving = output.file.is_some();
        drop(member);
        if let Some(contents) = output.file {
            self.save(&contents);
            self.member().state.is_saving = false;
        }
        if is_unenacted {
            self.enact();
        }
        for Receipt { client, reply } in receipts {
            self.order.server.mailboxes.send(client, Message::Resume(reply));
        }
        for action in output.actions {
            match action {
                Action::Dial(link, host, port) => match self.dial(host, port) {
                    Ok(connection) => _ = self.connections.insert(link, connection),
                    Err(_) => self.member().disconnected(link),
                },
                Action::Send(link, message) => {
                    if let Some(connection) = self.connections.get_mut(&link) {
                        connection.push(message);
                    }
                }
                Action::Close(link) => _ = self.connections.remove(&link),
            }
        }
        self.flush();
    }

    /// A node that cannot keep its promises must make no more.
    fn save(&mut self, contents: &str) {
        while let Err(error) = self.store.save(contents) {
            if !(matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) && self.free_a_descriptor()) {
                tracing::warn!("Fatal: can't update cluster config file {}: {error}", self.store.path().display());
                std::process::exit(1);
            }
        }
    }

    /// Closes a stranger's connection, or else a node's, which is made again later. Says whether there was one.
    fn free_a_descriptor(&mut self) -> bool {
        let mut member = self.member();
        let Some(&link) = self.connections.keys().max_by_key(|&&link| member.is_stranger(link)) else { return false };
        member.disconnected(link);
        self.connections.remove(&link).is_some()
    }

    fn enact(&self) {
        if Arc::strong_count(&self.enacting) == 1 && !self.rules.is_loading {
            let enacting = self.enacting.clone();
            jobs::submit(self.order, Needs::exclusive(&self.order.server), |job| super::enact(job, |_| drop(enacting)));
        }
    }

    fn dial(&mut self, host: Host, port: u16) -> io::Result<PeerSocket> {
        let config = &self.rules.config;
        let ip = self.resolver.resolve(host, self.order).ok_or(ErrorKind::NotFound)?;
        let source = config.bind_source_addr.as_ref().and_then(|source| source.parse().ok());
        PeerSocket::dial((ip, port).into(), source, self.rules.cluster_tls())
    }

    fn flush(&mut self) {
        let limit = Some(self.rules.config.cluster_link_sendbuf_limit).filter(|&bytes| bytes != 0);
        let limit_bytes = limit.unwrap_or(MAX_UNSENT_BYTES);
        let member = || lock_member(self.membership, &self.order.server);
        self.connections.retain(|&link, connection| {
            let has_failed = connection.flush().is_err();
            let unsent_bytes = connection.unsent_bytes;
            let overflows = unsent_bytes > limit_bytes || unsent_bytes > STRANGER_BYTES && member().is_stranger(link);
            if overflows {
                tracing::warn!(
                    "Freeing a cluster link for exceeding its send buffer limit, with {unsent_bytes} bytes."
                );
                member().state.sockets.overflows += 1;
            }
            if has_failed || overflows {
                member().disconnected(link);
            }
            !has_failed && !overflows
        });
    }
}
