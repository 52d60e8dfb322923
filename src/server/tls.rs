//! The part of the rules that TLS connections are made with.

use std::sync::Arc;

use rustls::{ClientConfig, ServerConfig};

/// What new TLS connections are made with. Those that exist keep what they started with.
#[derive(Clone, Default)]
pub struct Tls {
    /// There if `tls-port` is set.
    pub incoming: Option<Arc<ServerConfig>>,
    /// There if `tls-replication` or `tls-cluster` is.
    pub outgoing: Option<Arc<ClientConfig>>,
    /// There if `tls-cluster` is. The bus has no passwords, so it always asks for a certificate.
    pub bus: Option<Arc<ServerConfig>>,
}
