//! The link to a master: connects, syncs, applies the stream, and starts over when that fails.

use std::io::{self, BufRead};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::master_socket::{Term, Uplink};
use super::{change_role, download, unfit_file};
use crate::aof::{Failure, Framer};
use crate::commands::{self, Flag};
use crate::config::{Master, PropagationError};
use crate::drivers::applier::Applier;
use crate::drivers::blocking as jobs;
use crate::order::Order;
use crate::replication::{Acknowledger, AofProgress, Handshake, HandshakeStep, LinkPhase, StreamId, SyncKind};
use crate::resp::Args;
use crate::server::Rules;

/// The least time from one attempt to the next.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// The longest wait of an unfit replica for a full sync, and how long it must be fit for the waits to start over.
const MAX_UNFIT_PAUSE: Duration = Duration::from_secs(3600);
const UNFIT_POLL: Duration = Duration::from_millis(100);

pub(super) fn run(order: &Arc<Order>, number: u64, master: &Master) {
    let term = Term { order, number };
    // The round that began the term may still be running.
    jobs::settle(order);
    let (mut known_failures, mut doublings) = (0, 0);
    loop {
        let start = Instant::now();
        let Err(error) = attempt(term, master);
        let Ok(mut replication) = term.lock_replication() else { return };
        let (was_up, is_failing_over) =
            (replication.link.phase == LinkPhase::Connected, replication.failover.is_some());
        let has_failed = std::mem::replace(&mut known_failures, replication.link.failures) != replication.link.failures;
        replication.set_phase(LinkPhase::Connect);
        drop(replication);
        if was_up {
            tracing::info!("Connection with master lost: {error}");
        } else {
            tracing::warn!("Cannot sync with MASTER {}:{}: {error}", master.host, master.port);
        }
        if is_failing_over {
            end_failover(term, Err("Failover target rejected psync request"));
        }
        if has_failed {
            if start.elapsed() > MAX_UNFIT_PAUSE {
                doublings = 0;
            }
            rest_unfit(term, doublings);
            doublings += 1;
        } else {
            thread::sleep((if was_up { RETRY_PERIOD / 10 } else { RETRY_PERIOD }).saturating_sub(start.elapsed()));
        }
    }
}

/// Only a full sync makes the replica fit. That is dear for the master, and the next such write undoes it, so the
/// replica waits for `repl-timeout`, and twice as long each time.
fn rest_unfit(term: Term, doublings: u32) {
    let pause = || term.timeout().saturating_mul(2u32.saturating_pow(doublings)).min(MAX_UNFIT_PAUSE);
    tracing::warn!("The next full sync is tried in {} seconds, or on REPLICAOF.", pause().as_secs());
    let start = Instant::now();
    while start.elapsed() < pause() && term.lock_replication().is_ok() {
        thread::sleep(UNFIT_POLL);
    }
}

fn attempt(term: Term, master: &Master) -> io::Result<std::convert::Infallible> {
    let mut replication = term.lock_replication()?;
    replication.link.attempts += 1;
    replication.link.total_attempts += 1;
    replication.set_phase(LinkPhase::Connecting);
    drop(replication);
    tracing::info!("Connecting to MASTER {}:{}", master.host, master.port);
    let mut uplink = Uplink::connect(term, master)?;
    tracing::info!("MASTER <-> REPLICA sync started");
    match handshake(&mut uplink)? {
        SyncKind::Partial(id) => resume(term, id)?,
        SyncKind::Full(point) => download::replace_data(&mut uplink, point)?,
    }
    let mut applier = open_applier(&uplink)?;
    let mut counted_errors = 0;
    let outcome = apply_stream(&mut uplink, &mut applier, &mut counted_errors);
    drop(uplink);
    // The next attempt asks for what follows the last byte that was applied.
    let _ = crate::io::task::block_on(applier.drain());
    term.order.server.lock_replication().totals.failed_commands += applier.progress().errors - counted_errors;
    term.lock_replication()?.release_feed();
    if applier.progress().failed_after_bytes.is_some() {
        exit_if_told_to(term);
    }
    outcome
}

fn handshake(uplink: &mut Uplink) -> io::Result<SyncKind> {
    let (term, rules) = (uplink.term, uplink.term.order.rules());
    let mut replication = term.lock_replication()?;
    replication.set_phase(LinkPhase::Handshake);
    let (known, is_failover) =
        (replication.history.backlog.as_ref().map(|_| replication.history.now), replication.failover.is_some());
    drop(replication);
    let (mut handshake, mut step) = Handshake::start(&rules.config, known, is_failover);
    loop {
        match step {
            HandshakeStep::Send(request) => uplink.send(&request)?,
            HandshakeStep::Done(agreement) => {
                if is_failover {
                    end_failover(term, Ok(()));
                }
                return Ok(agreement);
            }
        }
        step = handshake.receive(&uplink.line()?).map_err(io::Error::other)?;
    }
}

fn end_failover(term: Term, outcome: Result<(), &'static str>) {
    let number = term.number;
    change_role(term.order, move |change| {
        if change.server.lock_replication().link.term == number {
            change.end_failover(outcome);
        }
    });
}

fn resume(term: Term, id: Option<StreamId>) -> io::Result<()> {
    let mut replication = term.lock_replication()?;
    tracing::info!("Successful partial resynchronization with master.");
    if let Some(id) = id.filter(|&id| id != replication.history.now.id) {
        tracing::info!("Master replication ID changed to {id}");
        replication.history.branch_as(id);
        replication.disconnect_replicas();
    }
    tracing::info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
    Ok(())
}

fn open_applier(uplink: &Uplink) -> io::Result<Applier> {
    let (endpoints, mut replication) = (uplink.endpoints()?, uplink.term.lock_replication()?);
    let applier = Applier::open(&uplink.term.order.server, replication.link.db, Some(endpoints));
    replication.adopt_feed(applier.feed().clone());
    Ok(applier)
}

fn apply_stream(
    uplink: &mut Uplink,
    applier: &mut Applier,
    counted_errors: &mut u64,
) -> io::Result<std::convert::Infallible> {
    let (term, aof) = (uplink.term, &uplink.term.order.server.aof);
    let (mut framer, mut acknowledger) = (Framer::default(), Acknowledger::default());
    let mut disk_guard = DiskGuard::default();
    let closed = |_| io::Error::other("its connection was closed");
    loop {
        let progress = applier.progress();
        let mut replication = term.lock_replication()?;
        replication.totals.failed_commands += progress.errors - std::mem::replace(counted_errors, progress.errors);
        if replication.unfit.is_some() {
            return Err(io::Error::other("a write of its master's cannot be applied"));
        }
        let (now_ms, offset) = (replication.now_ms, replication.applied_offset());
        drop(replication);
        let disk = aof.is_on().then(|| AofProgress { logged: aof.logged_offset(), synced: aof.synced_offset() });
        if let Some(acknowledgement) = acknowledger.poll(now_ms, offset, disk) {
            uplink.send(&acknowledgement)?;
        }

        let (bytes, mut is_asked) = (uplink.poll()?, false);
        let (len, rules) = (bytes.len(), term.order.rules());
        let units = framer.push(bytes, |command| {
            is_asked |= is_getack(command);
            disk_guard.check(command, &rules, now_ms);
        });
        uplink.consume(len);
        term.lock_replication()?.link.read_offset += len as u64;
        match units {
            Ok(units) if units.is_empty() && !progress.is_closed => {}
            Ok(units) => crate::io::task::block_on(applier.apply(units)).map_err(closed)?,
            Err(damage) => {
                // To resume would only bring the same bytes again.
                crate::io::task::block_on(applier.drain()).map_err(closed)?;
                let error = format!("Protocol error in the master's stream: {damage}");
                term.lock_replication()?.become_unfit(Failure::new(b"PSYNC", error.as_bytes()));
                return Err(io::Error::other(error));
            }
        }
        if is_asked {
            crate::io::task::block_on(applier.drain()).map_err(closed)?;
            acknowledger.hurry();
        }
    }
}

fn is_getack(command: Args) -> bool {
    command.total() == 3
        && command.word(0).eq_ignore_ascii_case(b"REPLCONF")
        && command.word(1).eq_ignore_ascii_case(b"GETACK")
}

/// Follows `replica-ignore-disk-write-errors`. A replica cannot refuse its master's writes, as a master does a client's.
#[derive(Default)]
struct DiskGuard {
    next_warning_ms: u64,
}

impl DiskGuard {
    #[inline]
    fn check(&mut self, command: Args, rules: &Rules, now_ms: u64) {
        const WARNING_PERIOD_MS: u64 = 10_000;
        let is_write = || commands::table().find(command).is_ok_and(|command| command.is(Flag::Write));
        if !(rules.aof_fault.is_some() || rules.is_stopped_by_save()) || !is_write() {
            return;
        }
        if !rules.config.replica_ignore_disk_write_errors {
            tracing::warn!(
                "Replica was unable to write command to disk, and replica-ignore-disk-write-errors is 'no'."
            );
            std::process::exit(1);
        }
        if now_ms >= self.next_warning_ms {
            self.next_warning_ms = now_ms + WARNING_PERIOD_MS;
            tracing::warn!("Replica is applying a command even though it is unable to write to disk.");
        }
    }
}

/// Follows `propagation-error-behavior`, after a write has failed.
fn exit_if_told_to(term: Term) {
    if term.order.rules().config.propagation_error_behavior != PropagationError::Ignore {
        tracing::warn!("A command from the master has failed, and propagation-error-behavior says to stop.");
        unfit_file::update(term.order);
        std::process::exit(1);
    }
}
