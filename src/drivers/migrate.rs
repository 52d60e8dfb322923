//! The one task that drives every `MIGRATE` in progress.
//!
//! No transfer ever blocks, so a target that is silent delays no other, however many of them there are.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_lite::{AsyncRead, AsyncWrite, StreamExt, future};
use futures_util::stream::FuturesUnordered;

use super::task::{self, Priority};
use crate::migrate::{MigrationRequest, Requester, TargetConnection, Transfer, TransferOutcome, TransferStep};
use crate::order::{Order, end_migration};
use crate::server::Server;
use crate::socket::{Connecting, Socket};

/// How often a transfer asks whether its client has gone, and whether it is overdue.
const CHECK_PERIOD_MS: u64 = 10;
const READ_BYTES: usize = 4096;
/// Before it sends more than this, a transfer lets the others go first.
const YIELD_BYTES: usize = 64 << 10;

pub fn start(order: &Arc<Order>) -> io::Result<()> {
    task::spawn("migrate", Priority::Normal, order, async |order| serve_requests(order).await).map(drop)
}

async fn serve_requests(order: &Order) {
    let server = &*order.server;
    let requests = server.migrations.requests();
    let mut running = FuturesUnordered::new();
    while !server.is_stopping() {
        let expiry_ms = server.migrations.targets.close_idle(server.environment.steady_ms());
        let one_has_ended = async {
            if running.next().await.is_none() {
                future::pending().await
            }
        };
        let news = future::or(one_has_ended, future::or(server.stopped(), sleep_until(server, expiry_ms)));
        if let Some(Ok(request)) = task::unless(news, requests.recv()).await {
            running.push(migrate(order, request));
        }
    }
    // A core may be waiting for any of these. Each that was not started is dropped, and the rest are called off.
    requests.close();
    while let Ok(request) = requests.try_recv() {
        drop(request);
    }
    running.count().await;
}

async fn sleep_until(server: &Server, steady_ms: Option<u64>) {
    match steady_ms {
        Some(steady_ms) => task::sleep_until(server, steady_ms).await,
        None => future::pending().await,
    }
}

async fn migrate(order: &Order, MigrationRequest { plan, requester }: MigrationRequest) {
    let server = &*order.server;
    let outcome = run(server, Transfer::new(plan), &requester).await;
    match requester {
        Requester::Suspended(outgoing) => {
            order.submit(outgoing.address.core.into(), end_migration(server, outgoing, outcome));
        }
        Requester::Blocking(_, sender) => _ = sender.try_send(outcome),
    }
}

fn has_gone(server: &Server, requester: &Requester) -> bool {
    match requester {
        Requester::Suspended(outgoing) => outgoing.client.is_closing(),
        // The client's own core may be the one that waits, and then cannot hear that it has gone.
        Requester::Blocking(client, _) => {
            client.is_closing() || client.endpoints.fd.is_some_and(|fd| server.environment.has_hung_up(fd))
        }
    }
}

enum TargetState {
    Closed,
    Connecting(Connecting),
    Open(Box<dyn Socket>),
}

async fn run(server: &Server, mut transfer: Transfer, requester: &Requester) -> TransferOutcome {
    let mut target = TargetState::Closed;
    let mut next_check_ms = server.environment.steady_ms() + CHECK_PERIOD_MS;
    loop {
        let now_ms = server.environment.steady_ms();
        if now_ms >= next_check_ms {
            next_check_ms = now_ms + CHECK_PERIOD_MS;
            if server.is_stopping() || has_gone(server, requester) {
                transfer.abandon(now_ms);
            }
        }
        match transfer.step(now_ms) {
            TransferStep::Connect => {
                target = TargetState::open(server, &mut transfer);
                transfer.restart_timeout(server.environment.steady_ms());
            }
            TransferStep::Wait => {
                // A socket that always has room must not keep the other transfers waiting.
                if transfer.output().len() > YIELD_BYTES {
                    task::yield_now().await;
                }
                let progress = future::poll_fn(|task| target.poll(task, &mut transfer, server));
                let has_progressed = task::unless(task::sleep_until(server, next_check_ms), progress).await.is_some();
                if has_progressed {
                    transfer.restart_timeout(server.environment.steady_ms());
                }
            }
            TransferStep::Keep(db) => {
                if let TargetState::Open(socket) = target {
                    server.migrations.targets.keep(transfer.destination(), TargetConnection { socket, db }, now_ms);
                }
                return transfer.finish();
            }
            TransferStep::Close => return transfer.finish(),
        }
    }
}

impl TargetState {
    fn open(server: &Server, transfer: &mut Transfer) -> TargetState {
        match server.migrations.targets.take(transfer.destination()) {
            Some(TargetConnection { socket, db }) => {
                transfer.connected(db, server.environment.steady_ms());
                TargetState::Open(socket)
            }
            None => TargetState::Connecting(server.environment.connect(transfer.destination().clone())),
        }
    }

    /// It is ready once it has told the transfer anything.
    fn poll(&mut self, task: &mut Context, transfer: &mut Transfer, server: &Server) -> Poll<()> {
        let now_ms = server.environment.steady_ms();
        match self {
            TargetState::Closed => Poll::Pending,
            TargetState::Connecting(connecting) => {
                if let Ok(socket) = ready!(connecting.as_mut().poll(task)) {
                    *self = TargetState::Open(socket);
                    transfer.connected(None, now_ms);
                } else {
                    *self = TargetState::Closed;
                    transfer.disconnected();
                }
                Poll::Ready(())
            }
            TargetState::Open(socket) => {
                let sent = send(socket, task, transfer, now_ms);
                // A target that has closed may have said why.
                let received = receive(socket, task, transfer, now_ms);
                match (sent, received) {
                    (Ok(false), Ok(false)) => return Poll::Pending,
                    (Ok(_), Ok(_)) => {}
                    _ => transfer.disconnected(),
                }
                Poll::Ready(())
            }
        }
    }
}

/// Says whether the socket took anything.
fn send(socket: &mut Box<dyn Socket>, task: &mut Context, transfer: &mut Transfer, now_ms: u64) -> io::Result<bool> {
    if transfer.output().is_empty() {
        // TLS may still hold some of it. If so, the task is woken when there is room.
        let _ = Pin::new(socket).poll_flush(task)?;
        return Ok(false);
    }
    match Pin::new(socket).poll_write(task, transfer.output())? {
        Poll::Ready(0) => Err(io::ErrorKind::WriteZero.into()),
        Poll::Ready(len) => {
            transfer.sent(len, now_ms);
            Ok(true)
        }
        Poll::Pending => Ok(false),
    }
}

/// Says whether anything came.
fn receive(socket: &mut Box<dyn Socket>, task: &mut Context, transfer: &mut Transfer, now_ms: u64) -> io::Result<bool> {
    let mut buffer = [0; READ_BYTES];
    let mut has_received = false;
    while !transfer.is_broken()
        && let Poll::Ready(len) = Pin::new(&mut *socket).poll_read(task, &mut buffer)?
    {
        if len == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        transfer.received(&buffer[..len], now_ms);
        has_received = true;
    }
    Ok(has_received)
}
