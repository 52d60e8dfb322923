//! `math.random` and `math.randomseed`. A seed gives the numbers that it gives in Redis, and lasts for one run.

use crate::script::vm::{Native, Raise, Return, Returned, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

/// POSIX's `lrand48`.
pub struct Generator(u64);

impl Generator {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330E)
    }

    /// A number from 0 up to, but not including, 1.
    fn fraction(&mut self) -> f64 {
        const MAX: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1);
        ((self.0 >> 17) % MAX) as f64 / MAX as f64
    }
}

fn seed(stack: &mut Stack) -> Returned {
    stack.run().random = Some(Generator::seeded(stack.integer_argument(1)? as u32));
    Ok(Return::Values(0))
}

fn random(stack: &mut Stack) -> Returned {
    let fraction = stack.run().random.get_or_insert_with(|| Generator(fastrand::u64(..))).fraction();
    let bound = |index| stack.integer_argument(index).map(|bound| f64::from(bound as i32));
    let (low, high) = match stack.height() {
        0 => return stack.return_number(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::located("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(stack.height(), "interval is empty"));
    }
    stack.return_number((fraction * (high - low + 1.0)).floor() + low)
}
