//! A spare replica moves to a master that has been left without one.
//!
//! No votes are needed. Every node applies the same rule to much the same view, so one replica moves as a rule, and if
//! two do, no harm is done.

use super::node::ME;
use super::{Cluster, Health};

/// How long a master must have been alone. Right after a failover, its replicas have yet to say whom they follow.
const DELAY_MS: u64 = 5000;

/// A master's replicas.
#[derive(Clone, Copy, Default)]
struct Brood {
    listed: usize,
    working: usize,
}

impl Cluster {
    pub(super) fn consider_migrating(&mut self) {
        let Some(master) = self.nodes.master_of(ME) else { return };
        let broods = self.broods();
        let orphan = self.longest_orphaned(&broods);
        let own = broods[master].working;
        let most = broods.iter().map(|brood| brood.working).max();
        let is_spare = own > self.settings.migration_barrier.max(1) && Some(own) == most;
        let Some(orphan) = orphan.filter(|_| is_spare && self.is_up() && self.settings.allows_migration) else {
            return;
        };
        let is_as_spare = |&at: &usize| self.nodes.master_of(at).is_some_and(|master| broods[master].working == own);
        let spares = (0..self.nodes.len()).filter(|&at| self.nodes[at].health == Health::Up).filter(is_as_spare);
        if spares.min_by_key(|&at| self.nodes[at].id) == Some(ME) {
            tracing::info!("Migrating to orphaned master {}", self.nodes[orphan].id);
            self.follow(orphan);
        }
    }

    /// By the place of each node.
    fn broods(&self) -> Vec<Brood> {
        let mut broods = vec![Brood::default(); self.nodes.len()];
        for (at, node) in self.nodes.iter().enumerate() {
            if let Some(master) = self.nodes.master_of(at) {
                broods[master].listed += 1;
                broods[master].working += usize::from(!node.has_failed());
            }
        }
        broods
    }

    /// A master whose replicas were moved away on purpose is no orphan.
    fn longest_orphaned(&mut self, broods: &[Brood]) -> Option<usize> {
        let now_ms = self.senses.now_ms;
        for (node, brood) in self.nodes.iter_mut().zip(broods) {
            let is_bereft = brood.working == 0 && (brood.listed > 0 || node.awaits_replica);
            let is_orphan = is_bereft && node.is_voter() && !node.has_failed();
            node.orphaned_ms = is_orphan.then(|| node.orphaned_ms.unwrap_or(now_ms));
        }
        let orphans = self.nodes.iter().enumerate().filter_map(|(at, node)| Some((node.orphaned_ms?, at)));
        orphans.min().filter(|&(since_ms, _)| self.since_ms(since_ms) >= DELAY_MS).map(|(_, at)| at)
    }
}
