//! `CLUSTER SYNCSLOTS`: what the nodes of a [slot migration](crate::slot_migration) say to each other and to their replicas.

use super::manage::parse_slots;
use super::{member, membership, refused};
use crate::clients::Mode;
use crate::cluster::{NodeId, SlotSet};
use crate::commands::prelude::*;
use crate::commands::{Flag, Group, Role, table};
use crate::keyspace::{checksum_of, slot_of};
use crate::resp::integer;
use crate::slot_migration::export::Ack;
use crate::slot_migration::{Bearing, Notice, Stage};

command! {
    /// Carries an atomic slot migration between nodes. It is not for clients.
    "CLUSTER|SYNCSLOTS <SYNC task-id start-slot end-slot [start-slot end-slot ...] | RDBCHANNEL task-id | \
     SNAPSHOT-EOF | STREAM-EOF | ACK state offset | FAIL error | CONF option value [option value ...]>",
    group = Cluster, arity = -3, flags = [Admin, Stale, NoAsyncLoading, Session], run = sync_slots, role = Role::SyncSlots
}

fn sync_slots(call: &mut Call) -> Outcome {
    membership(call)?;
    if call.is_replayed() {
        return take_notice(call);
    }
    let refusal = match (call.caller.mode.contains(Mode::INTERNAL), call.rules.is_replica()) {
        (true, false) => return serve_node(call),
        (true, true) => "ERR CLUSTER SYNCSLOTS subcommands are only allowed for master",
        (false, _) => "ERR CLUSTER SYNCSLOTS subcommands are only allowed for internal clients",
    };
    if !call.context.is_nested {
        call.caller.mode |= Mode::QUITTING;
    }
    Err(Error::new(refusal))
}

/// In a master's stream, only word of its task matters. What a source sends has been seen by the import already.
fn take_notice(call: &mut Call) -> Outcome {
    if call.rules.is_replica() && call.args.keyword("CONF") {
        for (_, text) in call.args.pairs().filter(|(option, _)| option.eq_ignore_ascii_case(b"ASM-TASK")) {
            let notice = Notice::parse(text).ok_or(Error::new("ERR Invalid slot migration task"))?;
            let mut member = member(call)?;
            let (migrations, cluster) = member.parts();
            migrations.take_notice(notice, cluster);
            membership(call)?.wake_bus();
        }
    }
    call.reply.ok();
    Ok(())
}

fn serve_node(call: &mut Call) -> Outcome {
    let is_channel = call.caller.mode.contains(Mode::REPLICA);
    match (call.args.parse::<Keyword>()?.as_str(), call.args.len()) {
        ("CONF", 2..) => configure(call),
        ("SYNC", 3..) if !is_channel => open_stream(call),
        ("RDBCHANNEL", 1) if !is_channel => open_snapshot(call),
        ("ACK", 2) => acknowledge(call),
        ("FAIL", 1) => Ok(()),
        _ => Err(Error::SYNTAX),
    }
}

fn configure(call: &mut Call) -> Outcome {
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::arity(call.command.name()));
    }
    for (option, value) in call.args.pairs() {
        match Keyword::new(option).as_str() {
            "NODE-ID" => {
                let unknown = |_| Error::quoting("ERR Node ", value, " not found in cluster");
                let id = member(call)?.named(value).map_err(unknown)?.id;
                call.client.profile().name = id.as_bytes().to_vec();
            }
            "CAPA" | "SLOT-INFO" => {}
            _ => return Err(Error::quoting("ERR Unknown option ", option, "")),
        }
    }
    call.reply.ok();
    Ok(())
}

fn parse_task_id(call: &mut Call) -> Result<NodeId, Error> {
    NodeId::parse(call.args.parse()?).ok_or(Error::new("ERR Invalid task id"))
}

fn open_stream(call: &mut Call) -> Outcome {
    let id = parse_task_id(call)?;
    let slots = parse_slots(call)?;
    // The destination's claim would outrank the replicas that have those writes.
    if call.server.lock_replication().may_lack_writes() {
        return Err(Error::new("NOREPLICAS This master may lack acknowledged writes, and gives no slots away"));
    }
    // The connection has been named after its node, which also shows in `CLIENT LIST`.
    let destination =
        NodeId::parse(&call.client.profile().name).ok_or(Error::new("ERR CONF NODE-ID must come first"))?;
    let mut member = member(call)?;
    let (migrations, cluster) = member.parts();
    migrations.export(id, slots, destination, Some(call.client.clone()), cluster).map_err(refused)?;
    membership(call)?.wake_bus();
    become_channel(call);
    call.reply.status("RDBCHANNELSYNCSLOTS");
    Ok(())
}

/// The reply is the driver's, once the slots have been cut.
fn open_snapshot(call: &mut Call) -> Outcome {
    let id = parse_task_id(call)?;
    member(call)?.state.migrations.add_snapshot_channel(id, Some(call.client.clone())).map_err(refused)?;
    become_channel(call);
    Ok(())
}

/// Like a replica's, the connection is sent a stream and no replies, under a replica's output limit.
fn become_channel(call: &mut Call) {
    call.caller.mode |= Mode::REPLICA | Mode::REPLY_OFF;
}

fn acknowledge(call: &mut Call) -> Outcome {
    let (stage, offset): (&[u8], &[u8]) = call.args.parse()?;
    let is_at = |own: Stage| stage.eq_ignore_ascii_case(own.name().as_bytes());
    let offset = integer::parse(offset).and_then(|offset| u64::try_from(offset).ok());
    if let Some(offset) = offset.filter(|_| is_at(Stage::CatchingUp) || is_at(Stage::Following)) {
        let mut member = member(call)?;
        let ack = Ack { offset, is_following: is_at(Stage::Following), heard_ms: member.now_ms() };
        member.state.migrations.acknowledge(call.client.id(), ack);
    }
    Ok(())
}

/// `DEBUG INTERNAL_SECRET`, which shows whether nodes agree on the secret.
pub(in crate::commands) fn secret_checksum(call: &mut Call) -> Outcome {
    let secret = member(call).ok().and_then(|member| member.secret());
    call.reply.integer(checksum_of(&secret.ok_or(Error::new("ERR Internal secret is missing"))?.0).into());
    Ok(())
}

/// What a command of a stream of writes has to do with some slots.
pub fn bearing_of(request: Args, slots: &SlotSet) -> Bearing {
    let Some(command) = table().find(request).ok().filter(|command| command.takes(request.total())) else {
        return Bearing::Unclear;
    };
    if !command.is(Flag::Write) {
        let is_framing = matches!(command.role, Role::Select | Role::Ping | Role::Multi | Role::Exec | Role::SyncSlots);
        return if is_framing { Bearing::Neutral } else { Bearing::Outside };
    }
    let mut bearing = None;
    command.for_each_key(request, |index, _| {
        let own = if slots.contains(slot_of(request.word(index))) { Bearing::Inside } else { Bearing::Outside };
        bearing = Some(if bearing.is_none_or(|earlier| earlier == own) { own } else { Bearing::Unclear });
    });
    // A snapshot starts with the source's functions, which the keys' users may call.
    bearing.unwrap_or(if command.group == Group::Scripting { Bearing::Neutral } else { Bearing::Outside })
}
