//! A RESP load generator, a server that stores nothing, and side-by-side reports. See `perf/README.md`.

pub mod compare;
pub mod cores;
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
pub mod replica;
mod ring;
pub mod scaling;
mod template;

use std::io;

/// The median of `rounds` samples of each subject. They are sampled in turn, so that a noisy moment hits them alike.
fn medians_in_turns<T>(rounds: usize, subjects: &[T], sample: impl Fn(&T) -> io::Result<f64>) -> io::Result<Vec<f64>> {
    let mut samples = vec![Vec::new(); subjects.len()];
    for _ in 0..rounds {
        for (subject, samples) in subjects.iter().zip(&mut samples) {
            samples.push(sample(subject)?);
        }
    }
    Ok(samples.into_iter().map(median).collect())
}

/// Of at least one figure.
fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    let middle = figures.len() / 2;
    *figures.select_nth_unstable_by(middle, f64::total_cmp).1
}
