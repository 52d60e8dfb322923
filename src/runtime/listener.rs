//! Listens, and hands each new connection to a core. This is the main thread's job, off the shards' cores.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_queue::SegQueue;
use rustls::ServerConnection;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::tls::Handshakes;
use crate::config::{BindAddress, Config};
use crate::server::{Endpoints, Server};

/// A connection on its way to its core.
pub(super) struct Arrival {
    pub id: u64,
    pub socket: OwnedFd,
    pub endpoints: Endpoints,
    /// What the TLS handshake has agreed, if there was one.
    pub session: Option<Box<ServerConnection>>,
}

/// Where one core gets its connections.
#[derive(Default)]
pub(super) struct Dock {
    pub arrivals: SegQueue<Arrival>,
    pub connections: AtomicUsize,
}

pub(super) struct Listener {
    pub socket: Socket,
    /// A Unix socket's file, which goes when the listener does.
    path: Option<PathBuf>,
    is_tls: bool,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.path.as_ref().inspect(|path| _ = fs::remove_file(path));
    }
}

/// Opens every socket that the settings name.
pub(super) fn listen(config: &Config) -> Result<Vec<Listener>, String> {
    let mut listeners = Vec::new();
    let ports = [(config.port, false), (config.tls_port, true)].into_iter().filter(|(port, _)| *port != 0);
    for ((port, is_tls), address) in ports.flat_map(|port| config.bind.iter().map(move |address| (port, address))) {
        match listen_tcp(address, port, config.tcp_backlog) {
            Ok(socket) => listeners.push(Listener { socket, path: None, is_tls }),
            Err(error) if is_absent(&error, address.optional) => {
                tracing::warn!("Not listening on {}:{port}: {error}", address.host);
            }
            Err(error) => {
                tracing::warn!("Could not create server TCP listening socket {}:{port}: bind: {error}", address.host);
                let kind = if is_tls { "tls" } else { "tcp" };
                return Err(format!("Failed listening on port {port} ({kind}), aborting: {error}"));
            }
        }
    }
    if let Some(path) = &config.unixsocket {
        let socket = listen_unix(path, config)
            .map_err(|error| format!("Failed opening Unix socket {}: {error}", path.display()))?;
        listeners.push(Listener { socket, path: Some(path.clone()), is_tls: false });
    }
    if listeners.is_empty() { Err("Configured to not listen anywhere, exiting.".into()) } else { Ok(listeners) }
}

/// Whether the host simply lacks such an address, which is no reason to stop.
fn is_absent(error: &io::Error, is_optional: bool) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT))
        || is_optional && error.kind() == ErrorKind::AddrNotAvailable
}

fn listen_tcp(address: &BindAddress, port: u16, backlog: i32) -> io::Result<Socket> {
    let address: SocketAddr = match address.host.as_str() {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        host => (host, port).to_socket_addrs()?.next().ok_or(ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit this.
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket)
}

fn listen_unix(path: &Path, config: &Config) -> io::Result<Socket> {
    let _ = fs::remove_file(path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(socket)
}

pub(super) struct Acceptor<'a> {
    pub server: &'a Server,
    pub docks: &'a [Dock],
    pub steering: numa::Steering,
    /// There if a listener is for TLS.
    pub handshakes: Option<Handshakes>,
    /// Given up when there is no other descriptor, so that a client can be told so.
    pub spare: Option<File>,
}

impl Acceptor<'_> {
    /// Accepts a share of the connections that are waiting.
    pub fn accept(&mut self, listener: &Listener, config: &Config) {
        const AT_A_TIME: usize = 256;
        for _ in 0..AT_A_TIME {
            match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok((socket, peer)) => self.hand_over(socket, &peer, listener, config),
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    return self.turn_away(listener);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => tracing::debug!("Accepting client connection: {error}"),
            }
        }
    }

    fn hand_over(&self, socket: Socket, peer: &SockAddr, listener: &Listener, config: &Config) {
        let fd = Some(socket.as_raw_fd());
        let endpoints = if let Some(peer) = peer.as_socket() {
            if config.tcp_keepalive_secs > 0 {
                let idle = Duration::from_secs(config.tcp_keepalive_secs.min(32767).into());
                let interval = (idle / 3).max(Duration::from_secs(1));
                let _ = socket
                    .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3));
            }
            let local = socket.local_addr().ok().and_then(|local| local.as_socket()).map(|local| local.to_string());
            let is_local = peer.ip().to_canonical().is_loopback();
            Endpoints { peer: peer.to_string(), local: local.unwrap_or_default(), is_local, is_unix: false, fd }
        } else {
            let name = format!("{}:0", listener.path.as_deref().unwrap_or(Path::new("")).display());
            Endpoints { peer: name.clone(), local: name, is_local: true, is_unix: true, fd }
        };
        let core =
            self.steering.pick(socket.cpu_affinity().ok(), |core| self.docks[core].connections.load(Ordering::Relaxed));
        self.docks[core].connections.fetch_add(1, Ordering::Relaxed);
        let arrival = Arrival { id: self.server.clients.next_id(), socket: socket.into(), endpoints, session: None };
        if listener.is_tls {
            return self.handshakes.as_ref().expect("a TLS port has its thread").begin(core, arrival);
        }
        self.docks[core].arrivals.push(arrival);
        self.server.post.wake(core);
    }

    fn turn_away(&mut self, listener: &Listener) {
        self.spare = None;
        match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            Ok((mut socket, _)) => _ = socket.write(b"-ERR max number of clients reached\r\n"),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare = File::open("/dev/null").ok();
    }
}
