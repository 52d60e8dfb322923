//! What nodes are called, and where they are found. All of it is safe to put in a line of `nodes.conf` or the server's
//! log.

use std::fmt;
use std::net::IpAddr;

/// Names a node or a shard for life.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; NodeId::BYTES]);

impl NodeId {
    pub const BYTES: usize = 40;

    pub fn random(rng: &mut fastrand::Rng) -> NodeId {
        NodeId(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn parse(text: &[u8]) -> Option<NodeId> {
        let digits: [u8; NodeId::BYTES] = text.try_into().ok()?;
        let is_valid =
            digits.iter().fold(true, |all, digit| all & (digit.is_ascii_digit() | digit.is_ascii_lowercase()));
        is_valid.then_some(NodeId(digits))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(str::from_utf8(&self.0).expect("an id is ASCII"))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// An IP address as text, or whatever name `cluster-announce-ip` gives in its place. It is empty if it is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Host([u8; Host::BYTES]);

impl Host {
    /// With the zeros that end it.
    pub const BYTES: usize = 46;
    pub const UNKNOWN: Host = Host([0; Host::BYTES]);

    pub fn parse(text: &[u8]) -> Option<Host> {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b':' | b'-' | b'_' | b'%');
        (text.len() < Host::BYTES && text.iter().all(is_allowed)).then(|| {
            let mut host = Host::UNKNOWN;
            host.0[..text.len()].copy_from_slice(text);
            host
        })
    }

    pub fn is_known(&self) -> bool {
        self.0[0] != 0
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(until_zero(&self.0)).expect("a host is ASCII")
    }

    pub(super) fn padded(&self) -> &[u8] {
        &self.0
    }
}

impl Default for Host {
    fn default() -> Host {
        Host::UNKNOWN
    }
}

impl From<IpAddr> for Host {
    fn from(ip: IpAddr) -> Host {
        Host::parse(ip.to_canonical().to_string().as_bytes()).expect("any IP address fits")
    }
}

/// A port that the node does not have is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub host: Host,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    /// How far the bus is above the clients' port, unless a node says otherwise.
    pub const BUS_OFFSET: u16 = 10_000;

    pub fn port_for(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }

    /// With `host` in place of one that is not known.
    pub(super) fn or_host(self, host: Host) -> Address {
        if self.host.is_known() { self } else { Address { host, ..self } }
    }

    /// Converts to and from the form on the bus, where the first port is the one of the bus's own kind.
    pub(super) fn oriented(self, is_tls: bool) -> Address {
        Address { port: self.port_for(is_tls), tls_port: self.port_for(!is_tls), ..self }
    }
}

pub(super) fn until_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}

/// A host name or nickname, with `_` for whatever could break a line.
pub fn label(text: &[u8]) -> String {
    const MAX_BYTES: usize = 255;
    let tame = |&byte: &u8| if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) { byte.into() } else { '_' };
    text.iter().take(MAX_BYTES).map(tame).collect()
}
