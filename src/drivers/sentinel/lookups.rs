//! Resolves host names, each on a short-lived thread, since a name server may take long.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, mpsc};
use std::thread;

use mio::Waker;

use crate::sentinel::Sentinel;

const MAX_THREADS: usize = 16;

type Answer = (String, Option<IpAddr>);

pub(super) struct Lookups {
    /// The state machine asks for a name only once at a time, and knows a limited number.
    waiting: VecDeque<String>,
    running: usize,
    sender: mpsc::Sender<Answer>,
    answers: mpsc::Receiver<Answer>,
    waker: Arc<Waker>,
}

impl Lookups {
    pub fn new(waker: Waker) -> Lookups {
        let (sender, answers) = mpsc::channel();
        Lookups { waiting: VecDeque::new(), running: 0, sender, answers, waker: Arc::new(waker) }
    }

    pub fn begin(&mut self, name: String) {
        self.waiting.push_back(name);
        self.start_threads();
    }

    /// Passes on the answers that have come, and says whether there were any.
    pub fn report(&mut self, sentinel: &mut Sentinel) -> bool {
        let count = self.answers.try_iter().map(|(name, ip)| sentinel.resolved(&name, ip)).count();
        self.running -= count;
        self.start_threads();
        count > 0
    }

    /// A name that gets no thread waits for the next turn.
    fn start_threads(&mut self) {
        while let Some(name) = self.waiting.front().filter(|_| self.running < MAX_THREADS).cloned() {
            let (sender, waker) = (self.sender.clone(), self.waker.clone());
            let look_up = move || {
                // As in Redis, a name stands for its IPv4 address if it has one.
                let found = (name.as_str(), 0).to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6);
                let _ = sender.send((name, found.map(|address| address.ip())));
                let _ = waker.wake();
            };
            if thread::Builder::new().name("lookup".into()).spawn(look_up).is_err() {
                return;
            }
            self.waiting.pop_front();
            self.running += 1;
        }
    }
}
