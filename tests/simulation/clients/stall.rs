//! Work that takes as long as a scenario likes, though its values are small.
//!
//! `DEBUG SLEEP` would not do, since it has a round to itself.

use std::cell::Cell;
use std::time::Duration;

use percore::commands::prelude::*;

use crate::seeds::one_in;
use crate::world::clock;

const SLICE_US: u64 = 100;
const MAX_SLICES: u32 = 250;

thread_local! {
    static SLOW_ODDS: Cell<u32> = const { Cell::new(1) };
    static IS_HOLDING: Cell<bool> = const { Cell::new(false) };
}

/// Has about one step in `odds` pause. Most are soon done, and a few last so long that `INFO` does without their shards.
pub fn allow_slow_steps(odds: u32) {
    SLOW_ODDS.set(odds);
    fiber::simulate(|pauses| {
        let goes_on =
            if pauses == 0 { one_in(SLOW_ODDS.get()) } else { pauses < MAX_SLICES && !one_in(2 * pauses + 4) };
        if goes_on {
            clock::advance(SLICE_US);
        }
        goes_on
    });
}

pub fn hold_slow_commands(is_holding: bool) {
    IS_HOLDING.set(is_holding);
}

command! {
    /// Keeps the shard of a key, a slice at a time, until the scenario lets go.
    "HOLD key", group = Generic, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)], run = hold
}

fn hold(call: &mut Call) -> Outcome {
    while IS_HOLDING.get() && !std::thread::panicking() {
        clock::advance(SLICE_US);
        fiber::pause();
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Keeps the shard of a key busy, and its core too.
    "STALL key milliseconds", group = Generic, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = stall
}

fn stall(call: &mut Call) -> Outcome {
    let (_, duration_ms): (Key, i64) = call.args.parse()?;
    call.server.environment.sleep(Duration::from_millis(duration_ms.unsigned_abs()));
    call.reply.ok();
    Ok(())
}
