//! What clients ask to learn whether a server is part of a cluster, or has modules. They go by these very answers.

use super::prelude::*;
use super::{help, needs_subcommand};

fn no_cluster(_: &mut Call) -> Outcome {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

/// Declares commands that are refused as a Redis outside a cluster refuses them.
macro_rules! refused {
    ($($syntax:literal, $arity:literal, [$($flag:ident),*] $(, $category:ident)?;)+) => {$(
        command! {
            /// Replies that cluster support is disabled.
            $syntax, group = Cluster, arity = $arity, flags = [$($flag),*] $(, acl = [$category])?, run = no_cluster
        }
    )+};
}

refused! {
    "CLUSTER|KEYSLOT key", 3, [Stale];
    "ASKING", 1, [Fast], CONNECTION;
    "READONLY", 1, [Loading, Stale, Fast], CONNECTION;
    "READWRITE", 1, [Loading, Stale, Fast], CONNECTION;
}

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
