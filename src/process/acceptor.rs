//! Accepts each new connection, and hands it to a core. This is the main thread's job, off the shards' cores.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::{SockAddr, Socket};

use super::cores::Cores;
use crate::config::Config;
use crate::connection::TOO_MANY_CLIENTS;
use crate::drivers::metrics::Metrics;
use crate::drivers::proxy::Proxies;
use crate::io::inbox::{Arrival, Inbox};
use crate::io::ports::{Listener, Service};
use crate::io::tls::Handshakes;
use crate::server::Server;
use crate::stats::{Rate, ticks};

pub(crate) struct Acceptor {
    server: Arc<Server>,
    inboxes: Arc<[Inbox]>,
    steering: numa::Steering,
    /// How many requests the server had read when it last accepted a connection.
    requests_seen: u64,
    /// There if a listener is for TLS.
    handshakes: Option<Handshakes>,
    /// There if one is for metrics.
    metrics: Option<Metrics>,
    /// There if one is for the proxy.
    proxies: Option<Proxies>,
    /// Given up when there is no other descriptor, so that a client can be told so.
    spare: Option<File>,
}

impl Acceptor {
    /// Starts the threads of the services that are not a shard's.
    pub fn start(Cores { order, inboxes, .. }: &Cores, steering: numa::Steering) -> Result<Acceptor, String> {
        let rules = order.rules();
        let handshakes = rules.tls.incoming.as_ref().map(|_| Handshakes::start(order.clone(), inboxes.clone()));
        let handshakes =
            handshakes.transpose().map_err(|error| format!("cannot start the threads for TLS: {error}"))?;
        let metrics = (rules.config.metrics_port != 0).then(|| Metrics::start(order)).transpose();
        let metrics = metrics.map_err(|error| format!("cannot start the thread for metrics: {error}"))?;
        let proxies = (rules.config.cluster_proxy_port != 0).then(|| Proxies::start(order)).transpose();
        let proxies = proxies.map_err(|error| format!("cannot start the threads for the proxy: {error}"))?;
        let server = order.server.clone();
        let spare = File::open("/dev/null").ok();
        let inboxes = inboxes.clone();
        Ok(Acceptor { server, inboxes, steering, requests_seen: 0, handshakes, metrics, proxies, spare })
    }

    /// Accepts a share of the connections that are waiting.
    pub fn accept(&mut self, listener: &Listener, config: &Config) {
        const AT_A_TIME: usize = 256;
        for _ in 0..AT_A_TIME {
            match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok((socket, peer)) => self.hand_over(socket, &peer, listener, config),
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    return self.refuse_one(listener);
                }
                // The second is from a socket that has just been given up.
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput) => return,
                Err(error) => tracing::debug!("Accepting client connection: {error}"),
            }
        }
    }

    fn hand_over(&mut self, socket: Socket, peer: &SockAddr, listener: &Listener, config: &Config) {
        if listener.serves(Service::Metrics) {
            return self.metrics.as_ref().expect("a metrics port has its thread").serve(socket.into());
        }
        let endpoints = listener.welcome(&socket, peer, config);
        let cpu = socket.cpu_affinity().ok();
        let arrival = Arrival { id: self.server.clients.next_id(), socket: socket.into(), endpoints, session: None };
        if listener.serves(Service::Proxy) {
            return self.proxies.as_mut().expect("a proxy port has its threads").serve(arrival);
        }
        let core = self
            .shared_core(config.gather_connections)
            .unwrap_or_else(|| self.steering.pick(cpu, |core| self.connections(core)));
        self.inboxes[core].connections.fetch_add(1, Ordering::Relaxed);
        if listener.serves(Service::Tls) {
            return self.handshakes.as_ref().expect("a TLS port has its thread").begin(core, arrival);
        }
        self.inboxes[core].arrivals.push(arrival);
        self.server.mailboxes.wake(core);
    }

    fn connections(&self, core: usize) -> usize {
        self.inboxes[core].connections.load(Ordering::Relaxed)
    }

    /// The core that has the most connections, while they are few, light, and opened one at a time between requests.
    ///
    /// One core wakes once for them all, and runs their requests in the order in which they arrived, as Redis does
    /// and as scripts and test suites expect. A pool or a benchmark opens its connections together, and is spread.
    fn shared_core(&mut self, limit: usize) -> Option<usize> {
        const MAX_BUSY_US_PER_SECOND: u64 = 500_000;
        let stats = &self.server.stats;
        let requests = stats.sum(|core| core.counters.requests.get());
        let has_talked = std::mem::replace(&mut self.requests_seen, requests) != requests;
        let core = (0..self.inboxes.len()).max_by_key(|&core| self.connections(core))?;
        let is_light = ticks::to_micros(stats.core(core).rate(Rate::BusyTicks).get()) < MAX_BUSY_US_PER_SECOND;
        (has_talked && is_light && (1..limit).contains(&self.connections(core))).then_some(core)
    }

    fn refuse_one(&mut self, listener: &Listener) {
        self.spare = None;
        match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            Ok((mut socket, _)) => _ = socket.write(TOO_MANY_CLIENTS.as_bytes()),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare = File::open("/dev/null").ok();
    }
}
