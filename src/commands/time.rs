//! `TIME`.

use super::prelude::*;

command! {
    /// Returns the Unix time, as seconds and microseconds.
    "TIME", group = Server, arity = 1, flags = [Loading, Stale, Fast], run = time
}

/// Within a transaction or a script the clock stands still.
fn time(call: &mut Call) -> Outcome {
    let moment = call.moment();
    let now_us = match call.context.told_time_us {
        Some((told_at, time_us)) if call.context.is_nested && told_at == moment => time_us,
        _ => call.server.environment.unix_micros(),
    };
    call.context.told_time_us = Some((moment, now_us));
    call.reply.array(2);
    call.reply.bulk_integer(now_us / 1_000_000);
    call.reply.bulk_integer(now_us % 1_000_000);
    Ok(())
}
