//! The `redis` table, which Valkey's scripts know as `server`.

use super::from_resp::push_reply;
use super::text::{trim_line_breaks, up_to_nul};
use super::vm::{Native, Raise, Return, Returned, Stack, TOP, Type};
use crate::REDIS_VERSION;
use crate::keyspace::Destinations;
use crate::resp::{Words, float};
use crate::script_store::Digest;

/// What a command costs, as a number of checkpoints.
const STEPS_PER_COMMAND: u32 = 16;

/// The release of Valkey whose commands and scripts run here.
const VALKEY_VERSION: &str = "9.1.0";

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |stack| if run_command(stack)? { Ok(Return::Values(1)) } else { Err(Raise::Top) }),
    ("pcall", |stack| run_command(stack).map(|_| Return::Values(1))),
    ("acl_check_cmd", acl_check_cmd),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("sha1hex", sha1_hex),
    ("setresp", set_resp),
    ("set_repl", set_repl),
    // Effects are always what is replicated, and there is no debugger to be attached.
    ("replicate_commands", |stack| stack.return_boolean(true)),
    ("breakpoint", |stack| stack.return_boolean(false)),
    ("debug", |_| Ok(Return::Values(0))),
];

const REPLICATION_FLAGS: [(&str, Destinations); 5] = [
    ("REPL_NONE", Destinations::empty()),
    ("REPL_AOF", Destinations::AOF),
    ("REPL_SLAVE", Destinations::REPLICAS),
    ("REPL_REPLICA", Destinations::REPLICAS),
    ("REPL_ALL", Destinations::all()),
];

/// Pushes the table that a running script has.
pub fn push_table(stack: &mut Stack) {
    push_common_table(stack);
    stack.set_natives(FUNCTIONS);
    for (name, destinations) in REPLICATION_FLAGS {
        set_number(stack, name, destinations.bits().into());
    }
}

/// Pushes a table of what a library has as well while it loads.
pub fn push_common_table(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_natives(&[("log", log)]);
    for (level, name) in (0..).zip(["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"]) {
        set_number(stack, name, level);
    }
    set_version(stack, "REDIS_VERSION", REDIS_VERSION);
    set_version(stack, "VALKEY_VERSION", VALKEY_VERSION);
    stack.push_bytes(b"percore");
    stack.set_field(-2, "SERVER_NAME");
}

/// Sets a version as text, and as a number with a byte for each part.
fn set_version(stack: &mut Stack, name: &str, version: &str) {
    let parts = version.split('.').filter_map(|part| part.parse::<u32>().ok());
    set_number(stack, &format!("{name}_NUM"), parts.fold(0, |number, part| number << 8 | part));
    stack.push_bytes(version.as_bytes());
    stack.set_field(-2, name);
}

fn set_number(stack: &mut Stack, name: &str, number: u32) {
    stack.push_number(number.into());
    stack.set_field(-2, name);
}

/// Pushes the reply to the command that the arguments spell, and returns whether it is a success.
fn run_command(stack: &mut Stack) -> Result<bool, Raise> {
    stack.spend(STEPS_PER_COMMAND)?;
    let run = &mut *stack.run();
    if let Err(error) = gather_argv(stack, &mut run.argv) {
        stack.push_error_table(error.as_bytes());
        return Ok(false);
    }
    // The arguments may have filled the stack.
    stack.truncate(0);
    let succeeded = stack.host().with(|host| {
        let reply = host.call(run.argv.args(), run.options);
        stack.afford(reply.len())?;
        push_reply(stack, reply).map(|()| !reply.starts_with(b"-"))
    })?;
    if !succeeded {
        stack.poll()?;
    }
    Ok(succeeded)
}

#[inline]
fn gather_argv(stack: &Stack, argv: &mut Words) -> Result<(), &'static str> {
    argv.clear();
    for index in 1..=stack.height() {
        if stack.type_of(index) == Type::Number {
            push_exact(stack.number(index).unwrap_or_default(), argv);
            continue;
        }
        let word = stack.bytes(index).ok_or("ERR Lua redis lib command arguments must be strings or integers")?;
        // This also keeps the words under the 4 GB that their offsets can reach.
        if stack.afford(argv.memory() + word.len()).is_err() {
            return Err("ERR not enough memory");
        }
        argv.push(word);
    }
    if argv.is_empty() { Err("ERR Please specify at least one argument for this redis lib call") } else { Ok(()) }
}

/// Lua's own conversion of a number keeps only 14 digits.
fn push_exact(number: f64, argv: &mut Words) {
    if number.abs() <= (1u64 << 62) as f64 && number as i64 as f64 == number {
        argv.number(number as i64);
    } else {
        let mut text = Vec::new();
        if number.is_nan() && number.is_sign_negative() {
            text.push(b'-');
        }
        float::write(number, &mut text);
        argv.push(&text);
    }
}

fn acl_check_cmd(stack: &mut Stack) -> Returned {
    let argv = &mut stack.run().argv;
    gather_argv(stack, argv).map_err(Raise::reply)?;
    stack.return_boolean(stack.host().with(|host| host.permits(argv.args())).map_err(Raise::reply)?)
}

fn only_string<'a>(stack: &'a Stack) -> Option<&'a [u8]> {
    if stack.height() == 1 && stack.type_of(1) == Type::String { stack.bytes(1) } else { None }
}

const NOT_ONE_STRING: &[u8] = b"ERR wrong number or type of arguments";

/// The first word is the error's code. A lone word gets `ERR` for one.
fn error_reply(stack: &mut Stack) -> Returned {
    let text = up_to_nul(only_string(stack).unwrap_or(NOT_ONE_STRING));
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let (code, message) = memchr::memchr(b' ', text).map_or((&b"ERR "[..], text), |space| text.split_at(space + 1));
    let text = [code, trim_line_breaks(message)].concat();
    stack.push_error_table(&text);
    Ok(Return::Values(1))
}

fn status_reply(stack: &mut Stack) -> Returned {
    if only_string(stack).is_some() {
        stack.push_table(0, 1);
        stack.push_copy(1);
        stack.set_field(TOP - 1, "ok");
    } else {
        stack.push_error_table(NOT_ONE_STRING);
    }
    Ok(Return::Values(1))
}

fn sha1_hex(stack: &mut Stack) -> Returned {
    if stack.height() != 1 {
        return Err(Raise::reply("ERR wrong number of arguments"));
    }
    stack.return_bytes(Digest::of(stack.bytes(1).unwrap_or_default()).as_bytes())
}

fn only_integer(stack: &Stack, function: &str) -> Result<i64, Raise> {
    if stack.height() != 1 {
        return Err(Raise::reply(format!("ERR redis.{function}() requires one argument.")));
    }
    Ok(stack.number(1).unwrap_or_default() as i64)
}

fn set_resp(stack: &mut Stack) -> Returned {
    stack.run().options.resp3 = match only_integer(stack, "setresp")? {
        2 => false,
        3 => true,
        _ => return Err(Raise::reply("ERR RESP version must be 2 or 3.")),
    };
    Ok(Return::Values(0))
}

fn set_repl(stack: &mut Stack) -> Returned {
    let destinations = u8::try_from(only_integer(stack, "set_repl")?).ok().and_then(Destinations::from_bits);
    stack.run().options.destinations = destinations.ok_or_else(|| {
        Raise::reply("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
    })?;
    Ok(Return::Values(0))
}

fn log(stack: &mut Stack) -> Returned {
    if stack.height() < 2 {
        return Err(Raise::reply("ERR redis.log() requires two arguments or more."));
    }
    let level = stack.number(1).ok_or_else(|| Raise::reply("ERR First argument must be a number (log level)."))?;
    match level as i64 {
        0..=3 if stack.run().muted || stack.stopped().is_some() => {}
        0 => tracing::trace!("{}", log_line(stack)),
        1 => tracing::debug!("{}", log_line(stack)),
        2 => tracing::info!("{}", log_line(stack)),
        3 => tracing::warn!("{}", log_line(stack)),
        _ => return Err(Raise::reply("ERR Invalid log level.")),
    }
    Ok(Return::Values(0))
}

/// The arguments after the first as one line, cut to length, with control characters escaped.
fn log_line(stack: &Stack) -> String {
    const MAX_BYTES: usize = 1024;
    let words = (2..=stack.height()).filter_map(|index| stack.bytes(index));
    let bytes: Vec<u8> = words.flat_map(|word| b" ".iter().chain(word)).skip(1).take(MAX_BYTES).copied().collect();
    let mut line = String::new();
    for character in String::from_utf8_lossy(&bytes).chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}
