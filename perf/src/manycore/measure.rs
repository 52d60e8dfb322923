//! One measurement: one server, on one row.

use std::io;

use support::{Client, Program, Reply, Server};

use super::clock::{Clock, Request, Tool, Totals};
use super::findings::Findings;
use super::generator::{Generator, Run};
use super::rows::{KEYS, QUEUES, Row, VALUE_BYTES};
use super::{PEER, Study};
use crate::replica;

const WARMING_REPLIES: u64 = 3_000;
const MEASURED_REPLIES: u64 = 15_000;
/// A row with pipelines has more requests in flight, and so runs for this many times as many replies.
const PIPELINED_SCALE: u64 = 8;
const KEYS_IN_AN_MSET: u32 = 100;
const SHOWN_LOG_LINES: usize = 30;

/// The clock knows only epoll, and it is what gives each thread a core. The clients stand for remote ones, which are
/// not gathered. Polling would find nothing, since the load cannot run meanwhile.
const PERCORE_SETTINGS: [(&str, &str); 5] = [
    ("io-backend", "epoll"),
    ("pin-cores", "no"),
    ("gather-connections", "0"),
    ("busy-poll-us", "0"),
    ("huge-pages", "no"),
];

#[derive(Clone, Copy)]
pub enum Subject {
    Peer,
    Percore { shards: usize },
}

/// All times are virtual.
#[derive(Default)]
pub struct Figures {
    pub per_second: f64,
    pub p99_us: f64,
    pub busy_cores: f64,
    /// For a request.
    pub instructions: f64,
    /// The cache lines that move between cores for a request, by atomic instructions too.
    pub lines: f64,
    pub findings: Findings,
}

/// The calling thread sends the load, and must be on `core` itself.
pub fn measure(study: &Study, tool: &Tool, row: &Row, subject: Subject, core: usize) -> io::Result<Figures> {
    let (launch, shards, wants_findings) = match subject {
        Subject::Peer => (tool.launch(PEER, core, study.prices, false), 1, false),
        Subject::Percore { shards } => {
            let launch = tool.launch(Program::Percore, core, study.prices, study.wants_profile).shards(shards);
            let launch = PERCORE_SETTINGS.iter().fold(launch, |launch, (name, value)| launch.set(name, value));
            (launch, shards, study.wants_profile || study.wants_contended)
        }
    };
    let mut server = row.settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).spawn();
    support::wait_until("the server is ready", || server.log().contains("Ready to accept") || !server.is_running());
    load(&server, row, shards, wants_findings).map_err(|error| {
        let log = server.log();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..].join("\n");
        io::Error::other(format!("{error}. The server's log ends:\n{tail}"))
    })
}

fn load(server: &Server, row: &Row, shards: usize, wants_findings: bool) -> io::Result<Figures> {
    let mut client = server.try_client()?;
    let clock = Clock::of(server)?;
    let digest = prepare(server, &mut client, row, shards)?;

    let scale = if row.groups[0].depth == 1 { 1 } else { PIPELINED_SCALE };
    let mut generator = Generator::start(server.port(), &row.groups, &digest, || clock.now_ns())?;
    generator.run(scale * WARMING_REPLIES)?;
    if wants_findings {
        clock.request(Request::Reset)?;
    }
    let before = clock.totals()?;
    let run = generator.run(scale * MEASURED_REPLIES)?;
    let mut figures = Figures::of(&run, before, clock.totals()?);
    if wants_findings {
        clock.request(Request::Report)?;
        clock.wait_until_served();
        figures.findings = Findings::from_log(&server.log(), run.replies);
    }
    if row.has_replica && !replica::is_online(&mut client) {
        return Err(io::Error::other("the server dropped its replica"));
    }
    Ok(figures)
}

/// Fills the keys, and does what is dear only the first time. Returns the digest of the row's script, if it has one.
fn prepare(server: &Server, client: &mut Client, row: &Row, shards: usize) -> io::Result<String> {
    let value = "x".repeat(VALUE_BYTES);
    for first in (0..KEYS).step_by(KEYS_IN_AN_MSET as usize) {
        let pairs = String::from_iter((first..first + KEYS_IN_AN_MSET).map(|key| format!(" key:{key:012} {value}")));
        call(client, format!("MSET{pairs}"))?;
    }
    let mut digest = String::new();
    if let Some(script) = &row.script {
        digest = call(client, ["SCRIPT", "LOAD", script])?.text();
        // While these are all open, each is on a core of its own, which then compiles the script.
        let mut callers = (0..shards).map(|_| server.try_client()).collect::<io::Result<Vec<_>>>()?;
        for (number, caller) in callers.iter_mut().enumerate() {
            call(caller, format!("EVALSHA {digest} 2 warm{number} warm{number} PUBLISH"))?;
        }
    }
    if row.has_workers {
        for queue in 0..QUEUES {
            call(client, format!("LPUSH q{queue} 1"))?;
            call(client, format!("BRPOP q{queue} low{queue} 1"))?;
        }
    }
    if row.has_replica {
        replica::attach(client);
        support::wait_until("the replica is online", || replica::is_online(client));
    }
    Ok(digest)
}

fn call(client: &mut Client, request: impl support::Request) -> io::Result<Reply> {
    match client.try_call(request)? {
        Reply::Error(message) => Err(io::Error::other(format!("an error reply: {message}"))),
        reply => Ok(reply),
    }
}

impl Figures {
    fn of(run: &Run, before: Totals, after: Totals) -> Figures {
        let growth = |count: fn(Totals) -> u64| (count(after) - count(before)) as f64;
        let elapsed_ps = growth(|totals| totals.now_ps);
        let replies = run.replies as f64;
        Figures {
            per_second: replies / elapsed_ps * 1e12,
            p99_us: run.latencies_ns.value_at_quantile(0.99) as f64 / 1e3,
            busy_cores: growth(|totals| totals.busy_ps) / elapsed_ps,
            instructions: growth(|totals| totals.instructions) / replies,
            lines: growth(|totals| totals.lines + totals.atomics) / replies,
            findings: Findings::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manycore::rows::rows;

    #[test]
    fn redis_answers_every_row_with_no_error() {
        for mut row in rows() {
            for group in &mut row.groups {
                group.connections = group.connections.min(3);
            }
            let server = Server::redis().start();
            let digest = prepare(&server, &mut server.client(), &row, 2).unwrap();
            server.client().check("EXISTS key:000000000000 key:000000019999", "2");
            let generator = Generator::start(server.port(), &row.groups, &digest, || Ok(0));
            let run = generator.unwrap().run(1000).unwrap_or_else(|error| panic!("{}: {error}", row.name));
            assert!(server.client().info("stats").number("total_commands_processed") >= run.replies, "{}", row.name);
        }
    }
}
