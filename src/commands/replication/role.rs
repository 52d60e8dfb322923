//! Tells and changes whether this server is a master or a replica.

use super::role_change;
use crate::commands::prelude::*;
use crate::config::Master;
use crate::replication::LinkPhase;
use crate::resp::integer;

command! {
    /// Makes the server a replica of another, or a master.
    "REPLICAOF <host port | NO ONE>", group = Server, arity = 3,
    flags = [Admin, NoScript, Stale, NoAsyncLoading, Exclusive], run = replicaof
}

command! {
    /// The same as `REPLICAOF`.
    "SLAVEOF <host port | NO ONE>", group = Server, arity = 3,
    flags = [Admin, NoScript, Stale, NoAsyncLoading, Exclusive], run = replicaof
}

fn replicaof(call: &mut Call) -> Outcome {
    if call.rules.config.cluster_enabled {
        return Err(Error::new("ERR REPLICAOF not allowed in cluster mode."));
    }
    if call.server.lock_replication().failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    let (host, port): (&[u8], &[u8]) = call.args.parse()?;
    if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
        if call.rules.is_replica() || call.server.lock_replication().needs_election() {
            role_change(call).become_master();
            tracing::info!("MASTER MODE enabled (user request from 'id={}')", call.client.id());
        }
        call.reply.ok();
        return Ok(());
    }
    let port = integer::parse(port).and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(Error::new("ERR Invalid master port"))?;
    let master = Master { host: String::from_utf8_lossy(host).into_owned(), port };
    let is_same = |old: &Master| old.port == port && old.host.eq_ignore_ascii_case(&master.host);
    // A replica that is backing off starts over, and so tries a full sync at once.
    if call.rules.config.replicaof.as_ref().is_some_and(is_same) && !call.server.lock_replication().is_backing_off() {
        call.reply.status("OK Already connected to specified master");
        return Ok(());
    }
    tracing::info!("REPLICAOF {}:{port} enabled (user request from 'id={}')", master.host, call.client.id());
    role_change(call).become_replica(master);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the server's role, with its replicas or its master.
    "ROLE", group = Server, arity = 1, flags = [NoScript, Loading, Stale, Fast, Propagator], acl = [ADMIN, DANGEROUS],
    run = role
}

fn role(call: &mut Call) -> Outcome {
    if !call.context.is_nested {
        call.propagator().log.replicas.flush();
    }
    let replication = call.server.lock_replication();
    let reply = &mut *call.reply;
    let offset = replication.applied_offset() as i64;
    if let Some(master) = &call.rules.config.replicaof {
        reply.array(5);
        reply.field("slave").field(&master.host).integer(master.port.into());
        reply.field(replication.link.phase.as_str());
        reply.integer(if replication.link.phase == LinkPhase::Connected { offset } else { -1 });
        return Ok(());
    }
    let online: Vec<_> = replication.replicas().filter(|replica| replica.is_online()).collect();
    reply.array(3);
    reply.field("master").integer(offset);
    reply.array(online.len());
    for replica in online {
        reply.bulks([replica.ip(), &replica.options.port.to_string(), &replica.applied_offset.to_string()]);
    }
    Ok(())
}
