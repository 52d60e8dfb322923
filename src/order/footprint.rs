//! The keys that some work has read and written, to tell whether the AOF, replicas and listeners may hear of later work first.
//!
//! They may if the two share no key that either has written, and no connection. Keys are known by a hash, so a rare pair is
//! kept in order for no reason.

use hashbrown::HashMap;

use super::{Plan, Run};
use crate::commands::{Command, Flag};
use crate::keyspace::{Effect, Effects, Touch};

/// The hash of a key, and whether it was written.
pub(super) type KeyUse = (u32, bool);

/// Visits the keys that a run names, if it may have effects. What it has only read binds those too: a later write of such a key
/// comes after the read, and so after all that the run did before. A command on all keys is visited with none.
pub(super) fn for_each_named_key(run: &Run, mut visit: impl FnMut(Option<&[u8]>, Touch)) {
    let calls = run.requests.iter().filter_map(|request| match &request.action {
        Plan::Call(command, extent) => Some((*command, extent, request.unit)),
        _ => None,
    });
    let may_write = |command: &Command| command.is_any([Flag::Write, Flag::MayReplicate]);
    // A big request's words may have been moved into its value.
    if run.has_big_request || !(run.is_listening() || calls.clone().any(|(command, ..)| may_write(command))) {
        return;
    }
    for (command, extent, unit) in calls {
        if command.is(Flag::AllShards) && !command.asks_only_for_figures() {
            visit(None, Touch { unit, key: Touch::ANY_KEY, is_write: false });
        }
        let args = run.text.args(extent);
        command.for_each_key(args, |index, _| {
            let key = args.word(index);
            visit(Some(key), Touch { unit, key: Touch::hash(key), is_write: may_write(command) });
        });
    }
}

#[derive(Default)]
pub(super) struct Footprint {
    keys: HashMap<u32, bool>,
    has_write: bool,
}

impl Footprint {
    /// All that some work has used. A channel counts as a key that is written, and so does each of `clients`.
    pub fn uses_of<'a>(
        touches: &'a [Touch],
        effects: Option<&'a Effects>,
        clients: impl IntoIterator<Item = u64> + 'a,
    ) -> impl Iterator<Item = KeyUse> + 'a {
        let pushes = effects.into_iter().flat_map(Effects::iter).filter_map(|(record, bytes)| match record.effect {
            Effect::Event(_) | Effect::Modified => Some((Touch::hash(bytes), true)),
            Effect::FieldEvent { key_bytes, .. } => Some((Touch::hash(&bytes[..key_bytes as usize]), true)),
            Effect::Read => Some((Touch::hash(bytes), false)),
            Effect::Published { channel_bytes, .. } => Some((Touch::hash(&bytes[..channel_bytes as usize]), true)),
            Effect::Write(_) | Effect::Flushed | Effect::Served { .. } | Effect::Shown => None,
        });
        let clients = clients.into_iter().map(|id| (Touch::hash(&id.to_le_bytes()), true));
        touches.iter().map(|touch| (touch.key, touch.is_write)).chain(pushes).chain(clients)
    }

    /// What work has only read counts if it `may_have_effects`, which could follow from that.
    pub fn add(&mut self, uses: impl Iterator<Item = KeyUse>, may_have_effects: bool) {
        for (key, is_write) in uses.filter(|(_, is_write)| *is_write || may_have_effects) {
            *self.keys.entry(key).or_default() |= is_write;
            self.has_write |= is_write;
        }
    }

    pub fn uses(&self) -> impl Iterator<Item = KeyUse> {
        self.keys.iter().map(|(key, is_write)| (*key, *is_write))
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether later work with these uses must stay behind.
    pub fn meets(&self, mut uses: impl Iterator<Item = KeyUse>) -> bool {
        let has_read_any = self.keys.contains_key(&Touch::ANY_KEY);
        !self.is_empty()
            && uses.any(|(key, is_write)| {
                (is_write && has_read_any)
                    || (key == Touch::ANY_KEY && self.has_write)
                    || self.keys.get(&key).is_some_and(|&was_written| was_written || is_write)
            })
    }
}
