//! Deals the requests of a round out to their shards, and puts the replies back in order.

use std::ops::Range;

use parking_lot::Mutex;

use super::part::{Part, Source, Step};
use super::round::Round;
use super::run::{Action, Route, Run};
use super::runner::Runner;
use crate::commands::Join;
use crate::keyspace::{Position, ShardSet};
use crate::resp::{Mark, Replies, integer};

pub(super) struct Splitter {
    core: usize,
    spare: Vec<Part>,
    /// For each shard, the index of its part in the round at hand.
    part_of: Box<[usize]>,
    /// For each part, how many of its replies have been taken, and where the last one ended.
    taken: Vec<(usize, Mark)>,
}

impl Splitter {
    pub fn new(core: usize, shards: usize) -> Splitter {
        Splitter { core, spare: Vec::new(), part_of: vec![0; shards].into(), taken: Vec::new() }
    }

    /// One part for each of `shards`, in order.
    pub fn split(&mut self, runs: &[Box<Run>], shards: ShardSet) -> Vec<Mutex<Part>> {
        let mut parts = Vec::with_capacity(shards.len());
        for shard in shards.iter() {
            self.part_of[shard] = parts.len();
            parts.push(Mutex::new(Part {
                shard,
                is_foreign: shard != self.core,
                ..self.spare.pop().unwrap_or_default()
            }));
        }
        let mut sequence = 0;
        for (run_index, run) in runs.iter().enumerate() {
            let mut key_shards = run.key_shards.iter();
            for (index, request) in run.requests.iter().enumerate() {
                let Action::Call(command, extent) = &request.action else { continue };
                let args = run.text.args(extent);
                let mut deal = |shard: u8, key_index: usize| {
                    let step = Step {
                        command,
                        position: Position { unit: run.unit_at(request.unit), step: sequence },
                        run: run_index as u32,
                        words: extent.words.clone(),
                        source: if extent.is_owned { Source::Owned } else { Source::Input },
                        key_index: key_index as u16,
                        is_nested: request.unit as usize != index,
                    };
                    parts[self.part_of[usize::from(shard)]].get_mut().push(step, args);
                    sequence += 1;
                };
                match request.route {
                    Route::Origin => {}
                    Route::Shard(shard) => deal(shard, 0),
                    Route::PerKey => {
                        keys_of(&request.action).1.zip(&mut key_shards).for_each(|(word, &shard)| deal(shard, word))
                    }
                }
            }
        }
        parts
    }

    /// Writes each run's replies, and runs the requests that stayed at home.
    pub fn join(&mut self, round: &mut Round, runner: &mut Runner) {
        let first = self.spare.len();
        self.spare.extend(round.parts.drain(..).map(Mutex::into_inner));
        let parts = &mut self.spare[first..];
        parts.iter().enumerate().for_each(|(index, part)| self.part_of[part.shard] = index);
        self.taken.clear();
        self.taken.resize(parts.len(), Default::default());
        let mut next = |shard: u8| -> (&Replies, Range<Mark>) {
            let index = self.part_of[usize::from(shard)];
            let (count, start) = self.taken[index];
            self.taken[index] = (count + 1, parts[index].ends[count]);
            (&parts[index].replies, start..parts[index].ends[count])
        };
        for run in &mut round.runs {
            let mut key_shards = 0..0;
            for index in 0..run.requests.len() {
                match run.requests[index].route {
                    Route::Origin => _ = runner.run_request(run, index, &mut round.rules, &mut || ()),
                    Route::Shard(shard) => {
                        let (replies, range) = next(shard);
                        run.replies.append(replies, range);
                    }
                    Route::PerKey => {
                        let (join, words) = keys_of(&run.requests[index].action);
                        key_shards = key_shards.end..key_shards.end + words.len();
                        join_keys(
                            join,
                            run.key_shards[key_shards.clone()].iter().map(|&shard| next(shard)),
                            &mut run.replies,
                        );
                    }
                }
            }
        }
        parts.iter_mut().for_each(Part::recycle);
    }
}

/// How the replies of a request that is routed by key are joined, and the indices of its keys.
#[inline]
fn keys_of(action: &Action) -> (Join, impl ExactSizeIterator<Item = usize> + use<>) {
    let Action::Call(command, extent) = action else { unreachable!("only calls are routed") };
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
