//! The three ways to use several cores, each started on the same ones and filled.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use numa::CpuList;
use support::{Launch, Program, Server};

use crate::host::launch_on;
use crate::load::{Load, Node, Pace};
use crate::template;

const SLOTS: usize = 16384;
const FILL_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub enum Contender {
    Percore,
    ThreadedRedis,
    RedisCluster,
}

pub struct Running {
    /// Aimed at the servers.
    pub load: Load,
    _servers: Vec<Server>,
}

impl Contender {
    pub const ALL: [Contender; 3] = [Contender::Percore, Contender::ThreadedRedis, Contender::RedisCluster];

    pub fn name(self) -> &'static str {
        match self {
            Contender::Percore => "percore",
            Contender::ThreadedRedis => "Redis with I/O threads",
            Contender::RedisCluster => "Redis Cluster",
        }
    }

    /// `settings` are for percore alone.
    pub fn start(self, cores: &CpuList, settings: &[(String, String)], load: &Load) -> io::Result<Running> {
        let all = Vec::from_iter(cores.iter());
        let servers = match self {
            Contender::Percore => {
                let launch = launch_on(Program::Percore, &all).set("shards", all.len());
                vec![settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start()]
            }
            // Redis takes no more threads than this.
            Contender::ThreadedRedis => {
                vec![launch_on(Program::Redis8, &all).set("io-threads", all.len().min(128)).start()]
            }
            Contender::RedisCluster => start_cluster(&all),
        };
        let nodes = deal_keys(&servers, load.keys);
        for node in &nodes {
            let commands = vec!["SET % @".into()];
            let (pace, keys) = (Pace::Fill { depth: 64 }, node.keys.len() as u64);
            let fill =
                Load { nodes: vec![node.clone()], commands, pace, keys, duration: FILL_PATIENCE, ..load.clone() };
            fill.run()?.without_errors()?;
        }
        Ok(Running { load: Load { nodes, ..load.clone() }, _servers: servers })
    }
}

fn owner_of(slot: usize, nodes: usize) -> usize {
    slot * nodes / SLOTS
}

fn start_cluster(cores: &[usize]) -> Vec<Server> {
    let launch = |&core| launch_on(Program::Redis8, &[core]).set("cluster-enabled", "yes");
    let servers: Vec<_> = cores.iter().map(launch).map(Launch::start).collect();
    for (index, server) in servers.iter().enumerate() {
        let slots = Vec::from_iter((0..SLOTS).filter(|&slot| owner_of(slot, servers.len()) == index));
        server.client().run_all([
            format!("CLUSTER ADDSLOTSRANGE {} {}", slots[0], slots[slots.len() - 1]),
            format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1),
            format!("CLUSTER MEET 127.0.0.1 {}", servers[0].port()),
        ]);
    }
    for mut client in servers.iter().map(Server::client) {
        support::wait_until("the cluster is up", || client.call("CLUSTER INFO").text().contains("cluster_state:ok"));
    }
    servers
}

/// A lone server gets a list of all the keys too, so that the load does the same work for every contender.
fn deal_keys(servers: &[Server], keys: u64) -> Vec<Node> {
    let mut lists = vec![Vec::new(); servers.len()];
    for number in 0..keys as u32 {
        let slot = usize::from(crc16::State::<crc16::XMODEM>::calculate(&template::key(number))) % SLOTS;
        lists[owner_of(slot, servers.len())].push(number);
    }
    let node = |(server, keys): (&Server, Vec<u32>)| Node {
        address: (Ipv4Addr::LOCALHOST, server.port()).into(),
        keys: keys.into(),
    };
    servers.iter().zip(lists).map(node).collect()
}
