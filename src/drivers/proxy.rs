//! `cluster-proxy-port`: the threads that drive the proxy's state machines, off the shards' cores.
//!
//! `mio` reports only the edges of a socket's readiness. A socket that is left before it would block, so that the others
//! get their turn, is registered again, which has the next poll report whatever still holds for it.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::SegQueue;
use foldhash::HashMap;
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::{SockRef, TcpKeepalive};

use super::resolver::Resolver;
use super::spawn_thread;
use super::task::Priority;
use crate::clients::Clients;
use crate::cluster::{Host, membership};
use crate::config::Config;
use crate::io::clock::Clock;
use crate::io::inbox::Arrival;
use crate::io::peer_socket::PeerSocket;
use crate::order::Order;
use crate::proxy::{Action, Id, Node, Proxy};
use crate::server::Rules;

const WAKER: Token = Token(usize::MAX);
const BOTH_WAYS: Interest = Interest::READABLE.add(Interest::WRITABLE);
const EVENTS: usize = 512;

/// Refuses settings under which a proxy could reach no node.
pub(crate) fn check(config: &Config) -> Result<(), &'static str> {
    match (config.cluster_enabled, membership::client_port(config)) {
        _ if config.cluster_proxy_port == 0 => Ok(()),
        (false, _) => Err("cluster-proxy-port needs cluster-enabled"),
        (true, 0) => Err("cluster-proxy-port needs port, or tls-port with tls-cluster"),
        (true, _) => Ok(()),
    }
}

/// Where one thread gets its clients.
struct ProxyInbox {
    arrivals: SegQueue<Arrival>,
    waker: Waker,
}

pub(crate) struct Proxies {
    inboxes: Vec<Arc<ProxyInbox>>,
    arrived: usize,
}

impl Proxies {
    pub fn start(order: &Arc<Order>) -> io::Result<Proxies> {
        let clients = Arc::<Clients>::default();
        let start = |index: usize| {
            let clients = clients.clone();
            let poll = Poll::new()?;
            let inbox = Arc::new(ProxyInbox { arrivals: SegQueue::new(), waker: Waker::new(poll.registry(), WAKER)? });
            let own = inbox.clone();
            spawn_thread(&format!("proxy-{index}"), Priority::Normal, order, move |order| {
                ProxyThread::new(order, clients, poll).run(index, &own)
            })?;
            Ok(inbox)
        };
        let inboxes = (0..order.rules().config.cluster_proxy_threads).map(start).collect::<io::Result<_>>()?;
        Ok(Proxies { inboxes, arrived: 0 })
    }

    pub fn serve(&mut self, arrival: Arrival) {
        self.arrived += 1;
        let inbox = &self.inboxes[self.arrived % self.inboxes.len()];
        inbox.arrivals.push(arrival);
        let _ = inbox.waker.wake();
    }
}

struct ProxySocket {
    connection: PeerSocket,
    is_receiving: bool,
}

/// One thread's sockets.
struct ProxyThread<'a> {
    order: &'a Arc<Order>,
    rules: Arc<Rules>,
    proxy: Proxy,
    clock: Clock,
    poll: Poll,
    sockets: HashMap<Id, ProxySocket>,
    resolver: Resolver,
}

impl<'a> ProxyThread<'a> {
    fn new(order: &'a Arc<Order>, clients: Arc<Clients>, poll: Poll) -> ProxyThread<'a> {
        let rules = order.rules();
        let clock = Clock::start();
        let proxy = Proxy::new(order.server.clone(), clients, rules.clone(), clock.now_ms());
        ProxyThread { order, rules, proxy, clock, poll, sockets: HashMap::default(), resolver: Resolver::default() }
    }

    fn run(mut self, index: usize, inbox: &ProxyInbox) {
        let mut events = Events::with_capacity(EVENTS);
        let mut scratch = Vec::new();
        while !self.order.server.is_stopping() {
            // A wait that is interrupted has no events.
            let _ = self.poll.poll(&mut events, Some(Duration::from_millis(self.proxy.patience_ms())));
            // A client that was accepted after a change of the rules must be judged by the new ones.
            let arrivals: Vec<_> = std::iter::from_fn(|| inbox.arrivals.pop()).collect();
            self.rules = self.order.rules();
            self.proxy.begin(&self.rules, self.clock.now_ms());
            for arrival in arrivals {
                self.accept(arrival);
            }
            for event in &events {
                self.on_ready(event, &mut scratch);
            }
            let actions = self.proxy.advance();
            self.order.server.proxy.report(index, self.proxy.figures());
            for action in actions {
                self.act(action);
            }
        }
    }

    fn accept(&mut self, Arrival { id, socket, mut endpoints, .. }: Arrival) {
        // The links show the node's certificate, so a cluster that asks for TLS asks for it here too.
        let tls = &self.rules.tls;
        let tls = tls.incoming.as_ref().or(tls.bus.as_ref()).filter(|_| self.rules.config.tls_cluster);
        endpoints.is_tls = tls.is_some();
        let connection = PeerSocket::accept(socket.into(), tls);
        self.proxy.open(Id(id), endpoints);
        self.watch(Id(id), connection);
    }

    fn watch(&mut self, id: Id, connection: io::Result<PeerSocket>) {
        let watched = connection.and_then(|connection| {
            let fd = connection.socket().as_raw_fd();
            self.poll.registry().register(&mut SourceFd(&fd), Token(id.0 as usize), BOTH_WAYS)?;
            Ok(ProxySocket { connection, is_receiving: true })
        });
        match watched {
            Ok(socket) => _ = self.sockets.insert(id, socket),
            Err(_) => self.proxy.broken(id),
        }
    }

    fn on_ready(&mut self, event: &Event, scratch: &mut Vec<u8>) {
        let id = Id(event.token().0 as u64);
        let Some(ProxySocket { connection, is_receiving }) = self.sockets.get_mut(&id) else { return };
        let has_hung_up = event.is_write_closed() || event.is_error();
        if connection.is_dialing && connection.finish_dialing().is_err() || has_hung_up && !*is_receiving {
            return self.close_broken(id);
        }
        if *is_receiving && (event.is_readable() || has_hung_up) {
            // All sockets read into one buffer, so an idle one holds none.
            std::mem::swap(&mut connection.input, scratch);
            *is_receiving = connection.receive().is_ok();
            std::mem::swap(&mut connection.input, scratch);
            self.proxy.received(id, scratch);
            scratch.clear();
            if !*is_receiving {
                self.proxy.input_ended(id);
            }
            let fd = connection.socket().as_raw_fd();
            if !connection.is_drained
                && self.poll.registry().reregister(&mut SourceFd(&fd), event.token(), BOTH_WAYS).is_err()
            {
                return self.close_broken(id);
            }
        }
        self.flush(id);
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Dial(id, node) => {
                let connection = self.dial(&node);
                self.watch(id, connection);
            }
            Action::Send(id, bytes) => {
                if let Some(socket) = self.sockets.get_mut(&id) {
                    socket.connection.push(Arc::new(bytes));
                    self.flush(id);
                }
            }
            Action::Close(id) => _ = self.sockets.remove(&id),
        }
    }

    fn dial(&mut self, node: &Node) -> io::Result<PeerSocket> {
        let ip = Host::parse(node.host.as_bytes()).and_then(|host| self.resolver.resolve(host, self.order));
        let ip = ip.ok_or(io::ErrorKind::NotFound)?;
        let source = self.rules.config.bind_source_addr.as_ref().and_then(|source| source.parse().ok());
        let tls = self.rules.cluster_tls();
        let connection = PeerSocket::dial((ip, node.port).into(), source.filter(|_| !ip.is_loopback()), tls)?;
        // A link on which a command blocks has no other way to learn that its host is gone.
        let probes = TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
        SockRef::from(connection.socket()).set_tcp_keepalive(&probes.with_retries(3))?;
        Ok(connection)
    }

    /// Sends what the socket takes.
    fn flush(&mut self, id: Id) {
        let Some(ProxySocket { connection, .. }) = self.sockets.get_mut(&id) else { return };
        if connection.flush().is_err() {
            return self.close_broken(id);
        }
        // What TLS has sealed and not sent is no longer counted, but a client must not be closed before it has gone.
        let sealed_bytes = if connection.wants_write() { 1 } else { 0 };
        self.proxy.sent(id, connection.unsent_bytes + sealed_bytes);
    }

    fn close_broken(&mut self, id: Id) {
        self.sockets.remove(&id);
        self.proxy.broken(id);
    }
}
