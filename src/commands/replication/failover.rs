//! Hands the master's role to a replica, and loses no write.

use super::role_change;
use crate::commands::prelude::*;
use crate::config::Master;
use crate::replication::Failover;

command! {
    /// Holds writes until a replica has caught up, and then changes places with it.
    "FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]", group = Server, arity = -1,
    flags = [Admin, NoScript, Stale, Exclusive], run = failover
}

#[derive(Default)]
struct Options {
    target: Option<Master>,
    timeout_ms: Option<u64>,
    is_forced: bool,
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
        start(call, options)?;
    }
    call.reply.ok();
    Ok(())
}

fn parse(args: &mut Args) -> Result<Options, Error> {
    let mut options = Options::default();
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

const NOT_A_REPLICA: Error = Error::new("ERR FAILOVER target HOST and PORT is not a replica.");

fn start(call: &mut Call, Options { target, timeout_ms, is_forced }: Options) -> Outcome {
    let mut replication = call.server.lock_replication();
    let refusals = [
        (replication.failover.is_some(), "ERR FAILOVER already in progress."),
        (call.rules.is_replica(), "ERR FAILOVER is not valid when server is a replica."),
        (replication.replicas().next().is_none(), "ERR FAILOVER requires connected replicas."),
        (
            is_forced && (timeout_ms.is_none() || target.is_none()),
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP.",
        ),
    ];
    if let Some((_, refusal)) = refusals.into_iter().find(|(applies, _)| *applies) {
        return Err(Error::new(refusal));
    }
    if let Some(target) = &target {
        if !replication.replicas().find(|replica| replica.listens_at(target)).ok_or(NOT_A_REPLICA)?.is_online() {
            return Err(Error::new("ERR FAILOVER target replica is not online."));
        }
        tracing::info!("FAILOVER requested to {}:{}.", target.host, target.port);
    } else {
        tracing::info!("FAILOVER requested to any replica.");
    }
    let deadline_ms = timeout_ms.map_or(u64::MAX, |timeout_ms| replication.now_ms + timeout_ms);
    replication.failover = Some(Failover { target, deadline_ms, is_forced, has_stepped_down: false });
    replication.ask_for_acknowledgements();
    call.amend().pause.for_failover = true;
    Ok(())
}
