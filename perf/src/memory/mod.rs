//! Reports on memory: the longest slice of background work, the cost of a key as keys grow, and hit ratios.

mod chores;
mod hits;

use std::io::{self, Write};

use crate::host;

pub const REPORTS: [&str; 3] = ["slices", "scale", "hits"];

/// Writes those of [`REPORTS`] that are named, or all. `shrink` divides the counts of keys, but not those of `hits`.
pub fn report(names: &[String], shrink: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", host::description())?;
    for name in REPORTS.into_iter().filter(|name| names.is_empty() || names.iter().any(|named| named == name)) {
        match name {
            "slices" => chores::slices(shrink, out)?,
            "scale" => chores::scale(shrink, out)?,
            _ => hits::report(out)?,
        }
    }
    Ok(())
}
