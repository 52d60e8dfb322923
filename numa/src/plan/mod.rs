//! Completing a core map.

mod refusals;
mod warnings;

use std::collections::HashMap;

use crate::{Cpu, CpuList, Error, Host, Nic};

pub const MAX_SHARDS: usize = 256;

/// What the operator set. Whatever is `None`, or an empty list or name, is planned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub shards: Option<usize>,
    pub shard_cores: Option<CpuList>,
    pub housekeeping_cores: Option<CpuList>,
    /// As far as they are usable, these stand for `shard_cores` if that is not set. Redis's lists are of this kind.
    pub wished_shard_cores: CpuList,
    /// Likewise for `housekeeping_cores`.
    pub wished_housekeeping_cores: CpuList,
    pub irq_cores: Option<CpuList>,
    pub nic: Option<String>,
    pub numa_nodes: Option<CpuList>,
    pub pin: Option<bool>,
}

/// Where one shard runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub cpu: usize,
    pub node: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// From 1 to [`MAX_SHARDS`] places. The shards of one node are neighbours.
    pub shards: Vec<Place>,
    pub pinned: bool,
    /// For each node, where its shards may run while their own cores are crowded. Empty if the operator fixed them.
    pub leeway: HashMap<usize, CpuList>,
    /// Never empty.
    pub housekeeping: CpuList,
    /// The shards' cores whose idle time a burst of other work may use. If the operator has named the shards' cores or
    /// the housekeeping cores, these are only such as are both.
    pub lendable: CpuList,
    /// The whole cores of the CPU quota, if there is one.
    pub quota_cores: Option<usize>,
    /// The cores for the NIC's interrupts. Empty if there is no NIC to plan for and none were named.
    pub irq: CpuList,
    /// The NIC that was named, or else the only one that is up.
    pub nic: Option<Nic>,
    /// The nodes that shards should bind their memory to. Empty where there is no choice, or it is not ours.
    pub bound_nodes: CpuList,
    /// What is legal but poor, and how to mend it.
    pub warnings: Vec<String>,
}

impl Plan {
    /// Whether two shards have taken the only two cores, so that a client on this host leaves the server about one.
    pub fn fills_two_cores(&self) -> bool {
        self.shards.len() == 2 && self.leeway.values().map(CpuList::len).sum::<usize>() == 2
    }

    pub fn shard_cpus(&self) -> CpuList {
        self.shards.iter().map(|place| place.cpu).collect()
    }

    /// The node to pass to [`crate::memory::prefer_node`] for a shard's memory, if it should be called at all.
    pub fn memory_node(&self, shard: usize) -> Option<usize> {
        Some(self.shards[shard].node).filter(|&node| self.bound_nodes.contains(node))
    }
}

/// Plans whatever `request` leaves out, or says why the host cannot do what it asks.
pub fn plan(host: &Host, request: &Request) -> Result<Plan, Error> {
    let request = &request.settled_for(host);
    refusals::check(host, request)?;
    let on_chosen_node = |cpu: &Cpu| request.numa_nodes.as_ref().is_none_or(|nodes| nodes.contains(cpu.node));
    let pool = host.cpus_where(on_chosen_node).intersection(&host.usable());
    if pool.is_empty() {
        return Err(Error("this process may run on none of the host's cores".into()));
    }

    let nic = choose_nic(host, request);
    let shards = place_shards(host, request, &pool, nic.as_ref().and_then(|nic| nic.node));
    let taken: CpuList = shards.iter().map(|place| place.cpu).collect();
    let irq = request.irq_cores.clone().or_else(|| Some(irq_cpus(host, nic.as_ref()?, &taken))).unwrap_or_default();
    let housekeeping = request.housekeeping_cores.clone().unwrap_or_else(|| {
        let spare = spare_cpus(host, &pool, &taken).or(spare_cpus(host, &host.usable(), &taken));
        spare.without(&irq).or(spare).or(pool.clone())
    });

    // A quota with no cpuset marks a shared host, where every tenant would otherwise pick the same first cores.
    let shared_host = host.quota_millicores.is_some() && host.usable().len() == host.cpus.len();
    let pinned = host.may_pin
        && request.pin.unwrap_or(!shared_host || request.shard_cores.is_some() || request.numa_nodes.is_some());
    let binds = pinned && host.nodes.len() > 1 && !host.has_memory_policy;
    let bindable = host.nodes.iter().filter(|node| binds && node.allowed);
    let bound_nodes = bindable.map(|node| node.id).collect::<CpuList>().intersection(&host.nodes_of(&taken));

    let is_loose = pinned && request.pin.is_none() && request.shard_cores.is_none();
    let open = pool.without(&request.reserved()).union(&taken);
    let room = |place: &Place| (place.node, host.cpus_where(|cpu| cpu.node == place.node).intersection(&open));
    let leeway = shards.iter().filter(|_| is_loose).map(room).collect();

    let is_mapped = request.shard_cores.is_some() || request.housekeeping_cores.is_some();
    let lendable = if is_mapped { taken.intersection(&housekeeping) } else { taken };
    let quota_cores = host.quota_millicores.map(|millicores| millicores as usize / 1000);

    let mut plan = Plan {
        shards,
        pinned,
        leeway,
        housekeeping,
        lendable,
        quota_cores,
        irq,
        nic,
        bound_nodes,
        warnings: Vec::new(),
    };
    plan.warnings = warnings::review(host, request, &plan);
    Ok(plan)
}

impl Request {
    /// Without blanks, and with the wishes that `host` can grant.
    fn settled_for(&self, host: &Host) -> Self {
        let filled = |list: &Option<CpuList>| list.clone().filter(|list| !list.is_empty());
        let granted = |wish: &CpuList| filled(&Some(wish.intersection(&host.usable())));
        Self {
            shard_cores: filled(&self.shard_cores).or_else(|| granted(&self.wished_shard_cores)),
            housekeeping_cores: filled(&self.housekeeping_cores).or_else(|| granted(&self.wished_housekeeping_cores)),
            irq_cores: filled(&self.irq_cores),
            numa_nodes: filled(&self.numa_nodes),
            nic: self.nic.clone().filter(|name| !name.is_empty()),
            ..self.clone()
        }
    }

    /// The CPUs named for other work than shards.
    fn reserved(&self) -> CpuList {
        self.housekeeping_cores.iter().chain(&self.irq_cores).flat_map(CpuList::iter).collect()
    }
}

fn choose_nic(host: &Host, request: &Request) -> Option<Nic> {
    let wanted = |nic: &&Nic| request.nic.as_ref().map_or(nic.up, |name| *name == nic.name);
    let mut nics = host.nics.iter().filter(wanted);
    nics.next().filter(|_| nics.next().is_none()).cloned()
}

fn place_shards(host: &Host, request: &Request, pool: &CpuList, nic_node: Option<usize>) -> Vec<Place> {
    let candidates = request.shard_cores.clone().unwrap_or_else(|| pool.without(&request.reserved()).or(pool.clone()));
    let count = request.shards.or(request.shard_cores.as_ref().map(CpuList::len)).unwrap_or_else(|| {
        // Rounding a quota down keeps busy shards from being throttled, which stalls them for a whole period.
        let afforded = host.quota_millicores.map_or(usize::MAX, |quota| (quota / 1000) as usize);
        host.cores_of(&candidates).len().min(afforded).clamp(1, MAX_SHARDS)
    });
    let candidates: Vec<&Cpu> = candidates.iter().filter_map(|id| host.cpu(id)).collect();
    let mut shards = spread(&candidates, count, nic_node);
    shards.sort_by_key(|place| (place.node, place.cpu));
    shards
}

/// Something that the shards placed on it compete for.
#[derive(PartialEq, Eq, Hash)]
enum Resource {
    Cpu(usize),
    Core(usize),
    Socket(usize),
    Node(usize),
    L3(Option<usize>),
}

/// Gives each shard in turn the least contended CPU. Ties go to the NIC's node, and then to the lowest number.
fn spread(candidates: &[&Cpu], count: usize, nic_node: Option<usize>) -> Vec<Place> {
    // Sharing the earlier ones costs more.
    let resources = |cpu: &Cpu| {
        use Resource as R;
        [R::Cpu(cpu.id), R::Core(cpu.core), R::Socket(cpu.socket), R::Node(cpu.node), R::L3(cpu.l3)]
    };
    let mut users: HashMap<Resource, usize> = HashMap::new();
    let place_one = || {
        let contention = |cpu: &Cpu| resources(cpu).map(|resource| users.get(&resource).copied().unwrap_or(0));
        let cpu = candidates.iter().min_by_key(|cpu| (contention(cpu), Some(cpu.node) != nic_node, cpu.id))?;
        for resource in resources(cpu) {
            *users.entry(resource).or_default() += 1;
        }
        Some(Place { cpu: cpu.id, node: cpu.node })
    };
    std::iter::from_fn(place_one).take(count).collect()
}

/// The CPUs of `pool` that no shard has: whole idle cores if there are any, or else the shards' SMT siblings.
fn spare_cpus(host: &Host, pool: &CpuList, taken: &CpuList) -> CpuList {
    let busy_cores = host.cores_of(taken);
    host.cpus_where(|cpu| !busy_cores.contains(cpu.core)).intersection(pool).or(pool.without(taken))
}

/// Interrupts stay on the NIC's node, even at the price of sharing the shards' cores.
fn irq_cpus(host: &Host, nic: &Nic, taken: &CpuList) -> CpuList {
    let near = host.cpus_where(|cpu| Some(cpu.node) == nic.node).or(host.cpus_where(|_| true));
    let ours = near.intersection(&host.usable());
    spare_cpus(host, &ours, taken).or(spare_cpus(host, &near, taken)).or(near)
}
