//! Core maps that are legal but poor. Each warning says how to mend it.

use super::{Plan, Request};
use crate::{CpuList, Host};

pub(super) fn review(host: &Host, request: &Request, plan: &Plan) -> Vec<String> {
    let mut warnings = vec![over_quota(host, plan), crowded(host, plan), vain_wishes(host, request)];
    if plan.pinned {
        warnings.extend([
            shared_with(plan, "housekeeping-cores", request.housekeeping_cores.as_ref(), host),
            shared_with(plan, "irq-cores", request.irq_cores.as_ref(), host),
            far_interrupts(host, plan),
            far_shards(host, plan),
            far_memory(host, plan),
        ]);
    } else if !host.may_pin && request.pin.is_none() {
        let cause = "A system call filter forbids pinning threads, so the shards are not pinned";
        warnings.push(Some(format!("{cause}. In a systemd unit, add SystemCallFilter=@resources.")));
    } else {
        warnings.push(unheeded(request));
    }
    warnings.into_iter().flatten().collect()
}

fn vain_wishes(host: &Host, request: &Request) -> Option<String> {
    let usable = host.usable();
    let absent = request.wished_shard_cores.union(&request.wished_housekeeping_cores).without(&usable);
    (!absent.is_empty())
        .then(|| format!("A cpulist names core {absent}, which is left out: this process can use only {usable}."))
}

fn over_quota(host: &Host, plan: &Plan) -> Option<String> {
    let quota = host.quota_millicores?;
    let count = plan.shards.len();
    let afforded = (quota / 1000).max(1);
    (count as u64 > afforded).then(|| {
        format!(
            "{count} busy shards will be throttled by the CPU quota of {} cores. Raise it, or set shards {afforded}.",
            quota as f64 / 1000.0
        )
    })
}

fn crowded(host: &Host, plan: &Plan) -> Option<String> {
    let count = plan.shards.len();
    let cpus = plan.shard_cpus();
    let cores = host.cores_of(&cpus).len();
    if count > cpus.len() {
        return Some(format!("{count} shards take turns on core {cpus}, which adds latency. Set shards {cores}."));
    }
    let is_first_of_core = |id: usize| {
        let core = host.cpu(id).map(|cpu| cpu.core);
        cpus.iter().find(|&other| host.cpu(other).map(|cpu| cpu.core) == core) == Some(id)
    };
    (plan.pinned && count > cores).then(|| {
        let firsts: CpuList = cpus.iter().filter(|&id| is_first_of_core(id)).collect();
        format!(
            "The shards on core {} are SMT siblings of other shards, and will slow them. \
             Set shard-cores {firsts}, with one shard on each.",
            cpus.without(&firsts)
        )
    })
}

fn shared_with(plan: &Plan, setting: &str, named: Option<&CpuList>, host: &Host) -> Option<String> {
    let shared = named?.intersection(&plan.shard_cpus());
    let free = host.usable().without(&plan.shard_cpus());
    let remedy = if free.is_empty() { "Leave a core out of shard-cores".into() } else { format!("Choose from {free}") };
    (!shared.is_empty()).then(|| format!("{setting} shares core {shared} with shards, and will delay them. {remedy}."))
}

fn far_interrupts(host: &Host, plan: &Plan) -> Option<String> {
    let nic = plan.nic.as_ref()?;
    let node = host.node(nic.node?).filter(|node| !node.cpus.is_empty())?;
    let far = plan.irq.without(&node.cpus);
    (!far.is_empty()).then(|| {
        format!("irq-cores {far} is not on node {}, where {} is. Choose from {}.", node.id, nic.name, node.cpus)
    })
}

fn far_shards(host: &Host, plan: &Plan) -> Option<String> {
    let nic = plan.nic.as_ref()?;
    let node = host.node(nic.node?).filter(|node| !node.cpus.is_empty())?.id;
    plan.shards.iter().all(|place| place.node != node).then(|| {
        format!(
            "No shard is on node {node}, where {} is, so every packet crosses nodes. Use numa-nodes {node}.",
            nic.name
        )
    })
}

fn far_memory(host: &Host, plan: &Plan) -> Option<String> {
    let closed: CpuList = host.nodes.iter().filter(|node| !node.allowed).map(|node| node.id).collect();
    let closed = closed.intersection(&host.nodes_of(&plan.shard_cpus()));
    (!closed.is_empty()).then(|| {
        format!("The shards on node {closed} can have no local memory. Add it to cpuset.mems, or set numa-nodes.")
    })
}

fn unheeded(request: &Request) -> Option<String> {
    [&request.shard_cores, &request.housekeeping_cores, &request.numa_nodes].iter().any(|list| list.is_some()).then(
        || {
            "Threads are not pinned, so the core map only decides the number of shards. Set pin-cores yes to follow it."
                .into()
        },
    )
}
