//! Checks of the kernel's settings and the process's limits.

use super::{Deployment, Finding};

/// Descriptors beyond the clients': listeners, logs and data files, and each shard's rings and wake-ups.
const SPARE_FILES: u64 = 32;
const FILES_PER_SHARD: u64 = 11;
/// The kernel charges rings to the locked-memory limit. This is what glommio asks for one executor.
const LOCKED_BYTES_PER_SHARD: u64 = 512 << 10;

pub(super) fn io_uring(deployment: &Deployment) -> Option<Finding> {
    let Err(cause) = &deployment.io_uring else { return Some(Finding::new("available")) };
    let advice = match deployment.files.parse::<u8>("/proc/sys/kernel/io_uring_disabled") {
        Some(1..) => "sysctl kernel.io_uring_disabled=0",
        _ => "Use Linux 6.1 or later. In a container, allow io_uring_setup, io_uring_enter and io_uring_register.",
    };
    Some(Finding::new(format!("the server will use epoll, since {cause}")).advise(advice))
}

pub(super) fn huge_pages(deployment: &Deployment) -> Option<Finding> {
    const DIRECTORY: &str = "/sys/kernel/mm/transparent_hugepage";
    // These files list the choices, with the present one in brackets.
    let chosen = |file: &str| {
        let choices = deployment.files.read(format!("{DIRECTORY}/{file}"))?;
        Some(choices.split_once('[')?.1.split_once(']')?.0.to_owned())
    };
    let enabled = chosen("enabled")?;
    let defrag = chosen("defrag")?;
    let finding = Finding::new(format!("transparent huge pages: {enabled}, defrag: {defrag}"));
    Some(if enabled == "never" {
        finding.advise(format!("The huge-pages setting can do nothing: echo madvise > {DIRECTORY}/enabled"))
    } else {
        let stalls = !matches!(&*defrag, "defer" | "never");
        finding.advise_if(
            stalls,
            format!("A fault on a huge page can wait for compaction: echo defer > {DIRECTORY}/defrag"),
        )
    })
}

pub(super) fn swap(deployment: &Deployment) -> Option<Finding> {
    let kibibytes: u64 = deployment.files.field("/proc/meminfo", "SwapTotal:")?;
    if kibibytes == 0 {
        return Some(Finding::new("none"));
    }
    let swappiness: u32 = deployment.files.parse("/proc/sys/vm/swappiness")?;
    let finding = Finding::new(format!("{} MiB, swappiness {swappiness}", kibibytes >> 10));
    Some(
        finding
            .advise_if(swappiness > 1, "One swapped page stalls a whole shard: sysctl vm.swappiness=1, or swapoff -a"),
    )
}

/// A sysctl that should be 0 on a host with several nodes.
fn off_with_several_nodes(deployment: &Deployment, sysctl: &str, harm: &str) -> Option<Finding> {
    if deployment.host.nodes.len() == 1 {
        return Some(Finding::new("no matter on one node"));
    }
    let value: u32 = deployment.files.parse(format!("/proc/sys/{}", sysctl.replace('.', "/")))?;
    Some(Finding::new(format!("{sysctl} is {value}")).advise_if(value != 0, format!("{harm}: sysctl {sysctl}=0")))
}

pub(super) fn numa_balancing(deployment: &Deployment) -> Option<Finding> {
    off_with_several_nodes(deployment, "kernel.numa_balancing", "The kernel unmaps pages to see who faults on them")
}

pub(super) fn zone_reclaim(deployment: &Deployment) -> Option<Finding> {
    off_with_several_nodes(deployment, "vm.zone_reclaim_mode", "A full node stalls to reclaim where it could spill")
}

pub(super) fn clock_source(deployment: &Deployment) -> Option<Finding> {
    const DIRECTORY: &str = "/sys/devices/system/clocksource/clocksource0";
    /// Those that a process can read without a system call.
    const FAST: [&str; 4] = ["tsc", "arch_sys_counter", "kvm-clock", "hyperv_clocksource_tsc_page"];
    let current = deployment.files.read(format!("{DIRECTORY}/current_clocksource"))?;
    let available = deployment.files.read(format!("{DIRECTORY}/available_clocksource")).unwrap_or_default();
    let remedy = match available.split(' ').find(|source| FAST.contains(source)) {
        Some(source) => format!("echo {source} > {DIRECTORY}/current_clocksource"),
        None => "see dmesg for why the kernel gave up the TSC".into(),
    };
    let slow = !FAST.contains(&&*current);
    Some(Finding::new(current).advise_if(slow, format!("Reading this clock is slow: {remedy}")))
}

pub(super) fn somaxconn(deployment: &Deployment) -> Option<Finding> {
    let limit = deployment.files.parse::<u64>("/proc/sys/net/core/somaxconn")?;
    let backlog = deployment.tcp_backlog;
    let finding = Finding::new(format!("{limit}, for a tcp-backlog of {backlog}"));
    Some(finding.advise_if(limit < backlog, format!("sysctl net.core.somaxconn={backlog}")))
}

/// The soft and the hard limit on a line of `/proc/self/limits`. `u64::MAX` stands for "unlimited".
fn limits(deployment: &Deployment, name: &str) -> Option<(u64, u64)> {
    let table = deployment.files.read("/proc/self/limits")?;
    let line = table.lines().find_map(|line| line.strip_prefix(name))?;
    let mut values = line.split_whitespace().map(|value| value.parse().unwrap_or(u64::MAX));
    values.next().zip(values.next())
}

pub(super) fn open_files(deployment: &Deployment) -> Option<Finding> {
    // The server raises its soft limit by itself.
    let (_, hard) = limits(deployment, "Max open files")?;
    let needed =
        deployment.max_clients.saturating_add(SPARE_FILES + FILES_PER_SHARD * deployment.plan.shards.len() as u64);
    let finding = Finding::new(format!("at most {hard}, for a maxclients of {}", deployment.max_clients));
    Some(finding.advise_if(hard < needed, format!("ulimit -n {needed}, or LimitNOFILE={needed} in the systemd unit")))
}

pub(super) fn locked_memory(deployment: &Deployment) -> Option<Finding> {
    let (soft, _) = limits(deployment, "Max locked memory")?;
    let needed = LOCKED_BYTES_PER_SHARD * deployment.plan.shards.len() as u64;
    let found = if soft == u64::MAX { "unlimited".into() } else { format!("{} KiB", soft >> 10) };
    let advice = "The shards' rings may not fit: ulimit -l unlimited, or LimitMEMLOCK=infinity in the systemd unit";
    Some(Finding::new(found).advise_if(soft < needed, advice))
}

pub(super) fn group_memory(deployment: &Deployment) -> Option<Finding> {
    let room = deployment.memory;
    Some(match (room.group, room.consequence(deployment.max_memory)) {
        (None, _) => Finding::new("no limit"),
        (Some(_), None) => Finding::new(format!("{} MB, with room for maxmemory", room.total_bytes >> 20)),
        (Some(_), Some(consequence)) => Finding::new(consequence)
            .advise("set maxmemory below that, such as 75%, and a maxmemory-policy if keys may be evicted"),
    })
}
