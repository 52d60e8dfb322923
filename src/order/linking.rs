//! Changes the [linked keys](crate::server::LinkedKeys) while all other work goes on.
//!
//! A client may block on several keys only once every write to them that gets a later ticket takes their whole group. So
//! its core publishes rules with the new link, and holds that one request back until each core that was planning under the
//! old rules has finished. That takes microseconds, and no other request waits.
//!
//! A connection keeps its last link for a while, so a worker that blocks on the same keys again does none of this. Links
//! that nobody has are dropped every few seconds, without a look at any shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;

use super::Order;
use crate::server::{LinkedKeys, WaitKeys};

/// The links are pruned early once they have doubled, and grown by this many more.
const SLACK: usize = 1024;

/// While anyone has this, the keys stay linked.
pub struct Link {
    keys: WaitKeys,
    /// The rules have had it since this epoch.
    epoch: u64,
    /// Whether no core plans under older rules any longer.
    is_in_force: AtomicBool,
}

#[derive(Default)]
pub(super) struct Links {
    /// Each with whether it has been asked for since the last pruning.
    by_keys: HashMap<WaitKeys, (Arc<Link>, bool)>,
    /// As the rules have it.
    table: LinkedKeys,
    /// When that last grew.
    epoch: u64,
    /// Whether it has links that have been dropped.
    is_stale: bool,
    pruned_len: usize,
}

impl Order {
    /// For a core that is planning: says whether a client may block on `keys` now. If not, it should ask again in the next
    /// planning. `own` is its link, which it must keep for as long as it is blocked.
    pub fn link(&self, keys: WaitKeys, own: &mut Option<Arc<Link>>) -> bool {
        if own.as_ref().is_none_or(|link| link.keys != keys) {
            *own = self.find_or_add_link(keys);
        }
        let Some(link) = own else { return false };
        if !link.is_in_force.load(Ordering::Acquire) {
            if !self.barrier.is_clear_before(link.epoch) {
                return false;
            }
            link.is_in_force.store(true, Ordering::Release);
        }
        true
    }

    /// It fails while the barrier is closed.
    fn find_or_add_link(&self, keys: WaitKeys) -> Option<Arc<Link>> {
        let mut links = self.links.lock();
        if let Some((link, is_recent)) = links.by_keys.get_mut(&keys) {
            *is_recent = true;
            return Some(link.clone());
        }
        if links.by_keys.len() > 2 * links.pruned_len + SLACK {
            self.prune(&mut links, false);
        }
        if !links.table.are_linked(&keys) {
            let mut table = links.table.clone();
            table.link(&keys, self.server.shard_count());
            links.epoch = self.barrier.amend(|rules| rules.links = table.clone())?;
            links.table = table;
        }
        let link = Arc::new(Link { keys: keys.clone(), epoch: links.epoch, is_in_force: AtomicBool::new(false) });
        links.by_keys.insert(keys, (link.clone(), true));
        Some(link)
    }

    /// Drops the links that no connection has, and that none has asked for since the last call.
    pub fn prune_links(&self) {
        self.prune(&mut self.links.lock(), true);
    }

    fn prune(&self, links: &mut Links, keeps_recent: bool) {
        let old_len = links.by_keys.len();
        links
            .by_keys
            .retain(|_, (link, is_recent)| (std::mem::take(is_recent) && keeps_recent) || Arc::strong_count(link) > 1);
        links.pruned_len = links.by_keys.len();
        links.is_stale |= links.pruned_len < old_len;
        if !links.is_stale {
            return;
        }
        let mut table = LinkedKeys::default();
        for keys in links.by_keys.keys() {
            table.link(keys, self.server.shard_count());
        }
        if self.barrier.amend(|rules| rules.links = table.clone()).is_some() {
            links.table = table;
            links.is_stale = false;
        }
    }
}
