//! `percore topology`: the host as a tree, with each CPU's role, and the core map.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use serde_json::{Value, json};

use crate::{Cpu, CpuList, Host, Node, Plan, Report};

/// Prints as a configuration file, in which the picture is a comment, so that the output can be included as it is.
pub struct Drawing {
    pub host: Host,
    pub plan: Plan,
}

struct Branch {
    label: String,
    children: Vec<Branch>,
}

impl Branch {
    fn leaf(label: String) -> Self {
        Self { label, children: Vec::new() }
    }

    fn draw_children(&self, f: &mut Formatter<'_>, indent: &str) -> fmt::Result {
        for (index, child) in self.children.iter().enumerate() {
            let (joint, rail) = if index + 1 < self.children.len() { ("├─", "│ ") } else { ("└─", "  ") };
            writeln!(f, "{indent}{joint} {}", child.label)?;
            child.draw_children(f, &format!("{indent}{rail} "))?;
        }
        Ok(())
    }
}

/// Splits `cpus` by `key`, in the order of the keys.
fn group<'a, K: Ord>(cpus: &[&'a Cpu], key: impl Fn(&Cpu) -> K) -> Vec<Vec<&'a Cpu>> {
    let keys: BTreeSet<K> = cpus.iter().map(|cpu| key(cpu)).collect();
    keys.iter().map(|wanted| cpus.iter().copied().filter(|cpu| key(cpu) == *wanted).collect()).collect()
}

fn size_suffix(bytes: u64) -> String {
    match bytes >> 20 {
        0 => String::new(),
        mebibytes @ ..10240 => format!(", {mebibytes} MiB"),
        mebibytes => format!(", {} GiB", mebibytes >> 10),
    }
}

impl Drawing {
    fn roles(&self, id: usize) -> Vec<String> {
        let shards = self.plan.shards.iter().enumerate().filter(|(_, place)| place.cpu == id);
        let others = [
            ("housekeeping", self.plan.housekeeping.contains(id)),
            ("irq", self.plan.irq.contains(id)),
            ("forbidden", !self.host.cpuset.contains(id) || !self.host.affinity.contains(id)),
        ];
        let others = others.into_iter().filter(|(_, holds)| *holds).map(|(role, _)| role.to_owned());
        shards.map(|(shard, _)| format!("shard {shard}")).chain(others).collect()
    }

    fn tree(&self) -> Branch {
        let cpus: Vec<&Cpu> = self.host.cpus.iter().collect();
        let socket = |cpus: &Vec<&Cpu>| Branch {
            label: format!("socket {}", cpus[0].socket),
            children: group(cpus, |cpu| cpu.node).iter().filter_map(|cpus| self.node(cpus)).collect(),
        };
        let mut children: Vec<Branch> = group(&cpus, |cpu| cpu.socket).iter().map(socket).collect();
        let bare =
            |node: &Node| Branch::leaf(format!("node {}{}, memory only", node.id, size_suffix(node.memory_bytes)));
        children.extend(self.host.nodes.iter().filter(|node| node.cpus.is_empty()).map(bare));
        children.extend(self.nics(None));
        if !self.host.offline.is_empty() {
            children.push(Branch::leaf(format!("offline: cpu {}", self.host.offline)));
        }
        let quota =
            self.host.quota_millicores.map(|quota| format!(", with a quota of {} cores", quota as f64 / 1000.0));
        Branch { label: format!("host{}", quota.unwrap_or_default()), children }
    }

    fn node(&self, cpus: &[&Cpu]) -> Option<Branch> {
        let node = self.host.node(cpus[0].node)?;
        let mut children = Vec::new();
        for cpus in group(cpus, |cpu| cpu.l3) {
            let cores = group(&cpus, |cpu| cpu.core).iter().map(|siblings| self.core(siblings)).collect();
            match cpus[0].l3.and_then(|index| self.host.caches.get(index)) {
                Some(cache) => {
                    children.push(Branch { label: format!("L3{}", size_suffix(cache.bytes)), children: cores })
                }
                None => children.extend(cores),
            }
        }
        children.extend(self.nics(Some(node.id)));
        Some(Branch {
            label: format!("node {}{}, cpu {}", node.id, size_suffix(node.memory_bytes), node.cpus),
            children,
        })
    }

    fn core(&self, siblings: &[&Cpu]) -> Branch {
        let cell = |cpu: &&Cpu| format!("cpu {:<3} {:<18}", cpu.id, self.roles(cpu.id).join(", "));
        Branch::leaf(format!("core: {}", siblings.iter().map(cell).collect::<Vec<_>>().join(" ").trim_end()))
    }

    fn nics(&self, node: Option<usize>) -> impl Iterator<Item = Branch> {
        let nics = self.host.nics.iter().filter(move |nic| nic.node == node);
        nics.map(|nic| Branch::leaf(format!("NIC {}{}", nic.name.escape_debug(), if nic.up { "" } else { ", down" })))
    }

    /// The settings that reproduce the plan.
    fn core_map(&self) -> Vec<(&'static str, String)> {
        let Plan { shards, pinned, housekeeping, irq, nic, .. } = &self.plan;
        let mut map =
            vec![("shards", shards.len().to_string()), ("pin-cores", if *pinned { "yes" } else { "no" }.into())];
        if *pinned {
            map.push(("shard-cores", self.plan.shard_cpus().to_string()));
        }
        // The planner falls back on the shards' cores by itself, and warns of a map that names them.
        let apart = |cpus: &CpuList| !cpus.is_empty() && cpus.intersection(&self.plan.shard_cpus()).is_empty();
        for (setting, cpus) in [("housekeeping-cores", housekeeping), ("irq-cores", irq)] {
            map.extend((*pinned && apart(cpus)).then(|| (setting, cpus.to_string())));
        }
        map.extend(nic.iter().map(|nic| ("nic", nic.name.escape_debug().to_string())));
        map
    }
}

impl Display for Drawing {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let tree = self.tree();
        writeln!(f, "# {}", tree.label)?;
        tree.draw_children(f, "# ")?;
        for warning in &self.plan.warnings {
            writeln!(f, "#\n# Warning: {warning}")?;
        }
        writeln!(f)?;
        self.core_map().iter().try_for_each(|(setting, value)| writeln!(f, "{setting} {value}"))
    }
}

impl Report for Drawing {
    fn to_json(&self) -> Value {
        let Self { host, plan } = self;
        let ids = |cpus: &CpuList| Value::from_iter(cpus.iter());
        let cpu = |cpu: &Cpu| {
            let Cpu { id, core, l3, node, socket } = *cpu;
            json!({ "cpu": id, "core": core, "l3": l3, "node": node, "socket": socket, "roles": self.roles(id) })
        };
        let node = |node: &Node| json!({ "node": node.id, "cpus": ids(&node.cpus), "memory_bytes": node.memory_bytes });
        json!({
            "cpus": Value::from_iter(host.cpus.iter().map(cpu)),
            "nodes": Value::from_iter(host.nodes.iter().map(node)),
            "l3": Value::from_iter(host.caches.iter().map(|l3| json!({ "cpus": ids(&l3.cpus), "bytes": l3.bytes }))),
            "nics": Value::from_iter(host.nics.iter().map(|nic| json!({ "name": nic.name, "node": nic.node, "up": nic.up }))),
            "offline": ids(&host.offline),
            "quota_millicores": host.quota_millicores,
            "shards": Value::from_iter(plan.shards.iter().map(|place| json!({ "cpu": place.cpu, "node": place.node }))),
            "pinned": plan.pinned,
            "housekeeping": ids(&plan.housekeeping),
            "irq": ids(&plan.irq),
            "core_map": Value::from_iter(self.core_map()),
            "warnings": plan.warnings,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Nic, Request, plan};

    #[test]
    fn the_picture_is_a_comment_above_the_core_map() {
        let mut host = Host::synthetic("pack:2 [numa(memory=17179869184)] l3:1(size=33554432) core:1 pu:2").unwrap();
        host.nics.push(Nic { name: "eth0".into(), node: Some(1), up: true });
        let drawing = Drawing { plan: plan(&host, &Request::default()).unwrap(), host };
        let expected = "\
# host
# ├─ socket 0
# │  └─ node 0, 16 GiB, cpu 0-1
# │     └─ L3, 32 MiB
# │        └─ core: cpu 0   shard 0            cpu 1   housekeeping
# └─ socket 1
#    └─ node 1, 16 GiB, cpu 2-3
#       ├─ L3, 32 MiB
#       │  └─ core: cpu 2   shard 1            cpu 3   irq
#       └─ NIC eth0

shards 2
pin-cores yes
shard-cores 0,2
housekeeping-cores 1
irq-cores 3
nic eth0
";
        assert_eq!(drawing.to_string(), expected);
        assert_eq!(drawing.to_json()["cpus"][3]["roles"], json!(["irq"]));
        assert_eq!(drawing.to_json()["core_map"]["shard-cores"], "0,2");
    }
}
