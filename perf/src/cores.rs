//! Divides a machine between the load and the servers.

use std::io;

use numa::{CpuList, Host, Plan, Request};

pub struct Cores {
    pub load: CpuList,
    /// Where any server may run. Real clients are on other machines, so the load's cores and their siblings are out.
    pub servers: CpuList,
    pub plan: Plan,
}

/// Which cores the user has named. The rest are planned.
#[derive(Clone, Default)]
pub struct Named {
    pub shards: Option<CpuList>,
    pub load: Option<CpuList>,
}

impl Cores {
    /// By default the load gets one physical core in `load_share`, spread over the sockets as a NIC's queues would be.
    pub fn divide(mut host: Host, named: &Named, load_share: usize) -> io::Result<Cores> {
        let usable = host.usable();
        let apart_from = |host: &Host, cpus: &CpuList| {
            let taken = host.cores_of(cpus);
            host.cpus_where(|cpu| !taken.contains(cpu.core)).intersection(&usable)
        };
        let too_few =
            || io::Error::other(format!("the server and the load each need cores of their own, out of {usable}"));
        let load = match &named.load {
            Some(cpus) => cpus.clone(),
            None => {
                host.affinity = apart_from(&host, &named.shards.clone().unwrap_or_default());
                let count = (host.cores_of(&usable).len() / load_share).clamp(1, numa::MAX_SHARDS);
                spread(&host, count).map_err(|_| too_few())?
            }
        };
        host.affinity = apart_from(&host, &load);
        if host.affinity.is_empty() || !load.without(&usable).is_empty() {
            return Err(too_few());
        }
        let request = Request { shard_cores: named.shards.clone(), pin: Some(true), ..Request::default() };
        let plan = numa::plan(&host, &request).map_err(io::Error::other)?;
        Ok(Cores { load, servers: host.affinity, plan })
    }
}

/// The cores that percore would choose for so many shards.
pub fn spread(host: &Host, count: usize) -> io::Result<CpuList> {
    let plan = numa::plan(host, &Request { shards: Some(count), ..Request::default() });
    Ok(plan.map_err(io::Error::other)?.shard_cpus())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn divided(description: &str, shard_cores: Option<&str>) -> io::Result<[String; 3]> {
        let named = Named { shards: shard_cores.map(|list| list.parse().unwrap()), load: None };
        let cores = Cores::divide(Host::synthetic(description).unwrap(), &named, 4)?;
        Ok([cores.load, cores.servers, cores.plan.shard_cpus()].map(|cpus| cpus.to_string()))
    }

    #[test]
    fn the_load_and_the_servers_never_share_a_physical_core() {
        let two_sockets = "pack:2 [numa] core:4 pu:2(indexes=2*8:1*2)";
        assert_eq!(divided(two_sockets, None).unwrap(), ["0,4", "1-3,5-7,9-11,13-15", "1-3,5-7"]);
        assert_eq!(divided(two_sockets, Some("0-3")).unwrap(), ["4-5", "0-3,6-11,14-15", "0-3"]);
        assert!(divided(two_sockets, Some("0-7")).is_err());
        assert!(divided("core:1 pu:2", None).is_err());
    }
}
