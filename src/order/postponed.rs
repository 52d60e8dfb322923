//! Reads whose replies are made only as their client takes them.
//!
//! A pipeline of a thousand `LRANGE`s could make gigabytes of replies in one round, and a round cannot stop half way.
//! But a big value is shared at no cost until it is written. So such a read does at its place in the order all that
//! others can see, and keeps a share of each of its values. Its handler runs later on the connection's own core, over a
//! scratch shard that holds just those.

use std::sync::Arc;

use super::runner::Runner;
use super::{Job, Needs, Next};
use crate::clients::{Caller, Client, Mode};
use crate::commands::{Call, Command, Flag, Group};
use crate::keyspace::{Contents, Event, Expiry, Keys, Shard, ShardSet};
use crate::memory::Placement;
use crate::resp::{Args, Outcome, Replies, Words};
use crate::server::{Rules, Server};
use crate::types::{Holder, Value};

/// The reply from values smaller than this is made at once.
const MIN_VALUE_BYTES: usize = 16 << 10;

pub struct PostponedRead {
    command: &'static Command,
    request: Words,
    client: Arc<Client>,
    caller: Caller,
    /// The time that it judges expiry by.
    now_ms: u64,
    /// The value of each key that exists, with the index of the key in the request.
    values: Vec<(usize, Contents)>,
}

/// Whether the reply depends on nothing but the values of the declared keys, and may copy much of them.
fn reads_collections(command: &Command) -> bool {
    use Group::{Geo, Hash, List, Set, SortedSet, Stream, TimeSeries};
    command.is(Flag::ReadOnly)
        && !command.is_any([Flag::Blocking, Flag::AllShards])
        && command.takes_all_if.is_none()
        && matches!(command.group, Hash | List | Set | SortedSet | Stream | Geo | TimeSeries)
}

/// Stands in for the handler of a read that is postponed, so that its keys count as used.
pub(super) fn touch_keys(call: &mut Call) -> Outcome {
    let request = call.args.from(0);
    call.command.for_each_key(request, |index, _| _ = call.keys.read_any(request.word(index)));
    Ok(())
}

impl PostponedRead {
    /// Takes shares of what a request would read, if it is a read that is worth postponing. The caller then runs it with
    /// [`touch_keys`].
    pub(super) fn take(
        keys: &mut Keys,
        command: &'static Command,
        args: Args,
        client: &Arc<Client>,
        caller: Caller,
    ) -> Option<Box<PostponedRead>> {
        if !reads_collections(command) || caller.mode.contains(Mode::RIGHTS_CHANGED) {
            return None;
        }
        keys.db = caller.db;
        let mut entries = Vec::new();
        command.for_each_key(args, |index, _| entries.extend(keys.peek(args.word(index)).map(|entry| (index, entry))));
        if entries.iter().all(|(_, entry)| entry.memory() < MIN_VALUE_BYTES) {
            return None;
        }
        entries.sort_by_key(|(_, entry)| std::ptr::from_ref(*entry));
        entries.dedup_by_key(|(_, entry)| std::ptr::from_ref(*entry));
        Some(Box::new(PostponedRead {
            command,
            request: args.from(0).collect(),
            client: client.clone(),
            caller: Caller { db: 0, ..caller },
            now_ms: keys.expiry_time_ms(),
            values: entries.into_iter().map(|(index, entry)| (index, Contents::of(entry))).collect(),
        }))
    }

    /// The memory that it takes besides its shares.
    pub fn own_bytes(&self) -> usize {
        size_of::<PostponedRead>() + self.request.memory()
    }

    /// A job that has `shard` free the values. A key may have gone meanwhile, and left its whole value to its share.
    pub(super) fn disposal(reads: impl Iterator<Item = Box<PostponedRead>>, shard: usize) -> Option<Job> {
        let mut objects = Vec::new();
        for (_, contents) in reads.flat_map(|read| read.values) {
            if let Value::Boxed(object) = contents.value {
                objects.push(object);
            }
        }
        (!objects.is_empty()).then(|| {
            Job::new(Needs::shards(ShardSet::one(shard)), move |job| {
                job.keys.shard_mut(shard).discard_later(std::mem::take(&mut objects));
                Next::Never
            })
        })
    }
}

/// Answers postponed reads, over a scratch shard.
pub(super) struct PostponedRunner(Runner);

impl PostponedRunner {
    pub fn new(server: Arc<Server>, core: usize) -> PostponedRunner {
        let mut runner = Runner::new(server, core);
        runner.keys = Keys::new(1);
        runner.keys.hold(Shard::new(0, 1, Placement::default()));
        runner.keys.expiry = Expiry::Hide;
        PostponedRunner(runner)
    }

    pub fn answer(&mut self, read: &PostponedRead, rules: &Rules) -> Replies {
        let runner = &mut self.0;
        let args = read.request.args();
        let mut reply = Replies::default();
        runner.keys.now_ms = read.now_ms;
        for (index, contents) in &read.values {
            let contents = Contents { value: contents.value.stored().share(), deadline_ms: None, ..*contents };
            runner.keys.put(args.word(*index), contents).changed(Event::NONE);
        }
        runner.call(read.command, args, &read.client, &mut read.caller.clone(), &mut reply, rules, &mut || ()).answer();
        for (index, _) in &read.values {
            runner.keys.delete(args.word(*index));
        }
        while runner.keys.shard_mut(0).free_garbage() {}
        reply
    }
}
