//! The subcommands that change this node's place in the cluster.
//!
//! Each takes effect at its point in the order. Outside a transaction or a script, the reply then waits for the disk.

use std::net::IpAddr;

use super::{enact, member, membership, refused};
use crate::cluster::membership::Receipt;
use crate::cluster::{Address, Cluster, Failover, SlotChange, SlotSet};
use crate::commands::prelude::*;
use crate::commands::slots::parse_slot;
use crate::keyspace::SLOTS;
use crate::resp::integer;

/// Has `order` change the state machine, and replies with the status that it returns.
fn carry_out<S: AsRef<[u8]>>(call: &mut Call, order: fn(&mut Call, &mut Cluster) -> Result<S, Error>) -> Outcome {
    let mut cluster = member(call)?;
    let status = order(call, &mut cluster)?;
    enact(&mut cluster, &mut call.context.role_change(call.rules, call.server), call.keys);
    match call.defer() {
        Some(client) => {
            let mut reply = Replies::default();
            reply.status(status);
            cluster.state.receipts.push(Receipt { client, reply });
        }
        None => call.reply.status(status),
    }
    membership(call)?.wake_bus();
    Ok(())
}

type Done = Result<&'static str, Error>;

fn done(outcome: Result<(), String>) -> Done {
    outcome.map(|()| "OK").map_err(refused)
}

command! {
    /// Introduces this node to another, and so to that node's cluster.
    "CLUSTER|MEET ip port [cluster-bus-port]", group = Cluster, arity = -4,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive], run = |call| carry_out(call, meet)
}

fn meet(call: &mut Call, cluster: &mut Cluster) -> Done {
    call.takes_at_most(3)?;
    let number = |word, kind| {
        integer::parse(word).ok_or_else(|| Error::quoting(&format!("ERR Invalid {kind} port specified: "), word, ""))
    };
    let ip = call.args.word(2);
    let port = number(call.args.word(3), "base")?;
    let usual = port.saturating_add(Address::BUS_OFFSET.into());
    let bus_port = call.args.get(4).map_or(Ok(usual), |word| number(word, "bus"))?;
    let valid = |port: i64| u16::try_from(port).ok().filter(|&port| port != 0);
    let host = str::from_utf8(ip).ok().and_then(|ip| ip.parse::<IpAddr>().ok());
    let (Some(host), Some(port), Some(bus_port)) = (host, valid(port), valid(bus_port)) else {
        return Err(Error::quoting(
            "ERR Invalid node address specified: ",
            &[ip, b":", call.args.word(3)].concat(),
            "",
        ));
    };
    cluster.meet(Address { host: host.into(), port, tls_port: 0, bus_port });
    Ok("OK")
}

command! {
    /// Removes a node from the cluster.
    "CLUSTER|FORGET node-id", group = Cluster, arity = 3, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| done(cluster.forget(call.args.word(2))))
}

command! {
    /// Makes this node a replica of a master.
    "CLUSTER|REPLICATE node-id", group = Cluster, arity = 3, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| done(cluster.replicate(call.args.word(2), call.keys.count() > 0)))
}

command! {
    /// Has this replica take its master's place.
    "CLUSTER|FAILOVER [FORCE | TAKEOVER]", group = Cluster, arity = -2,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive], run = |call| carry_out(call, failover)
}

fn failover(call: &mut Call, cluster: &mut Cluster) -> Done {
    call.takes_at_most(1)?;
    let how = match call.args.option().as_ref().map(Keyword::as_str) {
        None => Failover::Graceful,
        Some("FORCE") => Failover::Force,
        Some("TAKEOVER") => Failover::Takeover,
        Some(_) => return Err(Error::SYNTAX),
    };
    done(cluster.fail_over(how))
}

command! {
    /// Has this node forget the cluster. A replica drops its keys, and `HARD` also gives the node a new id.
    "CLUSTER|RESET [HARD | SOFT]", group = Cluster, arity = -2, flags = [Admin, NoScript, Stale, Exclusive],
    run = |call| carry_out(call, reset)
}

fn reset(call: &mut Call, cluster: &mut Cluster) -> Done {
    call.takes_at_most(1)?;
    let is_hard = !call.args.keyword("SOFT") && call.args.keyword("HARD");
    call.args.end()?;
    if !cluster.myself().is_master() {
        call.keys.flush(0);
        call.log.instead(|words| words.push(b"FLUSHALL"));
        let mut change = call.context.role_change(call.rules, call.server);
        change.become_master();
        // The data is no longer what any offset in the old master's stream stands for.
        change.free_backlog();
    } else if call.keys.count() > 0 {
        return Err(Error::new("ERR CLUSTER RESET can't be called with master nodes containing keys"));
    }
    cluster.reset(is_hard);
    Ok("OK")
}

command! {
    /// Gives this node the highest epoch, unless it has that.
    "CLUSTER|BUMPEPOCH", group = Cluster, arity = 2, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, bump_epoch)
}

fn bump_epoch(_: &mut Call, cluster: &mut Cluster) -> Result<String, Error> {
    let verb = if cluster.bump_epoch() { "BUMPED" } else { "STILL" };
    Ok(format!("{verb} {}", cluster.myself().epoch))
}

command! {
    /// Gives a new node its first epoch.
    "CLUSTER|SET-CONFIG-EPOCH config-epoch", group = Cluster, arity = 3,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive], run = |call| carry_out(call, set_epoch)
}

fn set_epoch(call: &mut Call, cluster: &mut Cluster) -> Done {
    let epoch: i64 = call.args.parse()?;
    done(cluster.set_epoch(epoch.try_into().map_err(|_| format!("ERR Invalid config epoch specified: {epoch}"))?))
}

command! {
    /// Writes `nodes.conf` again.
    "CLUSTER|SAVECONFIG", group = Cluster, arity = 2, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, save)
}

fn save(_: &mut Call, cluster: &mut Cluster) -> Done {
    cluster.save_again();
    Ok("OK")
}

command! {
    /// Gives this node slots that have no owner.
    "CLUSTER|ADDSLOTS slot [slot ...]", group = Cluster, arity = -3, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| add_slots(cluster, single_slots(call.args)?))
}

command! {
    /// Gives this node ranges of slots that have no owner.
    "CLUSTER|ADDSLOTSRANGE start-slot end-slot [start-slot end-slot ...]", group = Cluster, arity = -4,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| add_slots(cluster, slot_ranges(call)?))
}

command! {
    /// Has this node forget who owns some slots.
    "CLUSTER|DELSLOTS slot [slot ...]", group = Cluster, arity = -3, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| delete_slots(cluster, single_slots(call.args)?))
}

command! {
    /// Has this node forget who owns some ranges of slots.
    "CLUSTER|DELSLOTSRANGE start-slot end-slot [start-slot end-slot ...]", group = Cluster, arity = -4,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, |call, cluster| delete_slots(cluster, slot_ranges(call)?))
}

fn add_slots(cluster: &mut Cluster, ranges: Ranges) -> Done {
    let assigned = cluster.assigned();
    done(cluster.add_slots(&gather(ranges, |slot| assigned.contains(slot).then_some("is already busy"))?))
}

fn delete_slots(cluster: &mut Cluster, ranges: Ranges) -> Done {
    let assigned = cluster.assigned();
    cluster.delete_slots(&gather(ranges, |slot| (!assigned.contains(slot)).then_some("is already unassigned"))?);
    Ok("OK")
}

/// The first and last slot of each. A fault in one is reported only if those before it pass.
type Ranges = Vec<Result<(u16, u16), Error>>;

fn single_slots(args: Args) -> Result<Ranges, Error> {
    args.map(|word| parse_slot(word).map(|slot| Ok((slot, slot)))).collect()
}

/// The slots of the ranges that are the rest of a request.
pub(super) fn parse_slots(call: &Call) -> Result<SlotSet, Error> {
    gather(slot_ranges(call)?, |_| None)
}

fn slot_ranges(call: &Call) -> Result<Ranges, Error> {
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::arity(call.command.name()));
    }
    let range = |(first, last)| match (parse_slot(first)?, parse_slot(last)?) {
        (first, last) if first <= last => Ok((first, last)),
        (first, last) => Err(format!("ERR start slot number {first} is greater than end slot number {last}").into()),
    };
    Ok(call.args.pairs().map(range).collect())
}

fn gather(ranges: Ranges, objection: impl Fn(u16) -> Option<&'static str>) -> Result<SlotSet, Error> {
    let mut is_named = vec![false; SLOTS];
    for range in ranges {
        let (first, last) = range?;
        for slot in first..=last {
            let is_repeated = std::mem::replace(&mut is_named[usize::from(slot)], true);
            if let Some(fault) = objection(slot).or(is_repeated.then_some("specified multiple times")) {
                return Err(format!("ERR Slot {slot} {fault}").into());
            }
        }
    }
    Ok((0..SLOTS as u16).filter(|&slot| is_named[usize::from(slot)]).collect())
}

command! {
    /// Has this node, which must be empty, give up its slots.
    "CLUSTER|FLUSHSLOTS", group = Cluster, arity = 2, flags = [Admin, Stale, NoAsyncLoading, Exclusive],
    run = |call| carry_out(call, flush_slots)
}

fn flush_slots(call: &mut Call, cluster: &mut Cluster) -> Done {
    if call.keys.count() > 0 {
        return Err(Error::new("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    cluster.delete_slots(&cluster.myself().slots.clone());
    Ok("OK")
}

command! {
    /// Starts, calls off or ends the move of a slot between two masters.
    "CLUSTER|SETSLOT slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>", group = Cluster, arity = -4,
    flags = [Admin, Stale, NoAsyncLoading, Exclusive], run = |call| refuse_moving_slot(call).and_then(|()| carry_out(call, set_slot))
}

fn refuse_moving_slot(call: &Call) -> Outcome {
    let member = member(call)?;
    let is_moving = |slot: &u16| member.state.migrations.current().is_some_and(|task| task.slots.contains(*slot));
    let Some(slot) = parse_slot(call.args.word(2)).ok().filter(is_moving) else { return Ok(()) };
    let advice = "To use CLUSTER SETSLOT, first end it with CLUSTER MIGRATION CANCEL";
    Err(format!("ERR Slot {slot} is currently in an active atomic slot migration. {advice}").into())
}

fn set_slot(call: &mut Call, cluster: &mut Cluster) -> Done {
    if !cluster.myself().is_master() {
        return Err(Error::new("ERR Please use SETSLOT only with masters."));
    }
    let args = call.args;
    let slot = parse_slot(call.args.word(2))?;
    let change = match (Keyword::new(args.word(3)).as_str(), args.total()) {
        ("MIGRATING", 5) => SlotChange::MigratingTo(args.word(4)),
        ("IMPORTING", 5) => SlotChange::ImportingFrom(args.word(4)),
        ("NODE", 5) => SlotChange::Owner(args.word(4)),
        ("STABLE", 4) => SlotChange::Stable,
        _ => return Err(Error::new("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")),
    };
    done(cluster.set_slot(slot, change, call.keys.count_in_slot(slot) > 0))
}
