//! The commands that a replica sends to its master.

use super::role_change;
use crate::clients::Mode;
use crate::commands::prelude::*;
use crate::replication::{Point, ReplicaOptions, ReplicaStage, StreamId};
use crate::resp::integer;

const MAX_HOST_BYTES: usize = 255;

command! {
    /// Describes a replica to its master, or says how far it has come.
    "REPLCONF [option value [option value ...]]", group = Server, arity = -1,
    flags = [Admin, NoScript, Loading, Stale, AllowBusy], run = replconf, role = Role::Replconf
}

fn replconf(call: &mut Call) -> Outcome {
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    // Neither of these is answered. The link to the master sees `GETACK` pass, and acknowledges.
    if call.args.keyword("GETACK") {
        return Ok(());
    }
    if call.args.keyword("ACK") {
        let offset = |word: Option<&[u8]>| u64::try_from(integer::parse(word?)?).ok();
        let applied = offset(call.args.next());
        let synced = call.args.keyword("FACK").then(|| offset(call.args.next())).flatten();
        if let Some(applied) = applied.filter(|_| call.caller.mode.contains(Mode::REPLICA)) {
            call.server.lock_replication().acknowledge(call.client, applied, synced);
        }
        return Ok(());
    }
    let mut replication = call.server.lock_replication();
    let replica = replication.replica(call.client);
    let mut options = replica.options.clone();
    call.args.pairs().try_for_each(|(option, value)| describe(&mut options, option, value))?;
    replica.options = options;
    call.reply.ok();
    Ok(())
}

fn describe(options: &mut ReplicaOptions, option: &[u8], value: &[u8]) -> Outcome {
    let number = || integer::parse(value).ok_or(Error::NOT_INTEGER);
    match &option.to_ascii_lowercase()[..] {
        b"listening-port" => options.port = number()?.try_into().map_err(|_| Error::NOT_INTEGER)?,
        b"ip-address" if value.len() > MAX_HOST_BYTES => {
            let len = value.len();
            return Err(format!("ERR REPLCONF ip-address provided by replica instance is too long: {len} bytes").into());
        }
        b"ip-address" => options.ip = Some(value.escape_ascii().to_string()),
        b"capa" => {
            options.takes_mark |= value.eq_ignore_ascii_case(b"eof");
            options.takes_new_id |= value.eq_ignore_ascii_case(b"psync2");
        }
        // Valkey's, which chooses a format by it. Here the data alone decides that.
        b"version" => {}
        b"rdb-only" => match number()? {
            flag @ (0 | 1) => options.wants_no_stream = flag == 1,
            _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
        },
        b"rdb-filter-only" => {
            let mut kinds = value.split(|&byte| byte == b' ').filter(|kind| !kind.is_empty());
            if let Some(other) = kinds.clone().find(|kind| !kind.eq_ignore_ascii_case(b"functions")) {
                return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", other, ""));
            }
            (options.wants_no_keys, options.wants_no_functions) = (true, kinds.next().is_none());
        }
        _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
    }
    Ok(())
}

command! {
    /// Asks for a snapshot, and then the stream of writes.
    "SYNC", group = Server, arity = 1, flags = [Admin, NoScript, NoAsyncLoading, NoMulti, Session, Exclusive], run = sync
}

fn sync(call: &mut Call) -> Outcome {
    enrol(call, None)
}

command! {
    /// Asks for the stream of writes from an offset on, after a snapshot if that is too far back.
    "PSYNC replicationid offset", group = Server, arity = -3,
    flags = [Admin, NoScript, NoAsyncLoading, NoMulti, Session, Exclusive], run = psync
}

fn psync(call: &mut Call) -> Outcome {
    let (id, next_offset): (&[u8], i64) = call.args.parse()?;
    if call.args.keyword("FAILOVER") {
        take_over(call, id)?;
    }
    enrol(call, Some((id, next_offset)))
}

/// Becomes the master of the server that has been the master so far.
fn take_over(call: &mut Call, id: &[u8]) -> Outcome {
    if !call.rules.is_replica() {
        return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
    }
    let replication = call.server.lock_replication();
    if replication.unfit.is_some() {
        return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a replica that lacks a write of its master's."));
    }
    if StreamId::parse(id) != Some(replication.history.now.id) {
        return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
    }
    check_no_failover(replication.failover.is_some())?;
    drop(replication);
    role_change(call).become_master();
    tracing::info!("MASTER MODE enabled (failover request from 'id={}')", call.client.id());
    Ok(())
}

fn check_no_failover(is_failing_over: bool) -> Outcome {
    if is_failing_over { Err(Error::new("NOMASTERLINK Can't SYNC while failing over")) } else { Ok(()) }
}

/// Makes a replica of the connection. `wish` is the arguments of `PSYNC`.
fn enrol(call: &mut Call, wish: Option<(&[u8], i64)>) -> Outcome {
    if call.caller.mode.contains(Mode::REPLICA) {
        return Ok(());
    }
    let is_replica = call.context.amended.as_deref().unwrap_or(call.rules).is_replica();
    check_no_failover(call.server.lock_replication().failover.is_some())?;
    if is_replica && !call.server.replication.is_link_up() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if call.server.lock_replication().history.backlog.is_none() {
        role_change(call).start_backlog();
    }
    call.caller.mode |= Mode::REPLICA | Mode::REPLY_OFF;
    tracing::info!("Replica {} asks for synchronization", call.server.lock_replication().replica(call.client).name());
    if !wish.is_some_and(|(id, next_offset)| resume(call, id, next_offset)) {
        let mut replication = call.server.lock_replication();
        let now_ms = replication.now_ms;
        let replica = replication.replica(call.client);
        replica.options.lacks_psync = wish.is_none();
        replica.enter(ReplicaStage::Queued, now_ms);
        replication.totals.full_syncs += 1;
        replication.wake_tasks();
    }
    Ok(())
}

/// Sends what the replica has missed, if the backlog has it.
fn resume(call: &mut Call, id: &[u8], next_offset: i64) -> bool {
    if id == b"?" {
        return false;
    }
    let mut replication = call.server.lock_replication();
    let offset = u64::try_from(next_offset).ok().and_then(|next| next.checked_sub(1));
    let point = StreamId::parse(id).zip(offset).map(|(id, offset)| Point { id, offset });
    let missed = match point.ok_or("a malformed ID or offset").and_then(|point| replication.history.since(point)) {
        Ok(missed) => missed,
        Err(reason) => {
            tracing::info!("Partial resynchronization not accepted: {reason}");
            replication.totals.refused_partial_syncs += 1;
            return false;
        }
    };
    let own_id = replication.history.now.id;
    let replica = replication.replica(call.client);
    call.reply.status(if replica.options.takes_new_id { format!("CONTINUE {own_id}") } else { "CONTINUE".into() });
    tracing::info!(
        "Partial resynchronization request from {} accepted. Sending {} bytes of backlog starting from offset {}.",
        replica.name(),
        missed.iter().map(|chunk| chunk.len()).sum::<usize>(),
        next_offset
    );
    replication.totals.partial_syncs += 1;
    replication.put_online(call.client, missed);
    true
}
