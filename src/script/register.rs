//! `redis.register_function`, by which a library declares its functions while it loads.

use std::collections::HashSet;

use super::vm::{Index, Raise, Reference, Return, Returned, Stack, TOP, Type};
use super::{api, header};
use crate::script_store::{Declaration, Flags};

pub struct Registration {
    pub declaration: Declaration,
    pub callback: Reference,
}

/// The functions that a library has registered so far.
#[derive(Default)]
pub struct Registrations {
    pub functions: Vec<Registration>,
    /// In lower case.
    names: HashSet<String>,
}

/// Pushes the `redis` table of a library that is loading.
pub fn push_table(stack: &mut Stack) {
    api::push_common_table(stack);
    stack.set_natives(&[("register_function", register_function)]);
}

fn refuse(reason: &str) -> Raise {
    Raise::reply(format!("ERR {reason}"))
}

fn register_function(stack: &mut Stack) -> Returned {
    if stack.run().registrations.is_none() {
        return Err(refuse("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    let mut declaration = Declaration::default();
    // Either way, the callback is left on top.
    let name = match stack.height() {
        1 => named_arguments(stack, &mut declaration)?,
        2 => positional_arguments(stack)?,
        _ => return Err(refuse("wrong number of arguments to redis.register_function")),
    };
    declaration.name = header::valid_name(&name).ok_or_else(|| Raise::reply(header::BAD_NAME))?;
    let mut run = stack.run();
    let registrations = run.registrations.get_or_insert_default();
    if !registrations.names.insert(declaration.name.to_ascii_lowercase()) {
        return Err(refuse("Function already exists in the library"));
    }
    registrations.functions.push(Registration { declaration, callback: stack.keep() });
    Ok(Return::Values(0))
}

fn positional_arguments(stack: &Stack) -> Result<Vec<u8>, Raise> {
    let name = stack.bytes(1).ok_or_else(|| refuse("first argument to redis.register_function must be a string"))?;
    if stack.type_of(2) != Type::Function {
        return Err(refuse("second argument to redis.register_function must be a function"));
    }
    Ok(name.into())
}

fn named_arguments(stack: &mut Stack, declaration: &mut Declaration) -> Result<Vec<u8>, Raise> {
    const CALLBACK: Index = 2;
    if stack.type_of(1) != Type::Table {
        return Err(refuse(
            "calling redis.register_function with a single argument is only applicable to Lua table \
             (representing named arguments).",
        ));
    }
    let must_be = |what, kind| refuse(&format!("{what} argument given to redis.register_function must be a {kind}"));
    let string = |stack: &Stack, what| stack.bytes(TOP).map(Vec::from).ok_or_else(|| must_be(what, "string"));
    let mut name = None;
    stack.truncate(CALLBACK);
    stack.push_nil();
    while stack.next(1) {
        if stack.type_of(-2) != Type::String {
            return Err(refuse("named argument key given to redis.register_function must be a string"));
        }
        match &*stack.bytes(-2).unwrap_or_default().to_ascii_lowercase() {
            b"function_name" => name = Some(string(stack, "function_name")?),
            b"description" => declaration.description = Some(string(stack, "description")?),
            b"flags" => declaration.flags = flags(stack)?,
            b"callback" if stack.type_of(TOP) == Type::Function => {
                stack.push_copy(TOP);
                stack.replace(CALLBACK);
            }
            b"callback" => return Err(must_be("callback", "function")),
            _ => return Err(refuse("unknown argument given to redis.register_function")),
        }
        stack.pop(1);
    }
    let name = name.ok_or_else(|| refuse("redis.register_function must get a function name argument"))?;
    if stack.type_of(CALLBACK) == Type::Nil {
        return Err(refuse("redis.register_function must get a callback argument"));
    }
    Ok(name)
}

/// The flags that the table on top lists.
fn flags(stack: &mut Stack) -> Result<Flags, Raise> {
    if stack.type_of(TOP) != Type::Table {
        return Err(refuse("flags argument to redis.register_function must be a table representing function flags"));
    }
    let mut flags = Flags::empty();
    for position in 1.. {
        stack.push_item(TOP, position);
        if stack.type_of(TOP) == Type::Nil {
            break;
        }
        let flag = stack.bytes(TOP).and_then(|name| Flags::named(&name.to_ascii_lowercase()));
        flags |= flag.ok_or_else(|| refuse("unknown flag given"))?;
        stack.pop(1);
    }
    stack.pop(1);
    Ok(flags)
}
