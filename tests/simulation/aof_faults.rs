//! A whole server with the AOF's tasks, on a disk that fails at each of its steps in turn and loses power.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::BoxedLocal;
use percore::acl::Users;
use percore::clients::{Endpoints, Mailboxes, Waker};
use percore::commands::COMMANDS;
use percore::config::{AppendFsync, Config};
use percore::connection::{ConnectionId, Core, Directive};
use percore::disk::Disk;
use percore::drivers::{self, task};
use percore::keyspace::Shard;
use percore::memory::Placement;
use percore::order::Order;
use percore::server::{Environment, Priority, Process, Rules, Server, Task};

use crate::executor::{Executor, Scheduler};
use crate::fragile::Fragile;

const SHARDS: usize = 2;
const START_MS: u64 = 1_700_000_000_000;
/// Each turn takes a millisecond.
const MAX_TURNS: usize = 20_000;
/// The keys are on both shards.
const TRANSACTION: &str = "MULTI\r\nINCR a\r\nINCR b\r\nINCR c\r\nINCR d\r\nEXEC\r\n";

struct Host {
    disk: Fragile,
    scheduler: Scheduler,
}

impl Environment for Host {
    fn unix_micros(&self) -> u64 {
        self.scheduler.now_ms() * 1000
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

    fn spawn(&self, _: &'static str, _: Priority, task: Task) -> io::Result<()> {
        self.scheduler.spawn(task);
        Ok(())
    }

    fn timer(&self, duration: Duration) -> BoxedLocal<()> {
        self.scheduler.timer(duration)
    }

    fn disk(&self) -> &dyn Disk {
        &self.disk
    }
}

/// The test's thread plays every core and every task.
struct Rig {
    order: Arc<Order>,
    cores: Vec<Core>,
    executor: Executor,
    random: Rng,
    /// The one client, until it is cut off, and what it has heard.
    slot: Option<ConnectionId>,
    heard: Vec<u8>,
}

impl Rig {
    fn start(plan: &numa::Plan, disk: &Fragile, appendfsync: AppendFsync) -> Rig {
        let mailboxes = Mailboxes::new((0..SHARDS).map(|_| Box::new(|| ()) as Waker));
        let executor = Executor::new(START_MS);
        let host = Host { disk: disk.clone(), scheduler: executor.scheduler.clone() };
        let server = Arc::new(Server::new(plan.clone(), Box::new(host), mailboxes, COMMANDS.len()));
        let config =
            Config { appendonly: true, appendfsync, dir: "/data".into(), save: Vec::new(), ..Config::default() };
        let shards = (0..SHARDS).map(|index| Shard::new(index, 1, Placement::default()));
        let order = Order::new(server, Rules { is_loading: true, ..Rules::new(config, Users::default()) }, shards);
        let mut cores: Vec<_> = (0..SHARDS).map(|index| Core::new(order.clone(), index, START_MS)).collect();
        let endpoints = Endpoints { is_local: true, ..Endpoints::default() };
        let slot = Some(cores[0].connections.open(order.server.clients.next_id(), endpoints));
        drivers::snapshot::start(&order).unwrap();
        drivers::aof::start(&order).unwrap();
        Rig { order, cores, executor, random: Rng::with_seed(1), slot, heard: Vec::new() }
    }

    /// Runs `work` as a task, to its end.
    fn finish<T: Send + 'static>(&mut self, work: impl AsyncFnOnce(&Order) -> T + Send + 'static) -> T {
        let (sender, output) = mpsc::channel();
        let report = async move |order: &Arc<Order>| sender.send(work(order).await).unwrap();
        let handle = task::spawn("test", Priority::Normal, &self.order, report).unwrap();
        self.run_until(|_| handle.has_ended());
        output.try_recv().unwrap()
    }

    fn load(&mut self) -> Result<(), String> {
        self.finish(async |order| drivers::startup::restore(order).await)
    }

    fn run_until(&mut self, is_done: impl Fn(&Rig) -> bool) {
        for _ in 0..MAX_TURNS {
            if is_done(self) {
                return;
            }
            self.executor.advance(1);
            self.executor.poll_one(&mut self.random);
            if !self.order.server.is_stopping() {
                self.turn_cores();
            }
        }
        panic!("the server is stuck");
    }

    fn turn_cores(&mut self) {
        for core in &mut self.cores {
            core.connections.set_time(self.executor.scheduler.now_ms());
            core.background(&mut |_| ());
        }
        let connections = &mut self.cores[0].connections;
        match connections.next_directive() {
            Some(Directive::Send(slot, bytes)) => {
                self.heard.extend(&bytes);
                connections.sent(slot, bytes, true);
            }
            Some(Directive::Close(_)) => _ = connections.closed(self.slot.take().unwrap()),
            None => {}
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

    /// Every task must end, and nothing may keep the server alive.
    fn stop(mut self) {
        self.order.server.stop();
        self.finish(async |order| order.server.aof.finish().await);
        self.run_until(|rig| rig.executor.task_count() == 0);
        let order = Arc::downgrade(&self.order);
        drop(self);
        assert_eq!(order.strong_count(), 0);
    }
}

/// How many transactions were acknowledged on `disk`, and the disk as it was then.
fn lifetime(plan: &numa::Plan, disk: &Fragile, policy: AppendFsync) -> (usize, Fragile) {
    let mut rig = Rig::start(plan, disk, policy);
    let acknowledged = rig.load().map_or(0, |()| rig.live());
    let copy = disk.copy();
    rig.stop();
    (acknowledged, copy)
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
        unsynced.lose_power_tearing(&mut Rng::with_seed(step as u64));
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
    let plan = plan();
    let disk = Fragile::default();
    let mut rig = Rig::start(&plan, &disk, AppendFsync::No);
    rig.load().unwrap();
    let sync = |rig: &mut Rig| rig.finish(async |order| order.server.aof.sync().await);
    assert_eq!(sync(&mut rig), Ok(()));
    assert!(!rig.call(TRANSACTION).unwrap().contains('-'));
    disk.fail_from(disk.steps());
    assert!(sync(&mut rig).is_err());
    rig.run_until(|rig| rig.order.rules().aof_fault.is_some() && rig.order.server.aof.status().failures > 0);

    // The rewrite is tried again by itself, but only after a pause.
    disk.mend();
    assert!(rig.call(TRANSACTION).unwrap().contains("-MISCONF"));
    rig.run_until(|rig| rig.order.rules().aof_fault.is_none());
    let survivor = disk.copy();
    rig.stop();
    survivor.lose_power();
    assert_eq!(survivors(&plan, &survivor), 1);
}

#[test]
fn without_syncs_a_loss_of_power_leaves_a_shorter_aof() {
    let plan = plan();
    let (acknowledged, disk) = lifetime(&plan, &Fragile::default(), AppendFsync::No);
    disk.lose_power();
    assert!((7..acknowledged).contains(&survivors(&plan, &disk)));
}

#[test]
fn under_everysec_a_write_is_on_the_disk_after_a_second_and_not_before() {
    let plan = plan();
    let disk = Fragile::default();
    let mut rig = Rig::start(&plan, &disk, AppendFsync::EverySecond);
    rig.load().unwrap();
    let after_loss = || {
        let copy = disk.copy();
        copy.lose_power();
        survivors(&plan, &copy)
    };
    rig.call(TRANSACTION).unwrap();
    rig.run_until(|rig| rig.order.server.aof.synced_offset() > 0);
    let synced_ms = rig.executor.scheduler.now_ms();
    rig.call(TRANSACTION).unwrap();
    rig.run_until(|rig| rig.executor.scheduler.now_ms() >= synced_ms + 800);
    assert_eq!(after_loss(), 1);
    rig.run_until(|rig| rig.executor.scheduler.now_ms() >= synced_ms + 1100);
    assert_eq!(after_loss(), 2);
    rig.stop();
}
