//! Hands the master's role to a replica, and loses no write.

use super::role_change;
use crate::commands::prelude::*;
use crate::config::Master;
use crate::replication::{FailoverOptions, NOT_A_REPLICA};

command! {
    /// Holds writes until a replica has caught up, and then changes places with it.
    "FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]", group = Server, arity = -1,
    flags = [Admin, NoScript, Stale, Exclusive], run = failover
}

fn failover(call: &mut Call) -> Outcome {
    if call.rules.config.cluster_enabled {
        return Err(Error::new("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."));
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
