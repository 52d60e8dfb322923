//! `CLUSTER`: the nodes of a cluster, and which has which slots.

mod enact;
mod manage;
mod migration;
mod sync_slots;
mod view;

pub use enact::{enact, lock_member, report_migrations};
pub(super) use migration::{cancel_migration, replay};
pub use sync_slots::bearing_of;
pub(super) use sync_slots::secret_checksum;

use super::prelude::*;
use super::slots::NO_CLUSTER;
use super::{help, needs_subcommand};
use crate::cluster::Refusal;
use crate::cluster::membership::{Member, Membership};

command! {
    /// Shows and manages the cluster that this server is a node of.
    "CLUSTER", group = Cluster, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "CLUSTER|HELP", group = Cluster, arity = 2, flags = [Loading, Stale], run = |call| membership(call).and_then(|_| help(call))
}

fn membership<'a>(call: &Call<'a>) -> Result<&'a Membership, Error> {
    call.server.cluster.get().ok_or(NO_CLUSTER)
}

fn member<'a>(call: &Call<'a>) -> Result<Member<'a>, Error> {
    Ok(lock_member(membership(call)?, call.server))
}

fn refused(refusal: Refusal) -> Error {
    Error::quoting("ERR ", refusal.as_bytes(), "")
}
