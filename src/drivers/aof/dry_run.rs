//! Replays an AOF in a server that has no socket and writes no file, to learn whether a start would apply all of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use super::replay;
use crate::acl::Users;
use crate::aof::FailedWrite;
use crate::clients::{Mailboxes, Waker};
use crate::commands::COMMANDS;
use crate::commands::aof::check_database;
use crate::config::Config;
use crate::connection::Core;
use crate::disk::Disk;
use crate::io::clock::Clock;
use crate::io::disk::HostDisk;
use crate::io::task::block_on;
use crate::keyspace::Shard;
use crate::memory::Placement;
use crate::order::Order;
use crate::script::THREAD_STACK_BYTES;
use crate::server::{Environment, Process, Rules, Server};

struct Offline(Clock);

impl Environment for Offline {
    fn disk(&self) -> &dyn Disk {
        &HostDisk
    }

    fn unix_micros(&self) -> u64 {
        self.0.now().as_micros() as u64
    }

    fn clock_step_ms(&self) -> i64 {
        0
    }

    fn has_hung_up(&self, _: i32) -> bool {
        false
    }

    fn backend(&self) -> &'static str {
        "none"
    }

    fn process(&self) -> Process {
        Process::default()
    }
}

/// The first write in these files, taken in order, that fails. It holds their data in memory meanwhile.
///
/// Of `config`, it takes the settings that decide what can be loaded.
pub fn find_failed_write(paths: &[PathBuf], config: &Config) -> Result<Option<FailedWrite>, String> {
    let order = offline_server(config)?;
    thread::scope(|scope| {
        let core = thread::Builder::new().stack_size(THREAD_STACK_BYTES).spawn_scoped(scope, || run_core(&order));
        core.map_err(|error| format!("cannot start a thread: {error}"))?;
        let outcome = block_on(replay_all(&order, paths));
        order.server.stop();
        outcome
    })
}

fn offline_server(config: &Config) -> Result<Arc<Order>, String> {
    let plan = crate::drivers::unplaced_plan()?;
    let mailboxes = Mailboxes::new([Box::new(|| ()) as Waker]);
    let server = Server::new(plan, Box::new(Offline(Clock::start())), mailboxes, COMMANDS.len());
    let Config { databases, lua_memory_limit, proto_max_bulk_len, rdbchecksum, .. } = *config;
    let config =
        Config { databases, lua_memory_limit, proto_max_bulk_len, rdbchecksum, save: Vec::new(), ..Config::default() };
    let rules = Rules { is_loading: true, ..Rules::new(config, Users::default()) };
    Ok(Order::new(Arc::new(server), rules, [Shard::new(0, databases, Placement::default())]))
}

/// The core never sleeps, so it needs nothing to wake it.
fn run_core(order: &Arc<Order>) {
    let environment = &order.server.environment;
    let mut core = Core::new(order.clone(), 0, environment.unix_ms());
    while !order.server.is_stopping() {
        core.connections.set_time(environment.unix_ms());
        core.background();
        // This closes the appliers that have ended.
        assert!(core.connections.next_directive().is_none(), "there is no socket");
        thread::yield_now();
    }
}

async fn replay_all(order: &Order, paths: &[PathBuf]) -> Result<Option<FailedWrite>, String> {
    for (index, path) in paths.iter().enumerate() {
        let end = replay::replay(order, path, check_database).await?;
        if let Some(rough) = end.failed_write {
            return replay::locate(order, &paths[..index], rough).await.map(Some);
        }
    }
    Ok(None)
}
