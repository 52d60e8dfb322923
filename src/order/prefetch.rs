//! Loads the keys of a batch of steps into the cache before any of them runs.
//!
//! A look-up in a big table misses the cache twice, for the bucket and for the entry, and one in a big
//! value twice more. Each pass here starts one of those loads for every step, so that they overlap.

use smallvec::SmallVec;

use super::round::Step;
use super::run::{Action, Run};
use crate::commands::Prefetch;
use crate::commands::key_spec::KeyFlags;
use crate::keyspace::{Keys, Shard};
use crate::resp::Args;
use crate::types::hash_bytes;

/// Enough steps to keep the memory bus busy, and few enough that their lines stay in the first-level cache.
pub(super) const BATCH_STEPS: usize = 32;
const MAX_KEYS: usize = 512;

struct Probe<'a> {
    shard: &'a Shard,
    hash: u64,
    db: u16,
}

#[inline]
pub(super) fn prefetch(keys: &Keys, runs: &[Box<Run>], steps: &[Step]) {
    let mut probes = SmallVec::<[Probe; MAX_KEYS]>::new();
    let mut deep = SmallVec::<[(usize, Prefetch, Args); BATCH_STEPS]>::new();
    for step in steps {
        let run = &runs[step.run as usize];
        let Action::Call(command, extent) = &run.requests[step.request as usize].action else { continue };
        let (args, first) = (run.text.args(extent), probes.len());
        let mut start = |index: usize, flags: KeyFlags| {
            if probes.len() < MAX_KEYS && !flags.contains(KeyFlags::NOT_KEY) {
                let key = args.word(index);
                let probe =
                    Probe { shard: keys.shard(keys.shard_index(key)), hash: hash_bytes(key), db: run.caller.db };
                probe.shard.prefetch_bucket(probe.db, probe.hash);
                probes.push(probe);
            }
        };
        match step.word {
            0 => command.for_each_key(args, start),
            word => start(word as usize, KeyFlags::empty()),
        }
        if let Some(hook) = command.prefetch.filter(|_| probes.len() > first) {
            deep.push((first, hook, args));
        }
    }
    probes.iter().for_each(|probe| _ = probe.shard.prefetch_entry(probe.db, probe.hash));
    for stage in 0..2 {
        for &(index, hook, args) in &deep {
            let Probe { shard, hash, db } = probes[index];
            shard.prefetch_entry(db, hash).inspect(|entry| hook(entry, args, stage));
        }
    }
}
