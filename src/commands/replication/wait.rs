//! Waits until writes are safe on replicas, or on disk.

use crate::commands::prelude::*;
use crate::server::replication::{DiskGoal, Goal, Wait};

command! {
    /// Waits until so many replicas have applied the writes so far.
    "WAIT numreplicas timeout", group = Connection, arity = 3, flags = [Blocking, Hub], run = wait
}

fn wait(call: &mut Call) -> Outcome {
    if call.rules.is_replica() {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not \
             propagated.",
        ));
    }
    let replicas = call.args.parse()?;
    let timeout = Timeout::from_millis(call.args.parse()?, call.keys.now_ms)?;
    wait_for(call, replicas, None, timeout);
    Ok(())
}

fn wait_for(call: &mut Call, replicas: i64, disk: Option<DiskGoal>, timeout: Timeout) {
    let mut ledger = call.server.ledger();
    let goal = Goal { offset: ledger.written_offset, replicas, disk };
    if !ledger.answer(goal, call.context.is_nested, call.reply) && call.defer().is_some() {
        let deadline_ms = timeout.0.map_or(u64::MAX, |timeout_ms| ledger.now_ms + timeout_ms + 1);
        ledger.enlist(Wait { client: call.client.clone(), goal, deadline_ms });
    }
}
