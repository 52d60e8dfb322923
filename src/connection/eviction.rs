//! `maxmemory-clients`: closes the biggest connections while all of them together hold too much.

use super::state::{Connection, Life, State};
use super::{ConnectionId, Connections};
use crate::clients::Mode;
use crate::config::Config;
use crate::keyspace::Destinations;

/// A lower limit would close the very connection that tries to raise it.
const MIN_LIMIT_BYTES: usize = 128 << 10;

#[inline]
fn limit_bytes(config: &Config) -> Option<usize> {
    let bytes = config.maxmemory_clients.bytes_of(|| config.maxmemory_bytes());
    (bytes != 0).then(|| bytes.max(MIN_LIMIT_BYTES))
}

impl Connection {
    /// What counts against the limit. One that is being closed is as good as gone.
    fn buffered_bytes(&self) -> usize {
        if self.life >= Life::Cut || self.caller.mode.intersects(Mode::REPLICA | Mode::APPLIER) {
            return 0;
        }
        let wait_bytes = match &self.state {
            State::Waiting { waiter: Some(waiter), .. } => waiter.memory(),
            _ => 0,
        };
        let queued_bytes = self.transaction.as_ref().map_or(0, |queued| queued.memory());
        self.input.len() + self.output.len() + queued_bytes + wait_bytes + self.activity.interest_bytes
    }

    fn is_evictable(&self) -> bool {
        !self.caller.mode.contains(Mode::NO_EVICT) && self.buffered_bytes() > 0
    }

    /// Whether it is over the limit all by itself, so that there is no need to wait for a census.
    #[inline]
    pub fn is_crowding(&self, config: &Config) -> bool {
        limit_bytes(config).is_some_and(|limit| self.buffered_bytes() > limit && self.is_evictable())
    }
}

impl Connections {
    /// Publishes what this core's connections hold, and closes those that are among the biggest of too many.
    pub(super) fn measure_client_memory(&mut self) {
        let rules = self.dispatcher.rules();
        let limit = limit_bytes(&rules.config);
        let feeds_replicas = rules.memory_limit().is_some() && rules.logs.contains(Destinations::REPLICAS);
        let slots = if limit.is_some() || feeds_replicas { &self.table[..] } else { &[] };
        let (mut own_bytes, mut replica_bytes, mut candidates) = (0, 0, Vec::new());
        for (slot, connection) in slots.iter().enumerate().filter_map(|(slot, held)| Some((slot, held.as_ref()?))) {
            own_bytes += connection.buffered_bytes();
            if connection.caller.mode.contains(Mode::REPLICA) {
                replica_bytes = replica_bytes.max(connection.output.held_bytes());
            } else if connection.is_evictable() {
                candidates.push((connection.buffered_bytes(), slot as ConnectionId));
            }
        }
        candidates.sort_unstable();

        let server = self.server.clone();
        let others = server.budget.client_memory_by_core().enumerate().filter(|(core, _)| *core != self.core);
        let (other_bytes, rival_bytes) = others.fold((0, 0), |(sum, most), (_, client_memory)| {
            (sum + client_memory.bytes.get() as usize, most.max(client_memory.biggest_bytes.get() as usize))
        });
        // A rival that is not much bigger does not get to go first, or cores would take turns, a client to a tick.
        while limit.is_some_and(|limit| own_bytes + other_bytes > limit)
            && let Some((bytes, slot)) = candidates.pop_if(|(bytes, _)| *bytes > rival_bytes / 2)
        {
            own_bytes -= bytes;
            self.evict(slot);
        }
        let client_memory = server.budget.client_memory(self.core);
        client_memory.bytes.set(own_bytes as u64);
        client_memory.biggest_bytes.set(candidates.last().map_or(0, |(bytes, _)| *bytes as u64));
        client_memory.replica_bytes.set(replica_bytes as u64);
    }

    /// Has what a replica has yet to be sent cause no eviction, without waiting for the next census.
    pub(super) fn note_replica_lag(&self, unsent_bytes: usize) {
        let (budget, config) = (&self.server.budget, &self.dispatcher.rules().config);
        let known_bytes = &budget.client_memory(self.core).replica_bytes;
        known_bytes.set(known_bytes.get().max(unsent_bytes as u64));
        budget.note_replica_lag(unsent_bytes.saturating_sub(config.repl_backlog_bytes));
    }

    #[cold]
    pub(super) fn evict(&mut self, slot: ConnectionId) {
        let id = self.table[slot as usize].as_ref().map_or(0, |connection| connection.client.id());
        tracing::info!("Evicting client: id={id}");
        self.counters().evicted_clients.add(1);
        self.end(slot, Life::Cut);
    }
}
