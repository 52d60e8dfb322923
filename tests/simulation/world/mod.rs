//! The servers of one seed, and the scheduler that runs their threads one step at a time.

pub mod clock;
mod disk;
mod event_loop;
mod executor;
mod fragile;
mod host;
mod network;
mod node;
mod sentinel;

pub use fragile::Fragile;
pub use network::{Network, Socket};
pub use node::{Node, Setup, Thread};
pub use sentinel::SentinelNode;

use std::sync::Arc;

use percore::drivers::startup;
use percore::order::Order;

use crate::checks::wakeups;
use crate::seeds::{one_in, pick};

const FIRST_PORT: u16 = 6379;
/// A seed that takes longer than either of these waits for something that will never happen.
const MAX_STEPS: u64 = 3_000_000;
const MAX_US: u64 = 120_000_000;

/// A thread that could run is passed over so many times for each time that it runs, so that some fall far behind.
fn slowness() -> u32 {
    pick(&[1, 1, 1, 3, 10, 40])
}

#[derive(Default)]
pub struct World {
    pub network: Network,
    /// While it is set, only the cores run.
    pub are_tasks_frozen: bool,
    pub sentinels: Vec<SentinelNode>,
    nodes: Vec<Node>,
    started_nodes: u16,
    steps: u64,
    /// Kept only for its buffer.
    runnable: Vec<(usize, Thread, u32)>,
}

impl World {
    /// Starts a server, waits until it has loaded its files, and returns its port.
    pub fn start(&mut self, setup: &Setup) -> u16 {
        self.try_start(setup).unwrap_or_else(|error| panic!("the server does not start: {error}"))
    }

    pub fn try_start(&mut self, setup: &Setup) -> Result<u16, String> {
        let port = FIRST_PORT + self.started_nodes;
        self.started_nodes += 1;
        self.try_start_on(port, setup)
    }

    /// With the port and the disk of a server that has ended, this is its restart.
    pub fn try_start_on(&mut self, port: u16, setup: &Setup) -> Result<u16, String> {
        self.nodes.push(Node::start(port, setup, &self.network));
        self.run_task(port, async |order| startup::restore(order).await).inspect_err(|_| self.stop(port))?;
        self.network.set_listening(port, true);
        Ok(port)
    }

    /// Runs `work` as a task of a server, to its end.
    pub fn run_task<T: Send + 'static>(
        &mut self,
        port: u16,
        work: impl AsyncFnOnce(&Order) -> T + Send + 'static,
    ) -> T {
        let receiver = self.node(port).spawn(work);
        let mut output = None;
        self.run_until(|_| {
            output = receiver.try_recv().ok();
            output.is_some()
        });
        output.expect("it has come")
    }

    /// As `SHUTDOWN NOSAVE`. Every task must end by itself.
    pub fn stop(&mut self, port: u16) {
        self.stop_listening(port);
        self.node(port).stop();
        self.run_task(port, async |order| order.server.aof.finish().await);
        self.run_until(|world| world.node(port).tasks.is_empty());
        self.kill(port);
    }

    /// As `kill -9`. Returns its disk as it was at the last step.
    pub fn kill(&mut self, port: u16) -> Fragile {
        self.stop_listening(port);
        // A task that is dropped tidies up after itself, which a killed one cannot.
        let disk = self.node(port).disk.copy();
        let server = Arc::downgrade(&self.node(port).order.server);
        self.nodes.retain(|node| node.port != port);
        assert_eq!(server.strong_count(), 0, "the server is never freed");
        disk
    }

    pub fn start_sentinel(&mut self, port: u16, file: Vec<u8>) -> &mut SentinelNode {
        self.sentinels.push(SentinelNode::start(port, file, &self.network));
        self.network.set_listening(port, true);
        self.sentinel(port)
    }

    /// Returns its file.
    pub fn kill_sentinel(&mut self, port: u16) -> Vec<u8> {
        self.stop_listening(port);
        let file = std::mem::take(&mut self.sentinel(port).file);
        self.sentinels.retain(|sentinel| sentinel.port != port);
        file
    }

    pub fn sentinel(&mut self, port: u16) -> &mut SentinelNode {
        self.sentinels.iter_mut().find(|sentinel| sentinel.port == port).expect("the Sentinel is running")
    }

    pub fn resume_all(&mut self) {
        for node in &mut self.nodes {
            node.is_paused = false;
        }
        for sentinel in &mut self.sentinels {
            sentinel.is_paused = false;
        }
    }

    fn stop_listening(&mut self, port: u16) {
        self.network.set_listening(port, false);
        self.accept();
    }

    pub fn node(&mut self, port: u16) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.port == port).expect("the server is running")
    }

    /// Runs one step of one thread, and says whether any could run.
    #[track_caller]
    pub fn step(&mut self) -> bool {
        self.steps += 1;
        assert!(self.steps < MAX_STEPS && clock::now_us() < MAX_US, "the scenario never ends");
        clock::advance(1);
        self.accept();
        self.network.deliver();
        clock::fire_timers();
        // The delays of the network are chance enough for these.
        if let Some(sentinel) = self.sentinels.iter_mut().find(|sentinel| sentinel.is_runnable()) {
            sentinel.step();
            return true;
        }
        let Some((node, thread)) = self.choose_thread() else {
            for node in self.nodes.iter_mut().filter(|node| !self.are_tasks_frozen && !node.is_paused) {
                wakeups::check_nobody_has_work(node, &self.network);
            }
            return false;
        };
        self.nodes[node].step(thread);
        true
    }

    /// For a world in which no thread can run: lets time pass until one can, or for at most `max_us`.
    pub fn wait(&mut self, max_us: u64) {
        let timers = self.nodes.iter().filter(|node| !node.is_paused).map(Node::next_timer_us);
        let next_us = timers.fold(clock::next_timer_us().min(self.network.next_arrival_us()), u64::min);
        clock::advance(next_us.saturating_sub(clock::now_us()).min(max_us));
    }

    #[track_caller]
    pub fn run_until(&mut self, mut is_done: impl FnMut(&mut World) -> bool) {
        while !is_done(self) {
            if !self.step() {
                self.wait(MAX_US);
            }
        }
    }

    /// Runs until every thread waits for time to pass, or for a client.
    pub fn settle(&mut self) {
        while self.step() {}
    }

    fn accept(&mut self) {
        while let Some(socket) = self.network.accept() {
            let port = socket.local.port();
            match self.sentinels.iter_mut().find(|sentinel| sentinel.port == port) {
                Some(sentinel) => sentinel.accept(socket),
                None => self.node(port).accept(socket),
            }
        }
    }

    fn choose_thread(&mut self) -> Option<(usize, Thread)> {
        self.runnable.clear();
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, node)| !node.is_paused) {
            node.find_runnable(|thread, slowness| self.runnable.push((index, thread, slowness)));
        }
        if self.are_tasks_frozen {
            self.runnable.retain(|(_, thread, _)| matches!(thread, Thread::Core(_)));
        }
        while !self.runnable.is_empty() {
            let (node, thread, slowness) = pick(&self.runnable);
            if self.runnable.len() == 1 || one_in(slowness) {
                return Some((node, thread));
            }
        }
        None
    }
}
