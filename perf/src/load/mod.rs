//! The load generator.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use hdrhistogram::Histogram;

use crate::frame::frames;
use crate::host;
use crate::ring::{Handler, Ring};
use crate::template::{MAX_KEYS, Template};

/// The longest that a generator which does not spin sleeps before it looks at the time.
const NAP: Duration = Duration::from_millis(10);

/// When requests are sent.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each connection sends `depth` requests and waits for their replies. A latency is a whole batch's.
    Closed { depth: usize },
    /// Requests fall due evenly, whatever the server does, and a latency counts from when its request was
    /// due. So a stall shows in every request that it held up.
    Open { per_second: u64 },
    /// As `Closed`, but with one request for each key in turn, and no more.
    Fill { depth: usize },
}

/// A server that has only some of the keys.
#[derive(Clone, Debug)]
pub struct Node {
    pub address: SocketAddr,
    /// Their numbers.
    pub keys: Arc<[u32]>,
}

#[derive(Clone, Debug)]
pub struct Load {
    pub address: SocketAddr,
    /// If there are any, the connections are dealt out to these instead, and each keeps to its node's keys.
    pub nodes: Vec<Node>,
    /// Each connection sends these in turn. `%` is a random key, `#` a random number and `@` a value.
    pub commands: Vec<String>,
    pub pace: Pace,
    pub duration: Duration,
    pub connections: usize,
    pub keys: u64,
    pub value_bytes: usize,
    /// A thread runs on each. With none, one thread runs anywhere.
    pub cores: Vec<usize>,
    /// Polling keeps the generator's wake-ups out of the figures, but needs cores of its own.
    pub spin: bool,
    /// The process whose processor time is counted.
    pub server_pid: Option<u32>,
}

pub struct Report {
    pub replies: u64,
    /// Replies that were nil.
    pub misses: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub elapsed: Duration,
    pub server_cpu: Option<Duration>,
    pub latencies_ns: Histogram<u64>,
}

/// One thread's share of a load.
struct Generator<'a> {
    load: &'a Load,
    templates: Vec<Template>,
    conversations: Vec<Conversation<'a>>,
    random: fastrand::Rng,
    /// Requests are numbered across all threads: this thread's next, and the step to the one after.
    next_request: u64,
    stride: u64,
    report: Report,
}

#[derive(Default)]
struct Conversation<'a> {
    node: Option<&'a Node>,
    /// When each request that awaits its reply was due.
    due: VecDeque<Instant>,
    sent: usize,
}

impl Load {
    /// Three seconds of these commands on 50 connections to a loopback port, over a million keys.
    pub fn new(port: u16, commands: &[&str]) -> Load {
        Load {
            address: (Ipv4Addr::LOCALHOST, port).into(),
            nodes: Vec::new(),
            commands: commands.iter().map(|command| command.to_string()).collect(),
            pace: Pace::Closed { depth: 1 },
            duration: Duration::from_secs(3),
            connections: 50,
            keys: 1_000_000,
            value_bytes: 32,
            cores: Vec::new(),
            spin: true,
            server_pid: None,
        }
    }

    /// Fills a server, and returns a load of `GET` and `SET` on its keys, sent from `core`.
    pub fn filled(server: &support::Server, core: usize, duration: Duration) -> io::Result<Load> {
        let load =
            |commands| Load { cores: vec![core], server_pid: Some(server.pid()), ..Load::new(server.port(), commands) };
        Load { pace: Pace::Fill { depth: 64 }, duration: Duration::MAX, ..load(&["SET % @"]) }
            .run()?
            .without_errors()?;
        Ok(Load { duration, ..load(&["GET %", "SET % @"]) })
    }

    /// Runs a load that knows its server's process.
    pub fn cpu_ns_per_request(&self) -> io::Result<f64> {
        Ok(self.run()?.without_errors()?.cpu_ns_per_request().expect("the server's process is known"))
    }

    pub fn run(&self) -> io::Result<Report> {
        self.validate().map_err(|fault| io::Error::new(io::ErrorKind::InvalidInput, fault))?;
        let threads = self.cores.len().clamp(1, self.connections);
        let mut shares: Vec<Vec<_>> = (0..threads).map(|_| Vec::new()).collect();
        for index in 0..self.connections {
            let node = self.nodes.get(index * self.nodes.len() / self.connections);
            let address = node.map_or(self.address, |node| node.address);
            let refused = |error| io::Error::other(format!("cannot connect to {address}: {error}"));
            shares[index % threads].push((TcpStream::connect(address).map_err(refused)?, node));
        }
        let cpu_time = || self.server_pid.map(host::cpu_time).transpose();
        let cpu_before = cpu_time()?;
        let mut total = Report::new();
        thread::scope(|scope| {
            let start = |(index, sockets)| scope.spawn(move || Generator::new(self, index, threads).run(sockets));
            let running: Vec<_> = shares.into_iter().enumerate().map(start).collect();
            running.into_iter().try_for_each(|thread| thread.join().expect("no panic").map(|part| total.absorb(part)))
        })?;
        total.server_cpu = cpu_time()?.zip(cpu_before).map(|(after, before)| after - before);
        match self.pace {
            _ if total.replies == 0 => Err(io::Error::other("the server sent no reply")),
            Pace::Fill { .. } if total.replies < self.keys => Err(io::Error::other("the fill ran out of time")),
            _ => Ok(total),
        }
    }

    fn validate(&self) -> Result<(), &'static str> {
        let is_command = |line: &String| support::try_split_words(line).is_some_and(|words| !words.is_empty());
        match self.pace {
            Pace::Closed { depth: 0 } | Pace::Fill { depth: 0 } => Err("the depth must be at least 1"),
            Pace::Open { per_second: 0 } => Err("the rate must be at least 1"),
            _ if self.connections == 0 => Err("there must be a connection"),
            _ if !(1..=MAX_KEYS).contains(&self.keys) => Err("the number of keys must be from 1 to a billion"),
            _ if self.commands.is_empty() => Err("there must be a command"),
            _ if !self.commands.iter().all(is_command) => Err("a command is empty, or has a bad quote or escape"),
            _ => Ok(()),
        }
    }
}

impl<'a> Generator<'a> {
    fn new(load: &'a Load, index: usize, threads: usize) -> Generator<'a> {
        Generator {
            load,
            templates: load.commands.iter().map(|line| Template::new(line, load.value_bytes)).collect(),
            conversations: Vec::new(),
            random: fastrand::Rng::new(),
            next_request: index as u64,
            stride: threads as u64,
            report: Report::new(),
        }
    }

    fn run(mut self, sockets: Vec<(TcpStream, Option<&'a Node>)>) -> io::Result<Report> {
        self.load.cores.get(self.next_request as usize).copied().map_or(Ok(()), host::pin_this_thread)?;
        let mut ring = Ring::new()?;
        for (socket, node) in sockets {
            self.conversations.push(Conversation { node, ..Conversation::default() });
            ring.add(socket)?;
        }

        let start = Instant::now();
        (0..self.conversations.len()).for_each(|link| self.send_batch(link, start, ring.output(link)));
        while start.elapsed() < self.load.duration && !self.has_filled() {
            let until_due = self.send_what_is_due(start, &mut ring);
            ring.turn(if self.load.spin { Duration::ZERO } else { until_due.min(NAP) }, &mut self)?;
        }
        self.report.elapsed = start.elapsed();
        if let Pace::Open { .. } = self.load.pace {
            // A server that has fallen behind must not look better for the replies that it never sent.
            let unanswered = self.conversations.iter().flat_map(|conversation| &conversation.due);
            unanswered.for_each(|due| self.report.record(due.elapsed()));
        }
        Ok(self.report)
    }

    fn is_out_of_keys(&self) -> bool {
        matches!(self.load.pace, Pace::Fill { .. }) && self.next_request >= self.load.keys
    }

    fn has_filled(&self) -> bool {
        self.is_out_of_keys() && self.conversations.iter().all(|conversation| conversation.due.is_empty())
    }

    /// Returns how long it is until the next request is due.
    fn send_what_is_due(&mut self, start: Instant, ring: &mut Ring) -> Duration {
        let Pace::Open { per_second } = self.load.pace else { return Duration::MAX };
        let now = Instant::now();
        loop {
            let due = start + Duration::from_secs_f64(self.next_request as f64 / per_second as f64);
            if due > now {
                return due - now;
            }
            let link = (self.next_request / self.stride) as usize % self.conversations.len();
            self.send(link, due, ring.output(link));
        }
    }

    fn send_batch(&mut self, link: usize, now: Instant, output: &mut Vec<u8>) {
        let (Pace::Closed { depth } | Pace::Fill { depth }) = self.load.pace else { return };
        while self.conversations[link].due.len() < depth && !self.is_out_of_keys() {
            self.send(link, now, output);
        }
    }

    fn send(&mut self, link: usize, due: Instant, output: &mut Vec<u8>) {
        let conversation = &mut self.conversations[link];
        let key_count = conversation.node.map_or(self.load.keys as u32, |node| node.keys.len() as u32);
        self.templates[conversation.sent % self.templates.len()].write(output, |_| {
            let index = match self.load.pace {
                Pace::Fill { .. } => self.next_request as u32,
                _ => self.random.u32(..key_count),
            };
            conversation.node.map_or(index, |node| node.keys[index as usize])
        });
        conversation.sent += 1;
        conversation.due.push_back(due);
        self.next_request += self.stride;
    }
}

impl Handler for Generator<'_> {
    fn receive(&mut self, link: usize, input: &[u8], output: &mut Vec<u8>) -> io::Result<usize> {
        let now = Instant::now();
        let mut handled = 0;
        let awaited = &mut self.conversations[link].due;
        for reply in frames(input) {
            let unasked = || io::Error::other(format!("a reply without a request: {}", reply.escape_ascii()));
            let due = awaited.pop_front().ok_or_else(unasked)?;
            if awaited.is_empty() || matches!(self.load.pace, Pace::Open { .. }) {
                self.report.record(now - due);
            }
            self.report.count(reply);
            handled += reply.len();
        }
        if awaited.is_empty() {
            self.send_batch(link, now, output);
        }
        Ok(handled)
    }

    fn closed(&mut self) -> io::Result<()> {
        Err(io::Error::other("the server closed a connection"))
    }
}

impl Report {
    fn new() -> Report {
        let latencies_ns = Histogram::new_with_max(3_600_000_000_000, 3).expect("an hour fits a histogram");
        let (replies, misses, errors, first_error, elapsed, server_cpu) = Default::default();
        Report { replies, misses, errors, first_error, elapsed, server_cpu, latencies_ns }
    }

    fn record(&mut self, latency: Duration) {
        self.latencies_ns.saturating_record(latency.as_nanos() as u64);
    }

    fn count(&mut self, reply: &[u8]) {
        self.replies += 1;
        self.misses += u64::from(reply.starts_with(b"$-1"));
        if let [b'-', message @ ..] = reply {
            self.errors += 1;
            self.first_error.get_or_insert_with(|| message.trim_ascii().escape_ascii().to_string());
        }
    }

    fn absorb(&mut self, part: Report) {
        self.replies += part.replies;
        self.misses += part.misses;
        self.errors += part.errors;
        self.first_error = self.first_error.take().or(part.first_error);
        self.elapsed = self.elapsed.max(part.elapsed);
        self.latencies_ns += part.latencies_ns;
    }

    /// Refuses a run with error replies, whose figures would be for work that was not done.
    pub fn without_errors(self) -> io::Result<Report> {
        match &self.first_error {
            Some(message) => Err(io::Error::other(format!("{} error replies, such as: {message}", self.errors))),
            None => Ok(self),
        }
    }

    pub fn per_second(&self) -> f64 {
        self.replies as f64 / self.elapsed.as_secs_f64()
    }

    pub fn cpu_ns_per_request(&self) -> Option<f64> {
        self.server_cpu.map(|cpu| cpu.as_nanos() as f64 / self.replies as f64)
    }

    /// The latency at a quantile such as 0.99.
    pub fn latency_us(&self, quantile: f64) -> f64 {
        self.latencies_ns.value_at_quantile(quantile) as f64 / 1e3
    }
}

#[cfg(test)]
mod tests;
