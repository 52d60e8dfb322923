//! Who listens to which channels, and the messages that they get.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::clients::{ClientAddress, Mailboxes, Message, Moment};
use crate::keyspace::{Keys, ShardSet, Topic};
use crate::resp::{Protocol, Replies, glob};

/// In order of id.
type Subscribers = SmallVec<[ClientAddress; 1]>;

/// About what a subscription takes in the two tables, besides its name.
const BYTES_PER_SUBSCRIPTION: usize = 128;
/// And in each shard that counts it.
const BYTES_PER_COUNT: usize = 40;

fn footprint(name: &[u8], homes: ShardSet) -> usize {
    BYTES_PER_SUBSCRIPTION + name.len() + BYTES_PER_COUNT * homes.len()
}

/// One client's subscriptions.
#[derive(Default)]
struct Subscriber {
    names: [BTreeSet<Arc<[u8]>>; 3],
    /// The homes of those, and of the others that it has had since it last had none.
    shards: [ShardSet; 3],
    bytes: usize,
}

/// The tables are trees, which never stall to grow.
#[derive(Default)]
pub struct Subscriptions {
    by_name: [BTreeMap<Arc<[u8]>, Subscribers>; 3],
    by_client: BTreeMap<u64, Subscriber>,
}

impl Subscriptions {
    /// Here and in the other changes, `keys` has the [homes](Topic::homes) of the names in hand.
    pub fn subscribe(&mut self, client: ClientAddress, topic: Topic, name: &[u8], keys: &mut Keys) {
        let table = &mut self.by_name[topic as usize];
        let name = table.get_key_value(name).map_or_else(|| name.into(), |(known, _)| known.clone());
        let own = self.by_client.entry(client.id).or_default();
        if own.names[topic as usize].insert(name.clone()) {
            let homes = topic.homes(&name, keys.shard_count());
            own.shards[topic as usize] = own.shards[topic as usize].union(homes);
            own.bytes += footprint(&name, homes);
            let subscribers = table.entry(name.clone()).or_default();
            subscribers.insert(subscribers.partition_point(|other| other.id < client.id), client);
            keys.set_subscriber_count(topic, &name, subscribers.len());
        }
    }

    pub fn unsubscribe(&mut self, client: u64, topic: Topic, name: &[u8], keys: &mut Keys) {
        let Some(own) = self.by_client.get_mut(&client) else { return };
        let Some(name) = own.names[topic as usize].take(name) else { return };
        own.bytes -= footprint(&name, topic.homes(&name, keys.shard_count()));
        if own.names[topic as usize].is_empty() {
            own.shards[topic as usize] = ShardSet::default();
        }
        if own.names.iter().all(BTreeSet::is_empty) {
            self.by_client.remove(&client);
        }
        let table = &mut self.by_name[topic as usize];
        let subscribers = table.get_mut(&name).expect("a subscription is in both tables");
        subscribers.remove(subscribers.partition_point(|other| other.id < client));
        keys.set_subscriber_count(topic, &name, subscribers.len());
        if subscribers.is_empty() {
            table.remove(&name);
        }
    }

    pub(crate) fn forget(&mut self, client: u64, keys: &mut Keys) {
        for topic in Topic::ALL {
            for name in self.of(client, topic).iter() {
                self.unsubscribe(client, topic, name, keys);
            }
        }
    }

    /// What a client is subscribed to.
    pub fn of(&self, client: u64, topic: Topic) -> Vec<Arc<[u8]>> {
        self.by_client.get(&client).into_iter().flat_map(|own| &own.names[topic as usize]).cloned().collect()
    }

    /// How many subscriptions a client has to each [`Topic`].
    pub fn counts_of(&self, client: u64) -> [usize; 3] {
        self.by_client.get(&client).map_or([0; 3], |own| own.names.each_ref().map(BTreeSet::len))
    }

    /// The shards that it takes to end all of a client's subscriptions to each [`Topic`].
    pub fn shards_of(&self, client: u64) -> [ShardSet; 3] {
        self.by_client.get(&client).map(|own| own.shards).unwrap_or_default()
    }

    /// About how much memory a client's subscriptions take.
    pub fn bytes_of(&self, client: u64) -> usize {
        self.by_client.get(&client).map_or(0, |own| own.bytes)
    }

    /// The names that have a subscriber.
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].keys().map(|name| &**name)
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> &[ClientAddress] {
        self.by_name[topic as usize].get(name).map_or(&[], |subscribers| subscribers)
    }

    /// As [`Keys::receivers`].
    pub fn receivers(&self, topic: Topic, channel: &[u8]) -> usize {
        let by_pattern = self.matching_patterns(topic, channel).map(|(_, subscribers)| subscribers.len());
        self.subscribers(topic, channel).len() + by_pattern.sum::<usize>()
    }

    fn matching_patterns(&self, topic: Topic, channel: &[u8]) -> impl Iterator<Item = (&[u8], &[ClientAddress])> {
        let patterns = self.by_name[Topic::Pattern as usize].iter().take_while(move |_| topic == Topic::Channel);
        patterns.filter(|(name, _)| glob::matches(name, channel)).map(|(name, subscribers)| (&**name, &subscribers[..]))
    }

    /// Sends a message on a channel or a shard channel.
    pub fn publish(&self, topic: Topic, channel: &[u8], message: &[u8], moment: Moment, mailboxes: &Mailboxes) {
        let mail = |subscribers: &[ClientAddress], words: &[&[u8]]| {
            if !subscribers.is_empty() {
                let push = encode(words);
                for &to in subscribers.iter() {
                    mailboxes.send(to, Message::Push(moment, push.clone()));
                }
            }
        };
        if topic == Topic::ShardChannel {
            return mail(self.subscribers(topic, channel), &[b"smessage", channel, message]);
        }
        mail(self.subscribers(topic, channel), &[b"message", channel, message]);
        for (pattern, subscribers) in self.matching_patterns(topic, channel) {
            mail(subscribers, &[b"pmessage", pattern, channel, message]);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }
}

fn encode(words: &[&[u8]]) -> Arc<[u8]> {
    const FRAMING_BYTES_PER_WORD: usize = 40;
    let mut push = Replies::new(Protocol::Resp3);
    push.provide(|| Vec::with_capacity(words.iter().map(|word| word.len() + FRAMING_BYTES_PER_WORD).sum()));
    push.push(words.len());
    for word in words.iter() {
        push.bulk(word);
    }
    push.flatten().into()
}
