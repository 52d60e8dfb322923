//! The process of a Sentinel: one thread, which is pinned nowhere, and no shards.

use std::os::fd::AsFd;
use std::sync::Arc;

use super::environment::System;
use super::signals::Signals;
use super::{announce_initialized, announce_ready, fit_file_limit, oom_score};
use crate::clients::{Mailboxes, Waker};
use crate::commands::COMMANDS;
use crate::config::Config;
use crate::drivers::preflight;
use crate::drivers::sentinel::{self, Driver};
use crate::io::clock::Clock;
use crate::io::ports::Ports;
use crate::server::{Rules, Server};

/// Clients leave so many files for the links.
const LINK_FILES: u64 = 128;

pub(super) fn serve(
    mut config: Config,
    mut signals: Signals,
    listening: impl FnOnce(),
    ready: impl FnOnce(),
) -> Result<(), String> {
    fit_file_limit(&mut config, LINK_FILES)?;
    oom_score::follow(&config);
    let (users, tls) = preflight::run(&mut config).map_err(|problems| problems.join("\n"))?;
    let clock = Clock::start();
    let machine = sentinel::load(&mut config, clock.now_ms())?;
    let ports = Ports::open(&config)?;
    let server = shared_state(clock, &ports)?;
    let rules = Rules { tls, ..Rules::new(config, users) };
    announce_initialized(&rules);
    let mut driver = Driver::start(machine, server.clone(), rules, ports.listeners(), signals.as_fd())?;
    listening();
    announce_ready(&driver.rules().config);
    ready();

    while !server.is_stopping() {
        driver.turn();
        for signal in signals.take() {
            tracing::warn!("Received {signal} scheduling shutdown...");
            server.stop();
        }
    }
    ports.close();
    tracing::warn!("Sentinel is now ready to exit, bye bye...");
    Ok(())
}

/// What the handlers of commands expect to find: the clients, the counters of one core, and the host.
fn shared_state(clock: Clock, ports: &Arc<Ports>) -> Result<Arc<Server>, String> {
    let plan = crate::drivers::unplaced_plan()?;
    let environment = System { clock, backend: "epoll", ports: ports.clone(), plan: plan.clone() };
    // The thread reads its mailbox before it sleeps, and no other sends to it.
    let mailboxes = Mailboxes::new([Box::new(|| ()) as Waker]);
    Ok(Arc::new(Server::new(plan, Box::new(environment), mailboxes, COMMANDS.len())))
}
