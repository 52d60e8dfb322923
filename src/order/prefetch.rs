//! Loads the keys of a batch of steps into the cache before they run.
//!
//! A look-up in a big table misses the cache for the bucket and for the entry, and one in a big value twice
//! more. Each of those loads needs the one before, but no key needs another's. So the batch takes each step of
//! the way together, and waits for memory once where its keys would have waited one by one.

use arrayvec::ArrayVec;

use crate::commands::key_spec::KeyFlags;
use crate::commands::{Command, Prefetch};
use crate::keyspace::Keys;
use crate::keyspace::table::Probe;
use crate::memory::Burst;
use crate::resp::Args;

/// A batch ends once it has this many keys.
const BATCH_KEYS: usize = 64;
/// The keys beyond these are not prefetched. They would push the first out of the cache.
const MAX_KEYS: usize = 1 << u8::BITS;
const VALUE_STAGES: usize = 2;

struct PrefetchBatch<'a, 'room> {
    probes: &'room mut ArrayVec<Probe<'a>, MAX_KEYS>,
    /// The requests whose commands can prefetch within a value, each with the index of its first probe.
    deep: &'room mut ArrayVec<(Prefetch, Args<'a>, usize), BATCH_KEYS>,
}

/// What a step will look up.
pub(super) struct Lookup<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    pub db: u16,
    /// The index of the one key to handle, if not the whole request.
    pub key: Option<usize>,
}

/// Prefetches for the first few of some steps, and says for how many.
#[inline(never)]
pub(super) fn next_batch<'a>(
    keys: &mut Keys,
    burst: &mut Burst,
    mut lookups: impl Iterator<Item = Option<Lookup<'a>>>,
) -> usize {
    let mut hints = std::mem::take(&mut keys.hints);
    let mut taken = 0;
    // The batch is many kilobytes, and must be built in place and never moved.
    {
        let batch = &mut PrefetchBatch { probes: &mut ArrayVec::new(), deep: &mut ArrayVec::new() };
        lookups.all(|lookup| {
            if let Some(lookup) = lookup {
                batch.add(keys, lookup);
            }
            taken += 1;
            batch.probes.len() < BATCH_KEYS
        });
        if batch.probes.len() > 1 {
            batch.load(burst);
            hints.fill(batch.probes);
        }
    }
    keys.hints = hints;
    taken
}

impl<'a> PrefetchBatch<'a, '_> {
    #[inline(always)]
    fn add(&mut self, keys: &'a Keys, Lookup { command, args, db, key }: Lookup<'a>) {
        let first = self.probes.len();
        match key.or(command.sole_key.map(usize::from)) {
            Some(index) => match keys.probe(db, args.word(index), command.prefetch.is_some()) {
                Some(probe) => self.probes.push(probe),
                None => return,
            },
            None if command.keys.is_empty() => return,
            None => self.add_each(keys, db, command, args),
        }
        if let Some(hook) = command.prefetch.filter(|_| self.probes.len() > first) {
            self.deep.push((hook, args, first));
        }
    }

    #[inline(never)]
    fn add_each(&mut self, keys: &'a Keys, db: u16, command: &Command, args: Args) {
        command.for_each_key(args, |index, flags| {
            if !self.probes.is_full()
                && !flags.contains(KeyFlags::NOT_KEY)
                && let Some(probe) = keys.probe(db, args.word(index), command.prefetch.is_some())
            {
                self.probes.push(probe);
            }
        });
    }

    /// Each stage is a short loop of its own, so that the processor has many keys' loads in sight at once.
    #[inline(always)]
    fn load(&mut self, burst: &mut Burst) {
        let probes = &mut self.probes[..];
        probes.iter_mut().for_each(|probe| probe.start(burst));
        burst.issue();
        let mut displaced = ArrayVec::<u8, MAX_KEYS>::new();
        for (index, probe) in probes.iter_mut().enumerate() {
            if !probe.advance(burst) {
                displaced.push(index as u8);
            }
        }
        burst.issue();
        while !displaced.is_empty() {
            displaced.retain(|index| !probes[usize::from(*index)].advance(burst));
            burst.issue();
        }
        for stage in 0..VALUE_STAGES {
            for &(hook, args, key) in &*self.deep {
                if let Some(entry) = probes[key].entry() {
                    hook(entry, args, stage, burst);
                }
            }
            burst.issue();
        }
    }
}
