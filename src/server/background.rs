//! What commands ask of the runtime's background worker: work that takes a thread or a job, which they cannot start.

use std::sync::mpsc;

use crate::clients::ClientAddress;
use crate::config::ShutdownOptions;

/// A client that is named here is suspended, and waits for its reply.
pub enum BackgroundTask {
    Shutdown(ShutdownOptions, Option<ClientAddress>),
}

#[derive(Clone)]
pub struct BackgroundWorker(mpsc::Sender<BackgroundTask>);

impl BackgroundWorker {
    pub fn new() -> (BackgroundWorker, mpsc::Receiver<BackgroundTask>) {
        let (sender, receiver) = mpsc::channel();
        (BackgroundWorker(sender), receiver)
    }

    pub fn ask(&self, request: BackgroundTask) {
        // It fails only once the server has stopped.
        let _ = self.0.send(request);
    }
}
