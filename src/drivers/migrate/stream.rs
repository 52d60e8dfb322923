//! A connection to the target of a `MIGRATE`. No step of it blocks, not even finding the target's address.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{thread, vec};

use rustix::event::{PollFd, PollFlags};
use rustls::ClientConfig;

use crate::io::fd;
use crate::io::peer_socket::PeerSocket;
use crate::migrate::targets::{Endpoint, Interest, TargetSocket};
use crate::server::Rules;

/// Looking up a name takes a thread, and cannot be called off. Further look-ups wait.
const MAX_LOOKUPS: usize = 4;
const LOOKUP_POLL: Duration = Duration::from_millis(1);

static LOOKUPS: AtomicUsize = AtomicUsize::new(0);

/// An address of the target, and the one of this host's to connect from.
type Route = (SocketAddr, Option<IpAddr>);

pub struct TargetStream {
    endpoint: Endpoint,
    /// `bind-source-addr`.
    source: Option<String>,
    tls: Option<Arc<ClientConfig>>,
    state: State,
}

enum State {
    New,
    Resolving(mpsc::Receiver<io::Result<Vec<Route>>>),
    /// With the routes to try if this connection cannot be made.
    Open(PeerSocket, vec::IntoIter<Route>),
}

impl TargetStream {
    pub fn new(endpoint: &Endpoint, rules: &Rules) -> TargetStream {
        TargetStream {
            endpoint: endpoint.clone(),
            source: rules.config.bind_source_addr.clone(),
            tls: rules.cluster_tls().cloned(),
            state: State::New,
        }
    }

    fn resolve(&mut self) -> io::Result<()> {
        let is_address = |host: &String| host.parse::<IpAddr>().is_ok();
        if is_address(&self.endpoint.0) && self.source.as_ref().is_none_or(is_address) {
            return self.dial(find_routes(&self.endpoint, self.source.as_deref())?.into_iter());
        }
        let Some(permit) = LookupPermit::take() else { return Ok(()) };
        let (sender, receiver) = mpsc::channel();
        let (endpoint, source) = (self.endpoint.clone(), self.source.clone());
        thread::Builder::new().name("migrate-lookup".into()).spawn(move || {
            let routes = find_routes(&endpoint, source.as_deref());
            drop(permit);
            // The move may have been called off meanwhile.
            let _ = sender.send(routes);
        })?;
        self.state = State::Resolving(receiver);
        Ok(())
    }

    fn dial(&mut self, mut routes: vec::IntoIter<Route>) -> io::Result<()> {
        let dial = |(to, from)| PeerSocket::dial_host(&self.endpoint.0, to, from, self.tls.as_ref()).ok();
        let connection = routes.find_map(dial).ok_or(ErrorKind::AddrNotAvailable)?;
        self.state = State::Open(connection, routes);
        Ok(())
    }

    fn connection(&mut self) -> &mut PeerSocket {
        let State::Open(connection, _) = &mut self.state else { unreachable!("a stream is used once it is connected") };
        connection
    }
}

impl TargetSocket for TargetStream {
    fn connect(&mut self) -> io::Result<bool> {
        match &mut self.state {
            State::New => self.resolve()?,
            State::Resolving(receiver) => {
                if let Ok(routes) = receiver.try_recv() {
                    self.dial(routes?.into_iter())?;
                }
            }
            State::Open(connection, _) if connection.is_dialing && !is_ready(connection, Duration::ZERO) => {}
            State::Open(connection, routes) => {
                if !connection.is_dialing || connection.finish_dialing().is_ok() {
                    return handshake(connection);
                }
                let routes = std::mem::take(routes);
                self.dial(routes)?;
            }
        }
        Ok(false)
    }

    fn push(&mut self, bytes: Vec<u8>) {
        self.connection().push(Arc::new(bytes));
    }

    fn unsent_bytes(&self) -> usize {
        match &self.state {
            State::Open(connection, _) => connection.unsent_bytes,
            State::New | State::Resolving(_) => 0,
        }
    }

    fn exchange(&mut self) -> io::Result<()> {
        let connection = self.connection();
        let sent = connection.flush();
        // A target that has closed may have said why.
        connection.receive().and(sent)
    }

    fn input(&mut self) -> &mut Vec<u8> {
        &mut self.connection().input
    }

    fn interest(&self) -> Option<Interest> {
        let State::Open(connection, _) = &self.state else { return None };
        Some(Interest { fd: connection.socket().as_raw_fd(), has_output: has_output(connection) })
    }

    fn wait(&self, at_most: Duration) {
        match &self.state {
            State::Open(connection, _) => _ = is_ready(connection, at_most),
            State::New | State::Resolving(_) => thread::sleep(at_most.min(LOOKUP_POLL)),
        }
    }
}

/// Says whether the handshake of TLS is over, or there is none.
fn handshake(connection: &mut PeerSocket) -> io::Result<bool> {
    if connection.is_handshaking() {
        connection.receive()?;
        connection.flush()?;
    }
    Ok(!connection.is_handshaking())
}

/// What was pushed since the last flush is output too, though TLS has yet to see it.
fn has_output(connection: &PeerSocket) -> bool {
    connection.wants_write() || connection.unsent_bytes > 0
}

fn is_ready(connection: &PeerSocket, within: Duration) -> bool {
    let events = if has_output(connection) { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
    let mut entry = [PollFd::new(connection.socket(), events)];
    fd::poll(&mut entry, Some(within));
    !entry[0].revents().is_empty()
}

/// It blocks, unless both hosts are IP addresses.
fn find_routes((host, port): &Endpoint, source: Option<&str>) -> io::Result<Vec<Route>> {
    let targets = (host.as_str(), *port).to_socket_addrs()?;
    let Some(source) = source else { return Ok(targets.map(|to| (to, None)).collect()) };
    let sources: Vec<_> = (source, 0).to_socket_addrs()?.collect();
    let route = |to: SocketAddr| Some((to, Some(sources.iter().find(|from| from.is_ipv4() == to.is_ipv4())?.ip())));
    Ok(targets.filter_map(route).collect())
}

/// The right to one of the threads that look up names.
struct LookupPermit;

impl LookupPermit {
    fn take() -> Option<LookupPermit> {
        let one_more = |running| (running < MAX_LOOKUPS).then_some(running + 1);
        LOOKUPS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok().map(|_| LookupPermit)
    }
}

impl Drop for LookupPermit {
    fn drop(&mut self) {
        LOOKUPS.fetch_sub(1, Ordering::Relaxed);
    }
}
