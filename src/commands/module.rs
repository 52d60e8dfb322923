//! What clients ask to learn whether a server has modules. They go by these very answers.

use super::prelude::*;
use super::{help, needs_subcommand};

command! {
    /// Tells a client that this server has no modules.
    "MODULE", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "MODULE|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns an empty list.
    "MODULE|LIST", group = Server, arity = 2, flags = [Admin, NoScript], run = list_modules
}

fn list_modules(call: &mut Call) -> Outcome {
    call.reply.array(0);
    Ok(())
}
