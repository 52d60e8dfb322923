//! Core maps that the host cannot honour.

use super::{MAX_SHARDS, Request};
use crate::{CpuList, Error, Host};

pub(super) fn check(host: &Host, request: &Request) -> Result<(), Error> {
    let count = request.shards.or(request.shard_cores.as_ref().map(CpuList::len));
    if let Some(count) = count.filter(|count| !(1..=MAX_SHARDS).contains(count)) {
        return Err(Error(format!("shards must be from 1 to {MAX_SHARDS}, not {count}")));
    }
    if request.pin == Some(true) && !host.may_pin {
        return Err(Error("pin-cores is yes, but a system call filter forbids sched_setaffinity".into()));
    }
    for (setting, cpus) in [("shard-cores", &request.shard_cores), ("housekeeping-cores", &request.housekeeping_cores)]
    {
        if let Some(cpus) = cpus {
            check_online(host, setting, cpus)?;
            check_usable(host, setting, cpus)?;
        }
    }
    // Interrupts do not run in this process, so its cpuset does not bind them.
    if let Some(cpus) = &request.irq_cores {
        check_online(host, "irq-cores", cpus)?;
    }
    if let Some(nodes) = &request.numa_nodes {
        check_nodes(host, nodes, request.shard_cores.as_ref())?;
    }
    request.nic.as_ref().map_or(Ok(()), |name| check_nic(host, name))
}

/// Refuses `setting` if there are any `culprits`.
fn refuse(setting: &str, noun: &str, culprits: CpuList, cause: &str) -> Result<(), Error> {
    if culprits.is_empty() { Ok(()) } else { Err(Error(format!("{setting} names {noun} {culprits}, {cause}"))) }
}

fn check_online(host: &Host, setting: &str, cpus: &CpuList) -> Result<(), Error> {
    let online = host.cpus_where(|_| true);
    refuse(setting, "core", cpus.intersection(&host.offline), &format!("which is offline (online: {online})"))?;
    refuse(setting, "core", cpus.without(&online), &format!("which this host does not have (it has {online})"))
}

fn check_usable(host: &Host, setting: &str, cpus: &CpuList) -> Result<(), Error> {
    for (limit, allowed) in [("cpuset", &host.cpuset), ("affinity mask, as set by taskset,", &host.affinity)] {
        let cause = format!("which this process's {limit} forbids (it allows {allowed})");
        refuse(setting, "core", cpus.without(allowed), &cause)?;
    }
    Ok(())
}

fn check_nodes(host: &Host, nodes: &CpuList, shard_cores: Option<&CpuList>) -> Result<(), Error> {
    let all: CpuList = host.nodes.iter().map(|node| node.id).collect();
    let with_cpus = host.nodes_of(&host.cpus_where(|_| true));
    refuse("numa-nodes", "node", nodes.without(&all), &format!("which this host does not have (it has {all})"))?;
    refuse("numa-nodes", "node", nodes.without(&with_cpus), "which has memory but no cores; see memory-tier-node")?;
    let unusable = nodes.without(&host.nodes_of(&host.usable()));
    refuse("numa-nodes", "node", unusable, "where this process may use no core")?;
    let outside = host.cpus_where(|cpu| !nodes.contains(cpu.node));
    let strays = shard_cores.map(|cpus| cpus.intersection(&outside)).unwrap_or_default();
    refuse("shard-cores", "core", strays, &format!("which is outside numa-nodes {nodes}"))
}

fn check_nic(host: &Host, name: &str) -> Result<(), Error> {
    let names: Vec<&str> = host.nics.iter().map(|nic| &*nic.name).collect();
    if names.contains(&name) {
        return Ok(());
    }
    let known = if names.is_empty() { "none".into() } else { names.join(", ") };
    Err(Error(format!("nic {name:?} is not a network card of this host (it has {known})")))
}
