//! What a big keyspace costs: in the longest slice of each kind of background work, and for each key.

use std::io::{self, Write};
use std::thread;
use std::time::{Duration, Instant};

use support::{Client, Program, Server};

use crate::host::{self, ThreadClock};
use crate::load::{Load, Pace, Report};

const PATIENCE: Duration = Duration::from_secs(900);
const GROWTH_DEPTH: u64 = 32;
const TARGET: Duration = Duration::from_millis(1);

/// A server with one shard, a core for housekeeping if the host has two, and no polling to count as work.
struct Subject {
    server: Server,
    client: Client,
}

impl Subject {
    fn start() -> Subject {
        let cores = host::allowed_cores();
        let own = cores[0];
        let spare = *cores.get(1).unwrap_or(&cores[0]);
        let launch = host::launch_on(Program::Percore, &cores).set("shard-cores", own).set("housekeeping-cores", spare);
        let server = launch.set("busy-poll-us", 0).set("enable-debug-command", "yes").start();
        Subject { client: server.client(), server }
    }

    fn load(&self, commands: &[&str], pace: Pace, keys: u64, value_bytes: usize) -> io::Result<Report> {
        let load = Load::new(self.server.port(), commands);
        let duration = if matches!(pace, Pace::Fill { .. }) { PATIENCE } else { load.duration };
        let cores = host::allowed_cores().pop().into_iter().collect();
        let server_pid = Some(self.server.pid());
        Load { pace, keys, value_bytes, duration, cores, server_pid, spin: false, ..load }.run()?.without_errors()
    }

    fn filled(command: &str, keys: u64, value_bytes: usize) -> io::Result<Subject> {
        let subject = Subject::start();
        subject.load(&[command], Pace::Fill { depth: 64 }, keys, value_bytes).map(|_| subject)
    }

    fn memory(&mut self, field: &str) -> u64 {
        self.client.info("memory").number(field)
    }

    /// The cells of a row, for the work that `command` starts and that ends with `field` of `INFO` under `goal`.
    fn watch(&mut self, command: &str, field: &str, goal: u64) -> io::Result<String> {
        let before = self.server.resident_bytes();
        let start = Instant::now();
        self.client.check("CONFIG RESETSTAT", "OK");
        let reply = self.client.call(command);
        while self.memory(field) > goal {
            if reply.is_error() || start.elapsed() > PATIENCE {
                return Err(io::Error::other(format!("{command} answered {reply}, and the work was not done")));
            }
            thread::sleep(Duration::from_millis(100));
        }
        let seconds = start.elapsed().as_secs_f64();
        // Pages go back a little later, which is part of the work.
        thread::sleep(Duration::from_millis(2500));
        let longest_us = self.client.info("percore").number("longest_slice_usec");
        let [before, after, used] = [before, self.server.resident_bytes(), self.memory("used_memory")].map(|n| n >> 20);
        Ok(format!("{longest_us} | {seconds:.1} | {before} | {after} | {used}"))
    }

    /// Adds keys with values of up to four kilobytes, and then deletes four in five at random.
    fn scatter(&mut self, keys: u64) {
        let mut random = fastrand::Rng::with_seed(1);
        let filler = "x".repeat(4096);
        let batches = (0..keys).step_by(500).map(|first| first..keys.min(first + 500));
        for batch in batches.clone() {
            let sizes: Vec<usize> = batch.clone().map(|_| 1 << random.usize(5..=12)).collect();
            let pairs = batch.zip(sizes).map(|(key, most)| [key.to_string(), filler[..random.usize(..most)].into()]);
            self.client.check(["MSET".into()].into_iter().chain(pairs.flatten()).collect::<Vec<String>>(), "OK");
        }
        for batch in batches {
            let doomed = batch.filter(|_| random.u8(..5) > 0).map(|key| key.to_string());
            self.client.call(["DEL".into()].into_iter().chain(doomed).collect::<Vec<String>>());
        }
    }

    /// Adds keys, and returns the processor time that the shard took for each short pipeline of them, in order of size.
    fn grow(&mut self, keys: u64) -> io::Result<Vec<Duration>> {
        let measure = || {
            // On the shard's own core, its account of time is exact whenever this thread runs.
            host::pin_this_thread(host::allowed_cores()[0])?;
            let clock = ThreadClock::of(self.server.pid(), "shard-0")?;
            let mut times = Vec::new();
            let mut spent = clock.read()?;
            for first in (0..keys).step_by(GROWTH_DEPTH as usize) {
                let requests: String =
                    (first..first + GROWTH_DEPTH).map(|key| format!("SET {key:016} 1\r\n")).collect();
                self.client.send_bytes(requests.as_bytes());
                self.client.check_bytes(&b"+OK\r\n".repeat(GROWTH_DEPTH as usize));
                let before = std::mem::replace(&mut spent, clock.read()?);
                times.push(spent - before);
            }
            times.sort_unstable();
            Ok(times)
        };
        thread::scope(|scope| scope.spawn(measure).join().expect("no panic"))
    }
}

pub fn slices(shrink: u64, out: &mut impl Write) -> io::Result<()> {
    const EMPTY_BYTES: u64 = 8 << 20;
    let most = 50_000_000 / shrink;
    let many = 10_000_000 / shrink;
    writeln!(out, "\n| background work | longest slice, µs | seconds | resident before, MB | after | used after |")?;
    writeln!(out, "|---|--:|--:|--:|--:|--:|")?;
    let mut subject = Subject::start();
    let times = subject.grow(most)?;
    let longest = times.last().map_or(0, Duration::as_micros);
    let slow = times.iter().filter(|&&time| time > TARGET);
    writeln!(out, "| growing to {most} keys | {longest} ({} of {} over 1 ms) | | | | |", slow.count(), times.len())?;
    writeln!(out, "| `FLUSHALL` of those | {} |", subject.watch("FLUSHALL", "used_memory", EMPTY_BYTES)?)?;

    for (kind, fill) in [("hash", "HSET big % @"), ("sorted set", "ZADD big # %"), ("list", "RPUSH big @")] {
        let cells = Subject::filled(fill, many, 32)?.watch("DEL big", "used_memory", EMPTY_BYTES)?;
        writeln!(out, "| `DEL` of a {kind} of {many} | {cells} |")?;
    }

    subject = Subject::start();
    subject.client.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    subject.load(&["SET % @ PX 1"], Pace::Fill { depth: 64 }, many, 32)?;
    let cells = subject.watch("DEBUG SET-ACTIVE-EXPIRE 1", "used_memory", EMPTY_BYTES)?;
    writeln!(out, "| expiry of {many} keys | {cells} |")?;

    subject = Subject::filled("SET % @", many, 32)?;
    let half = subject.memory("used_memory") / 2;
    let halve = format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {half}");
    writeln!(out, "| eviction of half of {many} keys | {} |", subject.watch(&halve, "used_memory", half / 50 * 51)?)?;

    subject = Subject::start();
    subject.scatter(many / 4);
    // However tidy the slabs, each size class has a page that is part full.
    let goal = subject.memory("used_memory") / 10 + (12 << 20);
    let start = "CONFIG SET activedefrag yes active-defrag-ignore-bytes 1mb active-defrag-threshold-lower 5";
    let cells = subject.watch(start, "allocator_frag_bytes", goal)?;
    writeln!(out, "| defragmentation after 80% of {} mixed keys went | {cells} |", many / 4)
}

pub fn scale(shrink: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\n| keys | resident bytes a key | ns to add a key | ns to `GET` or `SET` |\n|--:|--:|--:|--:|")?;
    for keys in [5_000_000 / shrink, 50_000_000 / shrink] {
        let subject = Subject::start();
        let empty_bytes = subject.server.resident_bytes();
        let filling = subject.load(&["SET % @"], Pace::Fill { depth: 64 }, keys, 32)?;
        let bytes = (subject.server.resident_bytes() - empty_bytes) as f64 / keys as f64;
        let serving = subject.load(&["GET %", "SET % @"], Pace::Closed { depth: 64 }, keys, 32)?;
        let [fill_ns, serve_ns] = [filling, serving].map(|report| report.cpu_ns_per_request().unwrap_or(f64::NAN));
        writeln!(out, "| {keys} | {bytes:.1} | {fill_ns:.0} | {serve_ns:.0} |")?;
    }
    Ok(())
}
