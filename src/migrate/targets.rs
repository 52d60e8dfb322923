//! The connections that `MIGRATE` keeps to other servers, so that a run of migrations pays for one.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;

const MAX_LINKS: usize = 64;
const MAX_IDLE_MS: u64 = 10_000;

/// A connection that never blocks, unless it is told to wait.
pub trait TargetSocket: Send {
    /// Goes on with connecting, and says whether that is done. Only then can anything be sent or received.
    fn connect(&mut self) -> io::Result<bool>;

    /// Queues bytes to be sent.
    fn push(&mut self, bytes: Vec<u8>);

    fn unsent_bytes(&self) -> usize;

    /// Sends what the socket takes, and receives what has come. What came before an error is in the input too.
    fn exchange(&mut self) -> io::Result<()>;

    /// What has come and has not been taken out.
    fn input(&mut self) -> &mut Vec<u8>;

    /// There is none until the host's address is known.
    fn interest(&self) -> Option<Interest>;

    /// Blocks until there may be something to do.
    fn wait(&self, at_most: Duration);
}

/// What a stream waits for: input on its socket, or room for its output.
#[derive(Clone, Copy)]
pub struct Interest {
    pub fd: i32,
    pub has_output: bool,
}

/// A host and a port.
pub type Endpoint = (String, u16);

pub struct TargetConnection {
    pub stream: Box<dyn TargetSocket>,
    /// The database that the other server is known to have selected.
    pub db: Option<i64>,
}

/// Each link that is not in use, and when it last was.
#[derive(Default)]
pub struct Targets(Mutex<HashMap<Endpoint, (TargetConnection, u64)>>);

impl Targets {
    pub fn take(&self, endpoint: &Endpoint) -> Option<TargetConnection> {
        self.0.lock().remove(endpoint).map(|(link, _)| link)
    }

    pub fn keep(&self, endpoint: Endpoint, link: TargetConnection, now_ms: u64) {
        let mut links = self.0.lock();
        if links.len() < MAX_LINKS {
            links.insert(endpoint, (link, now_ms));
        }
    }

    pub fn close_idle(&self, now_ms: u64) {
        self.0.lock().retain(|_, (_, used_ms)| now_ms.saturating_sub(*used_ms) <= MAX_IDLE_MS);
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}
