//! What commands and snapshots ask of the driver: work that takes a task or a job, which they cannot start.

use super::{Leftovers, Save};
use crate::clients::ClientAddress;

/// A client that is named here is suspended, and waits for its reply.
pub enum Request {
    /// Walk the shards, which have just been cut.
    Walk,
    /// Writers that were held back may go on.
    WakeCores,
    /// Free what a snapshot has not written.
    Free(Leftovers),
    Write(Box<Save>),
    /// Save once no other snapshot is running.
    SaveInTurn(Option<ClientAddress>),
    Reload(Reload, ClientAddress),
}

/// The options of `DEBUG RELOAD`.
#[derive(Clone, Copy)]
pub struct Reload {
    pub saves: bool,
    pub flushes: bool,
    pub merges: bool,
}
