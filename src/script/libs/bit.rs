//! `bit`: operations on numbers as 32-bit words, with the interface of Lua BitOp.

use crate::script::vm::{Index, Native, Raise, Returned, Stack, Type};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| stack.return_number(word(stack, 1)?)),
    ("bnot", |stack| stack.return_number(!word(stack, 1)?)),
    ("bswap", |stack| stack.return_number(word(stack, 1)?.swap_bytes())),
    ("band", |stack| fold(stack, |left, right| left & right)),
    ("bor", |stack| fold(stack, |left, right| left | right)),
    ("bxor", |stack| fold(stack, |left, right| left ^ right)),
    ("lshift", |stack| shift(stack, |word, bits| word << bits)),
    ("rshift", |stack| shift(stack, |word, bits| (word as u32 >> bits) as i32)),
    ("arshift", |stack| shift(stack, |word, bits| word >> bits)),
    ("rol", |stack| shift(stack, i32::rotate_left)),
    ("ror", |stack| shift(stack, i32::rotate_right)),
    ("tohex", to_hex),
];

/// Adding 2^52 + 2^51 rounds to an integer, and leaves it modulo 2^32 in the low bits of the double.
fn word(stack: &Stack, index: Index) -> Result<i32, Raise> {
    Ok((stack.number_argument(index)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn fold(stack: &Stack, combine: fn(i32, i32) -> i32) -> Returned {
    let mut result = word(stack, 1)?;
    for index in (2..=stack.height()).rev() {
        result = combine(result, word(stack, index)?);
    }
    stack.return_number(result)
}

fn shift(stack: &Stack, operation: fn(i32, u32) -> i32) -> Returned {
    stack.return_number(operation(word(stack, 1)?, word(stack, 2)? as u32 % 32))
}

/// A negative number of digits asks for capitals.
fn to_hex(stack: &mut Stack) -> Returned {
    let value = word(stack, 1)?;
    let digits = if stack.type_of(2) == Type::None { 8 } else { word(stack, 2)? };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.return_bytes(&text.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..])
}
