//! One running server: its cores, its tasks and its memory. To drop it is to kill it.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use parking_lot::Mutex;
use percore::acl::Users;
use percore::clients::{Mailboxes, Waker};
use percore::commands::COMMANDS;
use percore::config::{Config, Loader};
use percore::connection::Core;
use percore::disk::Disk;
use percore::drivers::{self, task};
use percore::keyspace::Shard;
use percore::memory::{self, Placement, SeparateAccount, unaccounted};
use percore::order::Order;
use percore::server::{Priority, Rules, Server};

use super::disk::Uncounted;
use super::event_loop::{Arrival, EventLoop};
use super::executor::{Spawned, Task, WakeFlag};
use super::host::Host;
use super::network::{Network, Socket};
use super::{Fragile, clock};
use crate::machine;
use crate::seeds::{one_in, pick, reach_if};

/// Few databases make a shard cheap to build and to sweep.
const COMMON_SETTINGS: &str = "databases 2\nsave \"\"\ndir /data";
const SETTINGS_FILE: &str = "/etc/redis.conf";

/// What a server starts with.
#[derive(Clone)]
pub struct Setup {
    pub shards: usize,
    /// Lines of a configuration file.
    pub settings: Vec<String>,
    pub disk: Fragile,
    /// Whether the settings are a file on the disk, which the server may rewrite, and which a restart reads.
    pub has_settings_file: bool,
}

impl Setup {
    /// A server of any size, with an empty disk.
    pub fn any() -> Setup {
        let shards = if one_in(8) { pick(&[16, 33, 64, 64]) } else { pick(&[1, 2, 2, 3, 4, 7]) };
        reach_if(shards == 64, "64 shards");
        Setup::with_shards(shards)
    }

    pub fn with_shards(shards: usize) -> Setup {
        Setup { shards, settings: Vec::new(), disk: Fragile::default(), has_settings_file: false }
    }

    pub fn set(mut self, name: &str, value: impl std::fmt::Display) -> Setup {
        self.settings.push(format!("{name} {value}"));
        self
    }

    fn config(&self, port: u16) -> Config {
        let text = format!("{COMMON_SETTINGS}\nport {port}\n{}", self.settings.join("\n"));
        let mut loader = Loader::new(&self.disk);
        if self.has_settings_file {
            let path = Path::new(SETTINGS_FILE);
            if self.disk.contents(path).is_none() {
                self.disk.create(path).unwrap().write_all(text.as_bytes()).unwrap();
                self.disk.sync_all();
            }
            loader.read_main_file(path, "/".into()).unwrap();
        } else {
            loader.read_text("the simulation", text.as_bytes()).unwrap();
        }
        loader.finish()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thread {
    Core(usize),
    Task(usize),
}

pub struct Node {
    pub port: u16,
    pub disk: Fragile,
    pub order: Arc<Order>,
    pub loops: Vec<EventLoop>,
    pub tasks: Vec<Task>,
    /// The most memory that it has had in use at the end of a step.
    pub peak_bytes: usize,
    /// Whether connections move between its cores, by the policy and at random.
    pub moves_connections: bool,
    /// As after `SIGSTOP`.
    pub is_paused: bool,
    spawned: Spawned,
    account: SeparateAccount,
    is_stopped: bool,
}

impl Node {
    pub fn start(port: u16, setup: &Setup, network: &Network) -> Node {
        let plan = plan(setup.shards, fastrand::usize(1..=2));
        let spawned = Spawned::default();
        let host =
            Host { port, disk: Uncounted::new(setup.disk.clone()), network: network.clone(), spawned: spawned.clone() };
        let account = SeparateAccount::open();
        let (order, loops) = account.charge(|| unaccounted(|| build(plan, host, setup.config(port))));
        account.charge(|| drivers::start(&order).unwrap());
        let disk = setup.disk.clone();
        let mut node = Node {
            port,
            disk,
            order,
            loops,
            tasks: Vec::new(),
            peak_bytes: 0,
            spawned,
            account,
            moves_connections: one_in(2),
            is_paused: false,
            is_stopped: false,
        };
        account.charge(|| node.adopt_tasks());
        node
    }

    /// Starts a task, whose output is to come through the channel.
    pub fn spawn<T: Send + 'static>(&mut self, work: impl AsyncFnOnce(&Order) -> T + Send + 'static) -> Receiver<T> {
        let (sender, output) = mpsc::sync_channel(1);
        let report = async move |order: &Arc<Order>| _ = sender.send(work(order).await);
        self.account.charge(|| {
            task::spawn("scenario", Priority::Normal, &self.order, report).unwrap();
            self.adopt_tasks();
        });
        output
    }

    /// The cores leave their loops at once. The tasks go on, until they end.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.order.server.stop();
        self.loops.clear();
    }

    pub fn used_bytes(&self) -> usize {
        self.account.charge(memory::used_bytes)
    }

    pub fn accept(&mut self, socket: Socket) {
        // Few cores, so that clients often share one.
        let core = fastrand::usize(..self.loops.len().min(pick(&[2, 64])));
        self.account.charge(|| self.loops[core].inbox.push(Arrival::New(socket)));
    }

    /// Shows `found` each thread that could run now, with its slowness.
    pub fn find_runnable(&self, mut found: impl FnMut(Thread, u32)) {
        let now_us = clock::now_us();
        for (index, event_loop) in self.loops.iter().enumerate() {
            if event_loop.is_runnable(now_us) {
                found(Thread::Core(index), event_loop.slowness);
            }
        }
        for (index, task) in self.tasks.iter().enumerate() {
            if task.woken.is_set() {
                found(Thread::Task(index), task.slowness);
            }
        }
    }

    pub fn next_timer_us(&self) -> u64 {
        self.loops.iter().filter_map(|event_loop| event_loop.parked_until_us).min().unwrap_or(u64::MAX)
    }

    pub fn step(&mut self, thread: Thread) {
        self.account.charge(|| {
            match thread {
                Thread::Core(index) => self.step_core(index),
                Thread::Task(index) => self.step_task(index),
            }
            self.adopt_tasks();
            self.peak_bytes = self.peak_bytes.max(memory::used_bytes());
        });
        assert!(
            self.is_stopped || !self.order.server.is_stopping(),
            "the server on port {} has stopped by itself",
            self.port
        );
    }

    fn step_core(&mut self, index: usize) {
        let cores = self.loops.len();
        if self.moves_connections && one_in(4) {
            self.loops[index].move_any_connection(fastrand::usize(..cores));
        }
        for _ in 0..pick(&[1, 1, 3, 12]) {
            self.loops[index].step();
            if self.loops[index].parked_until_us.is_some() {
                break;
            }
        }
        while let Some((destination, arrival)) = self.loops[index].outbox.pop() {
            self.loops[destination].inbox.push(arrival);
        }
    }

    fn step_task(&mut self, index: usize) {
        if self.tasks[index].poll() {
            self.tasks.remove(index);
        }
    }

    fn adopt_tasks(&mut self) {
        for (name, task) in std::mem::take(&mut *self.spawned.lock()) {
            self.tasks.push(Task::new(name, task));
        }
    }
}

/// Making a plan is slow, so each is made once.
fn plan(shards: usize, numa_nodes: usize) -> numa::Plan {
    static PLANS: Mutex<BTreeMap<(usize, usize), numa::Plan>> = Mutex::new(BTreeMap::new());
    PLANS.lock().entry((shards, numa_nodes)).or_insert_with(|| machine::plan(shards, numa_nodes)).clone()
}

fn build(plan: numa::Plan, host: Host, config: Config) -> (Arc<Order>, Vec<EventLoop>) {
    let flags: Vec<Arc<WakeFlag>> = plan.shards.iter().map(|_| Arc::default()).collect();
    let wakers = flags.iter().cloned().map(|flag| Box::new(move || flag.set(true)) as Waker);
    let server = Arc::new(Server::new(plan, Box::new(host), Mailboxes::new(wakers), COMMANDS.len()));
    let shards: Vec<_> =
        (0..flags.len()).map(|index| Shard::new(index, config.databases, Placement::default())).collect();
    let order = Order::new(server.clone(), Rules { is_loading: true, ..Rules::new(config, Users::default()) }, shards);
    let new_loop =
        |(index, flag)| EventLoop::new(Core::new(order.clone(), index, clock::unix_ms()), index, server.clone(), flag);
    let loops = flags.into_iter().enumerate().map(new_loop).collect();
    (order, loops)
}
