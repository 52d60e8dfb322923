//! `maxmemory-clients`: chooses the biggest connections to close while all of them together hold too much.

use super::state::{Connection, Life, State};
use super::table::{ConnectionId, ConnectionTable};
use crate::clients::Mode;
use crate::config::Config;
use crate::keyspace::Destinations;
use crate::maxmemory::Budget;
use crate::server::Rules;

/// A lower limit would close the very connection that tries to raise it.
const MIN_LIMIT_BYTES: usize = 128 << 10;

#[inline]
fn limit_bytes(config: &Config) -> Option<usize> {
    let bytes = config.maxmemory_clients.bytes_of(|| config.maxmemory_bytes());
    (bytes != 0).then(|| bytes.max(MIN_LIMIT_BYTES))
}

/// What counts against the limit. A connection that is being closed is as good as gone.
fn counted_bytes(connection: &Connection) -> usize {
    if connection.life >= Life::Cut || connection.caller.mode.intersects(Mode::REPLICA | Mode::APPLIER) {
        return 0;
    }
    let wait_bytes = match &connection.state {
        State::Waiting { waiter: Some(waiter), .. } => waiter.memory(),
        _ => 0,
    };
    let buffer_bytes = connection.input.len() + connection.output.len() + connection.queued_bytes();
    buffer_bytes + wait_bytes + connection.activity.interest_bytes
}

/// Whether a connection is over the limit all by itself, so that there is no need to wait for [`choose_victims`].
#[inline]
pub(super) fn is_over_limit_alone(connection: &Connection, config: &Config) -> bool {
    limit_bytes(config)
        .is_some_and(|limit| counted_bytes(connection) > limit && !connection.caller.mode.contains(Mode::NO_EVICT))
}

/// Publishes what a core's connections hold, and returns those that are among the biggest of too many.
pub(super) fn choose_victims(
    table: &ConnectionTable,
    core: usize,
    budget: &Budget,
    rules: &Rules,
) -> Vec<ConnectionId> {
    let limit = limit_bytes(&rules.config);
    let feeds_replicas = rules.memory_limit().is_some() && rules.logs.contains(Destinations::REPLICAS);
    let mut own = if limit.is_some() || feeds_replicas { Usage::of(table) } else { Usage::default() };

    let others = || budget.client_memory_by_core().enumerate().filter(|(other, _)| *other != core);
    let other_bytes: usize = others().map(|(_, memory)| memory.bytes.get() as usize).sum();
    let rival_bytes = others().map(|(_, memory)| memory.biggest_bytes.get() as usize).max().unwrap_or(0);
    let mut victims = Vec::new();
    // A rival that is not much bigger does not get to go first, or cores would take turns, a client to a tick.
    while limit.is_some_and(|limit| own.bytes + other_bytes > limit)
        && let Some((bytes, id)) = own.evictable.pop_if(|(bytes, _)| *bytes > rival_bytes / 2)
    {
        own.bytes -= bytes;
        victims.push(id);
    }

    let published = budget.client_memory(core);
    published.bytes.set(own.bytes as u64);
    published.biggest_bytes.set(own.evictable.last().map_or(0, |(bytes, _)| *bytes as u64));
    published.replica_bytes.set(own.replica_bytes as u64);
    victims
}

/// What one core's connections hold.
#[derive(Default)]
struct Usage {
    bytes: usize,
    /// The most for one replica.
    replica_bytes: usize,
    /// The bytes of each that may be evicted, in rising order.
    evictable: Vec<(usize, ConnectionId)>,
}

impl Usage {
    fn of(table: &ConnectionTable) -> Usage {
        let mut usage = Usage::default();
        for (id, connection) in table.iter() {
            let bytes = counted_bytes(connection);
            usage.bytes += bytes;
            if connection.caller.mode.contains(Mode::REPLICA) {
                usage.replica_bytes = usage.replica_bytes.max(connection.output.held_bytes());
            } else if bytes > 0 && !connection.caller.mode.contains(Mode::NO_EVICT) {
                usage.evictable.push((bytes, id));
            }
        }
        usage.evictable.sort_unstable();
        usage
    }
}

/// Has what a replica has yet to be sent cause no eviction, without waiting for the next [`choose_victims`].
pub(super) fn note_replica_lag(replica: &Connection, core: usize, budget: &Budget, config: &Config) {
    let held_bytes = replica.output.held_bytes();
    let published = &budget.client_memory(core).replica_bytes;
    published.set(published.get().max(held_bytes as u64));
    budget.note_replica_lag(held_bytes.saturating_sub(config.repl_backlog_bytes));
}
