//! Waits until writes are safe on replicas, or on disk.

use crate::commands::prelude::*;
use crate::replication::{AofGoal, NO_AOF, Wait, WaitGoal};

command! {
    /// Waits until so many replicas have applied the writes so far.
    "WAIT numreplicas timeout", group = Connection, arity = 3, flags = [Blocking, Propagator], run = wait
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

command! {
    /// Waits until the writes so far are on disk, in this server's append-only file and in those of so many replicas.
    "WAITAOF numlocal numreplicas timeout", group = Connection, arity = 4, flags = [Blocking, Propagator], run = waitaof
}

fn waitaof(call: &mut Call) -> Outcome {
    let needs_local = match call.args.parse::<i64>()? {
        local @ (0 | 1) => local == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let replicas = call.args.parse().ok().filter(|&replicas| replicas >= 0).ok_or(Error::NOT_POSITIVE)?;
    let timeout = Timeout::from_millis(call.args.parse()?, call.keys.now_ms)?;
    if call.rules.is_replica() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just \
             local and are not propagated.",
        ));
    }
    if needs_local && !call.rules.config.appendonly {
        return Err(NO_AOF);
    }
    let local_offset = call.propagator().log.aof.offset();
    wait_for(call, replicas, Some(AofGoal { needs_local, local_offset }), timeout);
    Ok(())
}

fn wait_for(call: &mut Call, replicas: i64, disk: Option<AofGoal>, timeout: Timeout) {
    // Writes from earlier in the round count, but not those of a transaction that is still running.
    if !call.context.is_nested {
        call.propagator().log.replicas.flush();
    }
    let mut replication = call.server.lock_replication();
    let goal = WaitGoal { offset: replication.written_offset, replicas, disk };
    if !replication.answer(goal, call.context.is_nested, call.reply) && call.defer().is_some() {
        let deadline_ms = timeout.0.map_or(u64::MAX, |timeout_ms| replication.now_ms + timeout_ms + 1);
        replication.add_wait(Wait { client: call.client.clone(), goal, deadline_ms });
    }
}
