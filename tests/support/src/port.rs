//! Free ports, for tests that run side by side.

use std::net::{Ipv4Addr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// A cluster node's bus listens this far above its port.
const BUS_OFFSET: u16 = 10_000;

/// A port that was free, as was its cluster bus port, and that no other test takes while this lives.
pub struct Port {
    pub number: u16,
    /// An abstract socket named after the port: a lock across processes that leaves no file behind.
    _claim: UnixDatagram,
}

impl Port {
    pub fn reserve() -> Port {
        // Both ports lie below the range that the kernel gives to outgoing connections.
        (0..1000).find_map(|_| Port::claim(fastrand::u16(10_000..20_000))).expect("a free port")
    }

    /// Ports that follow each other.
    pub fn reserve_row(count: u16) -> Vec<Port> {
        let row = |first: u16| -> Option<Vec<Port>> { (first..first + count).map(Port::claim).collect() };
        (0..1000).find_map(|_| row(fastrand::u16(10_000..20_000 - count))).expect("free ports")
    }

    fn claim(number: u16) -> Option<Port> {
        let name = SocketAddr::from_abstract_name(format!("percore-port-{number}")).ok()?;
        let claim = UnixDatagram::bind_addr(&name).ok()?;
        let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
        (is_free(number) && is_free(number + BUS_OFFSET)).then_some(Port { number, _claim: claim })
    }
}
