//! Loads the keys of a batch of steps into the cache before they run.
//!
//! A look-up in a big table misses the cache for the bucket and for the entry, and one in a big value twice
//! more. Each of those loads needs the one before, but no key needs another's. So the batch takes each step of
//! the way together, and waits for memory once where its keys would have waited one by one.

use arrayvec::ArrayVec;

use crate::commands::key_spec::KeyFlags;
use crate::commands::{Command, Prefetch};
use crate::keyspace::Keys;
use crate::keyspace::table::Scout;
use crate::memory::Burst;
use crate::resp::Args;

/// A batch ends once it has this many keys.
const BATCH_KEYS: usize = 64;
/// The keys beyond these are not prefetched. They would push the first out of the cache.
const MAX_KEYS: usize = 256;
const VALUE_STAGES: usize = 2;

#[derive(Default)]
struct Batch<'a> {
    scouts: ArrayVec<Scout<'a>, MAX_KEYS>,
    /// The requests whose commands can prefetch within a value, each with the index of its first scout.
    deep: ArrayVec<(Prefetch, Args<'a>, usize), BATCH_KEYS>,
}

/// What a step will look up.
pub(super) struct Prospect<'a> {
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
    mut prospects: impl Iterator<Item = Option<Prospect<'a>>>,
) -> usize {
    let (mut trail, mut batch, mut taken) = (std::mem::take(&mut keys.trail), Batch::default(), 0);
    prospects.all(|prospect| {
        prospect.into_iter().for_each(|prospect| batch.add(keys, prospect));
        taken += 1;
        batch.scouts.len() < BATCH_KEYS
    });
    if batch.scouts.len() > 1 {
        batch.load(burst);
        trail.lay(&batch.scouts);
    }
    drop(batch);
    keys.trail = trail;
    taken
}

impl<'a> Batch<'a> {
    #[inline(always)]
    fn add(&mut self, keys: &'a Keys, Prospect { command, args, db, key }: Prospect<'a>) {
        let first = self.scouts.len();
        match key.or(command.sole_key.map(usize::from)) {
            Some(index) => match keys.scout(db, args.word(index), command.prefetch.is_some()) {
                Some(scout) => self.scouts.push(scout),
                None => return,
            },
            None if command.keys.is_empty() => return,
            None => self.add_each(keys, db, command, args),
        }
        if let Some(hook) = command.prefetch.filter(|_| self.scouts.len() > first) {
            self.deep.push((hook, args, first));
        }
    }

    #[inline(never)]
    fn add_each(&mut self, keys: &'a Keys, db: u16, command: &Command, args: Args) {
        command.for_each_key(args, |index, flags| {
            if !self.scouts.is_full()
                && !flags.contains(KeyFlags::NOT_KEY)
                && let Some(scout) = keys.scout(db, args.word(index), command.prefetch.is_some())
            {
                self.scouts.push(scout);
            }
        });
    }

    /// Each stage is a short loop of its own, so that the processor has many keys' loads in sight at once.
    #[inline(always)]
    fn load(&mut self, burst: &mut Burst) {
        let scouts = &mut self.scouts[..];
        scouts.iter_mut().for_each(|scout| scout.set_out(burst));
        burst.issue();
        let mut displaced = ArrayVec::<&mut Scout, MAX_KEYS>::new();
        for scout in &mut *scouts {
            if !scout.advance(burst) {
                displaced.push(scout);
            }
        }
        burst.issue();
        while !displaced.is_empty() {
            displaced.retain(|scout| !scout.advance(burst));
            burst.issue();
        }
        drop(displaced);
        for stage in 0..VALUE_STAGES {
            for &(hook, args, key) in &self.deep {
                scouts[key].entry().inspect(|entry| hook(entry, args, stage, burst));
            }
            burst.issue();
        }
    }
}
