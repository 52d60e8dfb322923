//! Runs a script on the guess that it keeps to the slots of its keys.
//!
//! Most scripts that build keys put them under the hash tag of one that they were given. So a script that is not proven
//! gets only the shards of its keys, and all that it does is tentative. It *strays* when it is about to call a command
//! that needs more. Then it is stopped and undone, and its connection plans it again with everything, at a later ticket.
//! So it never waits for one shard while it holds another.
//!
//! Straying goes by slots and not by shards. It thus means the same at every shard count, and other work can pass a
//! script, or be passed by it, on the strength of its keys alone.

use smallvec::SmallVec;

use super::needs::is_global;
use crate::commands::{Call, Command, Flag, HeldCounts, Role, is_heard};
use crate::keyspace::{hash_tag, slot_of};
use crate::memory;
use crate::propagation::Propagator;
use crate::resp::{Args, Error, Outcome};
use crate::script_store::StrayRecord;

/// What a script may allocate while it can be undone. Beyond that, it is run again with everything and no undo.
const MAX_TENTATIVE_BYTES: isize = 16 << 20;

/// Ends a script that has strayed. No client sees it.
pub const STRAYED: &str = "ERR The script needs more than the slots of its keys";

/// The slots of a script's keys.
pub struct Bounds<'a> {
    keys: Args<'a>,
    /// What decides the first key's slot. Most keys that a script names share it, and need no CRC.
    first_tag: &'a [u8],
    /// Sorted, and worked out when first needed.
    slots: SmallVec<[u16; 16]>,
}

fn tag_or_key(key: &[u8]) -> &[u8] {
    hash_tag(key).unwrap_or(key)
}

impl<'a> Bounds<'a> {
    /// There is at least one key.
    pub fn of(keys: Args<'a>) -> Bounds<'a> {
        Bounds { keys, first_tag: tag_or_key(keys.peek().expect("there is a key")), slots: SmallVec::new() }
    }

    /// Whether a command needs nothing else, and does nothing that could not be undone.
    #[inline]
    pub fn admit(&mut self, command: &'static Command, args: Args, call: &Call, strays: &StrayRecord) -> bool {
        if command.is(Flag::Publishes) {
            return self.admit_message(args.word(1), call, strays);
        }
        let is_undoable = if command.keys.is_empty() {
            command.is(Flag::Fast) && !command.is_any([Flag::Write, Flag::Admin])
        } else {
            // A replica lists the TTLs that its own clients set apart from the keys.
            command.role != Role::Migrate && !(command.is(Flag::Write) && call.rules.is_replica())
        };
        let mut is_within = is_undoable
            && !is_global(command)
            && !command.is_any([Flag::NoScript, Flag::PubSub])
            && !command.takes_all_if.is_some_and(|test| test(args, call.rules, call.server));
        command.for_each_key(args, |index, _| is_within = is_within && self.contain(args.word(index)));
        is_within
    }

    /// A message can be sent only from a round that passes through the propagator. Those of a script do so once it has
    /// been heard, so that other scripts need not.
    fn admit_message(&mut self, channel: &[u8], call: &Call, strays: &StrayRecord) -> bool {
        if !self.contain(channel) {
            return false;
        }
        if !is_heard(call, channel) {
            return true;
        }
        strays.note_heard();
        call.context.is_propagated
    }

    #[inline]
    fn contain(&mut self, key: &[u8]) -> bool {
        if tag_or_key(key) == self.first_tag {
            return true;
        }
        if self.slots.is_empty() {
            self.slots.extend(self.keys.map(slot_of));
            self.slots.sort_unstable();
        }
        self.slots.binary_search(&slot_of(key)).is_ok()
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
        call.keys.begin_undo();
        Guess {
            counts: HeldCounts::default(),
            propagator: call.context.propagator.take(),
            allocated_bytes: memory::allocated_by_thread(),
        }
    }

    #[inline]
    pub fn is_too_big(&self) -> bool {
        memory::allocated_by_thread() - self.allocated_bytes > MAX_TENTATIVE_BYTES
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

/// Has the connection plan a script again that has been undone. The handler returns the error.
#[cold]
pub fn run_again(call: &mut Call) -> Error {
    call.stats().counters.script_reruns.add(1);
    call.context.undone_client = Some(call.client.id());
    call.client.add_undone_request();
    Error::new(STRAYED)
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
