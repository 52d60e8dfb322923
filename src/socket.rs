//! A connection to another server, as the drivers of replication and `MIGRATE` see it, so that a test can stand in for it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use openssl::ssl::SslContext;

/// What a connection to a server's TLS port is made with.
#[derive(Clone)]
pub struct TlsConnector {
    pub(crate) context: SslContext,
    /// The name that the server is told (SNI), in place of the host's.
    pub server_name: Option<String>,
    /// Whether the server's certificate goes unchecked.
    pub trusts_anyone: bool,
}

/// It has no time-outs of its own. With TLS, what is written may not leave until it is flushed.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {
    fn local_address(&self) -> io::Result<SocketAddr>;

    fn peer_address(&self) -> io::Result<SocketAddr>;
}

/// Where to connect, and how.
#[derive(Clone)]
pub struct Destination {
    pub host: String,
    pub port: u16,
    /// `bind-source-addr`.
    pub source: Option<String>,
    pub tls: Option<Arc<TlsConnector>>,
    /// How long each of the host's addresses may take to answer, and then the TLS handshake.
    pub step_timeout: Option<Duration>,
}

/// It ends once the TLS handshake has, if there is one. Dropping it gives up.
pub type Connecting = futures_lite::future::Boxed<io::Result<Box<dyn Socket>>>;
