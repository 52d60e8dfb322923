//! TLS. A pool of threads does the handshakes, whose signatures would stall a shard. A connection reaches its core with
//! its keys agreed, and there a wrapper around the backend opens and seals its records.

mod backend;
mod handshakes;
mod pool;
mod session;
mod settings;

pub(crate) use backend::TlsBackend;
pub(crate) use handshakes::Handshakes;
pub(crate) use session::{PIECE_BYTES, RECORD_BYTES, Session, unless_blocked};
pub use settings::{load, load_for_client};
