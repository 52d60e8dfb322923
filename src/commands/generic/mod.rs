//! Commands on keys of any type.

use super::prelude::*;

command! {
    /// Deletes keys, and returns how many there were.
    "DEL key [key ...]", group = Generic, arity = -2, flags = [Write], keys = [keys_from(1, -1, 1, REMOVE)],
    run = del, join = Join::Sum
}

fn del(call: &mut Call) -> Outcome {
    call.reply.count(call.args.filter(|key| call.keys.delete(key)).count());
    Ok(())
}
