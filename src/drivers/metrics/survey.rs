//! Has the shards publish their figures. Each is asked on its own, so none waits for another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::drivers::jobs;
use crate::keyspace::ShardSet;
use crate::order::{Needs, Order};

/// After this, the last figures do, as they do at once for a shard that has a slow round.
const TIMEOUT: Duration = Duration::from_millis(500);
const OVERDUE: Duration = Duration::from_secs(2);
/// How often a wait looks whether a round has become slow.
const PATIENCE: Duration = Duration::from_millis(5);

pub struct Survey {
    /// For each shard that has yet to answer, when it was asked.
    asked: Arc<(Mutex<Vec<Option<Instant>>>, Condvar)>,
}

impl Survey {
    pub fn new(shards: usize) -> Survey {
        Survey { asked: Arc::new((Mutex::new(vec![None; shards]), Condvar::new())) }
    }

    /// Asks every shard that has answered before, and waits a little for the answers.
    pub fn refresh(&mut self, order: &Order) {
        let (asked, answered) = &*self.asked;
        let mut asked = asked.lock();
        for (shard, since) in asked.iter_mut().enumerate().filter(|(_, since)| since.is_none()) {
            *since = Some(Instant::now());
            self.ask(order, shard);
        }
        loop {
            let blockages = order.server.slow_work.blockages();
            let is_blocked = |shard| {
                blockages.iter().any(|(_, blockage)| blockage.shards.union(blockage.reserved_shards).contains(shard))
            };
            let is_awaited = |(shard, since): (usize, &Option<Instant>)| {
                since.is_some_and(|since| since.elapsed() < TIMEOUT) && !is_blocked(shard)
            };
            if !asked.iter().enumerate().any(is_awaited) {
                return;
            }
            answered.wait_for(&mut asked, PATIENCE);
        }
    }

    fn ask(&self, order: &Order, shard: usize) {
        let shared = self.asked.clone();
        jobs::submit(order, Needs::shards(ShardSet::one(shard)), move |job| {
            job.server.publish_figures(job.keys.shard(shard));
            shared.0.lock()[shard] = None;
            shared.1.notify_one();
        });
    }

    pub fn is_overdue(&self) -> bool {
        self.asked.0.lock().iter().flatten().any(|since| since.elapsed() > OVERDUE)
    }
}
