//! Blocking forms of the drivers' waits, for those that are still threads.

use std::io;
use std::sync::Arc;
use std::thread;

use super::jobs;
pub use super::jobs::submit;
use crate::io::task::block_on;
use crate::order::{JobContext, Needs, Order};
use crate::server::Priority;

pub fn spawn(
    name: &str,
    order: &Arc<Order>,
    work: impl FnOnce(&Arc<Order>) + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let own_order = order.clone();
    crate::io::thread::spawn(name, Priority::Normal, &order.server.plan, move || work(&own_order))
}

pub fn give_way() {
    let _ = rustix::process::nice(10);
}

pub fn run<T: Send + 'static>(
    order: &Order,
    needs: Needs,
    work: impl FnOnce(&mut JobContext) -> T + Send + 'static,
) -> Option<T> {
    block_on(jobs::run(order, needs, work))
}
