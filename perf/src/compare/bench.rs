//! The ways in which a figure is measured.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use support::{Client, Launch, Program, Reply, Server};

use crate::host::{format_cores, launch_on, pin_this_thread};
use crate::load::{Load, Pace, Report};
use crate::replica;

const FILL_DEPTH: usize = 64;
const FILL_PATIENCE: Duration = Duration::from_secs(300);

/// A figure for each of a bench's programs.
pub type Figures = io::Result<Vec<f64>>;

#[derive(Clone)]
pub struct Bench {
    /// percore, and then its peers.
    pub programs: &'static [Program],
    pub server_cores: Vec<usize>,
    pub load_cores: Vec<usize>,
    pub rounds: usize,
    pub sample_time: Duration,
    /// Divides every count of keys, for a quick look or a small machine.
    pub shrink: u64,
}

/// What a server is filled with, and then asked.
#[derive(Clone, Copy)]
pub struct Workload {
    pub settings: &'static [(&'static str, &'static str)],
    pub fill: &'static str,
    pub commands: &'static [&'static str],
    pub pace: Pace,
    pub connections: usize,
    pub keys: u64,
    pub value_bytes: usize,
    pub has_replica: bool,
}

/// Work that a server does beside its requests.
#[derive(Clone, Copy)]
pub struct Chore {
    pub start: fn(&mut Client) -> Reply,
    pub is_done: fn(&mut Client) -> bool,
}

/// Where the server and the load run.
#[derive(Clone, Copy)]
struct Placement<'a> {
    server: &'a [usize],
    load: &'a [usize],
}

impl Bench {
    /// One figure of a workload's report, with one core for the server.
    pub fn on_one_core(&self, workload: Workload, figure: fn(&Report) -> f64) -> Figures {
        let placement = self.one_core();
        let launches = self.programs.iter().map(|&program| placement.launch(program, workload));
        self.in_turns(launches, placement, workload, figure)
    }

    /// Thousands of requests a second on several cores. A peer runs with and without I/O threads, and its best counts.
    pub fn on_all_cores(&self, workload: Workload) -> Figures {
        let shared = self.shared_cores();
        let placement = self.all_cores(&shared);
        let plain = self.programs.iter().map(|&program| placement.launch(program, workload));
        let threaded = |&peer| placement.launch(peer, workload).set("io-threads", placement.server.len());
        let launches = plain.chain(self.programs[1..].iter().map(threaded));
        let rates = self.in_turns(launches, placement, workload, |report| report.per_second() / 1e3)?;
        Ok(self.best_of_each(rates, f64::max))
    }

    /// Resident bytes for each request of the fill.
    pub fn memory(&self, workload: Workload) -> Figures {
        self.with_each(workload, |server| {
            let before = server.resident_bytes();
            let filled = self.fill(server, self.one_core(), Workload { connections: 4, ..workload })?;
            // A peer may still hold the old half of a table that has just grown.
            thread::sleep(Duration::from_secs(1));
            Ok(server.resident_bytes().saturating_sub(before) as f64 / filled.replies as f64)
        })
    }

    /// The most megabytes that some background work adds to the server and its children, under the workload.
    pub fn memory_during(&self, workload: Workload, chore: Chore) -> Figures {
        self.with_each(workload, |server| {
            self.fill(server, self.one_core(), workload)?;
            let load = Load { duration: 5 * self.sample_time, ..self.load(server, self.one_core(), workload) };
            let traffic = thread::spawn(move || load.run());
            thread::sleep(self.sample_time / 2);
            let mut client = server.try_client()?;
            let before = server.resident_bytes();
            let started = (chore.start)(&mut client);
            let mut peak = before;
            while !(started.is_error() || (chore.is_done)(&mut client)) {
                thread::sleep(Duration::from_millis(200));
                peak = peak.max(server.resident_bytes());
            }
            traffic.join().expect("no panic")?.without_errors()?;
            if started.is_error() {
                Err(io::Error::other(started.to_string()))
            } else {
                Ok((peak - before) as f64 / 1e6)
            }
        })
    }

    /// Milliseconds from a start to serving, on two cores. Each server loads a file that it wrote itself.
    pub fn load_time(&self, workload: Workload) -> Figures {
        let cores: Vec<_> = self.server_cores.iter().chain(&self.load_cores).copied().take(2).collect();
        let placement = Placement { server: &cores, load: &[] };
        self.for_each(|program| {
            let mut server = placement.launch(program, workload).start();
            let keys = self.fill(&server, placement, workload)?.replies;
            server.client().check("SAVE", "OK");
            server.kill();
            // percore keeps what it writes out of the page cache. This puts every server's file there.
            io::copy(&mut File::open(server.dir().join("dump.rdb"))?, &mut io::sink())?;
            let start = Instant::now();
            server.restart(&[]);
            let elapsed = start.elapsed();
            server.client().check("DBSIZE", &keys.to_string());
            Ok(elapsed.as_secs_f64() * 1e3)
        })
    }

    /// The 99th percentile of latency, in microseconds, during some background work.
    pub fn during(&self, workload: Workload, chore: Chore) -> Figures {
        self.with_each(workload, |server| {
            self.fill(server, self.one_core(), workload)?;
            let load = Load { duration: 3 * self.sample_time, ..self.load(server, self.one_core(), workload) };
            let traffic = thread::spawn(move || load.run());
            thread::sleep(self.sample_time / 3);
            let mut client = server.try_client()?;
            let started = (chore.start)(&mut client);
            let report = traffic.join().expect("no panic")?.without_errors()?;
            // Putting the work off is no cure for a stall.
            let deadline = Instant::now() + support::PATIENCE;
            while !started.is_error() && Instant::now() < deadline {
                if (chore.is_done)(&mut client) {
                    return Ok(report.latency_us(0.99));
                }
                thread::sleep(Duration::from_millis(100));
            }
            Err(io::Error::other(format!("the work was not done after the reply {started}")))
        })
    }

    /// The 99th percentile of latency, in microseconds, while another client sends `command` again and again.
    pub fn beside(&self, workload: Workload, command: &'static str, uses_all_cores: bool) -> Figures {
        let shared = self.shared_cores();
        let placement = if uses_all_cores { self.all_cores(&shared) } else { self.one_core() };
        self.for_each(|program| {
            let server = placement.launch(program, workload).start();
            self.fill(&server, placement, workload)?;
            let port = server.port();
            let start = Instant::now();
            repeat(port, command, placement.load, &AtomicBool::new(true))?;
            // A server that stalls must still get to answer.
            let duration = (3 * self.sample_time).max(start.elapsed().mul_f64(1.5));
            let load = Load { duration, ..self.load(&server, placement, workload) };
            let is_over = AtomicBool::new(false);
            thread::scope(|scope| {
                let repeater = scope.spawn(|| repeat(port, command, placement.load, &is_over));
                let report = load.run();
                is_over.store(true, Ordering::Relaxed);
                repeater.join().expect("no panic")?;
                Ok(report?.without_errors()?.latency_us(0.99))
            })
        })
    }

    /// With one core for each side, the only way to have two shards is to share both.
    fn shared_cores(&self) -> [usize; 2] {
        [self.server_cores[0], self.load_cores[0]]
    }

    fn all_cores<'a>(&'a self, shared: &'a [usize]) -> Placement<'a> {
        match self.server_cores.len() {
            1 => Placement { server: shared, load: &[] },
            _ => Placement { server: &self.server_cores, load: &self.load_cores },
        }
    }

    fn one_core(&self) -> Placement<'_> {
        Placement { server: &self.server_cores[..1], load: &self.load_cores }
    }

    fn with_each(&self, workload: Workload, measure: impl Fn(&Server) -> io::Result<f64>) -> Figures {
        self.for_each(|program| measure(&self.one_core().launch(program, workload).start()))
    }

    pub fn for_each(&self, measure: impl Fn(Program) -> io::Result<f64>) -> Figures {
        self.programs.iter().copied().map(measure).collect()
    }

    /// Takes a figure for each program and then a second for each peer, and keeps the better of a peer's two.
    pub fn best_of_each(&self, mut figures: Vec<f64>, better: fn(f64, f64) -> f64) -> Vec<f64> {
        let seconds = figures.split_off(self.programs.len());
        for (first, second) in figures[1..].iter_mut().zip(seconds) {
            *first = better(*first, second);
        }
        figures
    }

    /// Starts and fills the servers, and takes one figure of the workload from each.
    fn in_turns(
        &self,
        launches: impl IntoIterator<Item = Launch>,
        placement: Placement<'_>,
        workload: Workload,
        figure: fn(&Report) -> f64,
    ) -> io::Result<Vec<f64>> {
        let servers: Vec<_> = launches.into_iter().map(Launch::start).collect();
        servers.iter().try_for_each(|server| self.fill(server, placement, workload).map(drop))?;
        for mut client in servers.iter().filter(|_| workload.has_replica).map(Server::client) {
            replica::attach(&mut client);
            support::wait_until("the replica is online", || replica::is_online(&mut client));
        }
        let sample = |server: &Server| Ok(figure(&self.load(server, placement, workload).run()?.without_errors()?));
        let figures = self.medians(&servers, sample)?;
        if workload.has_replica && !servers.iter().all(|server| replica::is_online(&mut server.client())) {
            return Err(io::Error::other("a server dropped its replica"));
        }
        Ok(figures)
    }

    pub fn medians(&self, servers: &[Server], sample: impl Fn(&Server) -> io::Result<f64>) -> io::Result<Vec<f64>> {
        crate::medians_in_turns(self.rounds, servers, sample)
    }

    fn fill(&self, server: &Server, placement: Placement<'_>, workload: Workload) -> io::Result<Report> {
        let load = self.load(server, placement, Workload { pace: Pace::Fill { depth: FILL_DEPTH }, ..workload });
        Load { commands: vec![workload.fill.to_owned()], duration: FILL_PATIENCE, ..load }.run()?.without_errors()
    }

    fn load(&self, server: &Server, placement: Placement<'_>, workload: Workload) -> Load {
        Load {
            pace: workload.pace,
            duration: self.sample_time,
            connections: workload.connections,
            keys: workload.keys.div_ceil(self.shrink),
            value_bytes: workload.value_bytes,
            cores: placement.load.to_vec(),
            spin: !placement.load.is_empty(),
            server_pid: Some(server.pid()),
            ..Load::new(server.port(), workload.commands)
        }
    }
}

/// Sends `command`, and then again until `is_over`, from the last of `cores` if there are any. The replies are read and not parsed.
fn repeat(port: u16, command: &str, cores: &[usize], is_over: &AtomicBool) -> io::Result<()> {
    const END: &[u8] = b"\r\nthe-end\r\n";
    cores.last().copied().map(pin_this_thread).transpose()?;
    let mut socket = TcpStream::connect(("127.0.0.1", port))?;
    let mut buffer = vec![0; 64 << 10];
    loop {
        socket.write_all(format!("{command}\r\nECHO the-end\r\n").as_bytes())?;
        let mut tail = Vec::new();
        while !tail.ends_with(END) {
            let len = socket.read(&mut buffer)?;
            if len == 0 || (tail.is_empty() && buffer[0] == b'-') {
                return Err(io::Error::other(format!("{command} failed: {}", buffer[..len].escape_ascii())));
            }
            tail.drain(..tail.len().saturating_sub(END.len()));
            tail.extend(&buffer[len.saturating_sub(END.len())..len]);
        }
        if is_over.load(Ordering::Relaxed) {
            return Ok(());
        }
    }
}

impl Placement<'_> {
    fn launch(self, program: Program, workload: Workload) -> Launch {
        let launch = launch_on(program, self.server);
        workload.settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value))
    }
}

impl fmt::Display for Bench {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server = format_cores(&self.server_cores);
        let load = format_cores(&self.load_cores);
        write!(out, "Loopback, with the server on cores {server} and the load on cores {load}")?;
        if self.server_cores.len() == 1 {
            write!(out, "; for several cores, they share two")?;
        }
        if self.shrink > 1 {
            write!(out, "; 1/{} of the usual keys", self.shrink)?;
        }
        write!(out, ". A speed or latency is the median of {} runs of {:?}.", self.rounds, self.sample_time)
    }
}
