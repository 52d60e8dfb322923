//! The connections that `MIGRATE` keeps to other servers, so that a run of migrations pays for one.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;

const MAX_LINKS: usize = 64;
const MAX_IDLE_MS: u64 = 10_000;

/// A connection whose reads and writes block.
pub trait Stream: io::Read + io::Write + Send {
    /// For each read and each write.
    fn set_timeout(&self, timeout: Duration) -> io::Result<()>;
}

/// A host and a port.
pub type Endpoint = (String, u16);

pub struct Link {
    pub stream: io::BufReader<Box<dyn Stream>>,
    /// The database that the other server is known to have selected.
    pub db: Option<i64>,
}

/// Each link that is not in use, and when it last was.
#[derive(Default)]
pub struct Targets(Mutex<HashMap<Endpoint, (Link, u64)>>);

impl Targets {
    pub fn take(&self, endpoint: &Endpoint) -> Option<Link> {
        self.0.lock().remove(endpoint).map(|(link, _)| link)
    }

    pub fn keep(&self, endpoint: Endpoint, link: Link, now_ms: u64) {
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
