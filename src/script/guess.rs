//! Runs a script on the guess that it keeps to the slots of its keys.
//!
//! Most scripts that build keys put them under the hash tag of one that they were given. So a script that is not proven
//! gets only the shards of its keys, and all that it does is tentative. It *strays* when it is about to call a command
//! that needs more. Then it is stopped and undone, and its connection plans it again, at a later ticket. So it never waits
//! for one shard while it holds another. If it strayed only to a few more slots, the next guess is *widened* by those.
//! Otherwise it gets everything.
//!
//! Straying goes by slots and not by shards. It thus means the same at every shard count, and other work can pass a
//! script, or be passed by it, on the strength of its keys alone.

use smallvec::SmallVec;

use super::needs::is_global;
use crate::clients::Mode;
use crate::commands::{Call, Command, Flag, HeldCounts, Role, is_heard};
use crate::fiber;
use crate::keyspace::{hash_tag, slot_of};
use crate::propagation::Propagator;
use crate::resp::{Args, Error, Outcome};
use crate::script_store::StrayRecord;

/// What a script may allocate while it can be undone. Beyond that, it is run again with everything and no undo.
const MAX_TENTATIVE_BYTES: isize = 16 << 20;

/// Ends a script that has strayed. No client sees it.
pub const STRAYED: &str = "ERR The script needs more than the slots of its keys";

/// A guess is widened by at most so many slots, and to at most so many in all. Each may cost a run that is undone, and
/// scripts on many shards would wait for each other anyway.
const MAX_STRAY_SLOTS: usize = 3;
const MAX_WIDENED_SLOTS: usize = 6;

/// How far a script has gone beyond its bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Straying {
    None,
    ToFewSlots,
    ToAnything,
}

/// The slots of a script's keys, and those that it has strayed to.
pub struct Bounds<'a> {
    keys: Args<'a>,
    /// What decides the first key's slot. Most keys that a script names share it, and need no CRC.
    first_tag: &'a [u8],
    /// Sorted, and worked out when first needed.
    slots: SmallVec<[u16; 16]>,
    /// Those by which this guess was widened, and then those that it has found.
    stray_slots: SmallVec<[u16; MAX_STRAY_SLOTS]>,
    may_widen: bool,
    pub straying: Straying,
}

fn tag_or_key(key: &[u8]) -> &[u8] {
    hash_tag(key).unwrap_or(key)
}

impl<'a> Bounds<'a> {
    /// There is at least one key.
    #[inline]
    pub fn of(keys: Args<'a>, call: &Call) -> Bounds<'a> {
        let is_widened = call.caller.mode.contains(Mode::WIDENED);
        Bounds {
            keys,
            first_tag: tag_or_key(keys.peek().expect("there is a key")),
            slots: SmallVec::new(),
            stray_slots: if is_widened { call.client.profile().stray_slots[..].into() } else { SmallVec::new() },
            may_widen: call.server.scripts.widening.is_worth_it(call.keys.shard_count()),
            straying: Straying::None,
        }
    }

    /// Notes a command that needs more, or that could not be undone.
    #[inline]
    pub fn observe(&mut self, command: &'static Command, args: Args, call: &Call, strays: &StrayRecord) {
        if command.is(Flag::Publishes) {
            return self.observe_message(args.word(1), call, strays);
        }
        let is_undoable = if command.keys.is_empty() {
            command.is(Flag::Fast) && !command.is_any([Flag::Write, Flag::Admin])
        } else {
            // A replica lists the TTLs that its own clients set apart from the keys.
            command.role != Role::Migrate && !(command.is(Flag::Write) && call.rules.is_replica())
        };
        let needs_only_keys = !is_global(command)
            && !command.is_any([Flag::NoScript, Flag::PubSub])
            && !command.takes_all_if.is_some_and(|test| test(args, call.rules, call.server))
            && command.linked_shards(args, call.server).is_empty();
        if is_undoable && needs_only_keys {
            command.for_each_key(args, |index, _| self.observe_key(args.word(index)));
        } else {
            self.straying = Straying::ToAnything;
        }
    }

    /// A message can be sent only from a round that passes through the propagator. Those of a script do so once it has
    /// been heard, so that other scripts need not.
    fn observe_message(&mut self, channel: &[u8], call: &Call, strays: &StrayRecord) {
        self.observe_key(channel);
        if call.keys.holds(channel) && is_heard(call, channel) {
            strays.note_heard();
            if !call.context.is_propagated {
                self.straying = Straying::ToAnything;
            }
        }
    }

    #[inline]
    fn observe_key(&mut self, key: &[u8]) {
        if tag_or_key(key) != self.first_tag && self.straying != Straying::ToAnything {
            self.observe_slot(slot_of(key));
        }
    }

    fn observe_slot(&mut self, slot: u16) {
        if self.slots.is_empty() {
            self.slots.extend(self.keys.map(slot_of));
            self.slots.sort_unstable();
            self.slots.dedup();
        }
        if self.slots.binary_search(&slot).is_ok() || self.stray_slots.contains(&slot) {
            return;
        }
        let has_room =
            self.stray_slots.len() < MAX_STRAY_SLOTS && self.slots.len() + self.stray_slots.len() < MAX_WIDENED_SLOTS;
        if self.may_widen && has_room {
            self.stray_slots.push(slot);
            self.straying = Straying::ToFewSlots;
        } else {
            self.straying = Straying::ToAnything;
        }
    }

    /// For a call that stands.
    #[inline]
    pub fn conclude(&self, call: &Call, strays: &StrayRecord) {
        if self.straying != Straying::None || !self.stray_slots.is_empty() {
            call.stats().counters.straying_calls.add(1);
        }
        match self.straying {
            Straying::None => strays.note_right_guess(),
            Straying::ToFewSlots => strays.note_untried_widening(),
            Straying::ToAnything => strays.note_need_of_everything(),
        }
    }

    /// Has the connection plan a script again that has been undone. The handler returns the error.
    #[cold]
    pub fn run_again(&self, call: &mut Call, strays: &StrayRecord) -> Error {
        let is_widened = self.straying == Straying::ToFewSlots;
        // Its keys may change from one try to the next, which a run with everything would not show.
        if !is_widened && call.caller.mode.contains(Mode::WIDENED) {
            strays.note_need_of_everything();
        }
        call.client.profile().stray_slots = if is_widened { self.stray_slots.to_vec() } else { Vec::new() };
        call.stats().counters.script_reruns.add(1);
        call.context.undone_client = Some(call.client.id());
        call.client.add_undone_request();
        Error::new(STRAYED)
    }
}

/// What a script's run holds back until it is known to stand.
pub struct Guess {
    pub counts: HeldCounts,
    /// It is in hand if another request of the round needs it, and would take each effect at once.
    propagator: Option<Box<Propagator>>,
    allocated_bytes: isize,
}

impl Guess {
    pub fn begin(call: &mut Call) -> Guess {
        call.stats().counters.script_guesses.add(1);
        call.stats().counters.widened_guesses.add(call.caller.mode.contains(Mode::WIDENED).into());
        call.keys.begin_undo();
        Guess {
            counts: HeldCounts::default(),
            propagator: call.context.propagator.take(),
            allocated_bytes: fiber::allocated_bytes(),
        }
    }

    #[inline]
    pub fn is_too_big(&self) -> bool {
        fiber::allocated_bytes() - self.allocated_bytes > MAX_TENTATIVE_BYTES
    }

    pub fn commit(self, call: &mut Call) {
        call.keys.commit();
        call.context.propagator = self.propagator;
        self.counts.release(call);
    }

    pub fn roll_back(self, call: &mut Call) {
        call.keys.roll_back();
        call.context.propagator = self.propagator;
    }
}

/// Comes first in the handler of a script, which must not run ahead of an earlier one that was undone.
#[inline]
pub fn keep_order(call: &Call) -> Outcome {
    if call.is_undone() {
        call.client.add_undone_request();
        return Err(Error::new(STRAYED));
    }
    Ok(())
}
