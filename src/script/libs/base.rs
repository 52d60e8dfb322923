//! Lua's base functions, where they must respect sealed tables, refuse bytecode or act as Redis's do.

use crate::script::sandbox::{expect_writable, push_unsealed, seal};
use crate::script::text::up_to_nul;
use crate::script::vm::{COMPANION, Index, Native, Raise, Return, Returned, Stack, TOP, Type};

const OVERRIDES: &[(&str, Native)] = &[
    ("collectgarbage", collect_garbage),
    ("getmetatable", get_metatable),
    ("load", load),
    ("loadstring", load_string),
    ("next", read_raw),
    ("pcall", pcall),
    ("rawget", read_raw),
    ("rawset", write_raw),
    ("setmetatable", write_raw),
    ("unpack", unpack),
    ("xpcall", xpcall),
];

pub fn install(stack: &mut Stack, stock: Index, globals: Index) {
    super::override_natives(stack, stock, globals, OVERRIDES);
    // Most tables are not sealed, and Lua's own `next` walks those faster.
    stack.push_table(2, 0);
    for (position, table) in [(1, stock), (2, globals)] {
        stack.push_field(table, "next");
        stack.set_item(-2, position);
    }
    stack.push_closure(pairs);
    stack.set_field(globals, "pairs");
}

fn pairs(stack: &mut Stack) -> Returned {
    stack.expect_type(1, Type::Table)?;
    let sealed = push_unsealed(stack, 1);
    stack.push_item(COMPANION, if sealed { 2 } else { 1 });
    stack.push_copy(1);
    stack.push_nil();
    Ok(Return::Values(3))
}

fn read_raw(stack: &mut Stack) -> Returned {
    if push_unsealed(stack, 1) {
        stack.replace(1);
    }
    Ok(Return::Delegate)
}

fn write_raw(stack: &mut Stack) -> Returned {
    expect_writable(stack, 1)?;
    Ok(Return::Delegate)
}

fn get_metatable(stack: &mut Stack) -> Returned {
    if !push_unsealed(stack, 1) {
        return Ok(Return::Delegate);
    }
    if stack.push_metatable(TOP) {
        seal(stack);
    } else {
        stack.push_nil();
    }
    Ok(Return::Values(1))
}

fn collect_garbage(stack: &mut Stack) -> Returned {
    stack.run().changed_settings = true;
    // A full collection takes as long as very many instructions.
    stack.spend(256)?;
    Ok(Return::Delegate)
}

/// Lua's own overflows an `int` on a wide range.
fn unpack(stack: &mut Stack) -> Returned {
    stack.expect_type(1, Type::Table)?;
    let first = stack.integer_argument_or(2, 1)? as i32;
    let last = stack.integer_argument_or(3, stack.length(1) as i64)? as i32;
    let count = i32::try_from((i64::from(last) - i64::from(first) + 1).max(0)).unwrap_or(i32::MAX);
    if !stack.reserve(count) {
        return Err(Raise::located("too many results to unpack"));
    }
    for position in first..=last {
        stack.push_item(1, position);
    }
    Ok(Return::Values(count))
}

/// As in Redis, this gives the text of an error reply in place of its table.
fn pcall(stack: &mut Stack) -> Returned {
    stack.expect_any(1)?;
    stack.push_boolean(true);
    stack.insert(1);
    if stack.protected_call(stack.height() - 2, None) {
        return Ok(Return::Values(stack.height()));
    }
    if stack.type_of(TOP) == Type::Table {
        if matches!(stack.push_field(TOP, "err"), Type::String | Type::Number) {
            stack.replace(-2);
        } else {
            stack.pop(1);
        }
    }
    stack.push_boolean(false);
    stack.replace(1);
    Ok(Return::Values(2))
}

fn xpcall(stack: &mut Stack) -> Returned {
    stack.expect_any(2)?;
    stack.truncate(2);
    stack.push_closure(handle_unless_stopped);
    Ok(Return::Delegate)
}

/// The handler of an error raised by the hook runs with the hook off, so nothing could stop a loop in it.
fn handle_unless_stopped(stack: &mut Stack) -> Returned {
    stack.truncate(1);
    if stack.stopped().is_none() {
        stack.push_copy(COMPANION);
        stack.insert(1);
        if !stack.protected_call(1, None) {
            stack.push_bytes(b"error in error handling");
            stack.replace(1);
        }
        stack.truncate(1);
    }
    Ok(Return::Values(1))
}

fn load_string(stack: &mut Stack) -> Returned {
    let source = stack.bytes_argument(1)?;
    let is_compiled = stack.compile(source, chunk_name(stack, source)?);
    Ok(function_or_message(stack, is_compiled))
}

/// Gathers the whole source first, so that no script runs in the middle of the parser.
fn load(stack: &mut Stack) -> Returned {
    let name = up_to_nul(chunk_name(stack, b"=(load)")?).to_vec();
    stack.expect_type(1, Type::Function)?;
    let mut source = Vec::new();
    loop {
        stack.truncate(2);
        stack.push_copy(1);
        if !stack.protected_call(0, None) {
            return Ok(nil_and_message(stack));
        }
        stack.truncate(3);
        match stack.bytes(3) {
            Some([]) => break,
            Some(piece) => source.extend_from_slice(piece),
            None if stack.type_of(3) == Type::Nil => break,
            None => {
                stack.push_bytes(b"reader function must return a string");
                return Ok(nil_and_message(stack));
            }
        }
        stack.checkpoint(source.len())?;
    }
    let is_compiled = stack.compile(&source, &name);
    Ok(function_or_message(stack, is_compiled))
}

fn chunk_name<'a>(stack: &'a Stack, default: &'a [u8]) -> Result<&'a [u8], Raise> {
    if matches!(stack.type_of(2), Type::None | Type::Nil) { Ok(default) } else { stack.bytes_argument(2) }
}

fn function_or_message(stack: &mut Stack, is_compiled: bool) -> Return {
    if is_compiled { Return::Values(1) } else { nil_and_message(stack) }
}

fn nil_and_message(stack: &mut Stack) -> Return {
    stack.push_nil();
    stack.insert(-2);
    Return::Values(2)
}
