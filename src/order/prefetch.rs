//! Loads the keys of coming steps into the cache while earlier ones run.
//!
//! A look-up in a big table misses the cache twice, for the bucket and for the entry, and one in a big
//! value twice more. Each of those loads needs the one before. So they are stages of a pipeline, each
//! a few steps nearer to the step that is running, and by its turn a step finds all it needs at hand.

use super::round::Step;
use super::run::{Action, Run};
use crate::commands::key_spec::KeyFlags;
use crate::keyspace::{Entry, Keys};
use crate::memory::Burst;
use crate::types::hash_bytes;

/// The stages move in strides of this many steps, and so many strides ahead of the running one.
pub(super) const STRIDE: usize = 8;
const BUCKET_LEAD: usize = 5;
const ENTRY_LEAD: usize = 3;
const VALUE_LEADS: [usize; 2] = [2, 1];

/// The keys of one stride that are prefetched. More would push each other out of the cache.
const MAX_PROBES: usize = 256;

#[derive(Clone, Copy)]
struct Probe {
    hash: u64,
    shard: u16,
    db: u16,
}

impl Probe {
    #[inline]
    fn entry(self, keys: &Keys) -> Option<&Entry> {
        keys.shard(self.shard.into()).guess(self.db, self.hash)
    }
}

#[derive(Default)]
struct Stride {
    probes: Vec<Probe>,
    /// Those whose keys are not in their first two buckets, and so are a stage behind.
    displaced: Vec<Probe>,
    /// The steps whose commands can prefetch within a value, each with its first key.
    deep: Vec<(Step, Probe)>,
}

#[derive(Default)]
pub(super) struct Prefetcher {
    /// Indexed by a stride's number, modulo their count.
    strides: [Stride; 8],
    burst: Burst,
}

impl Prefetcher {
    /// To be called before each stride of `steps`, in order, with its number.
    #[inline]
    pub fn advance(&mut self, keys: &Keys, runs: &[Box<Run>], steps: &[Step], running: usize) {
        let count = steps.len().div_ceil(STRIDE);
        // At the start, each stage has all the strides up to its lead to catch up on.
        let due = |lead: usize| if running == 0 { 0 } else { running + lead }..count.min(running + lead + 1);
        for number in due(BUCKET_LEAD) {
            let steps = &steps[number * STRIDE..];
            self.strides[number % 8].load_buckets(keys, runs, &steps[..steps.len().min(STRIDE)], &mut self.burst);
        }
        self.burst.issue();
        due(ENTRY_LEAD).for_each(|number| self.strides[number % 8].load_entries(keys, &mut self.burst));
        for probe in due(ENTRY_LEAD - 1).flat_map(|number| &self.strides[number % 8].displaced) {
            probe.entry(keys).inspect(|&entry| Entry::prefetch(std::ptr::from_ref(entry).addr(), &mut self.burst));
        }
        self.burst.issue();
        for (stage, lead) in VALUE_LEADS.into_iter().enumerate() {
            due(lead).for_each(|number| self.strides[number % 8].load_values(keys, runs, stage, &mut self.burst));
            self.burst.issue();
        }
    }
}

impl Stride {
    #[inline]
    fn load_buckets(&mut self, keys: &Keys, runs: &[Box<Run>], steps: &[Step], burst: &mut Burst) {
        self.probes.clear();
        self.deep.clear();
        for step in steps {
            let run = &runs[step.run as usize];
            let Action::Call(command, extent) = &run.requests[step.request as usize].action else { continue };
            if command.prefetch.is_none() && keys.is_small(run.caller.db) {
                continue;
            }
            let (args, first, db) = (run.text.args(extent), self.probes.len(), run.caller.db);
            let mut load = |index: usize, flags: KeyFlags| {
                if self.probes.len() < MAX_PROBES && !flags.contains(KeyFlags::NOT_KEY) {
                    let key = args.word(index);
                    let (shard, hash) = (keys.shard_index(key), hash_bytes(key));
                    self.probes.push(Probe { hash, shard: shard as u16, db });
                }
            };
            match (step.word, command.sole_key) {
                (0, None) => command.for_each_key(args, &mut load as &mut dyn FnMut(usize, KeyFlags)),
                (0, Some(index)) => load(index.into(), KeyFlags::empty()),
                (word, _) => load(word as usize, KeyFlags::empty()),
            }
            if command.prefetch.is_some() {
                self.deep.extend(self.probes.get(first).map(|&probe| (*step, probe)));
            }
        }
        // In a short loop of its own, so that the reads of the tables' directories overlap too.
        self.probes
            .iter()
            .for_each(|probe| keys.shard(probe.shard.into()).prefetch_bucket(probe.db, probe.hash, burst));
    }

    #[inline]
    fn load_entries(&mut self, keys: &Keys, burst: &mut Burst) {
        let is_displaced = |probe: &&Probe| !keys.shard(probe.shard.into()).prefetch_entry(probe.db, probe.hash, burst);
        self.displaced.clear();
        self.displaced.extend(self.probes.iter().filter(is_displaced));
    }

    #[inline]
    fn load_values(&self, keys: &Keys, runs: &[Box<Run>], stage: usize, burst: &mut Burst) {
        for (step, probe) in &self.deep {
            let run = &runs[step.run as usize];
            if let Action::Call(command, extent) = &run.requests[step.request as usize].action
                && let Some(hook) = command.prefetch
                && let Some(entry) = probe.entry(keys)
            {
                hook(entry, run.text.args(extent), stage, burst);
            }
        }
    }
}
