//! `cluster-proxy-port`: the threads that drive the proxy's state machines, off the shards' cores.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::SegQueue;
use foldhash::HashMap;
use socket2::{SockRef, TcpKeepalive};

use super::blocking as jobs;
use super::resolver::Resolver;
use crate::cluster::{Host, membership};
use crate::config::Config;
use crate::io::clock::Clock;
use crate::io::epoll::control;
use crate::io::fd::{EventFd, adopt};
use crate::io::inbox::Arrival;
use crate::io::peer_socket::PeerSocket;
use crate::order::Order;
use crate::proxy::{Action, Id, Node, Proxy};
use crate::server::Rules;

const EVENT_FD: u64 = u64::MAX;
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
struct Inbox {
    arrivals: SegQueue<Arrival>,
    event_fd: EventFd,
}

pub(crate) struct Proxies {
    inboxes: Vec<Arc<Inbox>>,
    arrived: usize,
}

impl Proxies {
    pub fn start(order: &Arc<Order>) -> io::Result<Proxies> {
        let start = |index: usize| {
            let inbox = Arc::new(Inbox { arrivals: SegQueue::new(), event_fd: EventFd::new()? });
            // SAFETY: the descriptor is new.
            let epoll = unsafe { adopt(libc::epoll_create1(libc::EPOLL_CLOEXEC)) }?;
            let edges = (libc::EPOLLIN | libc::EPOLLET) as u32;
            control(&epoll, libc::EPOLL_CTL_ADD, inbox.event_fd.as_raw_fd(), edges, EVENT_FD)?;
            let own = inbox.clone();
            jobs::spawn(&format!("proxy-{index}"), order, move |order| Relay::new(order, epoll).run(index, &own))?;
            Ok(inbox)
        };
        let inboxes = (0..order.rules().config.cluster_proxy_threads).map(start).collect::<io::Result<_>>()?;
        Ok(Proxies { inboxes, arrived: 0 })
    }

    pub fn serve(&mut self, arrival: Arrival) {
        self.arrived += 1;
        let inbox = &self.inboxes[self.arrived % self.inboxes.len()];
        inbox.arrivals.push(arrival);
        inbox.event_fd.notify();
    }
}

struct Socket {
    connection: PeerSocket,
    is_receiving: bool,
    /// The events that epoll watches for.
    interest: u32,
}

/// One thread's sockets.
struct Relay<'a> {
    order: &'a Arc<Order>,
    rules: Arc<Rules>,
    proxy: Proxy,
    clock: Clock,
    epoll: OwnedFd,
    sockets: HashMap<Id, Socket>,
    resolver: Resolver,
}

impl<'a> Relay<'a> {
    fn new(order: &'a Arc<Order>, epoll: OwnedFd) -> Relay<'a> {
        let (rules, clock) = (order.rules(), Clock::start());
        let proxy = Proxy::new(order.server.clone(), rules.clone(), clock.now_ms());
        Relay { order, rules, proxy, clock, epoll, sockets: HashMap::default(), resolver: Resolver::default() }
    }

    fn run(mut self, index: usize, inbox: &Inbox) {
        let (mut events, mut scratch) = ([libc::epoll_event { events: 0, u64: 0 }; EVENTS], Vec::new());
        while !self.order.server.is_stopping() {
            let (epoll, patience_ms) = (self.epoll.as_raw_fd(), self.proxy.patience_ms() as i32);
            // SAFETY: there is room for as many events as the call is told.
            let ready = unsafe { libc::epoll_wait(epoll, events.as_mut_ptr(), EVENTS as i32, patience_ms) };
            // A client that was accepted after a change of the rules must be judged by the new ones.
            let arrivals: Vec<_> = std::iter::from_fn(|| inbox.arrivals.pop()).collect();
            self.rules = self.order.rules();
            self.proxy.begin(&self.rules, self.clock.now_ms());
            arrivals.into_iter().for_each(|arrival| self.welcome(arrival));
            for &libc::epoll_event { events, u64: tag } in &events[..ready.max(0) as usize] {
                self.on_ready(Id(tag), events, &mut scratch);
            }
            let actions = self.proxy.advance();
            self.order.server.proxy.report(index, self.proxy.figures());
            actions.into_iter().for_each(|action| self.act(action));
        }
    }

    fn welcome(&mut self, Arrival { id, socket, mut endpoints, .. }: Arrival) {
        // The links show the node's certificate, so a cluster that asks for TLS asks for it here too.
        let tls = &self.rules.tls;
        let tls = tls.incoming.as_ref().or(tls.bus.as_ref()).filter(|_| self.rules.config.tls_cluster);
        endpoints.is_tls = tls.is_some();
        let connection = PeerSocket::accept(socket.into(), tls);
        self.proxy.open(Id(id), endpoints);
        self.adopt(Id(id), connection);
    }

    fn adopt(&mut self, id: Id, connection: io::Result<PeerSocket>) {
        let watched = connection.and_then(|connection| {
            let libc::pollfd { fd, events, .. } = connection.interest();
            control(&self.epoll, libc::EPOLL_CTL_ADD, fd, events as u32, id.0)?;
            Ok(Socket { connection, is_receiving: true, interest: events as u32 })
        });
        match watched {
            Ok(socket) => _ = self.sockets.insert(id, socket),
            Err(_) => self.proxy.broken(id),
        }
    }

    fn on_ready(&mut self, id: Id, events: u32, scratch: &mut Vec<u8>) {
        let Some(Socket { connection, is_receiving, .. }) = self.sockets.get_mut(&id) else { return };
        let has_hung_up = events & (libc::EPOLLHUP | libc::EPOLLERR) as u32 != 0;
        if connection.is_dialing && connection.finish_dialing().is_err() || has_hung_up && !*is_receiving {
            return self.lose(id);
        }
        if *is_receiving && events != libc::EPOLLOUT as u32 {
            // All sockets read into one buffer, so an idle one holds none.
            std::mem::swap(&mut connection.input, scratch);
            *is_receiving = connection.receive().is_ok();
            std::mem::swap(&mut connection.input, scratch);
            self.proxy.received(id, scratch);
            scratch.clear();
            if !*is_receiving {
                self.proxy.input_ended(id);
            }
        }
        self.flush(id);
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Dial(id, node) => {
                let connection = self.dial(&node);
                self.adopt(id, connection);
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
        let (config, ip) = (&self.rules.config, ip.ok_or(io::ErrorKind::NotFound)?);
        let source = config.bind_source_addr.as_ref().and_then(|source| source.parse().ok());
        let tls = self.rules.cluster_tls();
        let connection = PeerSocket::dial((ip, node.port).into(), source.filter(|_| !ip.is_loopback()), tls)?;
        // A link on which a command blocks has no other way to learn that its host is gone.
        let probes = TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
        SockRef::from(connection.socket()).set_tcp_keepalive(&probes.with_retries(3))?;
        Ok(connection)
    }

    /// Sends what the socket takes, and has epoll watch for just what it then waits for.
    fn flush(&mut self, id: Id) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        let flushed = socket.connection.flush().and_then(|()| {
            let libc::pollfd { fd, events, .. } = socket.connection.interest();
            let interest = (if socket.is_receiving { events } else { events & !libc::POLLIN }) as u32;
            match std::mem::replace(&mut socket.interest, interest) == interest {
                true => Ok(()),
                false => control(&self.epoll, libc::EPOLL_CTL_MOD, fd, interest, id.0),
            }
        });
        // What TLS has sealed and not sent is no longer counted, but a client must not be closed before it has gone.
        let is_sending = socket.interest & libc::EPOLLOUT as u32 != 0;
        match flushed {
            Ok(()) => self.proxy.sent(id, socket.connection.unsent_bytes + usize::from(is_sending)),
            Err(_) => self.lose(id),
        }
    }

    fn lose(&mut self, id: Id) {
        self.sockets.remove(&id);
        self.proxy.broken(id);
    }
}
