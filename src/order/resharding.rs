//! What the order does for slots and keys that move to another server.

use std::sync::Arc;

use super::blocked::{self, Waiter};
use super::runner::Runner;
use super::{Job, Needs, Next, Run};
use crate::clients::{Message, Mode, Moment};
use crate::cluster::SlotMap;
use crate::commands::Command;
use crate::commands::slots::Condition;
use crate::keyspace::{HiddenSlots, slot_of};
use crate::migrate::{OutgoingKeys, TransferOutcome};
use crate::pubsub::Topic;
use crate::resp::{Error, Protocol, Replies, Words};
use crate::server::{Rules, Server};

/// Stands before a request in a slot that is on the move, and redirects it if its keys are not there by then.
#[derive(Clone)]
pub struct Guard {
    pub condition: Condition,
    pub command: &'static Command,
    /// How many of the requests that follow it stand or fall with it.
    pub covers: u32,
    /// Whether the request is only being queued for a transaction.
    pub is_queued: bool,
}

/// Returns how many requests are not to run.
#[cold]
pub(super) fn run_guard(runner: &mut Runner, run: &mut Run, index: usize, rules: &Rules) -> u32 {
    let super::Plan::Guard(guard) = &run.requests[index].action else { unreachable!("the caller has looked") };
    let Err(refusal) = guard.condition.check(&mut runner.keys) else { return 0 };
    let error = refusal.error(run.client(), rules);
    runner.server.stats.core(runner.context.core).count_refusal(guard.command.id(), error.text());
    run.replies.error(error.text());
    run.caller.mode.set(Mode::DOOMED, guard.is_queued);
    guard.covers
}

/// Follows an exclusive round's change to the rules of a cluster node.
#[cold]
pub(super) fn follow_slots(runner: &mut Runner, before: &Rules, after: &Rules) {
    let (Some(old), Some(map)) = (&before.slots, &after.slots) else { return };
    if before.config.cluster_slot_stats_enabled && !after.config.cluster_slot_stats_enabled {
        runner.server.slot_costs.reset(|_| true);
    }
    if Arc::ptr_eq(old, map) {
        return;
    }
    runner.server.slot_costs.reset(|slot| old.is_in_my_shard(slot) != map.is_in_my_shard(slot));
    // A replica's keys are its master's to delete. A slot that comes back must not bring stale keys with it.
    let is_demoted = map.master.is_some() && old.master.is_none();
    for slot in runner.keys.abandoned_slots() {
        if is_demoted {
            runner.keys.recall_abandoned(slot);
        } else if map.is_mine(slot) || map.is_importing(slot) {
            runner.keys.finish_abandoning(slot);
        }
    }
    runner.keys.hide_slots(&HiddenSlots::of(|slot| map.is_foreign(slot)));
    redirect_waiters(runner, map, after);
    dismiss_subscribers(runner, |slot| old.is_in_my_shard(slot) && !map.is_in_my_shard(slot));
}

fn redirect_waiters(runner: &mut Runner, map: &SlotMap, rules: &Rules) {
    let interests = runner.keys.shards().flat_map(|shard| shard.interests.iter());
    let lines = interests.map(|interest| (slot_of(&interest.key), &interest.waiters));
    let unsettled = lines.filter(|(slot, _)| !map.is_settled(*slot));
    let waiters: Vec<_> = unsettled.flat_map(|(slot, line)| line.iter().map(move |it| (slot, it.clone()))).collect();
    for (slot, waiter) in waiters {
        blocked::redirect(runner, Waiter::of(&waiter), slot, map, rules);
    }
}

/// Ends the subscriptions to the shard channels of the slots that have gone, and tells their clients.
fn dismiss_subscribers(runner: &mut Runner, has_gone: impl Fn(u16) -> bool) {
    let moment = Moment { ticket: runner.context.ticket, unit: runner.keys.journal.position.unit };
    let subscriptions = &mut runner.context.propagator().subscriptions;
    let channels: Words = subscriptions.names(Topic::ShardChannel).filter(|name| has_gone(slot_of(name))).collect();
    for channel in channels.args() {
        for address in subscriptions.subscribers(Topic::ShardChannel, channel).to_vec() {
            subscriptions.unsubscribe(address.id, Topic::ShardChannel, channel, &mut runner.keys);
            let counts = subscriptions.counts_of(address.id);
            if let Some(client) = runner.server.clients.get(address.id) {
                client.profile().subscriptions = counts;
            }
            let mut push = Replies::new(Protocol::Resp3);
            push.push(3);
            push.field("sunsubscribe").field(channel).count(counts[Topic::ShardChannel as usize]);
            runner.server.mailboxes.send(address, Message::Push(moment, push.flatten().into()));
            runner.server.mailboxes.send(address, Message::Unsubscribed);
        }
    }
}

/// Ends a `MIGRATE`: deletes the keys that the target has taken, lets writers at them again, and answers the client.
pub fn end_migration(server: &Server, outgoing: Arc<OutgoingKeys>, receipt: TransferOutcome) -> Job {
    const DEMOTED: Error = Error::new("READONLY You can't write against a read only replica.");
    Job::new(Needs::exclusive(server), move |job| {
        // A pause promises that the data stands still, as for a failover.
        if job.rules.pause.is_on() {
            return Next::AfterMs(10);
        }
        let is_demoted = job.rules.is_replica() && !outgoing.is_from_replica && !receipt.moved.is_empty();
        if !is_demoted && !receipt.moved.is_empty() {
            job.keys.in_db(outgoing.db, |keys| receipt.moved.args().for_each(|key| _ = keys.delete(key)));
            let deletion: Words = [&b"DEL"[..]].into_iter().chain(receipt.moved.args()).collect();
            if !job.rules.is_replica() {
                job.keys.journal.log_write(outgoing.db, deletion.args());
            }
        }
        job.amend().migrating.remove(&outgoing);
        job.keys.journal.fed.extend(outgoing.passed_over.lock().drain());
        let mut reply = Replies::default();
        match if is_demoted { Err(DEMOTED) } else { receipt.outcome.clone() } {
            Ok(()) => reply.ok(),
            Err(error) => {
                job.server.stats.core(job.context.core).count_failure(outgoing.command_id, error.text());
                reply.error(error.text());
            }
        }
        job.context.answers.push((outgoing.address, reply));
        Next::Never
    })
}
