//! percore beside Redis and Valkey, as Markdown tables.

mod bench;
mod stock;
mod tables;

use std::io::{self, Write};

pub use bench::Bench;
use support::Program;
use tables::{Better, Row, Table, tables};

use crate::host;

const PROGRAMS: [Program; 3] = [Program::Percore, Program::Redis8, Program::Valkey9];

/// Measures the rows whose `table/row` name starts with one of `prefixes`, or all of them.
pub fn report(bench: &Bench, prefixes: &[String], out: &mut impl Write) -> io::Result<()> {
    let mut tables = tables();
    for Table { name: table, rows, .. } in &mut tables {
        let is_picked = |name: String| prefixes.is_empty() || prefixes.iter().any(|prefix| name.starts_with(prefix));
        rows.retain(|row| is_picked(format!("{table}/{}", row.name)));
    }
    tables.retain(|table| !table.rows.is_empty());
    if tables.is_empty() {
        return Err(io::Error::other("no row has such a name: see `compare --list`"));
    }

    let [ours, redis, valkey] = PROGRAMS.map(host::version);
    let titles = [ours?, redis?, valkey?].join(" | ");
    writeln!(out, "{}. {bench}\nThe lead is percore's over the better peer; under 1 it loses.", host::description())?;
    let mut failures = 0;
    for table in tables {
        writeln!(out, "\n### {}\n\n| | {titles} | lead |\n|---|--:|--:|--:|--:|", table.title)?;
        for row in &table.rows {
            let cells = cells(bench, row, table.better).inspect_err(|_| failures += 1);
            writeln!(out, "| {} | {} |", row.name, cells.unwrap_or_else(|error| format!("failed: {error} | | |")))?;
        }
    }
    if failures == 0 { Ok(()) } else { Err(io::Error::other(format!("{failures} of the rows failed"))) }
}

/// The `table/row` name of every row.
pub fn row_names() -> Vec<String> {
    tables().iter().flat_map(|table| table.rows.iter().map(|row| format!("{}/{}", table.name, row.name))).collect()
}

fn cells(bench: &Bench, row: &Row, better: Better) -> io::Result<String> {
    let [ours, redis, valkey] = (row.measure)(bench)?;
    let lead = match better {
        Better::Lower => redis.min(valkey) / ours,
        Better::Higher => ours / redis.max(valkey),
    };
    Ok(format!("{ours:.0} | {redis:.0} | {valkey:.0} | {lead:.2}"))
}
