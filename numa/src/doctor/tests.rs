use super::*;
use crate::files::fake;
use crate::{Nic, Request, plan};

/// A check, a file that it reads, contents that pass, and contents that do not.
const CASES: [(&str, &str, &str, &str); 16] = [
    ("core map", "/proc/5000001/task/1/status", "Cpus_allowed_list:\t0-1", "Cpus_allowed_list:\t1"),
    ("irqbalance", "/proc/5000002/comm", "cron", "irqbalance"),
    ("NIC", "/proc/irq/30/smp_affinity", "2", "3"),
    ("huge pages", "/sys/kernel/mm/transparent_hugepage/enabled", "always [madvise] never", "always madvise [never]"),
    ("huge pages", "/sys/kernel/mm/transparent_hugepage/defrag", "always [defer] never", "[always] defer never"),
    ("swap", "/proc/meminfo", "SwapTotal:  0 kB", "SwapTotal:  4096 kB"),
    ("NUMA balancing", "/proc/sys/kernel/numa_balancing", "0", "1"),
    ("zone reclaim", "/proc/sys/vm/zone_reclaim_mode", "0", "1"),
    ("CPU governor", "/sys/devices/system/cpu/cpu1/cpufreq/scaling_governor", "performance", "powersave"),
    ("C-states", "/sys/devices/system/cpu/cpu1/cpuidle/state2/latency", "2", "133"),
    ("clock source", "/sys/devices/system/clocksource/clocksource0/current_clocksource", "tsc", "hpet"),
    ("cgroup throttling", "/cg/cpu.stat", "nr_periods 9\nnr_throttled 0", "nr_periods 9\nnr_throttled 3"),
    ("cgroup memory", "/cg/memory.max", "2147483648", "1073741824"),
    ("somaxconn", "/proc/sys/net/core/somaxconn", "4096", "128"),
    ("open files", "/proc/self/limits", AMPLE_LIMITS, "Max open files  1024  4096  files"),
    ("locked memory", "/proc/self/limits", AMPLE_LIMITS, "Max locked memory  65536  65536  bytes"),
];
const AMPLE_LIMITS: &str = "Max open files  1024  524288  files\nMax locked memory  unlimited  unlimited  bytes";
const SCENERY: [(&str, &str); 7] = [
    ("/proc/5000001/comm", "percore"),
    ("/proc/self/cgroup", "0::/"),
    ("/proc/self/mountinfo", "1 1 0:1 / /cg rw - cgroup2 cgroup2 rw"),
    ("/proc/sys/vm/swappiness", "60"),
    ("/sys/class/net/eth0/device/msi_irqs/30", "msix"),
    ("/sys/devices/system/cpu/cpu1/cpuidle/state2/name", "C6"),
    ("/sys/devices/system/cpu/cpu1/cpuidle/state2/disable", "0"),
];

/// The names of the checks that end in `status`, on a host with these files.
fn checks_with(status: &str, contents: &[(&str, &str)], io_uring: Result<(), String>) -> Vec<String> {
    let (_root, files) = fake(contents);
    let nics = vec![Nic { name: "eth0".into(), node: Some(1), up: true }];
    let host = Host { nics, quota_millicores: Some(2000), ..Host::synthetic("pack:2 [numa] core:1 pu:1").unwrap() };
    let (files, host, plan) =
        (&files, &host, &plan(&host, &Request { pin: Some(true), ..Request::default() }).unwrap());
    let jitter_span = Duration::ZERO;
    let memory = MemoryRoom::discover(files, 2);
    let diagnosis = examine(&Deployment {
        files,
        host,
        plan,
        io_uring,
        memory,
        max_memory: 1 << 30,
        max_clients: 10_000,
        tcp_backlog: 511,
        jitter_span,
    });
    let matching = diagnosis.findings.into_iter().filter(|(_, finding)| columns(finding.as_ref()).0 == status);
    matching.map(|(name, _)| name).collect()
}

#[test]
fn each_fault_trips_its_own_check_and_no_other() {
    let healthy: Vec<_> = CASES.iter().map(|&(_, path, good, _)| (path, good)).chain(SCENERY).collect();
    assert_eq!(checks_with("ok", &healthy, Ok(())).len(), CHECKS.len());
    assert_eq!(checks_with("warn", &healthy, Err("denied".into())), ["io_uring"]);
    for (check, path, _, poor) in CASES {
        assert_eq!(checks_with("warn", &[&healthy[..], &[(path, poor)]].concat(), Ok(())), [check]);
    }
}

#[test]
fn what_a_host_hides_is_not_called_good() {
    assert_eq!(checks_with("ok", &[], Ok(())), ["io_uring", "core map", "irqbalance", "NIC", "cgroup memory"]);
}
