//! `tune` moves the NIC's interrupts, and nothing else does.

use std::fs;

use crate::{cpus, operate, percore, read};

/// The affinity of each of the NIC's interrupts, and then its RPS mask.
fn settings() -> Vec<String> {
    let irqs = fs::read_dir("/sys/class/net/eth0/device/../msi_irqs").unwrap().flatten();
    let affinities = irqs.map(|irq| read(format!("/proc/irq/{}/smp_affinity_list", irq.file_name().display())));
    affinities.chain([read("/sys/class/net/eth0/queues/rx-0/rps_cpus")]).collect()
}

fn doctor_on_the_nic() -> serde_json::Value {
    let report = operate(&["doctor", "--jitter-ms", "0"]);
    report["checks"].as_array().unwrap().iter().find(|check| check["check"] == "NIC").unwrap()["status"].clone()
}

#[test]
#[ignore = "needs scripts/guest"]
fn apply_moves_the_interrupts_and_revert_moves_them_back() {
    assert_eq!(operate(&["topology"])["nics"][0]["node"], 1);
    let at_boot = settings();
    operate(&["tune"]);
    drop(percore().set("nic", "eth0").set("irq-cores", "7").start());
    assert_eq!(settings(), at_boot);
    assert_eq!(doctor_on_the_nic(), "warn");

    operate(&["tune", "--apply"]);
    let applied = settings();
    let (rps, irqs) = applied.split_last().unwrap();
    assert!(irqs.len() >= 3 && irqs.iter().all(|list| cpus(list).without(&cpus("5,7")).is_empty()), "{irqs:?}");
    assert_eq!(rps, "a0");
    assert_eq!(doctor_on_the_nic(), "ok");

    operate(&["tune", "--apply", "--irq-cores", "7"]);
    assert_eq!(settings()[..3], ["7"; 3]);

    operate(&["tune", "--revert"]);
    assert_eq!(settings(), at_boot);
}
