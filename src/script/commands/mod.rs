//! The commands that run and manage scripts and functions.

mod eval;
mod function;

use super::interpreter::Interpreter;
use crate::clients::Mode;
use crate::commands::prelude::*;
use crate::commands::time_series;
use crate::resp::integer;
use crate::script_store::SeriesUse;
use crate::server::{Rules, Server};

/// Splits what follows the count of keys into the keys and the other arguments.
#[inline]
fn split_keys(mut args: Args<'_>, count: i64) -> Result<(Args<'_>, Args<'_>), Error> {
    let count = usize::try_from(count).map_err(|_| Error::new("ERR Number of keys can't be negative"))?;
    let keys = args.split_off(count).ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    Ok((keys, args))
}

/// The number of keys that a request to run something declares, or zero if it is malformed.
#[inline]
fn key_count(request: Args) -> usize {
    request.get(2).and_then(integer::parse).and_then(|count| usize::try_from(count).ok()).unwrap_or(0)
}

/// Whether a request to run something may link time series.
#[inline]
fn may_link(request: Args, rules: &Rules, server: &Server, uses: impl FnOnce() -> Option<SeriesUse>) -> bool {
    let keys = request.from(3).split_off(key_count(request));
    keys.is_some_and(|keys| time_series::script_may_link(keys, rules, server, uses))
}

/// Works with this core's interpreter, and then publishes its size.
#[inline]
fn with_interpreter(call: &mut Call, work: impl FnOnce(&mut Call, &mut Interpreter) -> Outcome) -> Outcome {
    let scripts = &call.server.scripts;
    if call.caller.mode.contains(Mode::IN_SCRIPT) {
        return Err(Error::new("ERR This Redis command is not allowed from script"));
    }
    Interpreter::with(&scripts.cache, |interpreter| {
        let outcome = work(call, interpreter);
        scripts.heap_bytes[call.context.core].set(interpreter.used_bytes() as u64);
        outcome
    })
}

/// Whether what follows `FLUSH` is right.
fn has_flush_mode(mut args: Args) -> bool {
    let _ = args.keyword("SYNC") || args.keyword("ASYNC");
    args.is_done()
}
