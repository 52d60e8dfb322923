//! The keys that some work has read and written, to tell whether the AOF, replicas and listeners may hear of later work first.
//!
//! They may if the two share no key that either has written, and no connection. Keys are known by a hash, so a rare pair is
//! kept in order for no reason.

use hashbrown::HashMap;

use crate::keyspace::{Effect, Effects, Touch};

/// The hash of a key, and whether it was written.
pub(super) type KeyUse = (u32, bool);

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
