//! The figures that only a shard's holder can read. Each shard is asked on its own, so none waits for another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::drivers::jobs;
use crate::keyspace::{Database, Shard, ShardSet, Tally};
use crate::order::{Needs, Order};

/// After this, the last figures do. So a stalled server can still be looked at.
const TIMEOUT: Duration = Duration::from_millis(500);
const OVERDUE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
pub struct ShardFigures {
    pub keys: u64,
    pub expiring_keys: u64,
    pub slab_bytes: u64,
    pub table_bytes: u64,
    pub changes: u64,
    pub tally: Tally,
}

impl ShardFigures {
    fn of(shard: &Shard) -> ShardFigures {
        let sum = |figure: fn(&Database) -> usize| shard.databases().iter().map(figure).sum::<usize>() as u64;
        ShardFigures {
            keys: sum(Database::keys),
            expiring_keys: sum(Database::expiring_keys),
            slab_bytes: shard.slabs.used_bytes() as u64,
            table_bytes: sum(Database::table_bytes),
            changes: shard.changes,
            tally: shard.tally,
        }
    }
}

struct Answers {
    shards: Vec<ShardFigures>,
    missing: usize,
}

pub struct Survey {
    answers: Arc<(Mutex<Answers>, Condvar)>,
    asked: Instant,
}

impl Survey {
    pub fn new(shards: usize) -> Survey {
        let answers = Answers { shards: vec![ShardFigures::default(); shards], missing: 0 };
        Survey { answers: Arc::new((Mutex::new(answers), Condvar::new())), asked: Instant::now() }
    }

    /// Asks every shard, unless one has yet to answer from before, and waits a little for the answers.
    pub fn refresh(&mut self, order: &Order) {
        let (answers, complete) = &*self.answers;
        let count = order.server.shard_count();
        if answers.lock().missing == 0 {
            answers.lock().missing = count;
            self.asked = Instant::now();
            for shard in 0..count {
                self.ask(order, shard);
            }
        }
        complete.wait_while_until(&mut answers.lock(), |answers| answers.missing > 0, self.asked + TIMEOUT);
    }

    fn ask(&self, order: &Order, shard: usize) {
        let shared = self.answers.clone();
        jobs::submit(order, Needs::shards(ShardSet::one(shard)), move |job| {
            let figures = ShardFigures::of(job.keys.shard(shard));
            let mut answers = shared.0.lock();
            answers.shards[shard] = figures;
            answers.missing -= 1;
            if answers.missing == 0 {
                shared.1.notify_one();
            }
        });
    }

    pub fn shards(&self) -> Vec<ShardFigures> {
        self.answers.0.lock().shards.clone()
    }

    pub fn is_overdue(&self) -> bool {
        self.answers.0.lock().missing > 0 && self.asked.elapsed() > OVERDUE
    }
}
