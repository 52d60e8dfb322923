//! A picture, by custom.

use super::prelude::*;
use crate::REDIS_VERSION;

const GENERATIONS: usize = 24;

command! {
    /// Draws an elementary cellular automaton, whose rule is the version, and names the server.
    "LOLWUT [VERSION version]", group = Server, arity = -1, flags = [ReadOnly, Fast], run = lolwut
}

fn lolwut(call: &mut Call) -> Outcome {
    let rule = if call.args.len() >= 2 && call.args.keyword("VERSION") { call.args.parse::<i64>()? as u8 } else { 30 };
    let mut text = String::new();
    for cells in std::iter::successors(Some(1 << 32), |&cells| Some(next_generation(cells, rule))).take(GENERATIONS) {
        let row: String = (0..u64::BITS).rev().map(|cell| if cells >> cell & 1 == 1 { '#' } else { ' ' }).collect();
        text += row.trim_end();
        text += "\n";
    }
    let version = env!("CARGO_PKG_VERSION");
    text +=
        &format!("\nRule {rule}: each cell minds its own business. percore {version}, as Redis ver. {REDIS_VERSION}\n");
    call.reply.verbatim(text);
    Ok(())
}

/// A cell and its two neighbours, on a ring, pick the bit of `rule` that the cell becomes.
fn next_generation(cells: u64, rule: u8) -> u64 {
    let neighbourhood = |cell| cells.rotate_left(1).rotate_right(cell) & 7;
    (0..u64::BITS).map(|cell| u64::from(rule >> neighbourhood(cell) & 1) << cell).sum()
}
