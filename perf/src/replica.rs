//! What a replica costs its master.
//!
//! [`attach`] starts a stand-in, which takes all that it is sent and keeps none of it. It is the same for every server and
//! needs little CPU, so a row measures the master alone. [`report`] is about waiting for replicas, and uses real ones.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, thread};

use support::{Client, Program, Reply, Server, encode};

use crate::host;
use crate::load::{Load, Pace};

const ACK_PERIOD: Duration = Duration::from_millis(200);
const DEPTH: usize = 16;
const KEYS: u64 = 100_000;

/// Starts a full sync from the server that `client` is connected to. The replica lasts as long as that server.
pub fn attach(client: &mut Client) -> Reply {
    let server = client.info("server");
    let port = server.number("tcp_port") as u16;
    let pid = server.number("process_id");
    let reply = client.call("CONFIG SET repl-diskless-sync-delay 0");
    thread::spawn(move || follow(port, pid));
    reply
}

pub fn is_online(client: &mut Client) -> bool {
    client.call("INFO replication").text().contains("state=online")
}

/// Moves this thread to a core that the server does not use.
fn avoid_cores_of(pid: u64) -> io::Result<()> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap_or_default();
    let taken = host::parse_cores(list.trim()).map_err(io::Error::other)?;
    host::allowed_cores().into_iter().rfind(|core| !taken.contains(core)).map_or(Ok(()), host::pin_this_thread)
}

fn follow(port: u16, pid: u64) -> io::Result<()> {
    avoid_cores_of(pid)?;
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_read_timeout(Some(ACK_PERIOD))?;
    let mut buffer = vec![0; 128 << 10];
    for request in ["REPLCONF capa eof capa psync2", "PSYNC ? -1"] {
        socket.write_all(&encode(request))?;
        while let Err(error) = socket.read_exact(&mut buffer[..5]) {
            tolerate(error)?;
        }
    }
    let mut acknowledged = Instant::now();
    loop {
        match socket.read(&mut buffer) {
            Ok(0) => return Ok(()),
            // On a small machine it shares the generator's core, and must not show up in the latencies.
            Ok(_) => thread::yield_now(),
            Err(error) => tolerate(error)?,
        }
        if acknowledged.elapsed() >= ACK_PERIOD {
            acknowledged = Instant::now();
            socket.write_all(&encode("REPLCONF ACK 0"))?;
        }
    }
}

fn tolerate(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
}

/// How a writer learns that the replica has its writes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Assurance {
    None,
    Setting,
    Wait,
}

/// A master and its replica.
struct Pair {
    servers: [Server; 2],
    assurance: Assurance,
}

impl Pair {
    fn start(program: Program, assurance: Assurance, [master_core, replica_core]: [usize; 2]) -> Pair {
        let launch = |core| {
            let launch = host::launch_on(program, &[core]).set("repl-diskless-sync-delay", 0);
            if assurance == Assurance::Setting { launch.set("min-replicas-to-ack", 1) } else { launch }
        };
        let master = launch(master_core).start();
        let replica = launch(replica_core).set("replicaof", format!("127.0.0.1 {}", master.port())).start();
        support::wait_until("the replica is in step", || master.client().call("WAIT 1 100").integer() == 1);
        Pair { servers: [master, replica], assurance }
    }

    fn writes_per_second(&self, load: &Load) -> io::Result<f64> {
        let mut commands = vec!["SET % @"; DEPTH];
        commands.extend((self.assurance == Assurance::Wait).then_some("WAIT 1 0"));
        let Load { address, commands, .. } = Load::new(self.servers[0].port(), &commands);
        let depth = commands.len();
        let report =
            Load { address, commands, pace: Pace::Closed { depth }, ..load.clone() }.run()?.without_errors()?;
        // A replica that has fallen behind must not catch up during another pair's run.
        self.servers[0].client().call("WAIT 1 0");
        Ok(report.per_second() * DEPTH as f64 / depth as f64)
    }
}

/// Sets `min-replicas-to-ack 1` beside asynchronous replication, and beside Redis with `WAIT` after each pipeline.
pub fn report(connections: &[u32], rounds: u32, duration: Duration, out: &mut impl Write) -> io::Result<()> {
    let cores = host::allowed_cores();
    let [master_core, .., load_core] = cores[..] else {
        return Err(io::Error::other("the master and the load each need a core"));
    };
    let replica_core = cores[1];
    let pairs = [
        (Program::Percore, Assurance::None),
        (Program::Percore, Assurance::Setting),
        (Program::Redis8, Assurance::None),
        (Program::Redis8, Assurance::Wait),
    ]
    .map(|(program, assurance)| Pair::start(program, assurance, [master_core, replica_core]));

    writeln!(out, "{}. Thousands of SETs a second in pipelines of {DEPTH}, with one replica.\n", host::description())?;
    writeln!(
        out,
        "| connections | percore | with the setting | Redis | with WAIT | share kept | times Redis with WAIT |"
    )?;
    writeln!(out, "|--:|--:|--:|--:|--:|--:|--:|")?;
    for &count in connections {
        let spin = replica_core != load_core;
        let cores = vec![load_core];
        let load = Load { connections: count as usize, keys: KEYS, duration, cores, spin, ..Load::new(0, &[]) };
        let rates = crate::medians_in_turns(rounds as usize, &pairs, |pair| pair.writes_per_second(&load))?;
        let figures: Vec<_> = rates.iter().map(|rate| format!("{:.0}", rate / 1e3)).collect();
        let kept_percent = 100.0 * rates[1] / rates[0];
        writeln!(out, "| {count} | {} | {kept_percent:.0}% | {:.1} |", figures.join(" | "), rates[1] / rates[3])?;
    }
    Ok(())
}
