//! The listening sockets. The main thread waits on them, and `CONFIG SET` can change them from any core.

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::clients::Endpoints;
use crate::config::{BindAddress, Config};
use crate::io::fd::EventFd;

/// What a TCP port speaks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Plain,
    Tls,
    Metrics,
    Proxy,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ListenAddress {
    Tcp { host: String, port: u16, service: Service },
    Unix(PathBuf),
}

pub(crate) struct Listener {
    pub socket: Socket,
    pub address: ListenAddress,
}

impl Listener {
    pub fn serves(&self, wanted: Service) -> bool {
        matches!(self.address, ListenAddress::Tcp { service, .. } if service == wanted)
    }

    /// Applies `tcp-keepalive` to a client's socket that it has just accepted, and describes that.
    pub fn welcome(&self, socket: &Socket, peer: &SockAddr, config: &Config) -> Endpoints {
        let fd = Some(socket.as_raw_fd());
        if let ListenAddress::Unix(path) = &self.address {
            let name = format!("{}:0", path.display());
            return Endpoints { peer: name.clone(), local: name, is_local: true, is_unix: true, is_tls: false, fd };
        }
        if config.tcp_keepalive_secs > 0 {
            let idle = Duration::from_secs(config.tcp_keepalive_secs.min(32767).into());
            let interval = (idle / 3).max(Duration::from_secs(1));
            let _ =
                socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3));
        }
        let spell = |address: Option<SocketAddr>| address.map(|address| address.to_string()).unwrap_or_default();
        Endpoints {
            peer: spell(peer.as_socket()),
            local: spell(socket.local_addr().ok().and_then(|local| local.as_socket())),
            is_local: peer.as_socket().is_some_and(|peer| peer.ip().to_canonical().is_loopback()),
            is_unix: false,
            is_tls: self.serves(Service::Tls),
            fd,
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let ListenAddress::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

pub(crate) struct Ports {
    listeners: Mutex<Vec<Arc<Listener>>>,
    /// Notified when the listeners have changed.
    pub changed: EventFd,
}

impl Ports {
    /// Opens every socket that the settings name.
    pub fn open(config: &Config) -> Result<Arc<Ports>, String> {
        let mut listeners = open_tcp(config, &[])?;
        if let Some(path) = &config.unixsocket {
            let socket = listen_unix(path, config)
                .map_err(|error| format!("Failed opening Unix socket {}: {error}", path.display()))?;
            listeners.push(Arc::new(Listener { socket, address: ListenAddress::Unix(path.clone()) }));
        }
        if listeners
            .iter()
            .all(|listener| matches!(listener.address, ListenAddress::Tcp { service: Service::Metrics, .. }))
        {
            return Err("Configured to not listen anywhere, exiting.".into());
        }
        let changed = EventFd::new().map_err(|error| format!("cannot make an eventfd: {error}"))?;
        Ok(Arc::new(Ports { listeners: Mutex::new(listeners), changed }))
    }

    pub fn listeners(&self) -> Vec<Arc<Listener>> {
        self.listeners.lock().clone()
    }

    /// Listens where `config` says from now on, or on any error where it did before. Connections are not disturbed.
    ///
    /// The main thread holds a socket open for as long as it waits on it, so one is given up by shutting it down.
    /// That frees its address at once, and can be undone.
    pub fn follow(&self, config: &Config) -> Result<(), String> {
        let mut listeners = self.listeners.lock();
        let stays = |listener: &Arc<Listener>| {
            matches!(listener.address, ListenAddress::Unix(_))
                || tcp_addresses(config).any(|(address, ..)| address == listener.address)
        };
        let (mut staying, leaving): (Vec<_>, Vec<_>) = listeners.iter().cloned().partition(stays);
        let stop = |listener: &Arc<Listener>| _ = listener.socket.shutdown(Shutdown::Read);
        // `*` overlaps every address, so an old socket on a port that is still wanted must make way first.
        let in_the_way = leaving.iter().filter(|listener| {
            matches!(listener.address, ListenAddress::Tcp { port, .. } if services(config).any(|(wanted, _)| wanted == port))
        });
        for listener in in_the_way.clone() {
            stop(listener);
        }
        let opened = open_tcp(config, &staying);
        if opened.is_err() {
            for listener in in_the_way {
                let _ = listener.socket.listen(config.tcp_backlog);
            }
        }
        let opened = opened?;
        for listener in &leaving {
            stop(listener);
        }
        staying.extend(opened);
        *listeners = staying;
        self.changed.notify();
        Ok(())
    }

    pub fn close(&self) {
        self.listeners.lock().clear();
    }
}

fn services(config: &Config) -> impl Iterator<Item = (u16, Service)> {
    let all = [
        (config.port, Service::Plain),
        (config.tls_port, Service::Tls),
        (config.metrics_port, Service::Metrics),
        (config.cluster_proxy_port, Service::Proxy),
    ];
    all.into_iter().filter(|(port, _)| *port != 0)
}

fn tcp_addresses(config: &Config) -> impl Iterator<Item = (ListenAddress, &BindAddress, u16)> {
    services(config).flat_map(|(port, service)| {
        config
            .bind
            .iter()
            .map(move |address| (ListenAddress::Tcp { host: address.host.clone(), port, service }, address, port))
    })
}

/// Opens the TCP sockets that the settings name, but for those that are open already.
fn open_tcp(config: &Config, open: &[Arc<Listener>]) -> Result<Vec<Arc<Listener>>, String> {
    let mut listeners = Vec::new();
    for (address, bind, port) in
        tcp_addresses(config).filter(|(address, ..)| open.iter().all(|it| it.address != *address))
    {
        match listen_tcp(bind, port, config.tcp_backlog) {
            Ok(socket) => listeners.push(Arc::new(Listener { socket, address })),
            Err(error) if is_absent(&error, bind.optional) => {
                tracing::warn!("Not listening on {}:{port}: {error}", bind.host);
            }
            Err(error) => {
                tracing::warn!("Could not create server TCP listening socket {}:{port}: bind: {error}", bind.host);
                let kind = match address {
                    ListenAddress::Tcp { service: Service::Tls, .. } => "tls",
                    ListenAddress::Tcp { service: Service::Metrics, .. } => "metrics",
                    ListenAddress::Tcp { service: Service::Proxy, .. } => "proxy",
                    _ => "tcp",
                };
                return Err(format!("Failed listening on port {port} ({kind}), aborting: {error}"));
            }
        }
    }
    Ok(listeners)
}

/// Opens the cluster bus's sockets, on the same addresses.
pub(crate) fn open_for_bus(config: &Config, port: u16) -> Result<Vec<Socket>, String> {
    let open = |address: &BindAddress| match listen_tcp(address, port, config.tcp_backlog) {
        Err(error) if is_absent(&error, address.optional) => None,
        opened => Some(opened.map_err(|error| format!("Failed listening on port {port} (cluster), aborting: {error}"))),
    };
    config.bind.iter().filter_map(open).collect()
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
        // Redis takes a name for its IPv4 address, and the resolver puts `::1` first for `localhost`.
        host => (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?,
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
    if let Some(name) = &config.unixsocketgroup {
        std::os::unix::fs::chown(path, None, Some(group_id(name)?))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(socket)
}

fn group_id(name: &str) -> io::Result<libc::gid_t> {
    let c_name = CString::new(name)?;
    // SAFETY: the name ends in NUL. The entry is static, and nothing else in the process looks up a group.
    let entry = unsafe { libc::getgrnam(c_name.as_ptr()).as_ref() };
    entry.map(|entry| entry.gr_gid).ok_or_else(|| io::Error::other(format!("there is no group {name:?}")))
}
