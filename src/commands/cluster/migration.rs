//! What an operator asks of atomic [slot migration](crate::slot_migration), and the trimming that follows one.

use super::manage::parse_slots;
use super::{lock_member, member, membership, refused};
use crate::cluster::NodeId;
use crate::commands::Handler;
use crate::commands::prelude::*;
use crate::keyspace::{SLOTS, slot_of};
use crate::slot_migration::{SlotMigrations, Task};

const UNKNOWN_ARGUMENT: Error = Error::new("ERR unknown argument");

command! {
    /// Moves whole slots to this node while they are in use, calls that off, or tells how it stands.
    "CLUSTER|MIGRATION <IMPORT start-slot end-slot [start-slot end-slot ...] | CANCEL <ID task-id | ALL> | \
     STATUS <ID task-id | ALL>>", group = Cluster, arity = -4, flags = [Admin, Stale, NoAsyncLoading], run = migration
}

fn migration(call: &mut Call) -> Outcome {
    membership(call)?;
    match call.args.parse::<Keyword>()?.as_str() {
        "IMPORT" => import(call),
        "CANCEL" => cancel(call),
        "STATUS" => status(call),
        _ => Err(UNKNOWN_ARGUMENT),
    }
}

fn import(call: &mut Call) -> Outcome {
    let slots = parse_slots(call)?;
    let id = NodeId::random(&mut call.keys.random);
    let mut member = member(call)?;
    let (migrations, cluster) = member.parts();
    migrations.import(id, slots, cluster).map_err(refused)?;
    call.reply.bulk(id.as_bytes());
    Ok(())
}

/// Takes `ID task-id` or `ALL`.
fn parse_choice<'a>(call: &Call<'a>) -> Result<impl Fn(&Task) -> bool + use<'a>, Error> {
    let mut args = call.args;
    let id = match (args.parse::<Keyword>()?.as_str(), args.len()) {
        ("ID", 1) => args.next(),
        ("ALL", 0) => None,
        ("ID" | "ALL", _) | (_, 2..) => return Err(Error::arity(call.command.name())),
        _ => return Err(UNKNOWN_ARGUMENT),
    };
    Ok(move |task: &Task| id.is_none_or(|id| id == task.id.as_bytes()))
}

fn cancel(call: &mut Call) -> Outcome {
    let is_chosen = parse_choice(call)?;
    let mut member = member(call)?;
    let (migrations, cluster) = member.parts();
    call.reply.flag(migrations.current().is_some_and(is_chosen) && migrations.cancel("user request", cluster));
    Ok(())
}

fn status(call: &mut Call) -> Outcome {
    let is_chosen = parse_choice(call)?;
    let member = member(call)?;
    // A source has a task again when the destination comes back after a cancel.
    let limit = if call.args.len() > 1 { 1 } else { usize::MAX };
    let tasks: Vec<_> = member.state.migrations.tasks().filter(|task| is_chosen(task)).take(limit).collect();
    call.reply.array(tasks.len());
    for task in tasks {
        write_task(call.reply, task);
    }
    Ok(())
}

fn write_task(reply: &mut Replies, task: &Task) {
    let time = |time_ms: Option<u64>| time_ms.map_or(-1, u64::cast_signed);
    reply.map(12);
    reply.field("id").bulk(task.id.as_bytes());
    reply.field("slots").bulk(task.slots.to_ranges(" "));
    reply.field("source").bulk(task.source.as_bytes());
    reply.field("dest").bulk(task.destination.as_bytes());
    reply.field("operation").bulk(task.operation.name());
    reply.field("state").bulk(task.stage.name());
    reply.field("last_error").bulk(&task.last_error);
    reply.field("retries").integer(task.retries.cast_signed());
    reply.field("create_time").integer(task.created_ms.cast_signed());
    reply.field("start_time").integer(time(task.started_ms));
    reply.field("end_time").integer(time(task.ended_ms));
    reply.field("write_pause_ms").integer(task.pause_ms().cast_signed());
}

/// For `CLUSTER INFO`.
pub(super) fn figures(migrations: &SlotMigrations) -> [(&'static str, u64); 7] {
    let trimming = migrations.trimming();
    [
        ("active_tasks", migrations.is_active().into()),
        ("active_trim_running", (trimming.left_keys > 0).into()),
        ("active_trim_current_job_keys", trimming.keys as u64),
        ("active_trim_current_job_trimmed", (trimming.keys - trimming.left_keys) as u64),
        ("stats_active_trim_started", trimming.started),
        ("stats_active_trim_completed", trimming.completed),
        ("stats_active_trim_cancelled", trimming.cancelled),
    ]
}

/// Follows a flush, with every shard still in hand.
pub(in crate::commands) fn cancel_migration(call: &Call) {
    if let Some(membership) = call.server.cluster.get() {
        let mut member = lock_member(membership, call.server);
        let (migrations, cluster) = member.parts();
        migrations.note_flush(cluster);
    }
}

command! {
    /// Deletes the keys that this node has in slots which it does not serve. They go between requests.
    "TRIMSLOTS RANGES numranges start-slot end-slot [start-slot end-slot ...]", group = Server, arity = -5,
    flags = [Write, AllShards], acl = [KEYSPACE, DANGEROUS], run = trimslots
}

fn trimslots(call: &mut Call) -> Outcome {
    let map = call.rules.slots.as_deref().ok_or(super::NO_CLUSTER)?;
    if !call.args.keyword("RANGES") {
        return Err(Error::new("ERR missing ranges argument"));
    }
    let count: i64 = call.args.parse()?;
    if !(1..=SLOTS as i64).contains(&count) || call.args.len() as i64 != 2 * count {
        return Err(Error::new("ERR invalid number of ranges"));
    }
    let slots = parse_slots(call)?;
    let mut member = member(call).ok();
    if !call.is_replayed() {
        let task = member.as_ref().and_then(|member| member.state.migrations.current());
        if let Some(slot) = slots.iter().find(|&slot| map.is_in_my_shard(slot) || map.is_importing(slot)) {
            return Err(format!("ERR the slot {slot} is served by this node").into());
        } else if let Some(slot) = task.and_then(|task| task.slots.within(&slots).iter().next()) {
            return Err(format!("ERR the slot {slot} is being imported by this node").into());
        }
    }
    // Each deletion is propagated as it is made, and so this command is not.
    for slot in slots.iter() {
        call.keys.abandon_slot(slot);
    }
    if let Some(member) = &mut member {
        member.state.migrations.note_trimming(call.keys.abandoned_keys());
    }
    drop(member);
    if call.rules.is_loading {
        slots.iter().for_each(|slot| call.keys.finish_abandoning(slot));
    }
    call.reply.ok();
    Ok(())
}

/// Runs a command of a master's, an AOF's or an import's on a cluster node.
#[inline]
pub(in crate::commands) fn replay(call: &mut Call, handler: Handler) -> Outcome {
    if call.keys.has_abandoned() {
        finish_trimming_before(call);
    }
    if !call.client.feed.as_ref().is_some_and(|feed| feed.is_import()) {
        return handler(call);
    }
    // The keys are not this node's yet, so its subscribers hear nothing of them.
    let events = std::mem::take(&mut call.keys.journal.audience.events);
    let outcome = handler(call);
    call.keys.journal.audience.events = events;
    outcome
}

/// A slot may come back to a replica that is still trimming it, and its new keys must not go with the old.
#[cold]
fn finish_trimming_before(call: &mut Call) {
    let request = call.args.from(0);
    call.command.for_each_key(request, |index, _| {
        if call.keys.holds(request.word(index)) {
            call.keys.finish_abandoning(slot_of(request.word(index)));
        }
    });
}
