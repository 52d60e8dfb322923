//! The commands that a replica sends to its master.

use super::role_change;
use crate::clients::Mode;
use crate::commands::prelude::*;
use crate::replication::{Psync, ReplicaOptions, StreamId};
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
    // Neither of these is answered. The link to the master sees `GETACK` pass, and acknowledges. Any
    // other client may ask for that too.
    if call.args.keyword("GETACK") {
        call.server.lock_replication().hurry_ack();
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
            options.is_percore |= value.eq_ignore_ascii_case(b"percore");
        }
        b"version" => {
            let major = value.split(|&byte| byte == b'.').next().and_then(integer::parse);
            options.is_valkey_9 = major.is_some_and(|major| major >= 9);
        }
        b"promise" => options.promise = Some(StreamId::parse(value).ok_or(Error::SYNTAX)?),
        // Redis 8.8 offers to do without these, and reads a snapshot that has them all the same.
        b"rdb-no-compress" | b"rdb-no-checksum" => _ = number()?,
        b"rdb-only" => match number()? {
            flag @ (0 | 1) => options.wants_no_stream = flag == 1,
            _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
        },
        b"rdb-filter-only" => {
            let mut kinds = value.split(|&byte| byte == b' ').filter(|kind| !kind.is_empty());
            if let Some(other) = kinds.clone().find(|kind| !kind.eq_ignore_ascii_case(b"functions")) {
                return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", other, ""));
            }
            options.wants_no_keys = true;
            options.wants_no_functions = kinds.next().is_none();
        }
        _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
    }
    Ok(())
}

command! {
    /// Asks for a snapshot, and then the replication stream.
    "SYNC", group = Server, arity = 1, flags = [Admin, NoScript, NoAsyncLoading, NoMulti, Session, Exclusive], run = sync
}

fn sync(call: &mut Call) -> Outcome {
    add_replica(call, None)
}

command! {
    /// Asks for the replication stream from an offset on, after a snapshot if that is too far back.
    "PSYNC replicationid offset", group = Server, arity = -3,
    flags = [Admin, NoScript, NoAsyncLoading, NoMulti, Session, Exclusive], run = psync
}

fn psync(call: &mut Call) -> Outcome {
    let (id, next_offset) = call.args.parse()?;
    let psync = Psync { id, next_offset };
    if call.args.keyword("FAILOVER") {
        call.server.lock_replication().check_take_over(psync)?;
        role_change(call).become_master();
        tracing::info!("MASTER MODE enabled (failover request from 'id={}')", call.client.id());
    }
    add_replica(call, Some(psync))
}

fn add_replica(call: &mut Call, psync: Option<Psync>) -> Outcome {
    if call.caller.mode.contains(Mode::REPLICA) {
        return Ok(());
    }
    call.server.lock_replication().check_sync()?;
    if call.server.lock_replication().history.backlog.is_none() {
        role_change(call).start_backlog();
    }
    call.server.lock_replication().check_replica(call.client, psync)?;
    call.caller.mode |= Mode::REPLICA | Mode::REPLY_OFF;
    call.server.lock_replication().add_replica(call.client, psync, call.reply);
    Ok(())
}
