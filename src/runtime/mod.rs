//! Threads, sockets and clocks: all that the rest of the server is kept free of.

mod aof;
pub mod applier;
mod backend;
mod bus;
mod connection;
mod epoll;
pub mod errand;
mod event_loop;
mod executor;
mod gathering;
mod host;
pub mod link;
mod listener;
pub mod loading;
mod metrics;
mod oom_score;
mod pager;
mod placement;
mod ports;
mod proxy;
mod replication;
mod resolver;
mod saving;
mod shutdown;
mod signals;
mod spin;
mod startup;
mod steward;
mod tls;
mod uring;

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::thread;

use crate::acl::Users;
use crate::commands::{self, COMMANDS};
use crate::config::{Config, IoBackend};
use crate::hub::{Bell, Post};
use crate::keyspace::Shard;
use crate::memory::{Home, Visit};
use crate::order::Order;
use crate::script::THREAD_STACK_BYTES;
use crate::server::{Rules, Server, Tls};
use backend::Backend;
use bus::Bus;
use epoll::Epoll;
use event_loop::EventLoop;
use executor::Executor;
use gathering::Gathering;
use host::{Clock, System};
use listener::{Acceptor, Dock};
use metrics::Metrics;
use placement::Quarters;
use ports::{Listener, Ports};
use proxy::Proxies;
use signals::{Doorbell, Signals};
use startup::Startup;
use tls::Handshakes;
use uring::Uring;

/// Besides connections: logs, data files and listeners, and each core's rings and doorbell.
const OWN_FILES: u64 = 32;
const OWN_FILES_PER_CORE: u64 = 11;

/// Serves until it is told to stop. `listening` is called once the ports are ours, and `ready` once the data is loaded.
pub fn serve(
    mut config: Config,
    listening: impl FnOnce(),
    ready: impl FnOnce() + Send + 'static,
) -> Result<(), String> {
    let signals = Signals::catch().map_err(|error| format!("cannot catch signals: {error}"))?;
    let (version, pid) = (env!("CARGO_PKG_VERSION"), std::process::id());
    tracing::warn!("oO0OoO0OoO0Oo Redis is starting oO0OoO0OoO0Oo");
    tracing::info!(
        "Redis version={}, percore version={version}, bits=64, pid={pid}, just started",
        crate::REDIS_VERSION
    );

    let host = numa::Host::discover().map_err(|error| error.to_string())?;
    let plan = numa::plan(&host, &config.placement()).map_err(|error| error.to_string())?;
    let rivals = numa::rival_warnings(&numa::Files::system(), &plan);
    plan.warnings.iter().chain(&rivals).for_each(|warning| tracing::warn!("WARNING: {warning}"));
    let placements = placement::arrange_memory(&host, &plan, &config)?;
    numa::enter_housekeeping(&plan.housekeeping, plan.pinned)
        .map_err(|error| format!("housekeeping-cores: {error}"))?;
    pager::start(&host, &plan)?;
    fit_file_limit(&mut config, plan.shards.len())?;
    if config.cluster_enabled && config.databases > 1 {
        tracing::warn!(
            "WARNING: Changing databases number from {} to 1 since we are in cluster mode",
            config.databases
        );
        config.databases = 1;
    }
    oom_score::follow(&config);
    commands::rename(&config.directives.renames)?;
    let users = Users::from_config(&config, commands::catalog())?;
    let tls = Tls::load(&config).map_err(|why| format!("Failed to configure TLS: {why}"))?;
    proxy::check(&config)?;
    let ports = Ports::open(&config)?;
    let bus = config.cluster_enabled.then(|| Bus::open(&mut config)).transpose()?;

    let steering = numa::Steering::new(&host, &plan);
    let cores =
        Cores::start(plan, &placements, ports.clone(), Rules { is_loading: true, tls, ..Rules::new(config, users) })?;
    steward::start(&cores.order)?;
    replication::start(&cores.order)?;
    bus.map(|bus| bus.start(&cores.order)).transpose()?;
    let rules = cores.order.rules();
    let handshakes = rules.tls.incoming.as_ref().map(|_| Handshakes::start(cores.order.clone(), cores.docks.clone()));
    let handshakes = handshakes.transpose().map_err(|error| format!("cannot start the thread for TLS: {error}"))?;
    let metrics = (rules.config.metrics_port != 0).then(|| Metrics::start(&cores.order)).transpose();
    let metrics = metrics.map_err(|error| format!("cannot start the thread for metrics: {error}"))?;
    let proxies = (rules.config.cluster_proxy_port != 0).then(|| Proxies::start(&cores.order)).transpose();
    let proxies = proxies.map_err(|error| format!("cannot start the threads for the proxy: {error}"))?;
    tracing::info!("Running mode={}, port={}.", rules.mode(), rules.config.port);
    // Redis has this beside its logo, and its test harness waits for it.
    if rules.config.always_show_logo {
        tracing::info!("PID: {}", std::process::id());
    }
    tracing::info!("Server initialized");
    listening();
    let aof = aof::Threads::start(&cores.order)?;
    let startup = Startup::begin(&cores.order, aof.desk.clone(), |order| {
        announce_ready(&order.rules().config);
        ready();
    })?;

    let server = &*cores.order.server;
    let mut acceptor = Acceptor {
        server,
        docks: &cores.docks,
        steering,
        requests_seen: 0,
        handshakes,
        metrics,
        proxies,
        spare: File::open("/dev/null").ok(),
    };
    while !server.is_stopping() {
        for listener in wait_for_news(&ports, &signals, &cores.stopped) {
            acceptor.accept(&listener, &cores.order.rules().config);
        }
        if let Some(signal) = signals.take() {
            shutdown::on_signal(&cores.order, signal);
        }
    }
    ports.close();
    cores.threads.into_iter().for_each(|thread| thread.join().expect("a panic aborts the process"));
    aof.finish(server);
    shutdown::remove_drafts(&cores.order);
    startup.outcome()?;
    tracing::warn!("Redis is now ready to exit, bye bye...");
    Ok(())
}

fn announce_ready(config: &Config) {
    if config.port != 0 {
        tracing::info!("Ready to accept connections tcp");
    }
    if config.tls_port != 0 {
        tracing::info!("Ready to accept connections tls");
    }
    config.unixsocket.as_ref().inspect(|_| tracing::info!("Ready to accept connections unix"));
}

/// Makes room for `maxclients`, or else lowers it.
fn fit_file_limit(config: &mut Config, cores: usize) -> Result<(), String> {
    let for_metrics = if config.metrics_port == 0 { 0 } else { metrics::MAX_FILES };
    let own = OWN_FILES + OWN_FILES_PER_CORE * cores as u64 + for_metrics;
    let limit = host::raise_file_limit(u64::MAX);
    let room =
        limit.checked_sub(own + 1).ok_or_else(|| format!("'ulimit -n' is {limit}: {cores} shards need over {own}"))?
            + 1;
    if room < config.maxclients as u64 {
        tracing::warn!("maxclients has been reduced to {room}, since 'ulimit -n' is {limit}. Raise that to have more.");
        config.maxclients = room as usize;
    }
    Ok(())
}

/// Sleeps until there is a signal, a core has stopped, or listeners change or have connections. Returns those.
fn wait_for_news(ports: &Ports, signals: &Signals, stopped: &Doorbell) -> impl Iterator<Item = Arc<Listener>> {
    let listeners = ports.listeners();
    let others = [signals.as_raw_fd(), stopped.as_raw_fd(), ports.changed.as_raw_fd()];
    let fds = listeners.iter().map(|listener| listener.socket.as_raw_fd()).chain(others);
    let mut polled: Vec<_> = fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
    signals::poll(&mut polled, -1);
    if polled.last().is_some_and(|changed| changed.revents != 0) {
        ports.changed.silence();
    }
    listeners.into_iter().zip(polled).filter(|(_, polled)| polled.revents != 0).map(|(listener, _)| listener)
}

/// The running cores.
struct Cores {
    order: Arc<Order>,
    docks: Arc<[Dock]>,
    threads: Vec<thread::JoinHandle<()>>,
    /// Rung by each core as it leaves its loop.
    stopped: Arc<Doorbell>,
}

/// What a core's thread starts with.
struct Seat {
    order: Arc<Order>,
    index: usize,
    home: &'static Home,
    docks: Arc<[Dock]>,
    gathering: Arc<Gathering>,
    clock: Clock,
    doorbell: Arc<Doorbell>,
    backend: IoBackend,
    started: mpsc::Sender<Result<(), String>>,
}

impl Cores {
    fn start(plan: numa::Plan, placements: &[Quarters], ports: Arc<Ports>, rules: Rules) -> Result<Cores, String> {
        let doorbell = || Doorbell::new().map(Arc::new).map_err(|error| format!("cannot make an eventfd: {error}"));
        let doorbells = plan.shards.iter().map(|_| doorbell()).collect::<Result<Vec<_>, _>>()?;
        let (clock, backend) = (Clock::start(), choose_backend(rules.config.io_backend, &doorbells[0])?);
        let name = if backend == IoBackend::Epoll { "epoll" } else { "io_uring" };
        let placement =
            if plan.pinned { format!("pinned to cores {}", plan.shard_cpus()) } else { "not pinned".into() };
        tracing::info!("Shards: {}, {placement}, on {name}", plan.shards.len());

        let shard = |(index, (placement, _))| Shard::new(index, rules.config.databases, placement);
        let shards: Vec<_> = placements.iter().copied().enumerate().map(shard).collect();
        let post = Post::new(doorbells.iter().cloned().map(|doorbell| Box::new(move || doorbell.ring()) as Bell));
        let server = Server::new(plan, Box::new(System { clock, backend: name, ports }), post, COMMANDS.len());
        let order = Order::new(Arc::new(server), rules, shards);
        let mut cores = Cores {
            docks: doorbells.iter().map(|_| Dock::default()).collect(),
            order,
            threads: Vec::new(),
            stopped: doorbell()?,
        };

        let ((started, outcomes), gathering) = (mpsc::channel(), Arc::new(Gathering::new(doorbells.len())));
        for (index, doorbell) in doorbells.into_iter().enumerate() {
            let (order, docks, stopped) = (cores.order.clone(), cores.docks.clone(), cores.stopped.clone());
            let seat = Seat {
                order,
                index,
                home: placements[index].1,
                docks,
                gathering: gathering.clone(),
                clock,
                doorbell,
                backend,
                started: started.clone(),
            };
            let spawned =
                thread::Builder::new().name(format!("shard-{index}")).stack_size(THREAD_STACK_BYTES).spawn(move || {
                    let started = seat.started.clone();
                    let _ = seat.occupy().map_err(|error| started.send(Err(format!("shard {index}: {error}"))));
                    stopped.ring();
                });
            cores.threads.push(spawned.map_err(|error| format!("cannot start a thread: {error}"))?);
        }
        outcomes.iter().take(cores.threads.len()).collect::<Result<(), _>>()?;
        Ok(cores)
    }
}

/// Whether a core could have its ring, or why not.
pub fn probe_uring() -> Result<(), String> {
    let doorbell = Doorbell::new().map_err(|error| error.to_string())?;
    Uring::new(doorbell.as_raw_fd()).map(drop).map_err(|error| explain(&error))
}

/// Settles `auto` on epoll if not even one ring can be made. Otherwise each core still may fall back.
fn choose_backend(wanted: IoBackend, doorbell: &Doorbell) -> Result<IoBackend, String> {
    match (wanted, (wanted != IoBackend::Epoll).then(|| Uring::new(doorbell.as_raw_fd()))) {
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

impl Seat {
    /// Runs one core until the server stops.
    fn occupy(self) -> Result<(), String> {
        let executor = (self.backend != IoBackend::Epoll).then(Executor::new);
        let plan = &self.order.server.plan;
        numa::enter(&plan.shards[self.index], plan.pinned).map_err(|error| format!("cannot pin: {error}"))?;
        let _for_life = Visit::to(Some(self.home));
        let doorbell = self.doorbell.as_raw_fd();
        let on_uring = executor
            .map(|executor| Ok::<_, String>((executor?, Uring::new(doorbell).map_err(|error| explain(&error))?)));
        match on_uring {
            Some(Ok((executor, uring))) => {
                executor.run(self.into_loop(uring));
                return Ok(());
            }
            Some(Err(error)) if self.backend == IoBackend::Uring => return Err(error),
            Some(Err(error)) => tracing::warn!("Using epoll on shard {}, since {error}", self.index),
            None => {}
        }
        let mut event_loop = self.into_loop(Epoll::new(doorbell).map_err(|error| error.to_string())?).borrow_mut();
        while event_loop.serve() {
            event_loop.background();
        }
        Ok(())
    }

    /// The loop is never dropped: the kernel may still use its buffers, and freeing each key would only delay the exit.
    fn into_loop<B: Backend>(self, backend: B) -> &'static RefCell<EventLoop<B>> {
        let event_loop = EventLoop::new(self.order, self.index, backend, self.docks, self.gathering, self.clock);
        let _ = self.started.send(Ok(()));
        Box::leak(Box::new(RefCell::new(event_loop)))
    }
}
