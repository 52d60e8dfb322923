//! Checks of the cores that the plan uses.

use std::collections::BTreeSet;

use super::{Deployment, Finding};
use crate::{CpuList, cgroup, rival_warnings, tune};

/// An idle state that takes longer than this to leave shows in the tail of a request that takes about as long.
const MAX_EXIT_LATENCY_US: u64 = 20;

pub(super) fn core_map(Deployment { files, plan, .. }: &Deployment) -> Option<Finding> {
    let place = if plan.pinned { format!("pinned to core {}", plan.shard_cpus()) } else { "not pinned".into() };
    let warnings = [plan.warnings.clone(), rival_warnings(files, plan)].concat();
    Some(
        Finding::new(format!("shards {}, {place}", plan.shards.len()))
            .advise_if(!warnings.is_empty(), warnings.join("\n")),
    )
}

pub(super) fn irqbalance(deployment: &Deployment) -> Option<Finding> {
    let running = !deployment.files.processes(&["irqbalance"]).is_empty();
    let advice = "It moves interrupts onto the shards' cores: systemctl disable --now irqbalance";
    Some(Finding::new(if running { "running" } else { "not running" }).advise_if(running, advice))
}

pub(super) fn nic(Deployment { files, host, plan, .. }: &Deployment) -> Option<Finding> {
    let Some(nic) = &plan.nic else {
        let advice = "Name the one that clients use, with the nic setting.";
        return (!host.nics.is_empty()).then(|| Finding::new("none is chosen").advise(advice));
    };
    let node = nic.node.map(|node| format!(" on node {node}")).unwrap_or_default();
    let finding = Finding::new(format!("{}{node}", nic.name));
    if let Some(node) = nic.node.filter(|&node| plan.pinned && plan.shards.iter().all(|place| place.node != node)) {
        return Some(finding.advise(format!("It is far from every shard: set numa-nodes {node}")));
    }
    let strays = tune::preview(files, host, plan).ok()?.irq_cpus_now().without(&plan.irq);
    let advice = format!("Its interrupts may run on core {strays}, and belong on {}: percore tune", plan.irq);
    Some(finding.advise_if(!strays.is_empty(), advice))
}

pub(super) fn governor(Deployment { files, plan, .. }: &Deployment) -> Option<Finding> {
    let cpus = plan.shard_cpus();
    let governor = |cpu| files.read(format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
    let names = Vec::from_iter(cpus.iter().filter_map(governor).collect::<BTreeSet<_>>());
    let slow: CpuList = cpus.iter().filter(|&cpu| governor(cpu).is_some_and(|name| name != "performance")).collect();
    let advice = format!("A core that was idle starts slow: cpupower -c {slow} frequency-set -g performance");
    (!names.is_empty()).then(|| Finding::new(names.join(", ")).advise_if(!slow.is_empty(), advice))
}

pub(super) fn idle_states(Deployment { files, plan, .. }: &Deployment) -> Option<Finding> {
    let cpus = plan.shard_cpus();
    let states = cpus.iter().flat_map(|cpu| {
        let directory = format!("/sys/devices/system/cpu/cpu{cpu}/cpuidle");
        files.numbered(&directory, "state").into_iter().map(move |state| format!("{directory}/state{state}"))
    });
    let enabled = states.filter(|state| files.parse(format!("{state}/disable")) == Some(0));
    let describe = |state| files.parse::<u64>(format!("{state}/latency")).zip(files.read(format!("{state}/name")));
    let (latency_us, name) = enabled.filter_map(describe).max()?;
    let finding = Finding::new(format!("the deepest is {name}, which takes {latency_us} µs to leave"));
    let advice = format!("cpupower -c {cpus} idle-set --disable-by-latency {}", MAX_EXIT_LATENCY_US + 1);
    Some(finding.advise_if(latency_us > MAX_EXIT_LATENCY_US, advice))
}

pub(super) fn throttling(Deployment { files, host, .. }: &Deployment) -> Option<Finding> {
    let Some(quota) = host.quota_millicores else { return Some(Finding::new("no CPU quota")) };
    let count = |directory: &std::path::PathBuf| files.field::<u64>(directory.join("cpu.stat"), "nr_throttled ");
    let periods = cgroup::directories(files, "cpu").iter().filter_map(count).max()?;
    let finding = Finding::new(format!("a quota of {} cores, used up in {periods} periods", quota as f64 / 1000.0));
    Some(finding.advise_if(periods > 0, "Each one stopped every thread. Raise the quota, or replace it with a cpuset."))
}
