//! The outcomes as a Markdown table.

use std::io::{self, Write};

use super::Outcome;

pub fn shards_title(shards: usize) -> String {
    if shards == 1 { "1 shard".to_owned() } else { format!("{shards} shards") }
}

/// The last four columns are of the last of `shard_counts`.
pub fn write(shard_counts: &[usize], outcomes: &[Outcome], out: &mut impl Write) -> io::Result<()> {
    let titles = String::from_iter(shard_counts.iter().map(|&shards| format!(" {} |", shards_title(shards))));
    writeln!(out, "| row | work | Redis, thousands a second |{titles} p99 µs | busy cores | instructions | lines |")?;
    writeln!(out, "|---|---|{}", "--:|".repeat(shard_counts.len() + 5))?;
    for outcome in outcomes {
        writeln!(out, "| {} |", cells(outcome).join(" | "))?;
    }
    Ok(())
}

fn cells(outcome: &Outcome) -> Vec<String> {
    let mut cells = vec![outcome.row.name.to_owned(), outcome.row.description.to_owned()];
    cells.push(outcome.peer.as_ref().map_or("failed".to_owned(), |peer| format!("{:.0}", peer.per_second / 1e3)));
    cells.extend(outcome.ratios().map(|ratio| ratio.map_or("failed".to_owned(), format_ratio)));
    cells.extend(match outcome.percore.last() {
        Some(Some(last)) => [
            format!("{:.0}", last.p99_us),
            format!("{:.1}", last.busy_cores),
            format!("{:.0}", last.instructions),
            format!("{:.1}", last.lines),
        ],
        _ => Default::default(),
    });
    cells
}

/// Two digits are all that repeats.
pub fn format_ratio(ratio: f64) -> String {
    if ratio < 9.95 { format!("{ratio:.1}") } else { format!("{ratio:.0}") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manycore::measure::Figures;
    use crate::manycore::rows::Row;

    fn figures(per_second: f64) -> Option<Figures> {
        let others = Figures { p99_us: 80.4, busy_cores: 60.0, instructions: 2000.2, lines: 9.0, ..Figures::default() };
        Some(Figures { per_second, ..others })
    }

    #[test]
    fn a_row_has_a_ratio_for_each_count_of_shards_unless_it_failed() {
        let row = Row { name: "a/b", description: "work", ..Row::default() };
        let outcomes = [
            Outcome { row: &row, peer: figures(2e5), percore: vec![figures(5e5), figures(8.04e6)] },
            Outcome { row: &row, peer: figures(2e5), percore: vec![figures(1.999e6), None] },
            Outcome { row: &row, peer: None, percore: vec![figures(5e5), figures(8e6)] },
        ];
        let mut out = Vec::new();
        write(&[1, 64], &outcomes, &mut out).unwrap();
        let wanted = [
            "| row | work | Redis, thousands a second | 1 shard | 64 shards | p99 µs | busy cores | instructions | lines |",
            "|---|---|--:|--:|--:|--:|--:|--:|--:|",
            "| a/b | work | 200 | 2.5 | 40 | 80 | 60.0 | 2000 | 9.0 |",
            "| a/b | work | 200 | 10 | failed |  |  |  |  |",
            "| a/b | work | failed | failed | failed | 80 | 60.0 | 2000 | 9.0 |",
        ];
        assert_eq!(String::from_utf8(out).unwrap().lines().collect::<Vec<_>>(), wanted);
    }
}
