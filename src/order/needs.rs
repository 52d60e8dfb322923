//! Works out what each request needs, from its command's declaration.

use super::run::{PlannedRequest, Route};
use super::{Extent, Plan, Run};
use crate::clients::{Client, Mode};
use crate::commands::key_spec::KeyFlags;
use crate::commands::{Command, Flag, Group, Request, Role, Survey, Surveyed};
use crate::keyspace::{ShardSet, SlotFilter, hash_tag, shard_of, slot_of};
use crate::resp::Args;
use crate::server::{KeyMask, LinkGroup, Rules, Server, WaitKeys};

/// A longer request is not split by key, so that it is timed and logged as the one slow command that it is.
const MAX_SPLIT_WORDS: usize = 512;
const NEEDS_MORE_THAN_KEYS: [Flag; 7] =
    [Flag::Publishes, Flag::Exclusive, Flag::AllShards, Flag::Propagator, Flag::Watched, Flag::Session, Flag::Blocking];

/// What some work needs in hand.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    pub shards: ShardSet,
    /// Joint work takes its lease. Split work passes through it, and returns only then.
    pub propagator: bool,
    /// It may record a message, and so must at least pass through the propagator.
    pub publishes: bool,
    /// It needs them all at once, on one core.
    pub is_joint: bool,
    /// It may touch time series in slots that it does not name, so it cannot reserve slots.
    pub is_linked: bool,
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

    /// What it takes to end all of a client's listening.
    pub fn listened_to_by(client: &Client) -> Needs {
        let shards = client.profile().subscribed_shards.into_iter().fold(ShardSet::default(), ShardSet::union);
        Needs { shards, ..Needs::propagator() }
    }

    /// What it takes to serve the clients that are blocked on a group of linked keys.
    fn of_link(group: &LinkGroup) -> Needs {
        Needs { publishes: group.has_subscriber, ..Needs::shards(group.shards) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.shards.is_empty() && !self.propagator
    }

    #[inline]
    pub fn add(&mut self, other: Needs) {
        self.shards = self.shards.union(other.shards);
        self.propagator |= other.propagator;
        self.publishes |= other.publishes;
        self.is_joint |= other.is_joint;
        self.is_linked |= other.is_linked;
        self.is_exclusive |= other.is_exclusive;
    }

    /// What a request needs. `visit` is shown the shard of each of its keys.
    ///
    /// If it is not joint and has several shards, it is split by key.
    #[inline]
    pub fn of(request: Request, rules: &Rules, server: &Server, mut visit: impl FnMut(usize)) -> Needs {
        let Request { command, args, .. } = request;
        if command.is(Flag::Publishes) {
            let shard = shard_of(slot_of(args.word(1)), server.shard_count());
            visit(shard);
            return Needs { shards: ShardSet::one(shard), publishes: true, ..Needs::default() };
        }
        let mut needs = Needs::of_keys(command, args, rules, server, visit);
        if needs_more_than_keys(command) {
            needs.add(Needs::beyond_keys(request, rules, server));
        }
        needs
    }

    /// What a survey needs, outside a transaction.
    pub fn of_survey(survey: Survey, request: Args, server: &Server) -> Needs {
        let scope = (survey.scope)(request.from(1));
        let shards = match scope.shards {
            Surveyed::None => ShardSet::default(),
            Surveyed::OfSlot(slot) => ShardSet::one(shard_of(slot, server.shard_count())),
            Surveyed::All => ShardSet::all(server.shard_count()),
        };
        Needs { shards, propagator: scope.propagator, ..Needs::default() }
    }

    /// What a request needs for the keys that it names.
    #[inline]
    pub fn of_keys(
        command: &Command,
        args: Args,
        rules: &Rules,
        server: &Server,
        mut visit: impl FnMut(usize),
    ) -> Needs {
        let mut needs = Needs::default();
        command.for_each_key(args, |index, flags| {
            if !flags.contains(KeyFlags::NOT_KEY) {
                let key = args.word(index);
                let slot = slot_of(key);
                let shard = shard_of(slot, server.shard_count());
                needs.shards.insert(shard);
                if let Some(group) = link_group(command, key, slot, rules) {
                    needs.add(Needs::of_link(group));
                }
                visit(shard);
            }
        });
        let linked = command.linked_shards(args, server);
        if !linked.is_empty() {
            needs.add(Needs { is_linked: true, ..Needs::shards(linked) });
        }
        needs.is_joint |= match needs.shards.len() {
            0 => !is_answered_with_replies(command),
            1 => false,
            _ => !may_be_split_by_key(command, args),
        };
        needs
    }

    fn beyond_keys(Request { command, args, caller, client }: Request, rules: &Rules, server: &Server) -> Needs {
        let mut needs = if command.is(Flag::Exclusive) {
            Needs::exclusive(server)
        } else if command.takes_all_if.is_some_and(|test| test(args, rules, server)) {
            Needs::everything(server)
        } else if command.is(Flag::AllShards) {
            Needs::shards(ShardSet::all(server.shard_count()))
        } else {
            Needs::default()
        };
        if command.is(Flag::Watched) && caller.mode.contains(Mode::WATCHING) {
            needs.add(Needs::watched_by(client, server));
        }
        if caller.mode.intersects(Mode::LISTENING) && command.role == Role::Reset {
            needs.add(Needs::listened_to_by(client));
        }
        if let Some(topic) = command.topic {
            let homes = args.from(1).map(|name| topic.homes(name, server.shard_count())).reduce(ShardSet::union);
            needs.add(Needs::shards(homes.unwrap_or_else(|| client.profile().subscribed_shards[topic as usize])));
        }
        needs.propagator |= command.is(Flag::Propagator);
        needs.is_joint |= command.is_any([Flag::Propagator, Flag::Session, Flag::Blocking]);
        needs
    }
}

#[inline(always)]
fn needs_more_than_keys(command: &Command) -> bool {
    command.is_any(NEEDS_MORE_THAN_KEYS) || command.takes_all_if.is_some()
}

/// For a command with no keys: whether it may run as the replies of a split round are joined. A quick one may, and so may
/// `EXEC` itself, which only drops watches. Others must keep their place among the requests.
fn is_answered_with_replies(command: &Command) -> bool {
    command.keys.is_empty() && (command.is(Flag::Fast) || command.role == Role::Exec)
}

/// Whether a command needs no shard, and yet must keep its place among the requests of its connection. In a run with
/// others, it would make them all joint. The handler of a survey is such a command.
#[inline]
pub fn is_better_alone(command: &Command, server: &Server) -> bool {
    command.keys.is_empty()
        && !is_answered_with_replies(command)
        && (command.survey.is_some() || !needs_more_than_keys(command))
        && server.shard_count() > 1
}

fn may_be_split_by_key(command: &Command, args: Args) -> bool {
    args.total() <= MAX_SPLIT_WORDS
        && command.words_per_key().is_some_and(|step| (args.total() - 1).is_multiple_of(step))
}

/// What a command needs for the blocked clients that it may feed through `key`.
#[inline(always)]
pub(super) fn link_group<'a>(command: &Command, key: &[u8], slot: u16, rules: &'a Rules) -> Option<&'a LinkGroup> {
    if rules.links.is_empty() || (command.is(Flag::ReadOnly) && !command.is(Flag::Blocking)) {
        return None;
    }
    // A script may write to any key of the slot.
    rules.links.group(slot, || if command.group == Group::Scripting { KeyMask::ALL } else { KeyMask::of(key) })
}

/// The keys that must be linked before a request may block. There are none if they are one or share a hash tag, unless the
/// client is a subscriber.
pub fn keys_to_link(command: &Command, args: Args, mode: Mode, shards: usize) -> Option<WaitKeys> {
    let mut keys = Vec::new();
    if command.is(Flag::Blocking) && shards > 1 {
        command.for_each_key(args, |index, _| keys.push(args.word(index)));
    }
    let first = *keys.first()?;
    let is_like_first = |key: &&[u8]| *key == first || hash_tag(key).is_some_and(|tag| hash_tag(first) == Some(tag));
    let is_subscriber = mode.contains(Mode::SUBSCRIBED);
    (is_subscriber || !keys.iter().all(is_like_first)).then(|| WaitKeys::of(&keys, is_subscriber))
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
        let route = match self.sole_shard(command, &extent, rules, server) {
            Some(shard) => {
                self.needs.shards.insert(shard);
                Route::Shard(shard as u8)
            }
            None => match command.survey.filter(|_| unit.is_none()) {
                Some(survey) => self.route_survey(Needs::of_survey(survey, self.text.args(&extent), server)),
                None => self.route(command, &extent, rules, server),
            },
        };
        let unit = unit.unwrap_or(self.requests.len() as u32);
        self.requests.push(PlannedRequest { action: Plan::Call(command, extent), unit, route });
    }

    /// Adds a message, or a survey for figures, that is to do without some shards, and perhaps without the propagator.
    pub fn push_call_without(
        &mut self,
        command: &'static Command,
        extent: Extent,
        absent: ShardSet,
        has_propagator: bool,
        server: &Server,
    ) {
        let message = Needs { publishes: true, ..Needs::propagator() };
        let needs = command.survey.map_or(message, |survey| Needs::of_survey(survey, self.text.args(&extent), server));
        let propagator = needs.propagator && has_propagator;
        let route = self.route_survey(Needs { shards: needs.shards.without(absent), propagator, ..needs });
        let unit = self.requests.len() as u32;
        self.requests.push(PlannedRequest { action: Plan::Call(command, extent), unit, route });
    }

    /// Adds a script that is to run on the guess that `needs` are enough. It starts at `first_byte` of the input.
    pub fn push_guess(&mut self, command: &'static Command, extent: Extent, needs: Needs, first_byte: usize) {
        let route = match needs.shards.iter().next() {
            Some(shard) if !needs.is_joint => Route::Shard(shard as u8),
            _ => Route::Origin,
        };
        let index = self.requests.len();
        self.require(index, needs);
        self.guesses.push(first_byte);
        self.requests.push(PlannedRequest { action: Plan::Call(command, extent), unit: index as u32, route });
    }

    /// Adds `slots` to what the run's only request needs, which is a script on a guess.
    pub fn widen(&mut self, mut needs: Needs, slots: &[u16], rules: &Rules, server: &Server) -> Needs {
        self.caller.mode.insert(Mode::WIDENED);
        self.stray_slots = SlotFilter::default();
        for &slot in slots {
            self.stray_slots.insert(slot);
            needs.add(Needs::shards(ShardSet::one(shard_of(slot, server.shard_count()))));
            if let Some(group) = rules.links.group(slot, || KeyMask::ALL) {
                self.stray_slots = self.stray_slots.union(group.slots);
                needs.add(Needs::of_link(group));
            }
        }
        needs
    }

    /// The short way to [`Needs::of`], for the usual request that needs one shard and no more.
    #[inline(always)]
    fn sole_shard(&self, command: &Command, extent: &Extent, rules: &Rules, server: &Server) -> Option<usize> {
        if needs_more_than_keys(command) || command.keys.is_empty() {
            return None;
        }
        if server.shard_count() == 1 {
            return Some(0);
        }
        let args = self.text.args(extent);
        let key = args.word(command.sole_key?.into());
        if command.is(Flag::Linked) && !command.linked_shards(args, server).is_empty() {
            return None;
        }
        let slot = slot_of(key);
        link_group(command, key, slot, rules).is_none().then(|| shard_of(slot, server.shard_count()))
    }

    /// Adds what the next request needs, and lists the shards of its keys if it is split by key.
    #[inline(never)]
    fn route(&mut self, command: &'static Command, extent: &Extent, rules: &Rules, server: &Server) -> Route {
        let client = self.client.as_ref().expect("a run in use has a client");
        let request = Request { command, args: self.text.args(extent), caller: self.caller, client };
        let first_key = self.key_shards.len();
        let needs = Needs::of(request, rules, server, |shard| self.key_shards.push(shard as u8));
        let route = match needs.shards.len() {
            _ if needs.is_joint => Route::Origin,
            0 => Route::Origin,
            1 => Route::Shard(self.key_shards[first_key]),
            _ => Route::PerKey,
        };
        if route != Route::PerKey {
            self.key_shards.truncate(first_key);
        }
        self.require(self.requests.len(), needs);
        route
    }

    #[inline(never)]
    fn route_survey(&mut self, needs: Needs) -> Route {
        self.require(self.requests.len(), Needs { is_joint: needs.shards.is_empty(), ..needs });
        match needs.shards.is_empty() {
            true => Route::Origin,
            false => Route::Survey { only: needs.shards.sole().map(|shard| shard as u8) },
        }
    }

    /// Adds to what the request at `index` needs, which is the last or the next.
    #[inline]
    pub fn require(&mut self, index: usize, needs: Needs) {
        self.needs.add(needs);
        if needs.is_joint {
            self.joint_needs.push((index as u32, needs));
        }
    }
}
