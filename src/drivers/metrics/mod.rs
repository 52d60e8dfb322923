//! `metrics-port`: Prometheus's metrics and two health checks, from one housekeeping thread.
//!
//! Nothing that a client does here reaches a shard's core, but for a bounded number of surveys a second.

mod http;
mod page;
pub(super) mod sentinel;
mod series;
mod survey;

use std::io;
use std::net::TcpStream;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::{Events, Interest, Poll, Token, Waker};

use super::spawn_thread;
use super::task::Priority;
use crate::order::Order;
use crate::replication::LinkPhase;
use crate::server::Rules;
use http::{Exchange, Response};
use survey::Survey;

/// One more takes the place of the oldest, so that idle connections cannot keep a scraper out.
const MAX_EXCHANGES: usize = 64;
/// Those, as many on their way to the thread, and the two with which it waits.
pub(crate) const MAX_FILES: u64 = 2 * MAX_EXCHANGES as u64 + 2;
/// The rest after each turn that answers anything. All who ask meanwhile share the next turn's page.
const REST: Duration = Duration::from_millis(20);
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
/// Each turn advances every exchange, so events need not be told apart.
const ANY: Token = Token(0);

const INDEX: &str = "percore serves /metrics, /health and /ready\n";
const PROTECTED: &str = "protected mode: without a password, only the loopback interface is served\n";

pub(crate) struct Metrics {
    arrivals: mpsc::SyncSender<TcpStream>,
    waker: Waker,
}

impl Metrics {
    pub fn start(order: &Arc<Order>) -> io::Result<Metrics> {
        let (arrivals, arrived) = mpsc::sync_channel(MAX_EXCHANGES);
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), ANY)?;
        spawn_thread("metrics", Priority::Low, order, move |order| run(order, &arrived, poll))?;
        Ok(Metrics { arrivals, waker })
    }

    /// Takes a socket that does not block. In a flood, it is closed unanswered.
    pub fn serve(&self, socket: TcpStream) {
        if self.arrivals.try_send(socket).is_ok() {
            let _ = self.waker.wake();
        }
    }
}

fn run(order: &Order, arrived: &mpsc::Receiver<TcpStream>, mut poll: Poll) {
    let mut exchanges = Vec::<Exchange>::new();
    let mut survey = Survey::new(order.server.shard_count());
    let mut events = Events::with_capacity(MAX_EXCHANGES + 1);
    while !order.server.is_stopping() {
        let _ = poll.poll(&mut events, Some(POLL_TIMEOUT));
        for mut socket in arrived.try_iter().take(MAX_EXCHANGES).map(mio::net::TcpStream::from_std) {
            if poll.registry().register(&mut socket, ANY, Interest::READABLE | Interest::WRITABLE).is_err() {
                continue;
            }
            if exchanges.len() == MAX_EXCHANGES {
                exchanges.remove(0);
            }
            exchanges.push(Exchange::new(socket));
        }
        let mut turn = Turn { order, survey: &mut survey, page: None, readiness: None };
        exchanges.retain_mut(|exchange| exchange.advance(|path, is_local| turn.respond(path, is_local)));
        if turn.page.is_some() || turn.readiness.is_some() {
            std::thread::sleep(REST);
        }
    }
}

/// One pass over the exchanges, which works out each answer once at most.
struct Turn<'a> {
    order: &'a Order,
    survey: &'a mut Survey,
    page: Option<Response>,
    readiness: Option<Response>,
}

impl Turn<'_> {
    fn respond(&mut self, path: &[u8], is_local: bool) -> Response {
        let Turn { order, survey, page, readiness } = self;
        let rules = order.rules();
        if rules.shuts_out(is_local) {
            return Response::text(http::FORBIDDEN, PROTECTED);
        }
        match path {
            b"/metrics" => {
                let render = || {
                    survey.refresh(order);
                    let is_ready = why_not_ready(order, &rules, survey).is_none();
                    Response::text(http::OK, &series::render(&order.server, &rules, is_ready))
                };
                page.get_or_insert_with(render).clone()
            }
            b"/ready" | b"/readyz" => {
                let check = || {
                    survey.refresh(order);
                    match why_not_ready(order, &rules, survey) {
                        Some(reason) => Response::text(http::UNAVAILABLE, &format!("{reason}\n")),
                        None => Response::text(http::OK, "ready\n"),
                    }
                };
                readiness.get_or_insert_with(check).clone()
            }
            b"/health" | b"/healthz" => Response::text(http::OK, "ok\n"),
            b"/" => Response::text(http::OK, INDEX),
            _ => Response::text(http::NOT_FOUND, INDEX),
        }
    }
}

/// Why clients should not be sent here now.
fn why_not_ready(order: &Order, rules: &Rules, survey: &Survey) -> Option<&'static str> {
    let (phase, has_synced, is_unfit) = {
        let replication = order.server.lock_replication();
        (replication.link.phase, replication.link.lost_ms.is_some(), replication.unfit.is_some())
    };
    let is_suspended = order.server.lock_replication().is_suspended();
    let is_unlinked = rules.is_replica() && phase != LinkPhase::Connected;
    let reasons = [
        (rules.is_loading, "loading the data"),
        (order.server.is_busy(), "a script is busy"),
        (is_unfit, "unfit: it lacks a write of its master's, which INFO replication names"),
        (is_suspended, "suspended: it may lack acknowledged writes, and waits for a failover"),
        (is_unlinked && (!has_synced || order.server.replication.is_void()), "not yet in sync with the master"),
        (is_unlinked && !rules.config.replica_serve_stale_data, "the link to the master is down"),
        (survey.is_overdue(), "a shard does not answer"),
    ];
    reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
}
