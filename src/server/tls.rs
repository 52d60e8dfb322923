//! The part of the rules that TLS connections are made with.

use std::sync::Arc;

use openssl::ssl::SslContext;

use crate::socket::TlsConnector;

/// What new TLS connections are made with. Those that exist keep what they started with.
#[derive(Clone, Default)]
pub struct Tls {
    /// There if `tls-port` is set.
    pub incoming: Option<SslContext>,
    /// There if `tls-replication` or `tls-cluster` is.
    pub outgoing: Option<Arc<TlsConnector>>,
    /// There if `tls-cluster` is. The bus has no passwords, so it always asks for a certificate.
    pub bus: Option<SslContext>,
}
