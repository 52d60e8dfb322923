//! Finds the nodes that announce a name in place of an IP address, without holding up the bus or the proxy.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;
use std::thread::JoinHandle;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::spawn_thread;
use super::task::Priority;
use crate::cluster::Host;
use crate::order::Order;

const MAX_THREADS: usize = 16;

#[derive(Default)]
pub struct Resolver {
    /// Each is used once, so that a node which has moved is found again.
    answers: Arc<Mutex<HashMap<Host, IpAddr>>>,
    pending: HashMap<Host, JoinHandle<()>>,
}

impl Resolver {
    /// Without an answer at hand it starts to look for one, and the caller asks again later.
    pub fn resolve(&mut self, host: Host, order: &Arc<Order>) -> Option<IpAddr> {
        if let Some(ip) = host.as_str().parse().ok().or_else(|| self.answers.lock().remove(&host)) {
            return Some(ip);
        }
        self.pending.retain(|_, thread| !thread.is_finished());
        if self.pending.len() < MAX_THREADS && !self.pending.contains_key(&host) {
            let answers = self.answers.clone();
            let thread = spawn_thread("bus-resolver", Priority::Normal, order, move |_| {
                let found = (host.as_str(), 0).to_socket_addrs().into_iter().flatten().min_by_key(|it| it.is_ipv6());
                answers.lock().extend(found.map(|address| (host, address.ip())));
            });
            self.pending.extend(thread.map(|thread| (host, thread)));
        }
        None
    }
}
