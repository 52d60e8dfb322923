//! The sessions that clients may resume.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{NoServerSessionStorage, StoresServerSessions};

use crate::config::Config;

/// `incoming` with a new cache, as the settings ask for it.
pub(super) fn with_cache(incoming: &ServerConfig, config: &Config) -> Arc<ServerConfig> {
    let mut incoming = incoming.clone();
    if config.tls_session_caching {
        // Zero is no limit, and then the lifetime alone bounds the cache.
        let capacity = if config.tls_session_cache_size == 0 { usize::MAX } else { config.tls_session_cache_size };
        let lifetime = Duration::from_secs(config.tls_session_cache_timeout_secs.into());
        incoming.session_storage = Arc::new(Cache { capacity, lifetime, sessions: Mutex::default() });
    } else {
        incoming.session_storage = Arc::new(NoServerSessionStorage {});
        incoming.send_tls13_tickets = 0;
    }
    Arc::new(incoming)
}

struct Cache {
    capacity: usize,
    lifetime: Duration,
    sessions: Mutex<Sessions>,
}

#[derive(Default)]
struct Sessions {
    secrets: HashMap<Vec<u8>, Vec<u8>>,
    /// When each id was stored, the oldest first.
    ages: VecDeque<(Instant, Vec<u8>)>,
}

impl Cache {
    /// Looks at the sessions that are within both limits.
    fn with_live<T>(&self, look: impl FnOnce(&mut Sessions) -> T) -> T {
        let sessions = &mut *self.sessions.lock();
        while let Some((stored, id)) = sessions.ages.front()
            && (sessions.ages.len() > self.capacity || stored.elapsed() >= self.lifetime)
        {
            sessions.secrets.remove(id);
            sessions.ages.pop_front();
        }
        look(sessions)
    }
}

impl StoresServerSessions for Cache {
    fn put(&self, id: Vec<u8>, secret: Vec<u8>) -> bool {
        self.with_live(|sessions| {
            sessions.ages.push_back((Instant::now(), id.clone()));
            sessions.secrets.insert(id, secret);
        });
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.with_live(|sessions| sessions.secrets.get(id).cloned())
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.with_live(|sessions| sessions.secrets.remove(id))
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl std::fmt::Debug for Cache {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("Cache").finish_non_exhaustive()
    }
}
