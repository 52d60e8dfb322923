//! The cluster bus: its file, its sockets and its thread.

mod bus_thread;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use socket2::Socket;

use super::task::Priority;
use super::{jobs, slot_migration, spawn_thread};
use crate::cluster::membership::{self, Member, Membership};
use crate::cluster::{Address, Cluster, Secret, Senses, SlotSet};
use crate::commands;
use crate::config::Config;
use crate::io::clock::Clock;
use crate::io::fd::EventFd;
use crate::io::ports;
use crate::keyspace::SLOTS;
use crate::order::{JobContext, Needs, Order};
use bus_thread::BusThread;
use store::Store;

/// A node that has its identity and its port, but does not talk yet.
pub(crate) struct Bus {
    machine: Cluster,
    store: Store,
    port: u16,
    listeners: Vec<Socket>,
}

impl Bus {
    /// Has the settings name the master, if the file says that this node is a replica.
    pub fn open(config: &mut Config) -> Result<Bus, String> {
        let port = listening_port(config)?;
        let (mut store, text) = Store::open(file_path(config)?)?;
        let machine = read_machine(&text, store.path(), config)?;
        let how = if text.trim().is_empty() { "No cluster configuration found" } else { "Node configuration loaded" };
        tracing::info!("{how}, I'm {}", machine.myself().id);
        store.save(&machine.to_file()).map_err(|error| format!("Can't write {}: {error}", store.path().display()))?;
        config.replicaof = membership::master_address(&machine, config);
        Ok(Bus { machine, store, port, listeners: ports::open_for_bus(config, port)? })
    }

    pub fn start(mut self, order: &Arc<Order>) -> Result<(), String> {
        let mut random = [0; Secret::BYTES];
        order
            .server
            .environment
            .fill_with_secret(&mut random)
            .map_err(|error| format!("cannot make a secret: {error}"))?;
        self.machine.hear_secret(Secret::from_random(random));
        let waker = Arc::new(EventFd::new().map_err(|error| format!("cannot make an eventfd: {error}"))?);
        let thread_waker = waker.clone();
        order.server.cluster.get_or_init(|| Membership::new(self.machine, self.port, Box::new(move || waker.notify())));
        let spawned = spawn_thread("cluster-bus", Priority::Normal, order, |order| {
            BusThread::new(order, self.listeners, self.store, thread_waker).run()
        });
        spawned.and_then(|_| slot_migration::start(order)).map_err(|error| format!("cannot start a thread: {error}"))
    }
}

/// Whether a node could start from its settings and its file. It takes neither the file's lock nor a port.
pub(crate) fn check(config: &Config) -> Result<(), String> {
    if !config.cluster_enabled {
        return Ok(());
    }
    let path = file_path(config)?;
    let contents = std::fs::read(&path).unwrap_or_default();
    read_machine(&String::from_utf8_lossy(&contents), &path, config).map(drop)
}

fn file_path(config: &Config) -> Result<PathBuf, String> {
    let path = std::path::absolute(config.dir.join(&config.cluster_config_file));
    path.map_err(|error| format!("cluster-config-file: {error}"))
}

/// The node that a file describes, or a new one if the file is empty.
fn read_machine(text: &str, path: &Path, config: &Config) -> Result<Cluster, String> {
    if config.replicaof.is_some() {
        return Err("replicaof directive not allowed in cluster mode".into());
    }
    let settings = membership::settings(config, listening_port(config)?);
    let seed = fastrand::u64(..);
    let senses = Senses { now_ms: Clock::start().now_ms(), ..Senses::default() };
    if text.trim().is_empty() {
        return Ok(Cluster::new(settings, senses, seed));
    }
    Cluster::from_file(text, settings, senses, seed)
        .map_err(|fault| format!("Unrecoverable error in {}: {fault}", path.display()))
}

fn listening_port(config: &Config) -> Result<u16, String> {
    match (config.cluster_port, membership::client_port(config)) {
        (0, 0) => Err("The cluster bus has no port: set port, tls-port with tls-cluster, or cluster-port.".into()),
        (0, port) => port.checked_add(Address::BUS_OFFSET).ok_or_else(|| {
            "Redis port number too high. Cluster communication port is 10,000 port numbers higher than your Redis \
             port. Your Redis port number must be 55535 or less."
                .into()
        }),
        (port, _) => Ok(port),
    }
}

/// Has the node account for the keys that it has started with.
pub(crate) async fn account_for_loaded_keys(order: &Order) {
    if order.server.cluster.get().is_some() {
        jobs::run(order, Needs::exclusive(&order.server), |job| {
            let populated: SlotSet = (0..SLOTS as u16).filter(|&slot| job.keys.count_in_slot(slot) > 0).collect();
            enact(job, |machine| machine.account_for(&populated));
        })
        .await;
    }
}

/// In an exclusive round, changes the state machine and brings the server into line with it.
pub(super) fn enact<T>(job: &mut JobContext, change: impl FnOnce(&mut Member) -> T) -> T {
    let membership = job.server.cluster.get().expect("only a node has a bus");
    let mut member = commands::cluster::lock_member(membership, job.server);
    let outcome = change(&mut member);
    commands::cluster::enact(&mut member, &mut job.context.role_change(job.rules, job.server), job.keys);
    membership.wake_bus();
    outcome
}
