//! A whole server in memory: cores that are stepped by hand, with no sockets, threads or clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use percore::acl::Users;
use percore::clients::{Endpoints, Mailboxes, Waker};
use percore::commands::COMMANDS;
use percore::config::Config;
use percore::connection::{ConnectionId, Core, Directive};
use percore::disk::Disk;
use percore::io::disk::HostDisk;
use percore::keyspace::Shard;
use percore::memory::Placement;
use percore::order::Order;
use percore::server::{Environment, Process, Rules, Server};

pub const START_MS: u64 = 1_700_000_000_000;

struct Nowhere;

impl Environment for Nowhere {
    fn disk(&self) -> &dyn Disk {
        &HostDisk
    }

    fn unix_micros(&self) -> u64 {
        START_MS * 1000
    }

    fn clock_step_ms(&self) -> i64 {
        0
    }

    fn has_hung_up(&self, _fd: i32) -> bool {
        false
    }

    fn backend(&self) -> &'static str {
        "none"
    }

    fn process(&self) -> Process {
        Process::default()
    }
}

pub struct Machine {
    pub server: Arc<Server>,
    pub order: Arc<Order>,
    pub cores: Vec<Core>,
    /// Whether each core's waker has rung.
    pub wakers: Vec<Arc<AtomicBool>>,
}

/// `shards` cores, on a host of `nodes` NUMA nodes.
pub fn plan(shards: usize, nodes: usize) -> numa::Plan {
    let host = numa::Host::synthetic(&format!("pack:{nodes} [numa] core:{shards} pu:1")).expect("a valid host");
    numa::plan(&host, &numa::Request { shards: Some(shards), ..Default::default() }).expect("a plan")
}

impl Machine {
    pub fn new(shards: usize, nodes: usize, config: Config) -> Machine {
        Machine::on(plan(shards, nodes), config)
    }

    pub fn on(plan: numa::Plan, config: Config) -> Machine {
        let wakers: Vec<Arc<AtomicBool>> = plan.shards.iter().map(|_| Arc::default()).collect();
        let ring = |waker: Arc<AtomicBool>| Box::new(move || waker.store(true, Ordering::Relaxed)) as Waker;
        let machine = Machine::with_wakers(plan, config, wakers.iter().cloned().map(ring));
        Machine { wakers, ..machine }
    }

    pub fn with_wakers(plan: numa::Plan, config: Config, wakers: impl IntoIterator<Item = Waker>) -> Machine {
        let (shards, mailboxes) = (plan.shards.len(), Mailboxes::new(wakers));
        let server = Arc::new(Server::new(plan, Box::new(Nowhere), mailboxes, COMMANDS.len()));
        let placement = Placement { huge_pages: config.huge_pages, ..Placement::default() };
        let keyspace: Vec<_> = (0..shards).map(|index| Shard::new(index, config.databases, placement)).collect();
        let order = Order::new(server.clone(), Rules::new(config, Users::default()), keyspace);
        Machine {
            cores: (0..shards).map(|index| Core::new(order.clone(), index, START_MS)).collect(),
            server,
            order,
            wakers: Vec::new(),
        }
    }

    pub fn connect(&mut self, core: usize) -> ConnectionId {
        connect(&mut self.cores[core], &self.server)
    }
}

pub fn connect(core: &mut Core, server: &Server) -> ConnectionId {
    core.connections.open(server.clients.next_id(), Endpoints { is_local: true, ..Endpoints::default() })
}

/// Shows `read` all that a core has to send.
pub fn flush(core: &mut Core, mut read: impl FnMut(ConnectionId, &[u8])) {
    while let Some(directive) = core.connections.next_directive() {
        match directive {
            Directive::Send(slot, bytes) => {
                read(slot, &bytes);
                core.connections.sent(slot, bytes, true);
            }
            Directive::Close(slot) => _ = core.connections.closed(slot),
        }
    }
}
