//! What clients ask to learn which modules a server has. The four that percore stands in for are built in.

use super::prelude::*;
use super::{help, needs_subcommand};

/// One of Redis's modules, by the name and release that clients look for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Module {
    pub name: &'static str,
    /// Two decimal digits each for the minor release and the patch.
    pub version: u32,
}

impl Module {
    pub const JSON: Module = Module { name: "ReJSON", version: 2_08_03 };
    pub const BLOOM: Module = Module { name: "bf", version: 2_08_02 };
    pub const TIME_SERIES: Module = Module { name: "timeseries", version: 1_12_02 };
    pub const VECTOR_SET: Module = Module { name: "vectorset", version: 1 };

    pub const ALL: [Module; 4] = [Module::JSON, Module::BLOOM, Module::TIME_SERIES, Module::VECTOR_SET];
}

command! {
    /// Tells a client which of Redis's modules this server stands in for.
    "MODULE", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "MODULE|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the name and release of each module whose commands are built in.
    "MODULE|LIST", group = Server, arity = 2, flags = [Admin, NoScript], run = list
}

fn list(call: &mut Call) -> Outcome {
    reply_modules(call.reply);
    Ok(())
}

pub(super) fn reply_modules(reply: &mut Replies) {
    reply.array(Module::ALL.len());
    for module in Module::ALL {
        reply.map(4);
        reply.field("name").bulk(module.name);
        reply.field("ver").integer(module.version.into());
        reply.field("path").bulk("");
        reply.field("args").array(0);
    }
}
