//! A machine's shape as plain data, read through hwloc.

use std::fmt::Display;
use std::path::Path;

use hwlocality::Topology;
use hwlocality::object::TopologyObject;
use hwlocality::object::attributes::ObjectAttributes;
use hwlocality::object::types::{OSDeviceType, ObjectType};
use hwlocality::topology::builder::{BuildFlags, TopologyBuilder, TypeFilter};

use crate::{CpuList, Error, Files, Nic, cgroup, memory, nic};

/// A logical CPU. `id`, `node` and `socket` are the kernel's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    pub id: usize,
    /// The physical core, named by the lowest of its SMT siblings.
    pub core: usize,
    /// An index into [`Host::caches`].
    pub l3: Option<usize>,
    pub node: usize,
    pub socket: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: usize,
    /// Empty for a node that has memory alone.
    pub cpus: CpuList,
    pub memory_bytes: u64,
    /// Whether the cpuset lets this process take memory from it.
    pub allowed: bool,
}

/// An L3 cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cache {
    pub cpus: CpuList,
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Host {
    /// Every online CPU, usable or not, in rising order.
    pub cpus: Vec<Cpu>,
    pub nodes: Vec<Node>,
    pub caches: Vec<Cache>,
    pub nics: Vec<Nic>,
    pub offline: CpuList,
    /// The CPUs that the control group's cpuset allows.
    pub cpuset: CpuList,
    /// The CPUs in the affinity mask that the process started with.
    pub affinity: CpuList,
    /// The control group's CPU quota, in thousandths of a core.
    pub quota_millicores: Option<u64>,
    /// Whether the process was started under a memory policy, as by `numactl --membind`.
    pub has_memory_policy: bool,
    /// False if a system call filter would kill the process for pinning a thread.
    pub may_pin: bool,
}

impl Host {
    /// This machine, as the calling thread may use it. Call it before the thread is pinned.
    pub fn discover() -> Result<Self, Error> {
        // hwloc's x86 component visits every CPU to run CPUID there, including those that belong to others.
        let builder = Topology::builder().without_component("x86").unwrap_or_else(|_| Topology::builder());
        let mut host = Self::build(builder)?;
        let files = Files::system();
        if let Some(cores) = core_affinity::get_core_ids() {
            host.affinity = cores.iter().map(|core| core.id).collect();
        }
        host.nics = nic::discover(&files);
        host.quota_millicores = cgroup::quota_millicores(&files);
        host.has_memory_policy = memory::thread_has_policy();
        host.may_pin = !crate::Liberty::PinThreads.is_fatal();
        Ok(host)
    }

    /// A machine in hwloc's synthetic format, such as `pack:2 [numa] l3:1 core:6 pu:2`.
    pub fn synthetic(description: &str) -> Result<Self, Error> {
        let builder = Topology::builder().from_synthetic(description).map_err(|_| {
            Error(format!("{description:?} is not a synthetic topology, such as \"pack:2 [numa] l3:1 core:6 pu:2\""))
        })?;
        Self::build(builder)
    }

    /// A machine saved by `lstopo FILE.xml`.
    pub fn from_xml(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let xml = std::fs::read_to_string(path).map_err(|error| Error(format!("cannot read {path:?}: {error}")))?;
        let malformed = || Error(format!("{path:?} is not a topology as `lstopo FILE.xml` writes it"));
        let builder = Topology::builder().from_xml(&xml).map_err(|_| malformed())?;
        let builder = builder.with_io_type_filter(TypeFilter::KeepImportant).map_err(unreadable)?;
        Self::build(builder).map_err(|_| malformed())
    }

    fn build(builder: TopologyBuilder) -> Result<Self, Error> {
        let builder = builder.with_flags(BuildFlags::INCLUDE_DISALLOWED).map_err(unreadable)?;
        let topology = builder.build().map_err(unreadable)?;
        let mut nodes = nodes_of(&topology);
        let mut cpus: Vec<Cpu> =
            topology.objects_with_type(ObjectType::PU).filter_map(|pu| cpu_of(pu, &nodes)).collect();
        cpus.sort_by_key(|cpu| cpu.id);
        for node in &mut nodes {
            node.cpus = cpus.iter().filter(|cpu| cpu.node == node.id).map(|cpu| cpu.id).collect();
        }
        let online: CpuList = cpus.iter().map(|cpu| cpu.id).collect();
        // A set from a file may be infinite.
        let possible = topology.complete_cpuset();
        let possible: CpuList = possible.iter_set().take(possible.weight().unwrap_or(0)).map(usize::from).collect();
        Ok(Self {
            caches: topology.objects_with_type(ObjectType::L3Cache).map(cache_of).collect(),
            nics: topology.objects_with_type(ObjectType::OSDevice).filter_map(|device| nic_of(device, &cpus)).collect(),
            offline: possible.without(&online),
            cpuset: online.iter().filter(|&id| topology.allowed_cpuset().is_set(id)).collect(),
            affinity: online,
            quota_millicores: None,
            has_memory_policy: false,
            may_pin: true,
            cpus,
            nodes,
        })
    }

    pub fn cpu(&self, id: usize) -> Option<&Cpu> {
        self.cpus.binary_search_by_key(&id, |cpu| cpu.id).ok().map(|index| &self.cpus[index])
    }

    pub fn node(&self, id: usize) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    pub fn cpus_where(&self, keep: impl Fn(&Cpu) -> bool) -> CpuList {
        self.cpus.iter().filter(|cpu| keep(cpu)).map(|cpu| cpu.id).collect()
    }

    /// The CPUs that this process may run on.
    pub fn usable(&self) -> CpuList {
        self.cpuset.intersection(&self.affinity)
    }

    /// The nodes that `cpus` are on.
    pub fn nodes_of(&self, cpus: &CpuList) -> CpuList {
        cpus.iter().filter_map(|id| self.cpu(id)).map(|cpu| cpu.node).collect()
    }

    /// The physical cores that `cpus` are on.
    pub fn cores_of(&self, cpus: &CpuList) -> CpuList {
        cpus.iter().filter_map(|id| self.cpu(id)).map(|cpu| cpu.core).collect()
    }
}

fn unreadable(error: impl Display) -> Error {
    Error(format!("hwloc cannot read the topology: {error}"))
}

fn cpus_under(object: &TopologyObject) -> CpuList {
    let finite = object.cpuset().filter(|set| set.weight().is_some());
    finite.map(|set| set.iter_set().map(usize::from).collect()).unwrap_or_default()
}

/// The nodes, each with the CPUs that hwloc calls near it. Those of a memory-only node overlap the others'.
fn nodes_of(topology: &Topology) -> Vec<Node> {
    let describe = |object: &TopologyObject| {
        let Some(ObjectAttributes::NUMANode(attributes)) = object.attributes() else { return None };
        let id = object.os_index()?;
        let memory_bytes = attributes.local_memory().map_or(0, u64::from);
        Some(Node { id, cpus: cpus_under(object), memory_bytes, allowed: topology.allowed_nodeset().is_set(id) })
    };
    let mut nodes: Vec<_> = topology.objects_with_type(ObjectType::NUMANode).filter_map(describe).collect();
    nodes.sort_by_key(|node| node.id);
    nodes
}

fn cpu_of(pu: &TopologyObject, nodes: &[Node]) -> Option<Cpu> {
    let id = pu.os_index()?;
    let above = |kind| pu.first_ancestor_with_type(kind);
    // Linux numbers the nodes that have CPUs first, so of two equally near nodes the lower is the CPU's own.
    let node = nodes.iter().filter(|node| node.cpus.contains(id)).min_by_key(|node| (node.cpus.len(), node.id));
    Some(Cpu {
        id,
        core: above(ObjectType::Core).and_then(|core| cpus_under(core).iter().next()).unwrap_or(id),
        l3: above(ObjectType::L3Cache).map(TopologyObject::logical_index),
        node: node.or(nodes.first())?.id,
        socket: above(ObjectType::Package).and_then(TopologyObject::os_index).unwrap_or(0),
    })
}

fn cache_of(object: &TopologyObject) -> Cache {
    let bytes = match object.attributes() {
        Some(ObjectAttributes::Cache(cache)) => cache.size().map_or(0, u64::from),
        _ => 0,
    };
    Cache { cpus: cpus_under(object), bytes }
}

fn nic_of(device: &TopologyObject, cpus: &[Cpu]) -> Option<Nic> {
    let Some(ObjectAttributes::OSDevice(attributes)) = device.attributes() else { return None };
    let name = device.name()?.to_string_lossy().escape_debug().to_string();
    let near = cpus_under(device.first_non_io_ancestor()?);
    let nodes: CpuList = cpus.iter().filter(|cpu| near.contains(cpu.id)).map(|cpu| cpu.node).collect();
    let node = nodes.iter().next().filter(|_| nodes.len() == 1);
    (attributes.device_type() == OSDeviceType::Network).then_some(Nic { name, node, up: true })
}
