//! A cluster node's slots as its clients meet them: redirection, and the keys that each slot has.

mod redirection;
mod stats;

pub use redirection::{Condition, common_slot, is_at_home, judge, judge_now, judge_wait};

use super::prelude::*;
use crate::clients::Mode;
use crate::cluster::SlotMap;
use crate::keyspace::{SLOTS, slot_of};
use crate::resp::integer;

/// Clients learn from this very error that a server is on its own.
pub(super) const NO_CLUSTER: Error = Error::new("ERR This instance has cluster support disabled");

/// The slot map, for a command that only a cluster node has.
fn slot_map<'a>(call: &Call<'a>) -> Result<&'a SlotMap, Error> {
    call.rules.slots.as_deref().ok_or(NO_CLUSTER)
}

/// Refuses in a cluster, which has one database, what a command does with several.
pub(super) fn refuse_in_cluster(call: &Call, what: &str) -> Outcome {
    if call.rules.slots.is_some() { Err(format!("ERR {what} is not allowed in cluster mode").into()) } else { Ok(()) }
}

command! {
    /// Has the next command or transaction served from a slot that this node is importing.
    "ASKING", group = Cluster, arity = 1, flags = [Fast, Session], acl = [CONNECTION],
    run = |call| set_mode(call, Mode::ASKING, true), role = Role::Asking
}

command! {
    /// Lets this connection read its master's slots from a replica.
    "READONLY", group = Cluster, arity = 1, flags = [Loading, Stale, Fast, Session], acl = [CONNECTION],
    run = |call| set_mode(call, Mode::READ_ONLY, true)
}

command! {
    /// Undoes READONLY.
    "READWRITE", group = Cluster, arity = 1, flags = [Loading, Stale, Fast, Session], acl = [CONNECTION],
    run = |call| set_mode(call, Mode::READ_ONLY, false)
}

fn set_mode(call: &mut Call, mode: Mode, is_on: bool) -> Outcome {
    // Outside a cluster too, a client that takes redirections may choose to read from a replica.
    if mode != Mode::READ_ONLY || !call.caller.mode.contains(Mode::REDIRECTABLE) {
        slot_map(call)?;
    }
    call.caller.mode.set(mode, is_on);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the slot of a key.
    "CLUSTER|KEYSLOT key", group = Cluster, arity = 3, flags = [Loading, Stale], run = keyslot
}

fn keyslot(call: &mut Call) -> Outcome {
    slot_map(call)?;
    call.reply.integer(slot_of(call.args.parse()?).into());
    Ok(())
}

fn as_slot(number: i64) -> Option<u16> {
    u16::try_from(number).ok().filter(|&slot| usize::from(slot) < SLOTS)
}

pub(super) fn parse_slot(word: &[u8]) -> Result<u16, Error> {
    integer::parse(word).and_then(as_slot).ok_or(Error::new("ERR Invalid or out of range slot"))
}

command! {
    /// Returns the number of keys that this node has in a slot.
    "CLUSTER|COUNTKEYSINSLOT slot", group = Cluster, arity = 3, flags = [Stale, AllShards], run = countkeysinslot
}

fn countkeysinslot(call: &mut Call) -> Outcome {
    slot_map(call)?;
    let slot = as_slot(call.args.parse()?).ok_or(Error::new("ERR Invalid slot"))?;
    call.reply.count(if call.keys.is_hidden_slot(slot) { 0 } else { call.keys.count_in_slot(slot) });
    Ok(())
}

command! {
    /// Returns some of the keys that this node has in a slot.
    "CLUSTER|GETKEYSINSLOT slot count", group = Cluster, arity = 4, flags = [Stale, AllShards], run = getkeysinslot
}

fn getkeysinslot(call: &mut Call) -> Outcome {
    slot_map(call)?;
    let (slot, count): (i64, i64) = call.args.parse()?;
    let (slot, count) =
        as_slot(slot).zip(usize::try_from(count).ok()).ok_or(Error::new("ERR Invalid slot or number of keys"))?;
    call.reply.bulks(call.keys.keys_in_slot(slot, if call.keys.is_hidden_slot(slot) { 0 } else { count }));
    Ok(())
}
