//! What `SHUTDOWN` and signals ask of `drivers::shutdown`.

use std::sync::atomic::{AtomicUsize, Ordering};

use async_channel::{Receiver, Sender};

use crate::clients::ClientAddress;
use crate::config::ShutdownOptions;

pub struct ShutdownRequest {
    pub options: ShutdownOptions,
    /// It is suspended, and is answered only if the server goes on.
    pub client: Option<ClientAddress>,
}

pub struct Shutdowns {
    sender: Sender<ShutdownRequest>,
    pub requests: Receiver<ShutdownRequest>,
    /// How many final saves are running or waiting for the shards.
    pub final_saves: AtomicUsize,
}

impl Default for Shutdowns {
    fn default() -> Shutdowns {
        let (sender, requests) = async_channel::unbounded();
        Shutdowns { sender, requests, final_saves: AtomicUsize::new(0) }
    }
}

impl Shutdowns {
    pub fn ask(&self, options: ShutdownOptions, client: Option<ClientAddress>) {
        self.sender.try_send(ShutdownRequest { options, client }).expect("the channel is unbounded and never closed");
    }

    pub fn is_saving(&self) -> bool {
        self.final_saves.load(Ordering::Relaxed) > 0
    }
}
