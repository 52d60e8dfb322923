//! A RESP load generator, a server that stores nothing, and side-by-side reports. See `perf/README.md`.

pub mod compare;
pub mod counting;
pub mod floor;
mod frame;
pub mod host;
pub mod load;
pub mod manycore;
pub mod memory;
pub mod overhead;
pub mod pinning;
mod plot;
mod replica;
mod ring;
mod template;

/// Of at least one figure.
fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    let middle = figures.len() / 2;
    *figures.select_nth_unstable_by(middle, f64::total_cmp).1
}
