//! Vector sets, with the commands and errors of Redis's module.

mod read;
mod search;
mod write;

use super::prelude::*;
use crate::types::vector_set::{MAX_DIMENSION, Projection};

const BAD_VECTOR: Error = Error::new("ERR invalid vector specification");
const MAX_BREADTH: usize = 1_000_000;

/// Reads `FP32 blob` or `VALUES count value...`.
fn parse_vector(args: &mut Args) -> Option<Vec<f32>> {
    let dimensions = 1..=MAX_DIMENSION;
    match args.option()?.as_str() {
        "FP32" => {
            let (floats, rest) = args.next()?.as_chunks();
            let is_whole = rest.is_empty() && dimensions.contains(&floats.len());
            is_whole.then(|| floats.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect())
        }
        "VALUES" => {
            let count = positive(args).filter(|count| dimensions.contains(count))?;
            fiber::stepping(0..count).map(|_| Some(args.parse::<f64>().ok()? as f32)).collect()
        }
        _ => None,
    }
}

fn positive(args: &mut Args) -> Option<usize> {
    args.parse::<i64>().ok().filter(|&number| number > 0).map(|number| number as usize)
}

/// Reads the number after `EF`.
fn parse_breadth(args: &mut Args) -> Result<usize, Error> {
    positive(args).filter(|&breadth| breadth <= MAX_BREADTH).ok_or(Error::new("ERR invalid EF"))
}

fn wrong_dimension(given: usize, wanted: usize) -> Error {
    format!("ERR Vector dimension mismatch - got {given} but set has {wanted}").into()
}

fn check_inputs(projection: &Projection, given: usize) -> Outcome {
    let wanted = projection.inputs();
    if given == wanted {
        return Ok(());
    }
    Err(format!("ERR Input dimension mismatch for projection - got {given} but projection expects {wanted}").into())
}

/// From one for the same direction to zero for the opposite.
fn similarity(distance: f32) -> f64 {
    1.0 - f64::from(distance) / 2.0
}
