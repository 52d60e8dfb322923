//! Which shard's core serves a new connection.

use crate::{Host, Plan};

/// A shard near the packets is passed over once it has a quarter more connections than the idlest shard.
const SLACK_DIVISOR: usize = 4;

/// Sends a connection to the node that receives its packets, unless that would pile connections up there, as it would
/// with loopback or a one-queue NIC.
#[derive(Clone, Debug)]
pub struct Steering {
    /// Indexed by CPU. Empty when shards are not pinned, and so have no node.
    cpu_nodes: Vec<Option<usize>>,
    shard_nodes: Vec<usize>,
}

impl Steering {
    pub fn new(host: &Host, plan: &Plan) -> Self {
        let cpu_count = host.cpus.last().filter(|_| plan.pinned).map_or(0, |cpu| cpu.id + 1);
        Self {
            cpu_nodes: (0..cpu_count).map(|id| host.cpu(id).map(|cpu| cpu.node)).collect(),
            shard_nodes: plan.shards.iter().map(|place| place.node).collect(),
        }
    }

    /// The shard for a socket whose `SO_INCOMING_CPU` is `incoming_cpu`, given each shard's count of `connections`.
    pub fn pick(&self, incoming_cpu: Option<usize>, connections: impl Fn(usize) -> usize) -> usize {
        let node = incoming_cpu.and_then(|cpu| *self.cpu_nodes.get(cpu)?);
        let loads = (0..self.shard_nodes.len()).map(|shard| (connections(shard), shard));
        let (fewest, idlest) = loads.clone().min().unwrap_or_default();
        match loads.filter(|&(_, shard)| Some(self.shard_nodes[shard]) == node).min() {
            Some((count, near)) if count <= fewest + fewest / SLACK_DIVISOR => near,
            _ => idlest,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Request, plan};

    /// Each shard's count, and how many connections left their node, after one arrives on each of `cpus`.
    fn steer(description: &str, cpus: impl Iterator<Item = usize>) -> (Vec<usize>, usize) {
        let host = Host::synthetic(description).unwrap();
        let plan = plan(&host, &Request::default()).unwrap();
        let steering = Steering::new(&host, &plan);
        let mut counts = vec![0; plan.shards.len()];
        let mut far = 0;
        for cpu in cpus {
            let shard = steering.pick(Some(cpu), |shard| counts[shard]);
            counts[shard] += 1;
            far += usize::from(host.cpu(cpu).is_none_or(|cpu| cpu.node != plan.shards[shard].node));
        }
        (counts, far)
    }

    #[test]
    fn one_node_is_filled_evenly() {
        assert_eq!(steer("core:4 pu:1", [0; 100].into_iter()).0, [25; 4]);
        assert_eq!(steer("core:4 pu:1", [9999; 100].into_iter()).0, [25; 4]);
    }

    #[test]
    fn connections_stay_on_the_node_of_their_queue() {
        assert_eq!(steer("pack:2 [numa] core:2 pu:2", [7, 1].into_iter().cycle().take(400)), (vec![100; 4], 0));
    }

    #[test]
    fn a_single_queue_tilts_the_load_by_a_quarter_at_most() {
        assert_eq!(steer("pack:2 [numa] core:2 pu:2", [7; 452].into_iter()).0, [100, 100, 126, 126]);
    }
}
