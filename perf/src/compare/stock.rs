//! What a user tries first: stock `redis-benchmark` and `redis-cli --latency`, with nothing pinned or tuned.

use std::io;
use std::process::Command;

use support::{Launch, Server};

use super::bench::{Bench, Figures};
use crate::host::{allowed_cores, launch_on};

/// One of `redis-benchmark`'s default tests.
#[derive(Clone, Copy)]
pub struct Test {
    pub name: &'static str,
    /// What to run. The last one counts, and any before it gives it something to take.
    run: &'static str,
    /// About how many elements are in a reply. A longer reply gets fewer requests, so that all tests take alike.
    elements: u64,
}

const fn test(name: &'static str, run: &'static str, elements: u64) -> Test {
    Test { name, run, elements }
}

pub const TESTS: [Test; 19] = [
    test("PING_INLINE", "ping_inline", 0),
    test("PING_MBULK", "ping_mbulk", 0),
    test("SET", "set", 0),
    test("GET", "set,get", 0),
    test("INCR", "incr", 0),
    test("LPUSH", "lpush", 0),
    test("RPUSH", "rpush", 0),
    test("LPOP", "lpush,lpop", 0),
    test("RPOP", "lpush,rpop", 0),
    test("SADD", "sadd", 0),
    test("HSET", "hset", 0),
    test("SPOP", "spop", 0),
    test("ZADD", "zadd", 0),
    test("ZPOPMIN", "zpopmin", 0),
    test("LRANGE_100", "lrange_100", 100),
    test("LRANGE_300", "lrange_300", 300),
    test("LRANGE_500", "lrange_500", 500),
    test("LRANGE_600", "lrange_600", 600),
    test("MSET", "mset", 0),
];

impl Bench {
    /// Thousands of requests a second. A peer runs with and without I/O threads, and its best counts.
    pub fn stock_benchmark(&self, test: Test, depth: u64) -> Figures {
        // The client's own costs, roughly, which bound every server here.
        let request_ns = 12_000 / depth + 500 + 150 * test.elements;
        let requests = (self.sample_time.as_nanos() as u64 / 4 / request_ns).max(50 * depth);
        let rates = self.medians(&self.untuned_servers(), |server| {
            let options = format!("--csv -t {} -P {depth} -n {requests}", test.run);
            let csv = run("redis-benchmark", server, &options)?;
            let line = csv.lines().last().unwrap_or_default();
            number(line.split(',').nth(1).map(|rate| rate.trim_matches('"'))).map(|rate| rate / 1e3)
        })?;
        Ok(self.best_of_each(rates, f64::max))
    }

    /// The mean of `redis-cli --latency`, in microseconds. It reads a clock of whole milliseconds, so this is coarse.
    pub fn stock_latency(&self) -> Figures {
        let means = self.medians(&self.untuned_servers(), |server| {
            let line = run("redis-cli", server, &format!("--latency --raw -i {}", 2 * self.sample_time.as_secs()))?;
            number(line.split(' ').nth(2)).map(|mean_ms| mean_ms * 1e3)
        })?;
        Ok(self.best_of_each(means, f64::min))
    }

    /// Each program, and then each peer with I/O threads.
    fn untuned_servers(&self) -> Vec<Server> {
        let cores = allowed_cores();
        let threaded = |&peer| launch_on(peer, &cores).set("io-threads", cores.len().min(8));
        let plain = self.programs.iter().map(|&program| launch_on(program, &cores));
        plain.chain(self.programs[1..].iter().map(threaded)).map(Launch::start).collect()
    }
}

fn run(tool: &str, server: &Server, options: &str) -> io::Result<String> {
    let output = Command::new(tool).args(["-p", &server.port().to_string()]).args(options.split(' ')).output();
    let output = output.map_err(|error| io::Error::other(format!("{tool}: {error}")))?;
    if !output.status.success() {
        return Err(io::Error::other(format!("{tool}: {}", String::from_utf8_lossy(&output.stderr).trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn number(word: Option<&str>) -> io::Result<f64> {
    word.and_then(|word| word.parse().ok()).ok_or_else(|| io::Error::other("the tool printed no figure"))
}
