use std::fs;

use super::*;
use crate::files::fake;
use crate::{Request, nic, plan};

const KNOBS: [&str; 6] = [
    "/proc/irq/30/smp_affinity",
    "/proc/irq/31/smp_affinity",
    "/proc/irq/32/smp_affinity",
    "/sys/class/net/eth0/queues/rx-0/rps_cpus",
    "/sys/class/net/eth0/queues/tx-0/xps_cpus",
    "/sys/class/net/eth0/queues/tx-1/xps_cpus",
];
const AT_BOOT: [&str; 6] = ["0-7", "0-7", "0-7", "", "", ""];

/// Shards on 0,2,4,6, and a NIC on node 1, where 5 and 7 are free. The kernel manages interrupt 32.
fn machine() -> (tempfile::TempDir, Files, Host) {
    let mut contents = vec![
        ("/sys/class/net/lo/operstate", "unknown"),
        ("/sys/class/net/eth0/operstate", "up"),
        ("/sys/class/net/eth0/device/numa_node", "1"),
        ("/sys/class/net/eth0/device/msi_irqs/30", "msix"),
        ("/sys/class/net/eth0/device/msi_irqs/31", "msix"),
        ("/sys/class/net/eth0/device/msi_irqs/32", "msix"),
        ("/sys/kernel/irq/30/actions", "mlx5_comp1@pci:0000:3b:00.0"),
        ("/sys/kernel/irq/31/actions", "virtio0-input.0"),
        ("/sys/kernel/debug/irq/irqs/32", "dstate: IRQD_AFFINITY_MANAGED"),
    ];
    contents.extend(KNOBS.into_iter().zip(["ff", "ff", "ff", "00", "00", "00"]));
    let (root, files) = fake(&contents);
    let host = Host { nics: nic::discover(&files), ..Host::synthetic("pack:2 [numa] core:2 pu:2").unwrap() };
    (root, files, host)
}

fn values(files: &Files) -> [String; 6] {
    KNOBS.map(|path| CpuList::from_mask(&files.read(path).unwrap()).unwrap().to_string())
}

#[test]
fn a_preview_changes_nothing_and_reports_managed_interrupts() {
    let (_root, files, host) = machine();
    let report = preview(&files, &host, &plan(&host, &Request::default()).unwrap()).unwrap().to_json();
    assert_eq!([&report["changes"][1]["state"], &report["changes"][2]["state"]], ["pending", "managed"]);
    assert_eq!(values(&files), AT_BOOT);
}

#[test]
fn a_revert_undoes_every_apply() {
    let (_root, files, host) = machine();
    let save_file = files.path(DEFAULT_SAVE_FILE);
    let tune = |request| apply(&files, &host, &plan(&host, &request).unwrap(), &save_file).unwrap();
    assert!(tune(Request::default()).succeeded());
    assert_eq!(values(&files), ["7", "5", "0-7", "5,7", "0,4", "2,6"]);
    tune(Request { irq_cores: "5".parse().ok(), ..Request::default() });
    assert_eq!(values(&files), ["5", "5", "0-7", "", "0,4", "2,6"]);

    assert!(revert(&files, &save_file).unwrap().succeeded());
    assert_eq!(values(&files), AT_BOOT);
    assert!(revert(&files, &save_file).unwrap_err().to_string().contains("nothing to revert"));
}

#[test]
fn nothing_is_written_unless_the_old_values_were_saved() {
    let (_root, files, host) = machine();
    let under_a_file = files.path(KNOBS[0]).join("saved");
    assert!(apply(&files, &host, &plan(&host, &Request::default()).unwrap(), &under_a_file).is_err());
    assert_eq!(values(&files), AT_BOOT);
}

#[test]
fn a_damaged_save_file_is_refused_whole() {
    let (_root, files, _) = machine();
    let save_file = files.path("saved");
    fs::write(&save_file, format!("{} 01\n/sys/class/net/eth0/operstate 01\n", KNOBS[0])).unwrap();
    assert!(revert(&files, &save_file).unwrap_err().to_string().contains("line 2"));
    assert_eq!(values(&files), AT_BOOT);
}
