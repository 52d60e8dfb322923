//! Reads whose replies are made later, in slices, as their clients take them.
//!
//! A big value is shared at no cost until it is written. So a read that would [take long](crate::commands::long_reads) does
//! at its place in the order all that others can see, keeps a share of each of its values, and lets the shard go on. A
//! [`Reader`](super::Reader) on the connection's own core then answers it from those.
//!
//! A pipeline of a thousand short reads could make gigabytes of replies in one round, and a round cannot stop half way. So
//! after its first megabyte, any read of a big collection is postponed too.

use std::sync::Arc;

use super::runner::Runner;
use super::{Job, Needs, Next};
use crate::clients::{Caller, Client, Mode};
use crate::commands::long_reads::{Effort, Postponement, ShardNames, Source};
use crate::commands::{Call, Command, Flag, Group};
use crate::fiber;
use crate::keyspace::{Contents, Keys, ShardSet};
use crate::resp::{Args, Outcome, Words};
use crate::types::{Holder, Value, hash_bytes};

/// A short read of values smaller than this is never postponed.
const MIN_VALUE_BYTES: usize = 16 << 10;

pub struct PostponedRead {
    pub(super) command: &'static Command,
    pub(super) request: Words,
    pub(super) client: Arc<Client>,
    pub(super) caller: Caller,
    /// The time that it judges expiry by.
    pub(super) now_ms: u64,
    /// Each of its keys that exists, with a share of the value.
    pub(super) values: Vec<(Box<[u8]>, Contents)>,
    /// For `KEYS`, which has no values.
    pub(super) names: Vec<ShardNames>,
    pub weight: ReadWeight,
}

/// The memory that a postponed read stands for.
#[derive(Clone, Copy)]
pub struct ReadWeight {
    /// What it takes besides its shares.
    pub own_bytes: usize,
    /// About how long its reply is, at most.
    pub reply_bytes: usize,
    /// What its shares would take if their keys were gone, and a number that is the same for reads of the same keys.
    pub shared_bytes: usize,
    pub source: u64,
}

/// Whether a read that comes after a megabyte of replies is to be postponed, by running [`touch_keys`] in its place.
pub(super) fn may_copy_much(keys: &mut Keys, command: &Command, args: Args, caller: Caller) -> bool {
    use Group::{Geo, Hash, List, Set, SortedSet, Stream};
    let reads_only_its_keys = command.is(Flag::ReadOnly)
        && !command.is_any([Flag::Blocking, Flag::AllShards])
        && command.takes_all_if.is_none()
        && !command.follows_links(args)
        && (matches!(command.group, Hash | List | Set | SortedSet | Stream | Geo) || command.group.module().is_some());
    let mut has_big_value = false;
    if reads_only_its_keys && !caller.mode.intersects(Mode::RIGHTS_CHANGED | Mode::APPLIER) {
        keys.db = caller.db;
        command.for_each_key(args, |index, _| {
            has_big_value |=
                keys.peek(args.word(index)).is_some_and(|entry| entry.stored().saved_bytes() >= MIN_VALUE_BYTES);
        });
    }
    has_big_value
}

/// Stands in for the handler of a read, so that its keys count as used, and postpones it.
pub(super) fn touch_keys(call: &mut Call) -> Outcome {
    let request = call.args.from(0);
    call.command.for_each_key(request, |index, _| _ = call.keys.read_any(request.word(index)));
    call.context.postpone(Effort::of(0, MIN_VALUE_BYTES), Source::DeclaredKeys)
}

impl Runner {
    /// For a request that has not succeeded: its read, if that is because it has been postponed.
    #[cold]
    pub(super) fn take_postponed(
        &mut self,
        command: &'static Command,
        args: Args,
        client: &Arc<Client>,
        caller: Caller,
    ) -> Option<Box<PostponedRead>> {
        let Postponement { effort, source } = self.context.postponement.take()?;
        let mut keys = Vec::new();
        let mut names = Vec::new();
        let found_keys;
        match source {
            Source::DeclaredKeys => command.for_each_key(args, |index, _| keys.push(args.word(index))),
            Source::FoundKeys(found) => {
                found_keys = found;
                keys.extend(found_keys.args());
            }
            Source::Names(all) => names = all,
        }
        keys.sort_unstable();
        keys.dedup();
        let share = |key: &&[u8]| Some((Box::from(*key), Contents::of(self.keys.peek(key)?)));
        let values: Vec<(Box<[u8]>, Contents)> = fiber::stepping(keys.iter()).filter_map(share).collect();
        let request: Words = args.from(0).collect();
        let listed_bytes = names.iter().map(|names| match names {
            ShardNames::Ready(_, ready) => ready.len(),
            ShardNames::Listed { bytes, .. } => *bytes,
        });
        let shared_bytes = values.iter().map(|(_, share)| share.value.stored().memory()).chain(listed_bytes).sum();
        let weight = ReadWeight {
            own_bytes: size_of::<PostponedRead>() + request.memory(),
            reply_bytes: effort.reply_bytes().min(2 * shared_bytes),
            shared_bytes,
            source: keys.iter().fold(0, |source, key| source ^ hash_bytes(key)),
        };
        let now_ms = self.keys.expiry_time_ms();
        Some(Box::new(PostponedRead {
            command,
            request,
            client: client.clone(),
            caller,
            now_ms,
            values,
            names,
            weight,
        }))
    }
}

impl PostponedRead {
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
