//! Starts a thread for each shard, and settles which backend its loop runs on.

use std::cell::RefCell;
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::thread;

use super::environment::System;
use super::placement::ShardMemory;
use crate::clients::{Mailboxes, Waker};
use crate::commands::COMMANDS;
use crate::config::IoBackend;
use crate::io::backend::Backend;
use crate::io::clock::Clock;
use crate::io::epoll::Epoll;
use crate::io::event_loop::EventLoop;
use crate::io::executor::Executor;
use crate::io::fd::EventFd;
use crate::io::inbox::Inbox;
use crate::io::ports::Ports;
use crate::io::uring::Uring;
use crate::keyspace::Shard;
use crate::memory::{Home, HomeGuard, unaccounted};
use crate::order::Order;
use crate::script::THREAD_STACK_BYTES;
use crate::server::{Rules, Server};

/// The running cores.
pub(crate) struct Cores {
    pub order: Arc<Order>,
    pub inboxes: Arc<[Inbox]>,
    threads: Vec<thread::JoinHandle<()>>,
    /// Notified by each core as it leaves its loop.
    pub stopped: Arc<EventFd>,
}

/// What a core's thread starts with.
struct CoreSetup {
    order: Arc<Order>,
    index: usize,
    home: &'static Home,
    inboxes: Arc<[Inbox]>,
    clock: Clock,
    event_fd: Arc<EventFd>,
    backend: IoBackend,
    started: mpsc::Sender<Result<(), String>>,
}

impl Cores {
    pub fn start(
        plan: numa::Plan,
        placements: &[ShardMemory],
        ports: Arc<Ports>,
        rules: Rules,
    ) -> Result<Cores, String> {
        let event_fd = || EventFd::new().map(Arc::new).map_err(|error| format!("cannot make an eventfd: {error}"));
        let event_fds = plan.shards.iter().map(|_| event_fd()).collect::<Result<Vec<_>, _>>()?;
        let clock = Clock::start();
        let backend = choose_backend(rules.config.io_backend, &event_fds[0])?;
        let name = if backend == IoBackend::Epoll { "epoll" } else { "io_uring" };
        let placement =
            if plan.pinned { format!("pinned to cores {}", plan.shard_cpus()) } else { "not pinned".into() };
        tracing::info!("Shards: {}, {placement}, on {name}", plan.shards.len());

        let shard = |(index, (placement, _))| Shard::new(index, rules.config.databases, placement);
        let shards: Vec<_> = unaccounted(|| placements.iter().copied().enumerate().map(shard).collect());
        let mailboxes =
            Mailboxes::new(event_fds.iter().cloned().map(|event_fd| Box::new(move || event_fd.notify()) as Waker));
        let environment = Box::new(System { clock, backend: name, ports, plan: plan.clone() });
        let order = unaccounted(|| {
            Order::new(Arc::new(Server::new(plan, environment, mailboxes, COMMANDS.len())), rules, shards)
        });
        let mut cores = Cores {
            inboxes: event_fds.iter().map(|_| Inbox::default()).collect(),
            order,
            threads: Vec::new(),
            stopped: event_fd()?,
        };

        let (started, outcomes) = mpsc::channel();
        for (index, event_fd) in event_fds.into_iter().enumerate() {
            let order = cores.order.clone();
            let inboxes = cores.inboxes.clone();
            let home = placements[index].1;
            let started = started.clone();
            let setup = CoreSetup { order, index, home, inboxes, clock, event_fd, backend, started };
            cores.threads.push(setup.spawn(cores.stopped.clone())?);
        }
        outcomes.iter().take(cores.threads.len()).collect::<Result<(), _>>()?;
        Ok(cores)
    }

    /// For a server that is stopping.
    pub fn join(&mut self) {
        for thread in self.threads.drain(..) {
            thread.join().expect("a panic aborts the process");
        }
    }
}

/// Whether a core could have its ring, or why not.
pub fn probe_uring() -> Result<(), String> {
    let event_fd = EventFd::new().map_err(|error| error.to_string())?;
    try_ring(&event_fd).map_err(|error| explain(&error))
}

fn try_ring(event_fd: &EventFd) -> std::io::Result<()> {
    numa::Liberty::IoUring.check()?;
    Uring::new(event_fd.as_raw_fd()).map(drop)
}

/// Settles `auto` on epoll if not even one ring can be made. Otherwise each core still may fall back.
fn choose_backend(wanted: IoBackend, event_fd: &EventFd) -> Result<IoBackend, String> {
    match (wanted, (wanted != IoBackend::Epoll).then(|| try_ring(event_fd))) {
        (IoBackend::Uring, Some(Err(error))) => Err(format!("io-backend is uring, but {}", explain(&error))),
        (_, Some(Err(error))) => {
            tracing::warn!("Using epoll, since {}", explain(&error));
            Ok(IoBackend::Epoll)
        }
        _ => Ok(wanted),
    }
}

fn explain(error: &std::io::Error) -> String {
    let cause = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "is denied, by a seccomp profile or kernel.io_uring_disabled, or absent"
        }
        Some(libc::ENOMEM) => "is short of locked memory (see 'ulimit -l')",
        Some(libc::EINVAL) => "is too old: Linux 6.0 is needed",
        _ => "cannot start",
    };
    format!("io_uring {cause}: {error}")
}

impl CoreSetup {
    fn spawn(self, stopped: Arc<EventFd>) -> Result<thread::JoinHandle<()>, String> {
        let index = self.index;
        let started = self.started.clone();
        let work = move || {
            if let Err(error) = self.run() {
                let _ = started.send(Err(format!("shard {index}: {error}")));
            }
            stopped.notify();
        };
        let builder = thread::Builder::new().name(format!("shard-{index}")).stack_size(THREAD_STACK_BYTES);
        builder.spawn(work).map_err(|error| format!("cannot start a thread: {error}"))
    }

    /// Runs one core until the server stops.
    fn run(self) -> Result<(), String> {
        let executor = (self.backend != IoBackend::Epoll).then(Executor::new);
        let plan = &self.order.server.plan;
        numa::enter(&plan.shards[self.index], plan.pinned).map_err(|error| format!("cannot pin: {error}"))?;
        let _for_life = HomeGuard::to(Some(self.home));
        let event_fd = self.event_fd.as_raw_fd();
        let on_uring = executor
            .map(|executor| Ok::<_, String>((executor?, Uring::new(event_fd).map_err(|error| explain(&error))?)));
        match on_uring {
            Some(Ok((executor, uring))) => {
                executor.run(self.into_loop(uring));
                return Ok(());
            }
            Some(Err(error)) if self.backend == IoBackend::Uring => return Err(error),
            Some(Err(error)) => tracing::warn!("Using epoll on shard {}, since {error}", self.index),
            None => {}
        }
        let epoll = unaccounted(|| Epoll::new(&*self.event_fd)).map_err(|error| error.to_string())?;
        let mut event_loop = self.into_loop(epoll).borrow_mut();
        while event_loop.serve() {
            event_loop.background();
        }
        Ok(())
    }

    /// The loop is never dropped: the kernel may still use its buffers, and freeing each key would only delay the exit.
    fn into_loop<B: Backend>(self, backend: B) -> &'static RefCell<EventLoop<B>> {
        let event_loop = unaccounted(|| {
            let event_loop = EventLoop::new(self.order, self.index, backend, self.inboxes, self.clock);
            Box::leak(Box::new(RefCell::new(event_loop)))
        });
        let _ = self.started.send(Ok(()));
        event_loop
    }
}
