//! A whole server with the file's real threads, on a disk that fails at each of its steps in turn and loses power.

use std::sync::Arc;
use std::thread;

use super::{Threads, restore};
use crate::acl::Users;
use crate::clients::{Endpoints, Mailboxes, Waker};
use crate::commands::COMMANDS;
use crate::config::{AppendFsync, Config};
use crate::connection::{ConnectionId, Core, Directive};
use crate::disk::{Disk, Fragile};
use crate::drivers::blocking::loading;
use crate::keyspace::Shard;
use crate::memory::Placement;
use crate::order::Order;
use crate::server::{Environment, Process, Rules, Server};

const SHARDS: usize = 2;
const NOW_MS: u64 = 1_700_000_000_000;
/// The keys are on both shards.
const TRANSACTION: &str = "MULTI\r\nINCR a\r\nINCR b\r\nINCR c\r\nINCR d\r\nEXEC\r\n";

struct Host(Fragile);

impl Environment for Host {
    fn unix_micros(&self) -> u64 {
        NOW_MS * 1000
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

    fn spawn(&self, _: &'static str, _: crate::server::Priority, task: crate::server::Task) -> std::io::Result<()> {
        thread::Builder::new().spawn(move || crate::io::task::block_on(task())).map(drop)
    }

    fn disk(&self) -> &dyn Disk {
        &self.0
    }
}

/// The test's thread plays every core.
struct Rig {
    order: Arc<Order>,
    cores: Vec<Core>,
    threads: Threads,
    now_ms: u64,
    /// The one client, until it is cut off, and what it has heard.
    slot: Option<ConnectionId>,
    heard: Vec<u8>,
}

impl Rig {
    fn start(plan: &numa::Plan, disk: &Fragile, appendfsync: AppendFsync) -> Rig {
        let mailboxes = Mailboxes::new((0..SHARDS).map(|_| Box::new(|| ()) as Waker));
        let host = Host(disk.clone());
        let server = Arc::new(Server::new(plan.clone(), Box::new(host), mailboxes, COMMANDS.len()));
        let config =
            Config { appendonly: true, appendfsync, dir: "/data".into(), save: Vec::new(), ..Config::default() };
        let shards = (0..SHARDS).map(|index| Shard::new(index, 1, Placement::default()));
        let order = Order::new(server, Rules { is_loading: true, ..Rules::new(config, Users::default()) }, shards);
        let mut cores: Vec<_> = (0..SHARDS).map(|index| Core::new(order.clone(), index, NOW_MS)).collect();
        let slot = Some(cores[0].connections.open(1, Endpoints { is_local: true, ..Endpoints::default() }));
        crate::drivers::snapshot::start(&order).unwrap();
        Rig { threads: Threads::start(&order).unwrap(), order, cores, now_ms: NOW_MS, slot, heard: Vec::new() }
    }

    fn load(&mut self) -> Result<(), String> {
        let (order, files) = (self.order.clone(), self.threads.files.clone());
        let loader = thread::spawn(move || restore(&order, &files).map(|()| loading::end(&order)));
        self.run_until(|_| loader.is_finished());
        loader.join().unwrap()
    }

    fn run_until(&mut self, is_done: impl Fn(&Rig) -> bool) {
        while !is_done(self) {
            self.now_ms += 1;
            for core in &mut self.cores {
                core.connections.set_time(self.now_ms);
                core.background(&mut |_| ());
            }
            let connections = &mut self.cores[0].connections;
            match connections.next_directive() {
                Some(Directive::Send(slot, bytes)) => {
                    self.heard.extend(&bytes);
                    connections.sent(slot, bytes, true);
                }
                Some(Directive::Close(_)) => _ = connections.closed(self.slot.take().unwrap()),
                None => thread::yield_now(),
            }
        }
    }

    /// The replies, unless the client is cut off.
    fn call(&mut self, requests: &str) -> Option<String> {
        self.cores[0].connections.received(self.slot?, format!("{requests}ECHO end\r\n").as_bytes());
        self.run_until(|rig| rig.slot.is_none() || rig.heard.ends_with(b"end\r\n"));
        self.slot.map(|_| String::from_utf8(std::mem::take(&mut self.heard)).unwrap())
    }

    /// Writes before, during and after two rewrites, and returns how many transactions were acknowledged.
    fn live(&mut self) -> usize {
        let is_acknowledged = |number: &usize| {
            match number % 5 {
                2 => drop(self.call("BGREWRITEAOF\r\n")),
                4 => self.run_until(|rig| rig.order.server.aof.status().rewrite.is_none()),
                _ => {}
            }
            self.call(TRANSACTION).is_some_and(|replies| !replies.contains('-'))
        };
        (0..11).take_while(is_acknowledged).count()
    }

    fn stop(self) {
        self.order.server.stop();
        self.threads.finish(&self.order.server);
    }
}

/// How many transactions were acknowledged on `disk`, and the disk as it was then.
fn lifetime(plan: &numa::Plan, disk: &Fragile, policy: AppendFsync) -> (usize, Fragile) {
    let mut rig = Rig::start(plan, disk, policy);
    let outcome = (rig.load().map_or(0, |()| rig.live()), disk.copy());
    rig.stop();
    outcome
}

/// How many transactions a start on `disk` finds. Each must be whole.
fn survivors(plan: &numa::Plan, disk: &Fragile) -> usize {
    let mut rig = Rig::start(plan, disk, AppendFsync::Always);
    rig.load().unwrap();
    let replies = rig.call(TRANSACTION).unwrap();
    rig.stop();
    let counts: Vec<usize> = replies.lines().filter_map(|line| line.strip_prefix(':')?.parse().ok()).collect();
    assert_eq!(counts, [counts[0]; 4], "half a transaction");
    counts[0] - 1
}

fn plan() -> numa::Plan {
    let host = numa::Host::synthetic("pack:1 [numa] core:2 pu:1").unwrap();
    numa::plan(&host, &numa::Request { shards: Some(SHARDS), pin: Some(false), ..Default::default() }).unwrap()
}

#[test]
fn under_always_no_failure_or_loss_of_power_loses_an_acknowledged_write() {
    let plan = plan();
    let (all, sound) = lifetime(&plan, &Fragile::default(), AppendFsync::Always);
    assert!(all == 11 && sound.steps() > 60);
    for step in 0..=sound.steps() {
        let disk = Fragile::default();
        disk.fail_from(step);
        let (acknowledged, torn) = lifetime(&plan, &disk, AppendFsync::Always);
        let unsynced = torn.copy();
        unsynced.lose_power();
        for found in [torn, unsynced].map(|disk| survivors(&plan, &disk)) {
            assert!((acknowledged..=acknowledged + 1).contains(&found), "step {step}: {found} of {acknowledged}");
        }
    }
}

#[test]
fn without_syncs_no_failure_loses_an_acknowledged_write() {
    let plan = plan();
    let (all, sound) = lifetime(&plan, &Fragile::default(), AppendFsync::No);
    assert_eq!(all, 11);
    for step in 0..=sound.steps() {
        let disk = Fragile::default();
        disk.fail_from(step);
        let (acknowledged, torn) = lifetime(&plan, &disk, AppendFsync::No);
        assert!(survivors(&plan, &torn) >= acknowledged, "step {step}");
    }
}

#[test]
fn after_a_failed_sync_no_write_is_acknowledged_until_a_rewrite() {
    let (plan, disk) = (plan(), Fragile::default());
    let mut rig = Rig::start(&plan, &disk, AppendFsync::No);
    rig.load().unwrap();
    let sync = |rig: &Rig| crate::io::task::block_on(rig.order.server.aof.sync());
    assert_eq!(sync(&rig), Ok(()));
    assert!(!rig.call(TRANSACTION).unwrap().contains('-'));
    disk.fail_from(disk.steps());
    assert!(sync(&rig).is_err());
    rig.run_until(|rig| rig.order.rules().aof_fault.is_some() && rig.order.server.aof.status().failures > 0);

    // The clock stands still, so the rewrite is not tried again by itself.
    disk.mend();
    assert!(rig.call(TRANSACTION).unwrap().contains("-MISCONF"));
    rig.run_until(|rig| rig.order.server.snapshots.running().is_none());
    rig.call("BGREWRITEAOF\r\n");
    rig.run_until(|rig| rig.order.rules().aof_fault.is_none());
    let survivor = disk.copy();
    rig.stop();
    survivor.lose_power();
    assert_eq!(survivors(&plan, &survivor), 1);
}

#[test]
fn without_syncs_a_loss_of_power_leaves_a_shorter_log() {
    let plan = plan();
    let (acknowledged, disk) = lifetime(&plan, &Fragile::default(), AppendFsync::No);
    disk.lose_power();
    assert!((7..acknowledged).contains(&survivors(&plan, &disk)));
}
