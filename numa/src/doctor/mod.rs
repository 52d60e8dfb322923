//! `percore doctor`: what on this host will cost latency, and what to change. It changes nothing itself.

mod jitter;
mod kernel;
mod placement;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde_json::{Value, json};

use crate::{Files, Host, MemoryRoom, Plan, Report};

/// A host, and the server that is to run on it.
pub struct Deployment<'a> {
    pub files: &'a Files,
    pub host: &'a Host,
    pub plan: &'a Plan,
    /// Whether the server could set up its rings, or why not.
    pub io_uring: Result<(), String>,
    pub memory: MemoryRoom,
    pub max_memory: usize,
    pub max_clients: u64,
    pub tcp_backlog: u64,
    /// How long to watch each shard's core for jitter. Zero skips that check.
    pub jitter_span: Duration,
}

struct Finding {
    found: String,
    /// What to change, if anything.
    advice: Option<String>,
}

impl Finding {
    /// A finding with nothing to change.
    fn new(found: impl Into<String>) -> Self {
        Self { found: found.into(), advice: None }
    }

    fn advise(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }

    fn advise_if(self, is_poor: bool, advice: impl Into<String>) -> Self {
        if is_poor { self.advise(advice) } else { self }
    }
}

/// A check finds `None` where the host does not show what it asks about, as a virtual machine hides its governor.
type Check = fn(&Deployment) -> Option<Finding>;

const CHECKS: [(&str, Check); 16] = [
    ("io_uring", kernel::io_uring),
    ("core map", placement::core_map),
    ("irqbalance", placement::irqbalance),
    ("NIC", placement::nic),
    ("huge pages", kernel::huge_pages),
    ("swap", kernel::swap),
    ("NUMA balancing", kernel::numa_balancing),
    ("zone reclaim", kernel::zone_reclaim),
    ("CPU governor", placement::governor),
    ("C-states", placement::idle_states),
    ("clock source", kernel::clock_source),
    ("cgroup throttling", placement::throttling),
    ("cgroup memory", kernel::group_memory),
    ("somaxconn", kernel::somaxconn),
    ("open files", kernel::open_files),
    ("locked memory", kernel::locked_memory),
];

pub struct Diagnosis {
    findings: Vec<(String, Option<Finding>)>,
}

pub fn examine(deployment: &Deployment) -> Diagnosis {
    let mut findings: Vec<_> = CHECKS.iter().map(|(name, check)| (name.to_string(), check(deployment))).collect();
    if !deployment.jitter_span.is_zero() {
        let cores = jitter::watch(&deployment.plan.shard_cpus(), deployment.jitter_span);
        findings.extend(cores.into_iter().map(|(cpu, finding)| (format!("jitter on core {cpu}"), finding)));
    }
    Diagnosis { findings }
}

/// The status, what was found, and the advice.
fn columns(finding: Option<&Finding>) -> (&'static str, &str, Option<&str>) {
    match finding {
        None => ("unknown", "this host does not show it", None),
        Some(Finding { found, advice }) => (if advice.is_some() { "warn" } else { "ok" }, found, advice.as_deref()),
    }
}

impl Display for Diagnosis {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut poor = 0;
        for (name, finding) in &self.findings {
            let (status, found, advice) = columns(finding.as_ref());
            writeln!(f, "{status:8}{name:20}{found}")?;
            advice.unwrap_or_default().lines().try_for_each(|line| writeln!(f, "{:28}-> {line}", ""))?;
            if advice.is_some() {
                poor += 1;
            }
        }
        writeln!(f, "\n{poor} of {} checks found something to change.", self.findings.len())
    }
}

impl Report for Diagnosis {
    fn to_json(&self) -> Value {
        let check = |(name, finding): &(String, Option<Finding>)| {
            let (status, found, advice) = columns(finding.as_ref());
            json!({ "check": name, "status": status, "found": found, "advice": advice })
        };
        json!({ "checks": Value::from_iter(self.findings.iter().map(check)) })
    }
}
