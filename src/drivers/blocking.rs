//! Blocking forms of the drivers' waits, for those that are still threads.

use std::io::{self, BufRead, Write};
use std::sync::Arc;
use std::thread;

pub use super::jobs::{answer, submit};
use super::{jobs, snapshot};
use crate::io::task::block_on;
use crate::order::{JobContext, Needs, Order};
use crate::server::{Priority, Server};
use crate::snapshot::{Aux, Snapshot};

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

pub fn settle(order: &Order) {
    block_on(jobs::settle(order));
}

pub fn write_to(server: &Server, taken: &mut Snapshot, aux: Aux, out: &mut dyn Write) -> io::Result<u64> {
    block_on(snapshot::write_to(server, taken, aux, out))
}

pub mod loading {
    use futures_lite::io::{AsyncBufRead, AsyncRead};
    use std::pin::Pin;
    use std::task::{Context, Poll};

    use super::*;
    use crate::drivers::snapshot::loading;
    pub use crate::drivers::snapshot::loading::open;
    use crate::snapshot::loader::{LoadError, Loaded};

    struct Ready<'a>(&'a mut dyn BufRead);

    impl AsyncRead for Ready<'_> {
        fn poll_read(self: Pin<&mut Self>, _: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
            Poll::Ready(self.get_mut().0.read(buffer))
        }
    }

    impl AsyncBufRead for Ready<'_> {
        fn poll_fill_buf(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<&[u8]>> {
            Poll::Ready(self.get_mut().0.fill_buf())
        }

        fn consume(self: Pin<&mut Self>, len: usize) {
            self.get_mut().0.consume(len);
        }
    }

    pub fn begin(order: &Order, total_bytes: u64) {
        block_on(loading::begin(order, total_bytes));
    }

    pub fn end(order: &Order) {
        block_on(loading::end(order));
    }

    pub fn empty(order: &Order) {
        block_on(loading::empty(order));
    }

    pub fn load_rdb(order: &Order, reader: &mut dyn BufRead, keeps_expired: bool) -> Result<Loaded, LoadError> {
        block_on(loading::load_rdb(order, &mut Ready(reader), keeps_expired))
    }
}
