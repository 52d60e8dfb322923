//! Deals the requests of a round out to their shards, and puts the replies back in order.

use super::part::{Part, PartBox, Source, Step};
use super::round::Round;
use super::run::{Plan, Route};
use super::runner::Runner;
use super::waiting::RunFilter;
use crate::commands::Join;
use crate::keyspace::Position;
use crate::resp::{Replies, integer};
use crate::stats::ticks;

/// Spare parts count against `maxmemory`. All the cores together keep one for each so many bytes of it.
const LIMIT_BYTES_PER_SPARE: usize = 32 << 10;
const MIN_SPARES: usize = 4;

pub(super) struct Splitter {
    core: usize,
    spare: Vec<PartBox>,
    /// For each shard of the round at hand, the index of its part, and how many of its replies have been taken.
    places: [u8; numa::MAX_SHARDS],
    taken: [u32; numa::MAX_SHARDS],
}

impl Splitter {
    pub fn new(core: usize) -> Splitter {
        Splitter { core, spare: Vec::new(), places: [0; _], taken: [0; _] }
    }

    #[inline(always)]
    fn part<'a>(&self, parts: &'a mut [PartBox], shard: u8) -> &'a mut Part {
        parts[usize::from(self.places[usize::from(shard)])].get_mut()
    }

    /// The part of `shard`, and the step whose reply comes next from it.
    #[inline(always)]
    fn next_step<'a>(&mut self, parts: &'a mut [PartBox], shard: u8) -> (&'a mut Part, usize) {
        let step = self.taken[usize::from(shard)];
        self.taken[usize::from(shard)] += 1;
        (self.part(parts, shard), step as usize)
    }

    /// Gives a round one part for each of its shards, in order.
    pub fn split(&mut self, round: &mut Round) {
        let is_propagated = round.is_propagated();
        let Round { runs, parts, needs, .. } = round;
        let is_spread = runs.iter().any(|run| run.is_spread());
        for shard in needs.shards.iter() {
            self.places[shard] = parts.len() as u8;
            let mut boxed = self.spare.pop().unwrap_or_default();
            let part = boxed.get_mut();
            part.shard = shard as u8;
            part.is_foreign = shard != self.core;
            part.is_propagated = is_propagated;
            part.is_spread = is_spread;
            part.is_done = false;
            parts.push(boxed);
        }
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
                        self.part(parts, shard).steps.push(step);
                        sequence += 1;
                    }
                    Route::Survey { only: None } => {
                        for part in parts.iter_mut() {
                            part.get_mut().steps.push(step.clone());
                        }
                        sequence += 1;
                    }
                    Route::PerKey => {
                        for (word, &shard) in keys_of(&request.action).1.zip(&mut key_shards) {
                            let position = Position { step: sequence, ..step.position };
                            self.part(parts, shard).steps.push(Step {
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
        parts.iter_mut().map(|part| part.get_mut()).filter(|part| part.is_foreign).for_each(|part| part.pack(runs));
    }

    /// Writes each run's replies, and runs the requests that stayed at home.
    pub fn join(&mut self, round: &mut Round, runner: &mut Runner) {
        let Round { runs, parts, rules, needs, propagation, joint, .. } = round;
        let has_left = joint.get_mut().division.as_ref().map_or(&[][..], |division| &division.has_left);
        for (place, (shard, part)) in needs.shards.iter().zip(parts.iter_mut()).enumerate() {
            self.places[shard] = place as u8;
            self.taken[shard] = 0;
            part.get_mut().close();
        }
        for (run_index, run) in runs.iter_mut().enumerate() {
            if has_left.get(run_index) == Some(&true) {
                self.skip(run_index as u32, parts);
                continue;
            }
            let mut key_shards = 0..0;
            for index in 0..run.requests.len() {
                match run.requests[index].route {
                    Route::Origin => _ = runner.run_request(run, index, rules),
                    Route::Shard(shard) => {
                        let (part, step) = self.next_step(parts, shard);
                        let range = part.reply(step);
                        if range.start.copied_bytes() != range.end.copied_bytes() {
                            run.replies.append(&part.replies, range);
                        } else if let Some(read) = part.take_postponed(step) {
                            run.postponed.push((run.replies.mark(), read));
                        }
                    }
                    Route::Survey { only } => {
                        let is_asked = |&shard: &usize| only.is_none_or(|only| shard == usize::from(only));
                        for shard in needs.shards.iter().filter(is_asked) {
                            let report = self.next_step(parts, shard as u8).0.reports.pop_front();
                            runner.context.reports.push(report.expect("each step of a survey makes a report"));
                        }
                        runner.context.listener_counts =
                            propagation.as_ref().and_then(|propagation| propagation.listener_counts());
                        // The time since the last command here went to joining replies.
                        runner.context.lap_ticks = ticks::now();
                        runner.run_request(run, index, rules);
                        runner.context.reports.clear();
                        runner.context.listener_counts = None;
                    }
                    Route::PerKey => {
                        let (join, words) = keys_of(&run.requests[index].action);
                        key_shards = key_shards.end..key_shards.end + words.len();
                        self.join_keys(join, &run.key_shards[key_shards.clone()], parts, &mut run.replies);
                    }
                }
            }
        }
        if !has_left.is_empty() {
            let mut has_left = has_left.iter();
            runs.retain(|_| has_left.next() == Some(&false));
            round.undurable_runs = RunFilter::ALL;
        }
    }

    /// Passes over the steps of a run that has left its round.
    #[cold]
    fn skip(&mut self, run: u32, parts: &mut [PartBox]) {
        for part in parts.iter_mut().map(|part| part.get_mut()) {
            let taken = &mut self.taken[usize::from(part.shard)];
            for step in part.steps[*taken as usize..].iter().take_while(|step| step.run == run) {
                *taken += 1;
                if step.command.survey.is_some() {
                    part.reports.pop_front();
                }
            }
        }
    }

    /// Takes back the parts of a round that has been joined.
    #[inline]
    pub fn recycle(&mut self, round: &mut Round, cores: usize) {
        let has_side_effects = round.has_side_effects();
        // In reverse, so that each is likely to go to the same shard again.
        while let Some(mut part) = round.parts.pop() {
            part.get_mut().recycle(has_side_effects);
            self.spare.push(part);
        }
        if let Some(limit_bytes) = round.rules.config.memory_limit_bytes() {
            self.spare.truncate((limit_bytes / LIMIT_BYTES_PER_SPARE / cores).max(MIN_SPARES));
        }
    }

    /// Frees the eighth of the spare parts that has been unused the longest.
    pub fn shrink(&mut self) {
        self.spare.drain(..self.spare.len().div_ceil(8));
    }

    /// Makes one reply of those to the keys of a request, which are on `shards`.
    #[inline]
    fn join_keys(&mut self, join: Join, shards: &[u8], parts: &mut [PartBox], reply: &mut Replies) {
        if matches!(join, Join::Array) {
            reply.array(shards.len());
        }
        let mut sum = 0;
        for &shard in shards {
            let (part, step) = self.next_step(parts, shard);
            let range = part.reply(step);
            match join {
                Join::Array => reply.append(&part.replies, range.start.skip(b"*1\r\n".len())..range.end),
                Join::Sum => {
                    let line = part.replies.plain(range);
                    sum += integer::parse(&line[1..line.len() - 2]).expect("each key's reply is a count");
                }
                Join::Ok => {}
            }
        }
        match join {
            Join::Array => {}
            Join::Sum => reply.integer(sum),
            Join::Ok => reply.ok(),
        }
    }
}

/// How the replies of a request that is routed by key are joined, and the indices of its keys.
#[inline]
fn keys_of(action: &Plan) -> (Join, impl ExactSizeIterator<Item = usize> + use<>) {
    let Plan::Call(command, extent) = action else { unreachable!("only calls are routed") };
    let (join, step) = command.join.zip(command.words_per_key()).expect("a command that is split says how");
    (join, (1..extent.words.len()).step_by(step))
}
