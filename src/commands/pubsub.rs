//! Publish and subscribe. [`crate::pubsub`] says how the shards and the propagator share the work.

use super::prelude::*;
use super::{help, needs_subcommand};
use crate::clients::Mode;
use crate::keyspace::Destinations;
use crate::pubsub::Topic;
use crate::resp::glob;

command! {
    /// Listens to channels.
    "SUBSCRIBE channel [channel ...]", group = PubSub, arity = -2,
    flags = [DenyOom, PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed], run = |call| subscribe(call, Topic::Channel),
    topic = Topic::Channel
}

command! {
    /// Listens to every channel that matches a pattern.
    "PSUBSCRIBE pattern [pattern ...]", group = PubSub, arity = -2,
    flags = [DenyOom, PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed], run = |call| subscribe(call, Topic::Pattern),
    topic = Topic::Pattern
}

command! {
    /// Listens to shard channels.
    "SSUBSCRIBE shardchannel [shardchannel ...]", group = PubSub, arity = -2,
    flags = [DenyOom, PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed],
    keys = [keys_from(1, -1, 1, KeyFlags::NOT_KEY)], run = |call| subscribe(call, Topic::ShardChannel),
    topic = Topic::ShardChannel
}

fn subscribe(call: &mut Call, topic: Topic) -> Outcome {
    if topic == Topic::ShardChannel && call.context.is_nested {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let address = call.client.address();
    for name in call.args {
        call.context.propagator().subscriptions.subscribe(address, topic, name, call.keys);
        confirm(call, topic, ["subscribe", "psubscribe", "ssubscribe"], Some(name));
    }
    Ok(())
}

command! {
    /// Stops listening to some channels, or to all.
    "UNSUBSCRIBE [channel [channel ...]]", group = PubSub, arity = -1,
    flags = [PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed], run = |call| unsubscribe(call, Topic::Channel),
    topic = Topic::Channel
}

command! {
    /// Stops listening to some patterns, or to all.
    "PUNSUBSCRIBE [pattern [pattern ...]]", group = PubSub, arity = -1,
    flags = [PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed], run = |call| unsubscribe(call, Topic::Pattern),
    topic = Topic::Pattern
}

command! {
    /// Stops listening to some shard channels, or to all.
    "SUNSUBSCRIBE [shardchannel [shardchannel ...]]", group = PubSub, arity = -1,
    flags = [PubSub, NoScript, Loading, Stale, Session, Propagator, WhileSubscribed],
    keys = [keys_from(1, -1, 1, KeyFlags::NOT_KEY)], run = |call| unsubscribe(call, Topic::ShardChannel),
    topic = Topic::ShardChannel, role = Role::ShardUnsubscribe
}

fn unsubscribe(call: &mut Call, topic: Topic) -> Outcome {
    const VERBS: [&str; 3] = ["unsubscribe", "punsubscribe", "sunsubscribe"];
    let id = call.client.id();
    let named = call.args;
    let all = if named.is_done() { call.propagator().subscriptions.of(id, topic) } else { Vec::new() };
    if named.is_done() && all.is_empty() {
        confirm(call, topic, VERBS, None);
    }
    for name in all.iter().map(|name| &**name).chain(named.map(|name| name as &[u8])) {
        call.context.propagator().subscriptions.unsubscribe(id, topic, name, call.keys);
        confirm(call, topic, VERBS, Some(name));
    }
    Ok(())
}

/// Tells the client how many subscriptions it has now, with the verb for this topic, and sets its mode by that.
fn confirm(call: &mut Call, topic: Topic, verbs: [&str; 3], name: Option<&[u8]>) {
    let id = call.client.id();
    let subscriptions = &call.context.propagator().subscriptions;
    let counts @ [channels, patterns, shard_channels] = subscriptions.counts_of(id);
    let mut profile = call.client.profile();
    profile.subscriptions = counts;
    profile.subscribed_shards = subscriptions.shards_of(id);
    profile.subscription_bytes = subscriptions.bytes_of(id);
    call.caller.mode.set(Mode::SUBSCRIBED, counts != [0; 3]);
    if !call.context.is_nested {
        call.caller.mode.remove(Mode::MUTED);
    }
    call.reply.push(3);
    call.reply.field(verbs[topic as usize]).bulk_or_null(name);
    call.reply.count(if topic == Topic::ShardChannel { shard_channels } else { channels + patterns });
}

command! {
    /// Sends a message on a channel, and returns how many subscriptions it reached.
    "PUBLISH channel message", group = PubSub, arity = 3, flags = [PubSub, Loading, Stale, Fast, MayReplicate, Publishes],
    run = |call| publish(call, Topic::Channel)
}

command! {
    /// Sends a message on a shard channel, and returns how many subscribers it reached.
    "SPUBLISH shardchannel message", group = PubSub, arity = 3, flags = [PubSub, Loading, Stale, Fast, MayReplicate, Publishes],
    keys = [key_at(1, KeyFlags::NOT_KEY)], run = |call| publish(call, Topic::ShardChannel)
}

/// Whether a message on a channel whose shard is in hand could have to be sent, whichever kind of channel that is.
pub fn is_heard(call: &Call, channel: &[u8]) -> bool {
    let has_receivers = |topic| call.keys.receivers(topic, channel) > 0;
    call.server.cluster.get().is_some() || has_receivers(Topic::Channel) || has_receivers(Topic::ShardChannel)
}

fn publish(call: &mut Call, topic: Topic) -> Outcome {
    let (channel, message) = call.args.parse()?;
    // With the propagator in hand, it may be without its channel's shard.
    let reached = match &call.context.propagator {
        Some(propagator) => propagator.subscriptions.receivers(topic, channel),
        None => call.keys.receivers(topic, channel),
    };
    // In a cluster the bus takes every message, and reaches the replicas too.
    let is_clustered = call.server.cluster.get().is_some();
    if reached > 0 || is_clustered {
        call.keys.journal.publish(topic, channel, message);
    }
    if !is_clustered {
        call.keys.journal.log_write_for(
            call.log.destinations & Destinations::REPLICAS,
            call.caller.db,
            call.args.from(0),
        );
    }
    call.reply.count(reached);
    Ok(())
}

command! {
    /// Tells who listens to what.
    "PUBSUB", group = PubSub, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "PUBSUB|HELP", group = PubSub, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the channels that have subscribers.
    "PUBSUB|CHANNELS [pattern]", group = PubSub, arity = -2, flags = [PubSub, Loading, Stale, Propagator],
    run = |call| channels(call, Topic::Channel)
}

command! {
    /// Returns the shard channels that have subscribers.
    "PUBSUB|SHARDCHANNELS [pattern]", group = PubSub, arity = -2, flags = [PubSub, Loading, Stale, Propagator],
    run = |call| channels(call, Topic::ShardChannel)
}

fn channels(call: &mut Call, topic: Topic) -> Outcome {
    call.takes_at_most(1)?;
    let pattern = call.args.peek();
    let names = call.context.propagator().subscriptions.names(topic);
    let names: Vec<_> = names.filter(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name))).collect();
    call.reply.bulks(names);
    Ok(())
}

command! {
    /// Returns the number of subscribers of each channel, apart from those by pattern.
    "PUBSUB|NUMSUB [channel [channel ...]]", group = PubSub, arity = -2, flags = [PubSub, Loading, Stale, Propagator],
    run = |call| numsub(call, Topic::Channel)
}

command! {
    /// Returns the number of subscribers of each shard channel.
    "PUBSUB|SHARDNUMSUB [shardchannel [shardchannel ...]]", group = PubSub, arity = -2,
    flags = [PubSub, Loading, Stale, Propagator], run = |call| numsub(call, Topic::ShardChannel)
}

fn numsub(call: &mut Call, topic: Topic) -> Outcome {
    call.reply.array(2 * call.args.len());
    for name in call.args {
        call.reply.field(name).count(call.context.propagator().subscriptions.subscribers(topic, name).len());
    }
    Ok(())
}

command! {
    /// Returns the number of patterns that have subscribers.
    "PUBSUB|NUMPAT", group = PubSub, arity = 2, flags = [PubSub, Loading, Stale, Propagator], run = numpat
}

fn numpat(call: &mut Call) -> Outcome {
    call.reply.count(call.context.propagator().subscriptions.names(Topic::Pattern).len());
    Ok(())
}
