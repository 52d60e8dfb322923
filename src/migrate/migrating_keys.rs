//! The keys that `MIGRATE` is sending to other servers.
//!
//! The command takes a share of each value, and puts an [`OutgoingKeys`] in the rules. While the values are on their way, the
//! keys can be read, but a request that would write one waits unadmitted. The keys are deleted in the round that ends
//! the transfer, so that is where the whole move takes effect.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rpds::HashTrieMapSync;

use crate::clients::{Client, ClientAddress};

/// A `MIGRATE` that waits for its target.
pub struct OutgoingKeys {
    pub client: Arc<Client>,
    /// Where the reply goes.
    pub address: ClientAddress,
    pub command_id: usize,
    pub db: u16,
    /// At least one.
    pub keys: Vec<Arc<[u8]>>,
    pub is_from_replica: bool,
    /// Keys that were written while a client that waits for them could not be served, as it would write one of `keys`.
    pub passed_over: Mutex<HashSet<(u16, Box<[u8]>)>>,
}

impl OutgoingKeys {
    pub fn pass_over(&self, db: u16, key: &[u8]) {
        self.passed_over.lock().insert((db, key.into()));
    }
}

/// By the names of their keys. A clone shares all that it does not change.
#[derive(Clone, Default)]
pub struct MigratingKeys(HashTrieMapSync<Arc<[u8]>, Vec<Arc<OutgoingKeys>>>);

impl MigratingKeys {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, outgoing: &Arc<OutgoingKeys>) {
        for key in &outgoing.keys {
            match self.0.get_mut(key) {
                Some(migrating) if migrating.last().is_some_and(|last| Arc::ptr_eq(last, outgoing)) => {}
                Some(migrating) => migrating.push(outgoing.clone()),
                None => self.0.insert_mut(key.clone(), vec![outgoing.clone()]),
            }
        }
    }

    pub fn remove(&mut self, outgoing: &Arc<OutgoingKeys>) {
        for key in &outgoing.keys {
            let Some(migrating) = self.0.get_mut(key) else { continue };
            migrating.retain(|other| !Arc::ptr_eq(other, outgoing));
            if migrating.is_empty() {
                self.0.remove_mut(key);
            }
        }
    }

    pub fn any(&self) -> Option<&OutgoingKeys> {
        self.0.values().next().map(|migrating| &*migrating[0])
    }

    /// The `MIGRATE` that is sending a key of this name, from any database, since one command can reach several.
    pub fn of(&self, key: &[u8]) -> Option<&OutgoingKeys> {
        self.0.get(key).map(|migrating| &*migrating[0])
    }
}
