//! Deals the requests of a round out to their shards, and puts the replies back in order.

use std::ops::Range;

use arrayvec::ArrayVec;
use parking_lot::Mutex;

use super::part::{Part, Source, Step};
use super::round::Round;
use super::run::{Plan, Route, Run};
use super::runner::Runner;
use crate::commands::Join;
use crate::keyspace::{Position, ShardSet};
use crate::resp::{Mark, Replies, integer};
use crate::stats::ticks;

pub(super) struct Splitter {
    core: usize,
    #[expect(clippy::vec_box, reason = "as in a round")]
    spare: Vec<Box<Mutex<Part>>>,
}

impl Splitter {
    pub fn new(core: usize) -> Splitter {
        Splitter { core, spare: Vec::new() }
    }

    /// One part for each of `shards`, in order.
    #[expect(clippy::vec_box, reason = "as in a round")]
    pub fn split(&mut self, runs: &[Box<Run>], shards: ShardSet) -> Vec<Box<Mutex<Part>>> {
        let mut parts = Vec::with_capacity(shards.len());
        parts.extend(shards.iter().map(|shard| {
            let mut part = self.spare.pop().unwrap_or_default();
            part.get_mut().shard = shard;
            part.get_mut().is_foreign = shard != self.core;
            part
        }));
        let mut by_shard = ByShard::new(&mut parts);
        let mut sequence = 0;
        for (run_index, run) in runs.iter().enumerate() {
            let mut key_shards = run.key_shards.iter();
            for (index, request) in run.requests.iter().enumerate() {
                let Plan::Call(command, extent) = &request.action else { continue };
                let step = Step {
                    command,
                    position: Position { unit: run.unit_at(request.unit), step: sequence },
                    run: run_index as u32,
                    words: extent.words.clone(),
                    source: if extent.is_owned { Source::Owned } else { Source::Input },
                    key_index: 0,
                    is_nested: request.unit as usize != index,
                };
                match request.route {
                    Route::Origin => {}
                    Route::Shard(shard) | Route::Survey { only: Some(shard) } => {
                        by_shard.part_mut(shard).steps.push(step);
                        sequence += 1;
                    }
                    Route::Survey { only: None } => {
                        for part in by_shard.0.iter_mut().flatten() {
                            part.steps.push(step.clone());
                        }
                        sequence += 1;
                    }
                    Route::PerKey => {
                        for (word, &shard) in keys_of(&request.action).1.zip(&mut key_shards) {
                            let position = Position { step: sequence, ..step.position };
                            by_shard.part_mut(shard).steps.push(Step {
                                position,
                                key_index: word as u16,
                                ..step.clone()
                            });
                            sequence += 1;
                        }
                    }
                }
            }
        }
        drop(by_shard);
        parts.iter_mut().map(|part| part.get_mut()).filter(|part| part.is_foreign).for_each(|part| part.pack(runs));
        parts
    }

    /// Writes each run's replies, and runs the requests that stayed at home.
    pub fn join(&mut self, round: &mut Round, runner: &mut Runner) {
        let by_shard = ByShard::new(&mut round.parts);
        by_shard.0.iter().flatten().for_each(|part| part.close());
        let next = |shard: u8| by_shard.part(shard).next_reply();
        for run in &mut round.runs {
            let mut key_shards = 0..0;
            for index in 0..run.requests.len() {
                match run.requests[index].route {
                    Route::Origin => _ = runner.run_request(run, index, &mut round.rules, &mut || ()),
                    Route::Shard(shard) => {
                        let (replies, range) = next(shard);
                        if range.start.copied_bytes() != range.end.copied_bytes() {
                            run.replies.append(replies, range);
                        } else if let Some(read) = by_shard.part(shard).take_postponed() {
                            run.postponed.push((run.replies.mark(), read));
                        }
                    }
                    Route::Survey { only } => {
                        runner.context.reports = match only {
                            Some(shard) => vec![by_shard.part(shard).next_report()],
                            None => by_shard.0.iter().flatten().map(|part| part.next_report()).collect(),
                        };
                        runner.context.listener_counts = round.joint.get_mut().listener_counts;
                        // The time since the last command here went to joining replies.
                        runner.context.lap_ticks = ticks::now();
                        runner.run_request(run, index, &mut round.rules, &mut || ());
                        runner.context.reports.clear();
                    }
                    Route::PerKey => {
                        let (join, words) = keys_of(&run.requests[index].action);
                        key_shards = key_shards.end..key_shards.end + words.len();
                        let pieces = run.key_shards[key_shards.clone()].iter().map(|&shard| next(shard));
                        join_keys(join, pieces, &mut run.replies);
                    }
                }
            }
        }
        drop(by_shard);
        round.parts.iter_mut().for_each(|part| part.get_mut().recycle());
        // In reverse, so that each is likely to go to the same shard again.
        self.spare.extend(round.parts.drain(..).rev());
    }
}

/// The parts of the round at hand.
struct ByShard<'a>(ArrayVec<Option<&'a mut Part>, { numa::MAX_SHARDS }>);

impl<'a> ByShard<'a> {
    #[inline(always)]
    fn new(parts: &'a mut [Box<Mutex<Part>>]) -> ByShard<'a> {
        let mut places = ArrayVec::new();
        for part in parts.iter_mut().map(|part| part.get_mut()) {
            places.extend((places.len()..part.shard).map(|_| None));
            places.push(Some(part));
        }
        ByShard(places)
    }

    #[inline(always)]
    fn part(&self, shard: u8) -> &Part {
        self.0[usize::from(shard)].as_ref().expect("a round has a part for each route")
    }

    #[inline(always)]
    fn part_mut(&mut self, shard: u8) -> &mut Part {
        self.0[usize::from(shard)].as_mut().expect("a round has a part for each route")
    }
}

/// How the replies of a request that is routed by key are joined, and the indices of its keys.
#[inline]
fn keys_of(action: &Plan) -> (Join, impl ExactSizeIterator<Item = usize> + use<>) {
    let Plan::Call(command, extent) = action else { unreachable!("only calls are routed") };
    let (join, step) = command.join.zip(command.words_per_key()).expect("a command that is split says how");
    (join, (1..extent.words.len()).step_by(step))
}

#[inline]
fn join_keys<'a>(join: Join, pieces: impl ExactSizeIterator<Item = (&'a Replies, Range<Mark>)>, reply: &mut Replies) {
    match join {
        Join::Array => {
            reply.array(pieces.len());
            pieces.for_each(|(from, range)| reply.append(from, range.start.skip(b"*1\r\n".len())..range.end));
        }
        Join::Sum => {
            let number = |line: &[u8]| integer::parse(&line[1..line.len() - 2]).expect("each key's reply is a count");
            reply.integer(pieces.map(|(from, range)| number(from.plain(range))).sum());
        }
        Join::Ok => {
            pieces.for_each(drop);
            reply.ok();
        }
    }
}
