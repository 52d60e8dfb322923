//! A command that takes as long as it is told to, on one shard, as a slow read of a big value does.
//!
//! `DEBUG SLEEP` would not do, since it has a round to itself.

use std::time::Duration;

use percore::commands::prelude::*;

command! {
    /// Keeps the shard of a key busy.
    "STALL key milliseconds", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = stall
}

fn stall(call: &mut Call) -> Outcome {
    let (_, duration_ms): (Key, i64) = call.args.parse()?;
    call.server.environment.sleep(Duration::from_millis(duration_ms.unsigned_abs()));
    call.reply.ok();
    Ok(())
}
