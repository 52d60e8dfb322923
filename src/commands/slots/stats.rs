//! `CLUSTER SLOT-STATS`: what each slot holds, and what it has cost.

use std::cmp::Reverse;

use super::{common_slot, parse_slot, slot_map};
use crate::clients::Mode;
use crate::commands::bad_subcommand;
use crate::commands::prelude::*;
use crate::keyspace::SLOTS;
use crate::resp::integer;
use crate::stats::{SlotCost, ticks};

const METRICS: [&str; 5] = ["key-count", "memory-bytes", "cpu-usec", "network-bytes-in", "network-bytes-out"];

type Figures = [u64; METRICS.len()];

impl Call<'_> {
    /// Charges a request to its slot. What a script calls is part of the script's own cost.
    #[inline(never)]
    pub(in crate::commands) fn charge_slot(&self, request: Args, ticks: u64, output_bytes: usize) {
        if self.rules.slots.is_some()
            && !self.caller.mode.intersects(Mode::IN_SCRIPT | Mode::APPLIER)
            && let Ok(Some(slot)) = common_slot([(self.command, request)])
        {
            let input_bytes = if self.context.is_retry { 0 } else { request.encoded_bytes() as u64 };
            self.server.slot_costs.add(slot, SlotCost { ticks, input_bytes, output_bytes: output_bytes as u64 });
        }
    }
}

command! {
    /// Returns the number of keys in this node's slots, and with cluster-slot-stats-enabled their memory, time and traffic.
    "CLUSTER|SLOT-STATS SLOTSRANGE start-slot end-slot | ORDERBY metric [LIMIT limit] [ASC | DESC]", group = Cluster,
    arity = -4, flags = [Loading, Stale, AllShards], run = slot_stats
}

fn slot_stats(call: &mut Call) -> Outcome {
    let map = slot_map(call)?;
    let keys = &*call.keys;
    let has_costs = call.rules.config.cluster_slot_stats_enabled;
    // Memory is counted only by a server that has started with the setting.
    let is_kept = [true, has_costs && keys.bytes_in_slot(0).is_some(), has_costs, has_costs, has_costs];
    let metrics: Vec<usize> = (0..METRICS.len()).filter(|&metric| is_kept[metric]).collect();
    let costs = &call.server.slot_costs;
    let rows = |first: u16, last: u16| -> Vec<(u16, Figures)> {
        let row = |slot| {
            let SlotCost { ticks, input_bytes, output_bytes } = costs.get(slot);
            let bytes = keys.bytes_in_slot(slot).unwrap_or(0) as u64;
            (slot, [keys.count_in_slot(slot) as u64, bytes, ticks::to_micros(ticks), input_bytes, output_bytes])
        };
        (first..=last).filter(|&slot| map.is_in_my_shard(slot)).map(row).collect()
    };
    let rows = match call.args.parse::<Keyword>()?.as_str() {
        "SLOTSRANGE" if call.args.len() == 2 => parse_range(call.args).map(|(first, last)| rows(first, last))?,
        "ORDERBY" => Ranking::parse(call.args, &metrics)?.apply(rows(0, SLOTS as u16 - 1)),
        _ => return Err(bad_subcommand(call.args)),
    };
    call.reply.array(rows.len());
    for (slot, figures) in rows {
        call.reply.array(2);
        call.reply.integer(slot.into());
        call.reply.map(metrics.len());
        for &metric in &metrics {
            call.reply.field(METRICS[metric]).count(figures[metric] as usize);
        }
    }
    Ok(())
}

fn parse_range(mut args: Args) -> Result<(u16, u16), Error> {
    let first = parse_slot(args.parse()?)?;
    let last = parse_slot(args.parse()?)?;
    if first > last {
        return Err(format!("ERR Start slot number {first} is greater than end slot number {last}").into());
    }
    Ok((first, last))
}

struct Ranking {
    /// An index into [`METRICS`].
    metric: usize,
    limit: usize,
    ascends: bool,
}

impl Ranking {
    fn parse(mut args: Args, metrics: &[usize]) -> Result<Ranking, Error> {
        const BAD_LIMIT: Error = Error::new("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).");
        let name: &[u8] = args.parse()?;
        let metric = metrics.iter().copied().find(|&metric| name.eq_ignore_ascii_case(METRICS[metric].as_bytes()));
        let metric = metric.ok_or(Error::new("ERR Unrecognized sort metric for ORDERBY."))?;
        let mut limit = None;
        let mut ascends = None;
        while let Some(option) = args.option() {
            let is_repeated = match option.as_str() {
                "LIMIT" if !args.is_done() => {
                    let number = args.next().and_then(integer::parse).filter(|n| (1..=SLOTS as i64).contains(n));
                    limit.replace(number.ok_or(BAD_LIMIT)? as usize).is_some()
                }
                direction @ ("ASC" | "DESC") => ascends.replace(direction == "ASC").is_some(),
                _ => return Err(Error::SYNTAX),
            };
            if is_repeated {
                return Err(Error::new("ERR Multiple filters of the same type are disallowed."));
            }
        }
        Ok(Ranking { metric, limit: limit.unwrap_or(SLOTS), ascends: ascends.unwrap_or(false) })
    }

    /// Slots that tie stay in their order.
    fn apply(self, mut rows: Vec<(u16, Figures)>) -> Vec<(u16, Figures)> {
        if self.ascends {
            rows.sort_by_key(|(_, figures)| figures[self.metric]);
        } else {
            rows.sort_by_key(|(_, figures)| Reverse(figures[self.metric]));
        }
        rows.truncate(self.limit);
        rows
    }
}
