//! What commands ask of the runtime's steward: work that takes a thread or a job, which they cannot start.

use std::sync::{Arc, mpsc};

use crate::clients::Address;
use crate::config::ShutdownOptions;
use crate::migrate::Departure;
use crate::migrate::transfer::Transfer;
use crate::snapshot::saves::Save;

/// A client that is named here is suspended, and waits for its reply.
pub enum Request {
    /// Walk the shards, which have just been cut.
    Walk,
    WakeCores,
    Write(Box<Save>),
    /// Save once no other snapshot is running.
    SaveInTurn(Option<Address>),
    Reload(Reload, Address),
    Migrate(Box<Transfer>, Arc<Departure>),
    Shutdown(ShutdownOptions, Option<Address>),
}

/// The options of `DEBUG RELOAD`.
#[derive(Clone, Copy)]
pub struct Reload {
    pub saves: bool,
    pub flushes: bool,
    pub merges: bool,
}

#[derive(Clone)]
pub struct Steward(mpsc::Sender<Request>);

impl Steward {
    pub fn new() -> (Steward, mpsc::Receiver<Request>) {
        let (sender, receiver) = mpsc::channel();
        (Steward(sender), receiver)
    }

    pub fn ask(&self, request: Request) {
        // It fails only once the server has stopped.
        let _ = self.0.send(request);
    }
}
