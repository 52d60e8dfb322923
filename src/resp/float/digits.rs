//! The decimal digits of a double, by Grisu2 (Loitsch, "Printing floating-point numbers quickly and
//! accurately with integers", 2010).
//!
//! Newer algorithms always find the shortest digits, and Grisu2 now and then does not: `1e23` comes
//! out as sixteen nines. Redis uses Grisu2, and clients compare scores as text.

use std::sync::LazyLock;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

use super::long_double::unpack;

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: usize = 87;

/// Every eighth power of ten. An x87 number has just the 64-bit significand that is needed.
static POWERS: LazyLock<[Binary; POWER_COUNT]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let text = format!("1e{}", FIRST_POWER + POWER_STEP * index as i32);
        let (significand, exponent) = unpack(text.parse::<X87DoubleExtended>().expect("a valid number").to_bits());
        Binary { significand, exponent }
    })
});

/// `significand` times two to the `exponent`.
#[derive(Clone, Copy)]
struct Binary {
    significand: u64,
    exponent: i32,
}

/// A power of ten, and its exponent, that moves the binary point of a number with this `exponent` to
/// between bits 32 and 60. Where two would do, the starting guess picks the one that Redis picks.
fn scale_for(exponent: i32) -> (Binary, i32) {
    let guess = (f64::from(-exponent - POWER_COUNT as i32) * std::f64::consts::LOG10_2) as i32;
    let mut index = (guess - FIRST_POWER) / POWER_STEP;
    loop {
        let power = POWERS[index as usize];
        match -(exponent + power.exponent + 64) {
            ..32 => index -= 1,
            32..=60 => return (power, FIRST_POWER + POWER_STEP * index),
            _ => index += 1,
        }
    }
}

/// An integer and a power of ten that read back as `number`, which is finite and above zero.
pub fn shortest(number: f64) -> (u64, i32) {
    const IMPLIED_BIT: u64 = 1 << 52;
    let fraction = number.to_bits() % IMPLIED_BIT;
    let biased = (number.to_bits() >> 52) as i32;
    let significand = if biased == 0 { fraction } else { fraction | IMPLIED_BIT };

    // The number and the midpoints to its neighbours, under one exponent. The neighbour below a
    // power of two is twice as near.
    let shift = significand.leading_zeros();
    let middle = significand << shift;
    let half_step = 1 << (shift - 1);
    let low = middle - if significand == IMPLIED_BIT { half_step / 2 } else { half_step };
    let high = middle + half_step;
    let exponent = biased.max(1) - 1075 - shift as i32;

    let (power, decimal_exponent) = scale_for(exponent);
    let scale = |value: u64| ((u128::from(value) * u128::from(power.significand) + (1 << 63)) >> 64) as u64;
    // Scaling may be off by one, so the interval shrinks by one at each end.
    let low = scale(low) + 1;
    let middle = scale(middle);
    let high = scale(high) - 1;
    let (integer, exponent) = shorten(low, middle, high, -(exponent + power.exponent + 64) as u32);
    (integer, exponent - decimal_exponent)
}

/// The shortest decimal within `low..=high`, as near to `middle` as its last digit allows. All three
/// have `point` bits of fraction. Returns an integer and its power of ten.
fn shorten(low: u64, middle: u64, high: u64, point: u32) -> (u64, i32) {
    let mut width = u128::from(high - low);
    let mut above_middle = u128::from(high - middle);
    // `rest` is what cutting `high` short at `integer` takes off it, and `unit` the last digit's worth.
    let mut unit = 1u128 << point;
    let mut integer = high >> point;
    let mut rest = u128::from(high) & (unit - 1);
    let mut exponent = 0;
    if rest <= width {
        while integer >= 10 && rest + u128::from(integer % 10) * unit <= width {
            rest += u128::from(integer % 10) * unit;
            integer /= 10;
            unit *= 10;
            exponent += 1;
        }
    } else {
        while rest >= width {
            rest *= 10;
            width *= 10;
            above_middle *= 10;
            integer = integer * 10 + (rest >> point) as u64;
            exponent -= 1;
            rest &= unit - 1;
        }
    }
    while rest + unit <= width && (rest + unit).abs_diff(above_middle) < rest.abs_diff(above_middle) {
        integer -= 1;
        rest += unit;
    }
    (integer, exponent)
}
