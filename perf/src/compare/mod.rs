//! percore beside Redis and Valkey, as Markdown tables.

mod bench;
mod modules;
mod stock;
mod tables;
pub mod vectors;

use std::io::{self, Write};

pub use bench::Bench;
use support::Program;
use tables::{Better, Row, Table, tables};

use crate::host;

const NO_PEER: &str = "`REDIS_WITH_MODULES` names no server to compare with";

/// What most tables compare.
pub const PROGRAMS: [Program; 3] = [Program::Percore, Program::Redis8, Program::Valkey9];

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
    if !tables.iter().any(Table::has_peers) {
        return Err(io::Error::other(NO_PEER));
    }

    writeln!(out, "{}. {bench}\nThe lead is percore's over the better peer; under 1 it loses.", host::description())?;
    let mut failures = 0;
    for table in tables {
        writeln!(out, "\n### {}\n", table.title)?;
        if !table.has_peers() {
            writeln!(out, "Skipped: {NO_PEER}.")?;
            continue;
        }
        let titles: Vec<_> = table.programs.iter().copied().map(host::version).collect::<io::Result<_>>()?;
        writeln!(out, "| | {} | lead |\n|---|{}--:|", titles.join(" | "), "--:|".repeat(titles.len()))?;
        let bench = &Bench { programs: table.programs, ..bench.clone() };
        for row in &table.rows {
            let cells = cells(bench, row, table.better).inspect_err(|_| failures += 1);
            let failed = |error| format!("failed: {error}{}", " |".repeat(titles.len()));
            writeln!(out, "| {} | {} |", row.name, cells.unwrap_or_else(failed))?;
        }
    }
    if failures == 0 { Ok(()) } else { Err(io::Error::other(format!("{failures} of the rows failed"))) }
}

/// The `table/row` name of every row.
pub fn row_names() -> Vec<String> {
    tables().iter().flat_map(|table| table.rows.iter().map(|row| format!("{}/{}", table.name, row.name))).collect()
}

fn cells(bench: &Bench, row: &Row, better: Better) -> io::Result<String> {
    let figures = (row.measure)(bench)?;
    let (ours, peers) = (figures[0], figures[1..].iter().copied());
    let lead = match better {
        Better::Lower => peers.fold(f64::INFINITY, f64::min) / ours,
        Better::Higher => ours / peers.fold(0.0, f64::max),
    };
    let cells: Vec<_> = figures.iter().map(|figure| format!("{figure:.0}")).collect();
    Ok(format!("{} | {lead:.2}", cells.join(" | ")))
}
