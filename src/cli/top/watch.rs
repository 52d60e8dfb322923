//! Asks the server for all that one frame shows.
//!
//! The cores are read at both ends of a pause in which nothing else is asked, so the view leaves out its own work.

use std::time::{Duration, Instant};
use std::{io, thread};

use super::holders::{self, Holder};
use super::names::{label, label_of_ends};
use super::running::{self, Running};
use super::scan::{BigKey, Scan};
use crate::cli::session::{Answer, Endpoint, Info, Reply, Session, printable};

/// The most entries in each list.
pub const ROWS: usize = 10;
/// The scan has this part of each interval.
const SCAN_DIVISOR: u32 = 10;
const MIN_SCAN_PATIENCE: Duration = Duration::from_secs(1);

pub struct View {
    pub summary: Answer<Summary>,
    pub cores: Vec<Core>,
    pub running: Vec<Running>,
    pub holders: Vec<Holder>,
    pub hot_keys: Answer<Vec<HotKey>>,
    pub big_keys: Answer<Vec<BigKey>>,
    /// How far the pass has come that the big keys and the shards' memory are from.
    pub scanned_share: f64,
    pub slow_commands: Answer<Vec<SlowCommand>>,
}

impl Default for View {
    fn default() -> View {
        View {
            summary: Err("Measuring...".into()),
            cores: Vec::new(),
            running: Vec::new(),
            holders: Vec::new(),
            hot_keys: Ok(Vec::new()),
            big_keys: Ok(Vec::new()),
            scanned_share: 1.0,
            slow_commands: Ok(Vec::new()),
        }
    }
}

pub struct Summary {
    pub address: String,
    pub role: &'static str,
    pub now_secs: u64,
    pub uptime_secs: u64,
    pub clients: u64,
    pub used_bytes: u64,
    pub max_bytes: u64,
    /// Each database that has keys, and their number.
    pub databases: Vec<(u64, u64)>,
}

pub struct Core {
    /// The processor and its NUMA node, if the shard is pinned.
    pub place: Option<(u64, u64)>,
    pub busy_share: f64,
    pub per_second: f64,
    pub p99_ns: Option<u64>,
    pub memory_bytes: Option<u64>,
    pub joint_share: f64,
}

pub struct HotKey {
    pub name: String,
    pub db: u64,
    pub per_second: u64,
}

pub struct SlowCommand {
    pub unix_secs: u64,
    pub duration_us: u64,
    pub client: String,
    pub words: String,
}

pub struct Watch {
    endpoint: Endpoint,
    interval: Duration,
    /// It is opened again after any failure.
    session: Option<Session>,
    scan: Scan,
}

impl Watch {
    /// Fails if there is no percore there, or none that shows this user its cores.
    pub fn start(endpoint: Endpoint, interval: Duration) -> Result<Watch, String> {
        let open = || {
            let mut session = Session::open(&endpoint)?;
            read_cores(&mut session).map(|_| session)
        };
        let session = open().map_err(|error| format!("{endpoint}: {error}"))?;
        Ok(Watch { scan: Scan::new(endpoint.clone()), endpoint, interval, session: Some(session) })
    }

    /// Takes an interval, whether or not it succeeds.
    pub fn look(&mut self) -> Result<View, String> {
        self.try_look().map_err(|error| {
            thread::sleep(self.interval);
            format!("{}: {error}", self.endpoint)
        })
    }

    fn try_look(&mut self) -> io::Result<View> {
        let mut session = self.session.take().map_or_else(|| Session::open(&self.endpoint), Ok)?;
        let summary = session.call("INFO server clients memory replication keyspace")?;
        let summary = summary.map(|info| summarise(&self.endpoint, &Info::parse(&info)));
        if let Ok(summary) = &summary
            && running::read(&mut session)?.iter().all(|command| command.shards.is_empty())
        {
            self.scan.advance(&summary.databases, self.interval / SCAN_DIVISOR, self.interval.max(MIN_SCAN_PATIENCE));
        }
        let pass = summary.as_ref().and(self.scan.result.as_ref()).map_err(String::clone);

        let holders_before = holders::read(&mut session)?;
        let before = read_cores(&mut session)?;
        let start = Instant::now();
        thread::sleep(self.interval - self.interval / SCAN_DIVISOR);
        let after = read_cores(&mut session)?;
        let seconds = start.elapsed().as_secs_f64();
        let cores = before.items().iter().zip(after.items()).enumerate().map(|(shard, (before, after))| Core {
            memory_bytes: pass.as_ref().ok().map(|pass| pass.shard_bytes(shard)),
            ..core(before, after, seconds)
        });
        let view = View {
            summary,
            cores: cores.collect(),
            running: running::read(&mut session)?,
            holders: holders::between(&holders_before, &holders::read(&mut session)?, seconds),
            hot_keys: list(&mut session, "PERCORE HOTKEYS", hot_key)?,
            scanned_share: pass.as_ref().map_or(1.0, |pass| pass.scanned_share()),
            big_keys: pass.map(|pass| pass.biggest.clone()),
            slow_commands: list(&mut session, "SLOWLOG GET", slow_command)?,
        };
        self.session = Some(session);
        Ok(view)
    }
}

fn read_cores(session: &mut Session) -> io::Result<Reply> {
    session.call("PERCORE CORES")?.map_err(|refusal| match refusal.starts_with("ERR unknown command") {
        true => io::Error::other("the server is not percore"),
        false => io::Error::other(refusal),
    })
}

fn list<T>(session: &mut Session, request: &str, parse: fn(&Reply) -> T) -> io::Result<Answer<Vec<T>>> {
    Ok(session.call(&format!("{request} {ROWS}"))?.map(|reply| reply.items().iter().take(ROWS).map(parse).collect()))
}

fn summarise(endpoint: &Endpoint, info: &Info) -> Summary {
    Summary {
        address: endpoint.to_string(),
        role: if info.is_replica() { "replica" } else { "master" },
        now_secs: info.number("server_time_usec") / 1_000_000,
        uptime_secs: info.number("uptime_in_seconds"),
        clients: info.number("connected_clients"),
        used_bytes: info.number("used_memory"),
        max_bytes: info.number("maxmemory"),
        databases: info.databases().collect(),
    }
}

/// What a core did between two readings. If its counters were reset meanwhile, that is nothing.
fn core(before: &Reply, after: &Reply, seconds: f64) -> Core {
    let growth = |name| after.field(name).count().saturating_sub(before.field(name).count()) as f64;
    let cpu = after.field("core");
    let node = after.field("node");
    let [earlier, later] = [before, after].map(|reading| {
        let pairs = reading.field("histogram_nsec").items().chunks_exact(2);
        pairs.map(|pair| (pair[0].count(), pair[1].count())).collect::<Vec<_>>()
    });
    Core {
        place: (cpu.integer() >= 0).then(|| (cpu.count(), node.count())),
        busy_share: (growth("busy_usec") / 1e6 / seconds).min(1.0),
        per_second: growth("requests") / seconds,
        p99_ns: p99_between(&earlier, &later),
        memory_bytes: None,
        joint_share: (growth("joint_requests") / growth("requests").max(1.0)).min(1.0),
    }
}

/// Each histogram has durations, and how many requests took no longer.
fn p99_between(earlier: &[(u64, u64)], later: &[(u64, u64)]) -> Option<u64> {
    let new = |&(duration_ns, so_far): &(u64, u64)| {
        so_far.saturating_sub(earlier.iter().rfind(|step| step.0 <= duration_ns).map_or(0, |step| step.1))
    };
    let total = later.last().map(new).filter(|&total| total > 0)?;
    later.iter().find(|step| new(step) >= total - total / 100).map(|step| step.0)
}

fn hot_key(key: &Reply) -> HotKey {
    let db = key.field("db").count();
    let per_second = key.field("per_second").count();
    let start = key.field("key").bytes();
    let ending = key.field("ending").bytes();
    let is_whole = (start.len() + ending.len()) as u64 == key.field("length").count();
    let name = if is_whole { label(&[start, ending].concat()) } else { label_of_ends(start, ending) };
    HotKey { name, db, per_second }
}

fn slow_command(entry: &Reply) -> SlowCommand {
    SlowCommand {
        unix_secs: entry.item(1).count(),
        duration_us: entry.item(2).count(),
        words: Vec::from_iter(entry.item(3).items().iter().map(|word| label(word.bytes()))).join(" "),
        client: printable(entry.item(4).bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn p99_is_of_the_requests_between_two_readings() {
        let earlier = [(10, 5), (9000, 1000)];
        assert_eq!(p99_between(&earlier, &[(10, 104), (500, 105), (9000, 1100)]), Some(10));
        assert_eq!(p99_between(&earlier, &[(10, 103), (500, 105), (9000, 1100)]), Some(500));
        assert_eq!(p99_between(&earlier, &earlier), None);
        assert_eq!(p99_between(&earlier, &[(10, 1)]), None);
    }
}
