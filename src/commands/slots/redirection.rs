//! Whether this node of a cluster serves a request, and if not, where the client is sent.
//!
//! Most of that follows from the slot map, and is decided with the rest of admission. But while a slot is on the move,
//! it also depends on which keys exist at the request's own place in the order. Admission then leaves a [`Condition`].

use crate::clients::{Client, Mode};
use crate::cluster::{NodeIndex, SlotMap};
use crate::commands::key_spec::KeyFlags;
use crate::commands::{Command, Flag, Request, Role};
use crate::keyspace::{Keys, slot_of};
use crate::resp::{Args, Error, Words};
use crate::script_store::Digest;
use crate::server::{Rules, Server};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    CrossSlot,
    Unserved,
    Down,
    DownForWrites,
    TryAgain,
    Ask(u16, NodeIndex),
    Moved(u16, NodeIndex),
}

impl Refusal {
    pub fn error(self, client: &Client, rules: &Rules) -> Error {
        let redirect = |code: &str, slot: u16, node: NodeIndex| {
            let address = rules.slots.as_ref().expect("only a cluster redirects").address(node);
            let host = address.preferred_host(&rules.config);
            let port = address.port_for(client.endpoints.is_tls);
            format!("{code} {slot} {host}:{port}").into()
        };
        match self {
            Refusal::CrossSlot => Error::new("CROSSSLOT Keys in request don't hash to the same slot"),
            Refusal::Unserved => Error::new("CLUSTERDOWN Hash slot not served"),
            Refusal::Down => Error::new("CLUSTERDOWN The cluster is down"),
            Refusal::DownForWrites => Error::new("CLUSTERDOWN The cluster is down and only accepts read commands"),
            Refusal::TryAgain => Error::new("TRYAGAIN Multiple keys request during rehashing of slot"),
            Refusal::Ask(slot, node) => redirect("ASK", slot, node),
            Refusal::Moved(slot, node) => redirect("MOVED", slot, node),
        }
    }

    /// As a script is told, which cannot follow a redirection.
    pub fn error_in_script(self, command: &Command) -> Error {
        let name = command.lower_name();
        let text = match self {
            Refusal::CrossSlot => {
                &format!("Command '{name}' in script attempted to access keys that don't hash to the same slot")
            }
            Refusal::TryAgain => &format!(
                "Unable to execute command '{name}' in script because undeclared keys were accessed during rehashing \
                 of the slot"
            ),
            Refusal::Unserved => "Script attempted to access a slot not served",
            Refusal::Down => "Script attempted to execute a command while the cluster is down",
            Refusal::DownForWrites => {
                "Script attempted to execute a write command while the cluster is down and readonly"
            }
            Refusal::Ask(..) | Refusal::Moved(..) => "Script attempted to access a non local key in a cluster node",
        };
        format!("ERR {text}").into()
    }
}

/// A request is served only if all of these keys exist.
#[derive(Clone)]
pub struct Condition {
    pub slot: u16,
    keys: Words,
    /// Where to ask if none does.
    migrating_to: Option<NodeIndex>,
}

impl Condition {
    /// Needs the slot's shard in hand.
    pub fn check(&self, keys: &mut Keys) -> Result<(), Refusal> {
        let present = keys.in_db(0, |keys| self.keys.args().filter(|key| keys.peek(key).is_some()).count());
        match self.migrating_to {
            _ if present == self.keys.len() => Ok(()),
            Some(node) if present == 0 => Err(Refusal::Ask(self.slot, node)),
            _ => Err(Refusal::TryAgain),
        }
    }
}

/// The short way for nearly every request: it has no keys, or they are in one slot that is settled here.
#[inline]
pub fn is_at_home(command: &Command, args: Args, map: &SlotMap) -> bool {
    if let Some(index) = command.sole_key {
        return args.get(index.into()).is_some_and(|key| map.is_settled(slot_of(key)));
    }
    command.takes(args.total())
        && common_slot([(command, args)]).is_ok_and(|slot| slot.is_none_or(|slot| map.is_settled(slot)))
}

/// The one slot of the keys and shard channels of some requests, if they have any. Or else the slot of the first.
pub fn common_slot<'a>(requests: impl IntoIterator<Item = (&'a Command, Args<'a>)>) -> Result<Option<u16>, u16> {
    let mut first = None;
    let mut are_mixed = false;
    for (command, args) in requests {
        command.for_each_key(args, |index, _| {
            let slot = slot_of(args.word(index));
            are_mixed |= *first.get_or_insert(slot) != slot;
        });
    }
    first.filter(|_| are_mixed).map_or(Ok(first), Err)
}

/// Judges a request, or the requests of a transaction as one, from a caller in `mode`.
pub fn judge(
    requests: &[(&Command, Args)],
    mode: Mode,
    rules: &Rules,
    server: &Server,
) -> Result<Option<Condition>, Refusal> {
    let Some(map) = rules.slots.as_deref().filter(|_| !mode.contains(Mode::APPLIER)) else { return Ok(None) };
    // A client may leave a shard channel on any node, wherever its slot is.
    let routed = || requests.iter().copied().filter(|(command, _)| command.role != Role::ShardUnsubscribe);
    let slot = match common_slot(routed()) {
        Ok(Some(slot)) if !map.is_settled(slot) => slot,
        Ok(_) => return Ok(None),
        Err(first) => return Err(map.owner(first).map_or(Refusal::Unserved, |_| Refusal::CrossSlot)),
    };
    let owner = map.owner(slot).ok_or(Refusal::Unserved)?;
    let any = |test: &dyn Fn(&Command) -> bool| routed().any(|(command, _)| test(command));
    let is_for_channels = any(&|command| command.keys.iter().any(|spec| spec.flags.contains(KeyFlags::NOT_KEY)));
    let writes = requests.iter().any(|&(command, args)| declares_writes(command, args, rules, server));
    if map.is_down {
        check_while_down(is_for_channels, writes, rules)?;
    }
    let migrating_to = map.migrating_to(slot).filter(|_| owner == NodeIndex::MYSELF);
    let is_open = migrating_to.is_some() || map.is_importing(slot);
    if is_open && matches!(requests, [(only, _)] if only.role == Role::Migrate) {
        return Ok(None);
    }
    if migrating_to.is_some() || is_open && (mode.contains(Mode::ASKING) || any(&|command| command.is(Flag::Asking))) {
        let keys = keys_of(requests);
        let depends = keys.args().any(|key| migrating_to.is_some() || key != keys.args().word(0));
        return Ok(depends.then_some(Condition { slot, keys, migrating_to }));
    }
    let reads_replica = (mode.contains(Mode::READ_ONLY) || is_for_channels) && !writes && map.master == Some(owner);
    if owner == NodeIndex::MYSELF || reads_replica { Ok(None) } else { Err(Refusal::Moved(slot, owner)) }
}

/// As [`judge`], for one request at its place in the order.
#[inline]
pub fn judge_now(request: Request, keys: &mut Keys, rules: &Rules, server: &Server) -> Result<(), Refusal> {
    let condition = judge(&[(request.command, request.args)], request.caller.mode, rules, server)?;
    condition.map_or(Ok(()), |condition| condition.check(keys))
}

/// Whether a client may go on waiting for a key in `slot`. Not even a reader may while nobody can write.
pub fn judge_wait(command: &Command, mode: Mode, slot: u16, map: &SlotMap) -> Result<(), Refusal> {
    let reads_replica = mode.contains(Mode::READ_ONLY) && !command.is(Flag::Write) && map.is_in_my_shard(slot);
    match map.owner(slot) {
        _ if map.is_down => Err(Refusal::Down),
        _ if map.is_mine(slot) || map.is_importing(slot) || reads_replica => Ok(()),
        Some(owner) => Err(Refusal::Moved(slot, owner)),
        None => Err(Refusal::Unserved),
    }
}

fn check_while_down(is_for_channels: bool, writes: bool, rules: &Rules) -> Result<(), Refusal> {
    match is_for_channels {
        true if rules.config.cluster_allow_pubsubshard_when_down => Ok(()),
        false if rules.config.cluster_allow_reads_when_down && writes => Err(Refusal::DownForWrites),
        false if rules.config.cluster_allow_reads_when_down => Ok(()),
        _ => Err(Refusal::Down),
    }
}

fn keys_of(requests: &[(&Command, Args)]) -> Words {
    let mut keys = Words::default();
    for (command, args) in requests {
        command.for_each_key(*args, |index, flags| {
            if !flags.contains(KeyFlags::NOT_KEY) {
                keys.push(args.word(index));
            }
        });
    }
    keys
}

/// A script that has no `#!` line declares nothing, and is stopped only when it comes to write.
fn declares_writes(command: &Command, args: Args, rules: &Rules, server: &Server) -> bool {
    let has_flags = match command.name() {
        "EVAL" => args.word(1).starts_with(b"#!"),
        "EVALSHA" => Digest::parse(args.word(1))
            .and_then(|digest| server.scripts.cache.get(&digest))
            .is_some_and(|script| script.flags.is_some()),
        "FCALL" => rules.libraries.find(args.word(1)).is_some(),
        _ => return command.is(Flag::Write),
    };
    has_flags && command.may_write(args, rules, server)
}
