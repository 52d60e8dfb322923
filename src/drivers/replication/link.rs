//! Drives a [`MasterLink`], and its [`StreamReceiver`] while the link is up.

use std::io;

use event_listener::EventListener;
use futures_lite::{AsyncBufReadExt, future};

use super::master_socket::{MasterSocket, Term};
use super::{change_role, download, sleep_until_or, update_unfit_file};
use crate::commands::replication::store_promise;
use crate::commands::{self, Flag};
use crate::config::Master;
use crate::drivers::applier::{Applier, Closed};
use crate::drivers::{jobs, task};
use crate::order::Order;
use crate::replication::{LinkAction, LinkEvent, MasterLink, Received, ReceiverAction, StreamReceiver};
use crate::resp::Args;

pub(super) async fn run(order: &Order, mut link: MasterLink) {
    let server = &order.server;
    let term = Term { order, number: link.term };
    // The round that began the term may still be running.
    jobs::settle(order).await;
    let mut socket = None;
    let mut event = LinkEvent::Done;
    while !server.is_stopping() {
        let changed = server.replication.changed();
        let rules = order.rules();
        let action = link.step(event, &mut server.lock_replication(), &rules.config);
        drop(rules);
        let outcome = match action {
            Ok(LinkAction::End) => return,
            Ok(action) => act(term, &link.master, &mut socket, action, changed).await,
            Err(fault) => Err(io::Error::other(fault)),
        };
        event = outcome.unwrap_or_else(|error| {
            socket = None;
            LinkEvent::Failed(error.to_string())
        });
    }
}

async fn act<'a>(
    term: Term<'a>,
    master: &Master,
    socket: &mut Option<MasterSocket<'a>>,
    action: LinkAction,
    changed: EventListener,
) -> io::Result<LinkEvent> {
    match (action, socket.as_mut()) {
        (LinkAction::Sleep { until_ms }, _) => sleep_until_or(&term.order.server, until_ms, changed).await,
        (LinkAction::Connect { timeout_ms }, _) => {
            *socket = Some(MasterSocket::connect(term, master, timeout_ms).await?)
        }
        (LinkAction::EndFailover(outcome), _) => end_failover(term, outcome).await,
        (LinkAction::Ask(request), Some(socket)) => {
            socket.send(&request).await?;
            return socket.line().await.map(LinkEvent::Line);
        }
        (LinkAction::ReadLine, Some(socket)) => return socket.line().await.map(LinkEvent::Line),
        (LinkAction::Load(download), Some(socket)) => download::replace_data(socket, download).await?,
        (LinkAction::Stream, Some(_)) => stream(socket.take().expect("it is connected")).await?,
        (action, _) => unreachable!("a link connects before {action:?}"),
    }
    Ok(LinkEvent::Done)
}

async fn end_failover(term: Term<'_>, outcome: Result<(), &'static str>) {
    let number = term.number;
    let ended = change_role(term.order, move |change| {
        if change.server.lock_replication().link.term == number {
            change.end_failover(outcome);
        }
    });
    ended.await;
}

/// It ends only with an error.
async fn stream(mut socket: MasterSocket<'_>) -> io::Result<()> {
    let term = socket.term;
    let server = &term.order.server;
    store_promise(server, &term.order.rules().config)?;
    let (applier, mut receiver) = {
        let mut replication = term.lock()?;
        let applier = Applier::open(server, replication.link.db, Some(socket.endpoints()?));
        let receiver = StreamReceiver::start(&mut replication, applier.feed().clone());
        (applier, receiver)
    };
    let outcome = apply_stream(&mut socket, &applier, &mut receiver).await;
    drop(socket);
    // The next attempt asks for what follows the last byte that was applied.
    let _ = applier.drain().await;
    // Stopping cuts a running script short, which is no reason to exit before the AOF is synced.
    if server.is_stopping() {
        return outcome;
    }
    let rules = term.order.rules();
    let progress = applier.progress();
    let must_exit = receiver.finish(&mut server.lock_replication(), progress, &rules.config);
    if must_exit {
        update_unfit_file(term.order);
        server.exit_with_error();
    }
    outcome
}

async fn apply_stream(
    socket: &mut MasterSocket<'_>,
    applier: &Applier,
    receiver: &mut StreamReceiver,
) -> io::Result<()> {
    let term = socket.term;
    let server = &term.order.server;
    loop {
        let ack_may_be_due = server.replication.ack_may_be_due();
        let progress = applier.progress();
        let action = receiver.poll(&mut term.lock()?, progress);
        match action {
            ReceiverAction::Send(acknowledgement) => socket.send(&acknowledgement).await?,
            ReceiverAction::Fail(reason) => return Err(io::Error::other(reason)),
            ReceiverAction::Read { until_ms } => {
                let news = sleep_until_or(server, until_ms, future::or(applier.progress_changed(), ack_may_be_due));
                let Some(bytes) = task::unless(news, socket.fill_buf()).await.transpose()? else { continue };
                let len = bytes.len();
                let received = receive(term, receiver, bytes)?;
                socket.consume(len);
                apply(term, applier, received).await?;
            }
        }
    }
}

fn receive(term: Term, receiver: &mut StreamReceiver, bytes: &[u8]) -> io::Result<Received> {
    let rules = term.order.rules();
    let now_ms = term.order.server.environment.steady_ms();
    term.lock()?.link.read_offset += bytes.len() as u64;
    let is_disk_failing = rules.aof_fault.is_some() || rules.is_stopped_by_save();
    Ok(receiver.receive(
        bytes,
        #[inline(always)]
        move |command| is_disk_failing && is_write(command),
        &rules.config,
        now_ms,
    ))
}

#[inline(always)]
fn is_write(command: Args) -> bool {
    commands::table().find(command).is_ok_and(|command| command.is(Flag::Write))
}

async fn apply(term: Term<'_>, applier: &Applier, received: Received) -> io::Result<()> {
    let closed = |Closed| io::Error::other("its connection was closed");
    match received {
        Received::Nothing => Ok(()),
        Received::Apply(units) => applier.apply(units).await.map_err(closed),
        Received::Damaged(damage) => {
            applier.drain().await.map_err(closed)?;
            StreamReceiver::refuse(&mut term.lock()?, &damage);
            Err(io::Error::other(damage))
        }
        Received::Exit => {
            term.order.server.exit_with_error();
            Err(io::Error::other("its write cannot reach the disk"))
        }
    }
}
