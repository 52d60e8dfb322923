//! What replication does by the clock: pings, time-outs, failovers, and starting the link to a new master.

use std::sync::Arc;
use std::time::Duration;

use super::{NEWLINE_PERIOD, change_role, follower, unfit_file};
use crate::config::Config;
use crate::drivers::blocking as jobs;
use crate::order::Order;
use crate::replication::{LockedReplication, ReplicaStage, RoleChange};
use crate::server::Rules;

const TICK_MS: u64 = 100;

#[derive(Default)]
struct Cron {
    /// The last term that a follower was started for.
    term: u64,
    pinged_ms: u64,
    kept_alive_ms: u64,
}

pub(super) fn run(order: &Arc<Order>) {
    let (mut keeper, server) = (Cron::default(), &order.server);
    while !server.is_stopping() {
        unfit_file::update(order);
        let (rules, mut replication) = (order.rules(), server.lock_replication());
        keeper.follow_master(order, &rules, &replication);
        keeper.keep_in_touch(&rules.config, &mut replication);
        drop_silent_replicas(&rules.config, &mut replication);
        replication.trim();
        replication.review();
        if replication.failover_verdict().is_some() {
            drop(replication);
            change_role(order, advance_failover);
        } else if is_backlog_unused(&rules, &replication) {
            drop(replication);
            change_role(order, free_backlog);
        } else {
            let rest_ms = replication.next_deadline_ms().saturating_sub(replication.now_ms).min(TICK_MS);
            replication.await_news(Duration::from_millis(rest_ms));
        }
    }
}

impl Cron {
    fn follow_master(&mut self, order: &Arc<Order>, rules: &Rules, replication: &LockedReplication) {
        let term = replication.link.term;
        // The data that the server starts from must be loaded first: it decides what to ask for.
        if term != self.term && !(self.term == 0 && rules.is_loading) {
            let started =
                replication.link.master.clone().map(|master| {
                    jobs::spawn("repl-follower", order, move |order| follower::run(order, term, &master))
                });
            match started {
                Some(Err(error)) => tracing::warn!("Cannot start a thread for the link to the master: {error}"),
                _ => self.term = term,
            }
        }
    }

    /// Pings in the stream, and newlines for those who wait for a snapshot, keep replicas from timing out.
    fn keep_in_touch(&mut self, config: &Config, replication: &mut LockedReplication) {
        let now_ms = replication.now_ms;
        if replication.replicas().next().is_none() {
            (self.pinged_ms, self.kept_alive_ms) = (now_ms, now_ms);
            return;
        }
        replication.needed_ms = now_ms;
        let period_ms = u64::from(config.repl_ping_replica_period_secs) * 1000;
        // A replica passes on its master's pings. In a failover, the offset must stand still.
        if now_ms >= self.pinged_ms + period_ms && replication.link.master.is_none() && replication.failover.is_none() {
            self.pinged_ms = now_ms;
            replication.ping();
        }
        if now_ms >= self.kept_alive_ms + NEWLINE_PERIOD.as_millis() as u64 {
            self.kept_alive_ms = now_ms;
            let queued = replication.replicas().filter(|replica| replica.stage == ReplicaStage::Queued);
            let clients: Vec<_> = queued.map(|replica| replica.client.clone()).collect();
            clients.iter().for_each(|client| replication.send(client, b"\n"[..].into()));
        }
    }
}

fn drop_silent_replicas(config: &Config, replication: &mut LockedReplication) {
    let now_ms = replication.now_ms;
    replication.replicas_mut().filter(|replica| replica.is_online()).for_each(|replica| replica.note_input(now_ms));
    let acknowledging = replication.replicas().filter(|replica| replica.is_online() && !replica.options.lacks_psync);
    for replica in acknowledging.filter(|replica| replica.lag_secs(now_ms) > config.repl_timeout_secs.into()) {
        tracing::warn!("Disconnecting timedout replica (streaming sync): {}", replica.name());
        replication.disconnect(&replica.client);
    }
}

/// A replica keeps its backlog for ever: it may be promoted.
fn is_backlog_unused(rules: &Rules, replication: &LockedReplication) -> bool {
    let (ttl_secs, unused_secs) =
        (rules.config.repl_backlog_ttl_secs, replication.now_ms.saturating_sub(replication.needed_ms) / 1000);
    let is_held = rules.is_replica() || replication.replicas().next().is_some();
    replication.history.backlog.is_some() && !is_held && (1..=unused_secs).contains(&ttl_secs)
}

fn free_backlog(change: &mut RoleChange) {
    if is_backlog_unused(change.rules, &change.server.lock_replication()) {
        change.free_backlog();
        let ttl_secs = change.rules.config.repl_backlog_ttl_secs;
        tracing::info!("Replication backlog freed after {ttl_secs} seconds without connected replicas.");
    }
}

fn advance_failover(change: &mut RoleChange) {
    let verdict = change.server.lock_replication().failover_verdict();
    match verdict {
        Some(Ok(target)) => {
            tracing::info!("Failing over to {}:{}.", target.host, target.port);
            change.server.lock_replication().failover.iter_mut().for_each(|failover| failover.has_stepped_down = true);
            change.become_replica(target);
        }
        Some(Err(reason)) => change.end_failover(Err(reason)),
        None => {}
    }
}
