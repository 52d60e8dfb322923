//! Works out what each request needs, from its command's declaration.

use super::run::{PlannedRequest, Route};
use super::{Extent, Plan, Run};
use crate::clients::{Client, Mode};
use crate::commands::key_spec::KeyFlags;
use crate::commands::{Command, Flag, Role};
use crate::keyspace::{ShardSet, shard_of, slot_of};
use crate::resp::Args;
use crate::server::{LinkedSlots, Rules, Server};

/// A longer request is not split by key, so that it is timed and logged as the one slow command that it is.
const MAX_SPLIT_WORDS: usize = 512;
const NEEDS_MORE_THAN_KEYS: [Flag; 6] =
    [Flag::Exclusive, Flag::AllShards, Flag::Propagator, Flag::Watched, Flag::Session, Flag::Blocking];

/// What some work needs in hand.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    pub shards: ShardSet,
    pub propagator: bool,
    /// It needs them all at once, on one core.
    pub is_joint: bool,
    /// It may change the rules.
    pub is_exclusive: bool,
}

impl Needs {
    pub fn shards(shards: ShardSet) -> Needs {
        Needs { shards, is_joint: true, ..Needs::default() }
    }

    pub fn propagator() -> Needs {
        Needs { propagator: true, is_joint: true, ..Needs::default() }
    }

    pub fn everything(server: &Server) -> Needs {
        Needs { propagator: true, ..Needs::shards(ShardSet::all(server.shard_count())) }
    }

    pub fn exclusive(server: &Server) -> Needs {
        Needs { is_exclusive: true, ..Needs::everything(server) }
    }

    /// The shards of the keys that a client watches.
    pub fn watched_by(client: &Client, server: &Server) -> Needs {
        let profile = client.profile();
        Needs::shards(profile.watched.iter().map(|(_, key)| shard_of(slot_of(key), server.shard_count())).collect())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.shards.is_empty() && !self.propagator
    }

    #[inline]
    pub fn add(&mut self, other: Needs) {
        self.shards = self.shards.union(other.shards);
        self.propagator |= other.propagator;
        self.is_joint |= other.is_joint;
        self.is_exclusive |= other.is_exclusive;
    }
}

/// The slots that a request would link if it blocked: all of its keys', unless they are one.
pub(super) fn slots_to_link(command: &Command, args: Args, shards: usize) -> Vec<u16> {
    let mut slots = Vec::new();
    if command.is(Flag::Blocking) && shards > 1 {
        command.for_each_key(args, |index, _| slots.push(slot_of(args.word(index))));
    }
    if slots.iter().all(|&slot| slot == slots[0]) { Vec::new() } else { slots }
}

/// Whether a request may change the rules: by its nature, or by blocking on slots that are not yet linked.
#[inline]
pub fn is_exclusive(command: &Command, args: Args, rules: &Rules, server: &Server) -> bool {
    command.is(Flag::Exclusive)
        || slots_to_link(command, args, server.shard_count()).into_iter().any(|slot| !rules.links.contains(slot))
}

pub(super) fn link(links: &mut LinkedSlots, command: &Command, args: Args, shards: usize) {
    for slot in slots_to_link(command, args, shards) {
        links.insert(slot, shard_of(slot, shards));
    }
}

impl Run {
    /// Adds a request that needs nothing, as part of the transaction that `Begin` opened at `unit`, if any.
    #[inline]
    pub fn push(&mut self, action: Plan, unit: Option<u32>) {
        let unit = unit.unwrap_or(self.requests.len() as u32);
        self.requests.push(PlannedRequest { action, unit, route: Route::Origin });
    }

    /// Adds the call of a command that has been admitted.
    #[inline(always)]
    pub fn push_call(
        &mut self,
        command: &'static Command,
        extent: Extent,
        unit: Option<u32>,
        rules: &Rules,
        server: &Server,
    ) {
        if command.is_any(NEEDS_MORE_THAN_KEYS) || command.takes_all_if.is_some() {
            self.needs.add(self.needs_beyond_keys(command, self.text.args(&extent), rules, server));
        }
        let route = if command.keys.is_empty() {
            // A quick command with no keys is run as the replies are joined. Others must keep their place.
            self.needs.is_joint |= !command.is(Flag::Fast);
            Route::Origin
        } else if server.shard_count() == 1 {
            self.needs.shards.insert(0);
            Route::Shard(0)
        } else if let Some(index) = command.sole_key.filter(|_| rules.links.is_empty()) {
            let shard = shard_of(slot_of(self.text.args(&extent).word(index.into())), server.shard_count());
            self.needs.shards.insert(shard);
            Route::Shard(shard as u8)
        } else {
            let args = self.text.args(&extent);
            route_keys(command, args, &rules.links, server.shard_count(), &mut self.needs, &mut self.key_shards)
        };
        let unit = unit.unwrap_or(self.requests.len() as u32);
        self.requests.push(PlannedRequest { action: Plan::Call(command, extent), unit, route });
    }

    fn needs_beyond_keys(&self, command: &Command, args: Args, rules: &Rules, server: &Server) -> Needs {
        let mut needs = if command.is(Flag::Exclusive) {
            Needs::exclusive(server)
        } else if command.takes_all_if.is_some_and(|test| test(args, rules, server)) {
            Needs::everything(server)
        } else if command.is(Flag::AllShards) {
            Needs::shards(ShardSet::all(server.shard_count()))
        } else {
            Needs::default()
        };
        if command.is(Flag::Watched) && self.caller.mode.contains(Mode::WATCHING) {
            needs.add(Needs::watched_by(self.client(), server));
        }
        let stops_listening = self.caller.mode.intersects(Mode::LISTENING) && command.role == Role::Reset;
        needs.propagator |= command.is(Flag::Propagator) || stops_listening;
        needs.is_joint |= command.is_any([Flag::Propagator, Flag::Session, Flag::Blocking]);
        needs
    }
}

/// Adds the shards of a request's keys to `needs`, and lists them in `key_shards` if it is split by key.
#[inline(never)]
fn route_keys(
    command: &Command,
    args: Args,
    links: &LinkedSlots,
    shards: usize,
    needs: &mut Needs,
    key_shards: &mut Vec<u8>,
) -> Route {
    let first = key_shards.len();
    let mut is_linked = false;
    let heeds_links = !links.is_empty() && (!command.is(Flag::ReadOnly) || command.is(Flag::Blocking));
    command.for_each_key(args, |index, flags| {
        if !flags.contains(KeyFlags::NOT_KEY) {
            let slot = slot_of(args.word(index));
            let shard = shard_of(slot, shards);
            is_linked |= heeds_links && links.contains(slot);
            needs.shards.insert(shard);
            key_shards.push(shard as u8);
        }
    });
    if is_linked {
        needs.add(Needs::shards(links.shards));
    }
    let has_whole_pairs = || command.words_per_key().is_some_and(|step| (args.total() - 1).is_multiple_of(step));
    let route = match key_shards[first..] {
        [only, ref others @ ..] if others.iter().all(|&other| other == only) => Route::Shard(only),
        [_, ..] if has_whole_pairs() && args.total() <= MAX_SPLIT_WORDS => return Route::PerKey,
        _ => {
            needs.is_joint = true;
            Route::Origin
        }
    };
    key_shards.truncate(first);
    route
}
