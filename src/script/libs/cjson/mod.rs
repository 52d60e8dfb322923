//! `cjson`: JSON, with the interface and the messages of Lua CJSON 2.1.
//!
//! The functions of an instance share one companion: a table that holds each [`Setting`] at its position, and after
//! them the metatable that marks a decoded array.

mod decode;
mod encode;

use crate::script::sandbox::{push_unsealed, seal};
use crate::script::vm::{COMPANION, Index, Native, Raise, Reference, Return, Returned, Stack, TOP, Type};

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |stack| configure(stack, &[SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE])),
    ("encode_max_depth", |stack| configure(stack, &[ENCODE_MAX_DEPTH])),
    ("decode_max_depth", |stack| configure(stack, &[DECODE_MAX_DEPTH])),
    ("encode_number_precision", |stack| configure(stack, &[PRECISION])),
    ("encode_keep_buffer", |stack| configure(stack, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |stack| configure(stack, &[ENCODE_INVALID_NUMBERS])),
    ("decode_invalid_numbers", |stack| configure(stack, &[DECODE_INVALID_NUMBERS])),
    ("decode_array_with_array_mt", |stack| configure(stack, &[MARK_ARRAYS])),
    ("new", |stack| {
        stack.push_table(SETTINGS.len(), 0);
        push_instance(stack);
        Ok(Return::Values(1))
    }),
];

#[derive(Clone, Copy)]
struct Setting {
    position: i32,
    default: i32,
    values: Values,
}

#[derive(Clone, Copy)]
enum Values {
    Between(i32, i32),
    /// The first so many of [`WORDS`]. Booleans stand for the first two.
    Words(usize),
}

const WORDS: [&str; 3] = ["off", "on", "null"];

const SPARSE_CONVERT: Setting = Setting { position: 1, default: 0, values: Values::Words(2) };
const SPARSE_RATIO: Setting = Setting { position: 2, default: 2, values: Values::Between(0, i32::MAX) };
const SPARSE_SAFE: Setting = Setting { position: 3, default: 10, values: Values::Between(0, i32::MAX) };
const ENCODE_MAX_DEPTH: Setting = Setting { position: 4, default: 1000, values: Values::Between(1, i32::MAX) };
const DECODE_MAX_DEPTH: Setting = Setting { position: 5, default: 1000, values: Values::Between(1, i32::MAX) };
const PRECISION: Setting = Setting { position: 6, default: 14, values: Values::Between(1, 14) };
const KEEP_BUFFER: Setting = Setting { position: 7, default: 1, values: Values::Words(2) };
const ENCODE_INVALID_NUMBERS: Setting = Setting { position: 8, default: 0, values: Values::Words(3) };
const DECODE_INVALID_NUMBERS: Setting = Setting { position: 9, default: 1, values: Values::Words(2) };
const MARK_ARRAYS: Setting = Setting { position: 10, default: 0, values: Values::Words(2) };

const SETTINGS: [Setting; 10] = [
    SPARSE_CONVERT,
    SPARSE_RATIO,
    SPARSE_SAFE,
    ENCODE_MAX_DEPTH,
    DECODE_MAX_DEPTH,
    PRECISION,
    KEEP_BUFFER,
    ENCODE_INVALID_NUMBERS,
    DECODE_INVALID_NUMBERS,
    MARK_ARRAYS,
];

const ARRAY_METATABLE_POSITION: i32 = SETTINGS.len() as i32 + 1;
/// A table whose metatable has this field is encoded as an array, even if it is empty.
const ARRAY_MARK: &str = "__is_cjson_array";

/// Pushes the instance that scripts find as `cjson`, and returns its table of settings.
pub fn push_default(stack: &mut Stack) -> Reference {
    stack.push_table(SETTINGS.len(), 0);
    stack.push_copy(TOP);
    let settings = stack.keep();
    push_instance(stack);
    settings
}

/// Resets the table of settings on top.
pub fn restore_defaults(stack: &mut Stack) {
    for setting in SETTINGS {
        stack.push_number(setting.default.into());
        stack.set_item(-2, setting.position);
    }
}

/// Replaces the table on top with an instance that keeps its settings there.
fn push_instance(stack: &mut Stack) {
    restore_defaults(stack);
    stack.push_table(0, 1);
    stack.push_boolean(true);
    stack.set_field(-2, ARRAY_MARK);
    seal(stack);
    stack.set_item(-2, ARRAY_METATABLE_POSITION);
    stack.push_table(0, FUNCTIONS.len() + 3);
    for &(name, native) in FUNCTIONS {
        stack.push_copy(-2);
        stack.push_closure(native);
        stack.set_field(-2, name);
    }
    stack.push_null();
    stack.set_field(-2, "null");
    super::set_identity(stack, "cjson", "2.1.0");
    stack.replace(-2);
}

/// Marks the table on top as an array.
fn mark_array(stack: &mut Stack) {
    stack.push_item(COMPANION, ARRAY_METATABLE_POSITION);
    stack.set_metatable(-2);
}

fn is_marked_array(stack: &mut Stack) -> bool {
    if !stack.push_metatable(TOP) {
        return false;
    }
    if push_unsealed(stack, TOP) {
        stack.replace(-2);
    }
    stack.push_field(TOP, ARRAY_MARK);
    let is_marked = stack.is_truthy(TOP);
    stack.pop(2);
    is_marked
}

impl Setting {
    fn get(self, stack: &mut Stack) -> i32 {
        stack.push_item(COMPANION, self.position);
        let value = stack.number(TOP).unwrap_or_default();
        stack.pop(1);
        value as i32
    }

    fn parse(self, stack: &Stack, index: Index) -> Result<i32, Raise> {
        match self.values {
            Values::Between(low, high) => i32::try_from(stack.integer_argument(index)?)
                .ok()
                .filter(|value| (low..=high).contains(value))
                .ok_or_else(|| Raise::argument(1, format!("expected integer between {low} and {high}"))),
            Values::Words(_) if stack.type_of(index) == Type::Boolean => Ok(stack.is_truthy(index).into()),
            Values::Words(count) => {
                let word = String::from_utf8_lossy(stack.bytes_argument(index)?);
                let found = WORDS[..count].iter().position(|known| *known == word);
                found
                    .map(|value| value as i32)
                    .ok_or_else(|| Raise::argument(index, format!("invalid option '{word}'")))
            }
        }
    }
}

/// Sets each setting whose argument is given, and returns them all.
fn configure(stack: &mut Stack, settings: &[Setting]) -> Returned {
    let count = settings.len() as Index;
    if stack.height() > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    stack.truncate(count);
    for (index, setting) in (1..).zip(settings) {
        if stack.type_of(index) != Type::Nil {
            stack.push_number(setting.parse(stack, index)?.into());
            stack.set_item(COMPANION, setting.position);
            stack.run().changed_settings = true;
        }
        match (setting.values, setting.get(stack)) {
            (Values::Words(_), value @ ..2) => stack.push_boolean(value == 1),
            (Values::Words(_), value) => stack.push_bytes(WORDS[value as usize].as_bytes()),
            (Values::Between(..), value) => stack.push_number(value.into()),
        }
    }
    Ok(Return::Values(count))
}

fn expect_one_argument(stack: &Stack) -> Result<(), Raise> {
    if stack.height() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}
