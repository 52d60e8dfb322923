//! The link to the master, as commands see it.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connect,
    Connecting,
    Handshake,
    Sync,
    Connected,
}

impl Phase {
    /// As `ROLE` has it.
    pub fn as_str(self) -> &'static str {
        match self {
            Phase::Connect => "connect",
            Phase::Connecting => "connecting",
            Phase::Handshake => "handshake",
            Phase::Sync => "sync",
            Phase::Connected => "connected",
        }
    }
}

#[derive(Default)]
pub struct Link {
    /// Goes up with each change of master. The work of an earlier term must then stop, and leave no trace.
    pub term: u64,
    pub phase: Phase,
    pub heard_ms: u64,
    /// Since when it has been down, if it has been up in this term.
    pub lost_ms: Option<u64>,
    /// When it last came up or went down, and for how long in all it was down before.
    pub changed_ms: u64,
    pub down_total_ms: u64,
    /// Connections made in this term, and in all.
    pub attempts: u64,
    pub total_attempts: u64,
    /// The size of the snapshot that is coming, if the master has said, and how much of it has come.
    pub payload_bytes: Option<u64>,
    pub payload_read_bytes: u64,
    /// How far the stream has been read, which is ahead of how far it has been applied.
    pub read_offset: u64,
    /// The database that the stream has selected.
    pub db: u16,
}
