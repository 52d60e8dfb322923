//! The process: start-up, signals, shutdown, and its threads and their placement.

mod acceptor;
mod cores;
pub mod daemon;
pub mod environment;
mod oom_score;
mod pager;
mod placement;
mod sentinel;
mod shutdown;
mod signals;
mod startup;
pub mod supervisor;

pub use cores::probe_uring;

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags};

use crate::config::{BindAddress, Config};
use crate::drivers::cluster::Bus;
use crate::drivers::{self, metrics, preflight};
use crate::io::fd::{self, EventFd};
use crate::io::ports::{Listener, Ports};
use crate::io::task::block_on;
use crate::server::Rules;
use acceptor::Acceptor;
use cores::Cores;
use placement::ShardMemory;
use signals::Signals;
use startup::Startup;

/// Besides connections: logs, data files and listeners, and each core's rings and eventfd.
const OWN_FILES: u64 = 32;
const OWN_FILES_PER_CORE: u64 = 11;

/// Serves until it is told to stop. `listening` is called once the ports are ours, and `ready` once the data is loaded.
pub fn serve(
    mut config: Config,
    listening: impl FnOnce(),
    ready: impl FnOnce() + Send + 'static,
) -> Result<(), String> {
    let mut signals = Signals::catch().map_err(|error| format!("cannot catch signals: {error}"))?;
    announce_start();
    if config.directives.is_sentinel {
        return sentinel::serve(config, signals, listening, ready);
    }
    let host = numa::Host::discover().map_err(|error| error.to_string())?;
    let (plan, shard_memory) = place_shards(&host, &mut config)?;
    fit_file_limit(&mut config, OWN_FILES_PER_CORE * plan.shards.len() as u64)?;
    oom_score::follow(&config);
    let (users, tls) = preflight::run(&mut config).map_err(|problems| problems.join("\n"))?;
    let ports = Ports::open(&config)?;
    let bus = config.cluster_enabled.then(|| Bus::open(&mut config)).transpose()?;

    let steering = numa::Steering::new(&host, &plan);
    let rules = Rules { is_loading: true, tls, ..Rules::new(config, users) };
    let mut cores = Cores::start(plan, &shard_memory, ports.clone(), rules)?;
    let order = cores.order.clone();
    drivers::start(&order)?;
    bus.map(|bus| bus.start(&order)).transpose()?;
    let mut acceptor = Acceptor::start(&cores, steering)?;
    announce_initialized(&order.rules());
    listening();
    let startup = Startup::begin(&order, |order| {
        announce_ready(&order.rules().config);
        ready();
    })?;

    while !order.server.is_stopping() {
        for listener in wait_for_events(&ports, &signals, &cores.stopped) {
            acceptor.accept(&listener, &order.rules().config);
        }
        for signal in signals.take() {
            shutdown::on_signal(&order, signal);
        }
    }
    ports.close();
    cores.join();
    block_on(order.server.aof.finish());
    shutdown::remove_drafts(&order);
    startup.outcome()?;
    tracing::warn!("Redis is now ready to exit, bye bye...");
    Ok(())
}

/// Places the shards and their memory, and moves the calling thread to the housekeeping cores.
fn place_shards(host: &numa::Host, config: &mut Config) -> Result<(numa::Plan, Vec<ShardMemory>), String> {
    let plan = numa::plan(host, &config.placement()).map_err(|error| error.to_string())?;
    let rivals = numa::rival_warnings(&numa::Files::system(), &plan);
    for warning in plan.warnings.iter().chain(&rivals) {
        tracing::warn!("WARNING: {warning}");
    }
    config.directives.memory = numa::MemoryRoom::discover(&numa::Files::system(), plan.shards.len());
    let shard_memory = placement::arrange_memory(host, &plan, config)?;
    numa::enter_housekeeping(&plan.housekeeping, plan.pinned)
        .map_err(|error| format!("housekeeping-cores: {error}"))?;
    pager::start(host, &plan)?;
    Ok((plan, shard_memory))
}

fn announce_start() {
    let redis = crate::REDIS_VERSION;
    let percore = env!("CARGO_PKG_VERSION");
    let pid = std::process::id();
    tracing::warn!("oO0OoO0OoO0Oo Redis is starting oO0OoO0OoO0Oo");
    tracing::info!("Redis version={redis}, percore version={percore}, bits=64, pid={pid}, just started");
}

fn announce_initialized(rules: &Rules) {
    tracing::info!("Running mode={}, port={}.", rules.mode(), rules.config.port);
    // Redis has this beside its logo, and its test harness waits for it.
    if rules.config.always_show_logo {
        tracing::info!("PID: {}", std::process::id());
    }
    tracing::info!("Server initialized");
    if rules.users.is_open() {
        announce_open_access(&rules.config);
    }
}

/// The lines open as those of Redis do, which people search logs for.
fn announce_open_access(config: &Config) {
    let opening = "WARNING: Redis does not require authentication";
    let is_wildcard = |address: &BindAddress| ["*", "0.0.0.0", "::", "::*"].contains(&address.host.as_str());
    if config.protected_mode {
        tracing::info!("{opening}, so any local client has every right of the default user.");
    } else if config.bind.iter().any(is_wildcard) {
        tracing::warn!("{opening} and is not protected by network restrictions. Set a password, or bind.");
    } else {
        tracing::warn!("{opening}, so it serves whoever can reach the configured network interface.");
    }
}

fn announce_ready(config: &Config) {
    if config.port != 0 {
        tracing::info!("Ready to accept connections tcp");
    }
    if config.tls_port != 0 {
        tracing::info!("Ready to accept connections tls");
    }
    if config.unixsocket.is_some() {
        tracing::info!("Ready to accept connections unix");
    }
}

/// Makes room for `maxclients`, or else lowers it. `other_files` are those of the cores, or a Sentinel's links.
fn fit_file_limit(config: &mut Config, other_files: u64) -> Result<(), String> {
    let for_metrics = if config.metrics_port == 0 { 0 } else { metrics::MAX_FILES };
    let own = OWN_FILES + other_files + for_metrics;
    let limit = environment::raise_file_limit();
    let room = limit.saturating_sub(own);
    if room == 0 {
        return Err(format!("'ulimit -n' is {limit}: the server needs over {own}"));
    }
    if room < config.maxclients as u64 {
        tracing::warn!("maxclients has been reduced to {room}, since 'ulimit -n' is {limit}. Raise that to have more.");
        config.maxclients = room as usize;
    }
    Ok(())
}

/// Sleeps until there is a signal, a core has stopped, or listeners change or have connections. Returns those.
fn wait_for_events(ports: &Ports, signals: &Signals, stopped: &EventFd) -> Vec<Arc<Listener>> {
    let listeners = ports.listeners();
    let others = [signals.as_fd(), stopped.as_fd(), ports.changed.as_fd()];
    let fds = listeners.iter().map(|listener| listener.socket.as_fd()).chain(others);
    let mut polled: Vec<_> = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
    fd::poll(&mut polled, None);
    let is_ready = |entry: &PollFd| !entry.revents().is_empty();
    if polled.last().is_some_and(is_ready) {
        ports.changed.reset();
    }
    listeners.iter().zip(&polled).filter(|(_, entry)| is_ready(entry)).map(|(listener, _)| listener.clone()).collect()
}
