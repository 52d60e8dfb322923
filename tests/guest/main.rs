//! Placement on a two-socket host, checked against the kernel's own files. `scripts/guest` boots that host.
//!
//! Node 0 has CPUs 0-3, node 1 has CPUs 4-7 and the NIC, and node 2 has memory alone. Each has 512 MB, and CPUs
//! 2n and 2n + 1 are siblings.

mod interrupts;
mod memory;
mod threads;

use std::fs;
use std::path::Path;
use std::process::Command;

use numa::CpuList;
use support::{Client, Launch, Program};

fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{path:?}: {error}")).trim().to_owned()
}

/// These tests change the machine that they run on, so they run on no other.
fn require_guest() {
    assert!(read("/proc/cmdline").contains("percore_guest=1"), "run scripts/guest");
}

/// percore with its own defaults.
fn percore() -> Launch {
    require_guest();
    Launch::new(Program::Percore)
}

/// The JSON from one of the operator's commands, which must succeed.
fn operate(args: &[&str]) -> serde_json::Value {
    require_guest();
    let output = Command::new(Program::Percore.path()).args(args).arg("--json").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// One figure of each line of `INFO shards`.
fn per_shard(client: &mut Client, name: &str) -> Vec<i64> {
    let prefix = format!("{name}=");
    let text = client.call("INFO shards").text();
    text.split([':', ',', '\r']).filter_map(|pair| pair.strip_prefix(&prefix)?.parse().ok()).collect()
}

fn cpus(list: &str) -> CpuList {
    list.parse().unwrap()
}
