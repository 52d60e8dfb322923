//! How many subscribers a shard's channels have, so that `PUBLISH` can answer there and then.
//!
//! A channel lives on the shard of its slot, as a key does. A pattern may match any channel, so every shard has it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Keys, ShardSet, shard_of, slot_of};
use crate::resp::glob;

/// What a client can subscribe to. Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::ShardChannel];

    /// The shards, out of `shards`, that count the subscribers of `name`. A Sentinel has none.
    #[inline]
    pub fn homes(self, name: &[u8], shards: usize) -> ShardSet {
        if self == Topic::Pattern || shards == 0 {
            ShardSet::all(shards)
        } else {
            ShardSet::one(shard_of(slot_of(name), shards))
        }
    }
}

/// For each [`Topic`], the names that have any.
#[derive(Default)]
pub(super) struct SubscriberCounts([BTreeMap<Arc<[u8]>, usize>; 3]);

impl Keys {
    /// The [homes](Topic::homes) of the name are in hand.
    pub fn set_subscriber_count(&mut self, topic: Topic, name: &Arc<[u8]>, count: usize) {
        for shard in topic.homes(name, self.shard_count()).iter() {
            let counts = &mut self.shard_mut(shard).subscriber_counts.0[topic as usize];
            if count == 0 {
                counts.remove(name);
            } else {
                counts.insert(name.clone(), count);
            }
        }
    }

    /// How many copies of a message would go out on a channel or a shard channel, whose shard is in hand.
    pub fn receivers(&self, topic: Topic, channel: &[u8]) -> usize {
        let SubscriberCounts(counts) = &self.shard(self.shard_index(channel)).subscriber_counts;
        let direct = counts[topic as usize].get(channel).copied().unwrap_or(0);
        if topic == Topic::ShardChannel {
            return direct;
        }
        let matching = counts[Topic::Pattern as usize].iter().filter(|(pattern, _)| glob::matches(pattern, channel));
        direct + matching.map(|(_, count)| count).sum::<usize>()
    }
}
