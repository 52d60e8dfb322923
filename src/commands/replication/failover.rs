//! Hands the master's role to a replica, and loses no write. Sentinel's failovers have two steps here too.

use super::role_change;
use crate::commands::prelude::*;
use crate::config::Master;
use crate::replication::{FailoverOptions, MAX_EPOCH, NOT_A_REPLICA};

command! {
    /// Holds writes until a replica has caught up, and then changes places with it. `FENCE` and `PROMOTE` are for
    /// Sentinel, under `min-replicas-to-ack`.
    "FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds] [FENCE epoch] [PROMOTE epoch]", group = Server, arity = -1,
    flags = [Admin, NoScript, Stale, Exclusive], run = failover
}

fn failover(call: &mut Call) -> Outcome {
    if call.rules.config.cluster_enabled {
        return Err(Error::new("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."));
    }
    if call.args.len() == 2 && call.args.keyword("FENCE") {
        return fence(call);
    }
    if call.args.len() == 2 && call.args.keyword("PROMOTE") {
        return promote(call);
    }
    if call.args.len() == 1 && call.args.keyword("ABORT") {
        if call.server.lock_replication().failover.is_none() {
            return Err(Error::new("ERR No failover in progress."));
        }
        role_change(call).end_failover(Err("Failover manually aborted"));
    } else {
        let options = parse(&mut call.args)?;
        call.server.lock_replication().start_failover(options)?;
        call.amend().pause.for_failover = true;
    }
    call.reply.ok();
    Ok(())
}

/// Replies with the server's term and offset, and whether it is intact.
fn fence(call: &mut Call) -> Outcome {
    let epoch = epoch(call)?;
    role_change(call).fence(epoch)?;
    let rank = call.server.lock_replication().rank();
    call.reply.array(3);
    call.reply.integer(rank.unwrap_or_default().term as i64);
    call.reply.integer(rank.unwrap_or_default().offset as i64);
    call.reply.flag(rank.is_some());
    Ok(())
}

fn promote(call: &mut Call) -> Outcome {
    let epoch = epoch(call)?;
    if call.server.lock_replication().check_promotion(epoch)? {
        role_change(call).become_master_in(epoch);
        tracing::info!("MASTER MODE enabled (elected in epoch {epoch}, by 'id={}')", call.client.id());
    }
    call.reply.ok();
    Ok(())
}

fn epoch(call: &mut Call) -> Result<u64, Error> {
    if call.server.lock_replication().failover.is_some() {
        return Err(Error::new("ERR FAILOVER already in progress."));
    }
    let epoch = u64::try_from(call.args.parse::<i64>()?).ok().filter(|epoch| (1..=MAX_EPOCH).contains(epoch));
    epoch.ok_or_else(|| format!("ERR FAILOVER epoch must be between 1 and {MAX_EPOCH}").into())
}

fn parse(args: &mut Args) -> Result<FailoverOptions, Error> {
    let mut options = FailoverOptions::default();
    while let Some(option) = args.option() {
        match option.as_str() {
            "TIMEOUT" if options.timeout_ms.is_none() => {
                let timeout_ms = u64::try_from(args.parse::<i64>()?).ok().filter(|&timeout_ms| timeout_ms > 0);
                options.timeout_ms = Some(timeout_ms.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?);
            }
            "TO" if options.target.is_none() => {
                let (host, port): (&[u8], i64) = args.parse()?;
                let port = port.try_into().map_err(|_| NOT_A_REPLICA)?;
                options.target = Some(Master { host: String::from_utf8_lossy(host).into_owned(), port });
            }
            "FORCE" if !options.is_forced => options.is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}
