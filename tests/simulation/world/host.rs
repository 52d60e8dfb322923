//! What a simulated server gets in place of an operating system.

use std::io;
use std::time::Duration;

use futures_lite::future::BoxedLocal;
use percore::disk::Disk;
use percore::server::{Environment, Priority, Process, Task};
use percore::socket::{Connecting, Destination, Socket};

use super::Fragile;
use super::clock::{self, Timer};
use super::disk::Uncounted;
use super::executor::Spawned;
use super::network::Network;
use crate::machine::START_MS;
use crate::seeds::pick;

pub struct Host {
    pub port: u16,
    pub disk: Uncounted<Fragile>,
    pub network: Network,
    pub spawned: Spawned,
}

impl Environment for Host {
    fn unix_micros(&self) -> u64 {
        START_MS * 1000 + clock::now_us()
    }

    fn clock_step_ms(&self) -> i64 {
        0
    }

    fn has_hung_up(&self, fd: i32) -> bool {
        self.network.has_hung_up(fd)
    }

    fn backend(&self) -> &'static str {
        "simulation"
    }

    fn process(&self) -> Process {
        Process::default()
    }

    fn disk(&self) -> &dyn Disk {
        &self.disk
    }

    fn chunk_bytes(&self) -> u64 {
        pick(&[1, 1, 100, 100_000])
    }

    fn quick_steps(&self) -> usize {
        pick(&[0, 0, 4096])
    }

    fn spawn(&self, name: &'static str, _: Priority, task: Task) -> io::Result<()> {
        self.spawned.lock().push((name, task));
        Ok(())
    }

    fn timer(&self, duration: Duration) -> BoxedLocal<()> {
        Box::pin(Timer::after(duration))
    }

    fn connect(&self, destination: Destination) -> Connecting {
        let (network, from) = (self.network.clone(), self.port);
        Box::pin(async move { Ok(Box::new(network.connect_server(from, destination.port).await?) as Box<dyn Socket>) })
    }

    fn sleep(&self, duration: Duration) {
        clock::advance(duration.as_micros() as u64);
    }
}
