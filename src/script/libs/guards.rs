//! Checks in front of the `string` and `table` functions that could overflow the C stack, spin where no hook
//! reaches, or write to a sealed table.

use crate::script::sandbox::expect_writable;
use crate::script::vm::{Native, Raise, Return, Returned, Stack};

pub const STRING: &[(&str, Native)] = &[
    ("find", find),
    ("gfind", check_pattern),
    ("gmatch", check_pattern),
    ("gsub", check_pattern),
    ("match", check_pattern),
    ("rep", repeat),
];

pub const TABLE: &[(&str, Native)] = &[("insert", insert)];

/// Lua's matcher recurses once for each quantifier and parenthesis of a pattern.
const MAX_PATTERN_DEPTH: usize = 16_384;

/// `table.insert` shifts every position above the one that it is given, whether it is filled or not.
const MIN_INSERT_POSITION: i32 = -65_536;

fn find(stack: &mut Stack) -> Returned {
    let plain = stack.is_truthy(4);
    if plain { Ok(Return::Delegate) } else { check_pattern(stack) }
}

fn check_pattern(stack: &mut Stack) -> Returned {
    let pattern = stack.bytes(2).unwrap_or_default();
    let depth = || pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if pattern.len() > MAX_PATTERN_DEPTH && depth() > MAX_PATTERN_DEPTH {
        return Err(Raise::located("pattern too complex"));
    }
    Ok(Return::Delegate)
}

fn repeat(stack: &mut Stack) -> Returned {
    let text = stack.bytes_argument(1)?;
    let count = usize::try_from(stack.integer_argument(2)?).unwrap_or(0);
    let total_bytes = text.len().saturating_mul(count);
    stack.afford(total_bytes)?;
    let mut repeated = Vec::new();
    repeated.try_reserve_exact(total_bytes).map_err(|_| Raise::NO_MEMORY)?;
    repeated.extend_from_slice(&text[..text.len().min(total_bytes)]);
    while repeated.len() < total_bytes {
        repeated.extend_from_within(..repeated.len().min(total_bytes - repeated.len()));
    }
    stack.return_bytes(&repeated)
}

fn insert(stack: &mut Stack) -> Returned {
    expect_writable(stack, 1)?;
    if stack.height() == 3 && stack.number(2).is_some_and(|position| (position as i64 as i32) < MIN_INSERT_POSITION) {
        return Err(Raise::argument(2, "position out of bounds"));
    }
    Ok(Return::Delegate)
}
