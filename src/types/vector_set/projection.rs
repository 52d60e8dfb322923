//! What `REDUCE` does: it multiplies each vector by a matrix with fewer rows than columns.
//!
//! The matrix is the top of a Hadamard matrix, as in Redis. A formula gives its weights, so they take no memory. But
//! files spell them out, and a set that is loaded with other weights keeps those.

use crate::fiber;
use crate::types::Shared;

/// The weights take 256 MB in a file.
pub const MAX_WEIGHTS: usize = 1 << 26;
const WEIGHTS_PER_STEP: usize = 16;

#[derive(Clone)]
pub struct Projection {
    inputs: usize,
    outputs: usize,
    /// Little-endian floats, row by row, if they are not the formula's.
    weights: Option<Shared<[u8]>>,
}

impl Projection {
    /// `None` if it would have more than [`MAX_WEIGHTS`], or more outputs than inputs.
    pub fn new(inputs: usize, outputs: usize) -> Option<Projection> {
        (outputs <= inputs && inputs * outputs <= MAX_WEIGHTS).then_some(Projection { inputs, outputs, weights: None })
    }

    /// The same with the weights of a file, if there are enough of them and no more.
    pub(super) fn with_weights(mut self, weights: &[u8]) -> Option<Projection> {
        if weights.len() != self.saved_bytes() {
            return None;
        }
        if !weights.chunks(self.row_bytes()).enumerate().all(|(output, row)| row == self.saved_row(output)) {
            self.weights = Some(Shared::from(weights));
        }
        Some(self)
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// What [`Projection::apply`] takes, in the steps of a fiber.
    pub fn steps(&self) -> usize {
        self.inputs * self.outputs / WEIGHTS_PER_STEP
    }

    /// Each output is summed in the order of the inputs, to round as Redis does.
    pub fn apply(&self, values: &[f32]) -> Vec<f32> {
        let mut sums = vec![0.0; self.outputs];
        let scale = self.scale();
        for (input, value) in values.iter().enumerate() {
            fiber::steps(1 + self.outputs / WEIGHTS_PER_STEP);
            if let Some(weights) = &self.weights {
                let column = weights.as_chunks().0[input..].iter().step_by(self.inputs);
                for (sum, weight) in sums.iter_mut().zip(column) {
                    *sum += f32::from_le_bytes(*weight) * value;
                }
            } else {
                for (output, sum) in sums.iter_mut().enumerate() {
                    *sum += hadamard(output, input, scale) * value;
                }
            }
        }
        sums
    }

    fn scale(&self) -> f32 {
        (self.inputs as f64).sqrt().recip() as f32
    }

    fn row_bytes(&self) -> usize {
        self.inputs * size_of::<f32>()
    }

    pub(super) fn saved_bytes(&self) -> usize {
        self.outputs * self.row_bytes()
    }

    pub(super) fn saved_row(&self, output: usize) -> Vec<u8> {
        fiber::step_over(self.row_bytes());
        let scale = self.scale();
        match &self.weights {
            Some(weights) => weights[output * self.row_bytes()..][..self.row_bytes()].to_vec(),
            None => (0..self.inputs).flat_map(|input| hadamard(output, input, scale).to_le_bytes()).collect(),
        }
    }

    pub(super) fn memory(&self) -> usize {
        self.weights.as_ref().map_or(0, |weights| weights.len())
    }
}

crate::types::unshare_fields!(Projection: weights);

#[inline]
fn hadamard(row: usize, column: usize, scale: f32) -> f32 {
    if (row as u32 & column as u32).count_ones().is_multiple_of(2) { scale } else { -scale }
}
