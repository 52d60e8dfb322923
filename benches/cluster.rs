//! Simulates a big cluster, and prints what its gossip costs and how long a failover takes. The times are simulated,
//! so the figures are the same on any machine.
//!
//! `cargo bench --bench cluster -- [NODES [NODE_TIMEOUT_MS]]`

#[allow(dead_code, reason = "the faults are for the tests")]
#[path = "../tests/cluster/simulation/world.rs"]
mod world;

use percore::cluster::{NodeId, SlotSet};
use world::{World, address};

const SAMPLE_MS: u64 = 30_000;
const FAILOVERS: usize = 3;

fn main() {
    let mut numbers = std::env::args().filter_map(|argument| argument.parse::<u64>().ok());
    let (masters, timeout_ms) = (numbers.next().unwrap_or(1000) as usize / 2, numbers.next().unwrap_or(15_000));
    assert!((FAILOVERS..=16384).contains(&masters), "there must be 6 to 32,768 nodes");
    let mut world = boot(masters, timeout_ms);
    println!("| {masters} masters with a replica each, `cluster-node-timeout {timeout_ms}` | |\n|---|---|");
    world.run_for(2 * timeout_ms);
    assert!(world.nodes().all(|node| node.is_up()));
    (world.sent_bytes, world.sent_messages) = (0, 0);
    world.run_for(SAMPLE_MS);
    let rate = |total: u64| total as f64 / (2 * masters) as f64 / (SAMPLE_MS / 1000) as f64;
    println!("| messages that a node sends each second | {:.1} |", rate(world.sent_messages));
    println!("| bytes that a node sends each second | {:.0} |", rate(world.sent_bytes));

    let (elected, known): (Vec<_>, Vec<_>) =
        (0..FAILOVERS).map(|master| fail_over(&mut world, master, masters + master, 10 * timeout_ms)).unzip();
    let secs = |all_ms: Vec<u64>| all_ms.iter().map(|&ms| format!("{:.1}", ms as f64 / 1e3)).collect::<Vec<_>>();
    println!("| seconds from a master's loss of power until its replica is elected | {} |", secs(elected).join(", "));
    println!("| seconds from that loss until every node knows, and is up | {} |", secs(known).join(", "));
}

/// Returns how long it takes until the replica is elected, and until all know.
fn fail_over(world: &mut World<()>, master: usize, replica: usize, limit_ms: u64) -> (u64, u64) {
    let heir = world.node(replica).myself().id;
    world.crash(master);
    let elected_ms = world.run_until(limit_ms, |world| world.node(replica).myself().is_master()).expect("an election");
    let spread_ms = world.run_until(limit_ms, |world| {
        world.nodes().all(|node| node.is_up() && node.node(heir).is_some_and(|heir| heir.is_voter()))
    });
    (elected_ms, elected_ms + spread_ms.expect("agreement"))
}

/// Starts every node from a `nodes.conf` that lists them all.
fn boot(masters: usize, timeout_ms: u64) -> World<()> {
    let mut world = World::new(2 * masters, timeout_ms, 1, ());
    let ids: Vec<_> = (0..2 * masters).map(|_| NodeId::random(&mut world.rng)).collect();
    let line = |machine: usize| {
        let (master, host) = (machine % masters, address(machine).host);
        let start = format!("{} {}:6379@16379,,shard-id={}", ids[machine], host.as_str(), ids[master]);
        let slots = SlotSet::range((master * 16384 / masters) as u16, ((master + 1) * 16384 / masters - 1) as u16);
        if machine == master {
            format!("{start} master - 0 0 {} connected{slots}\n", master + 1)
        } else {
            format!("{start} slave {} 0 0 {} connected\n", ids[master], master + 1)
        }
    };
    let lines: Vec<_> = (0..2 * masters).map(line).collect();
    for (machine, own) in lines.iter().enumerate() {
        let marked = own.replacen(" master ", " myself,master ", 1).replacen(" slave ", " myself,slave ", 1);
        world.machines[machine].file = [&lines[..machine], &[marked], &lines[machine + 1..]].concat().concat();
        world.start(machine, timeout_ms / 2);
    }
    world
}
