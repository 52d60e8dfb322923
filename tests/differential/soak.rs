//! Everything at once, for half an hour: `scripts/soak everything`.
//!
//! A master and its replica keep append-only files and snapshots. The master evicts. Clients send every group's
//! commands, read slowly, and vanish. The load comes in bouts, and in the first two thirds of the time most bouts end in
//! the kill of a server or of the link. After each, nothing may be lost or stuck. The last third shows what leaks: the
//! servers are emptied and weighed several times. The first weighing does not count, since a server that has just
//! started has yet to make its interpreters, histograms and buffers.

use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use support::{Client, Launch, Server, Tally, encode, split_words, wait_until};

use crate::group::{Group, Line};
use crate::pattern::Words;
use crate::replication::await_replica;
use crate::variable;

/// No group selects these. One holds the tallies, and the other what is there to be evicted.
const TALLIES_DB: u16 = 9;
const CACHE_DB: u16 = 8;

/// The times that the servers are weighed, at even steps from the start of the last third to its end.
const WEIGHINGS: u32 = 6;

/// What the groups leave out. Each line is a pipeline, and each `%` a random number.
const OTHER_COMMANDS: &[&str] = &[
    "BF.MADD filter % % % ; CF.ADDNX cuckoo % ; CF.DEL cuckoo %",
    "CMS.INITBYDIM counts 20000 4 ; CMS.INCRBY counts % % ; COPY counts sum ; CMS.MERGE sum 1 counts WEIGHTS 2",
    "TOPK.RESERVE top 10 ; TOPK.ADD top % % % ; TOPK.LIST top",
    "TDIGEST.CREATE digest ; TDIGEST.ADD digest % % % ; TDIGEST.QUANTILE digest 0.5 ; TDIGEST.ADD digest %",
    "TDIGEST.MERGE merged 1 digest OVERRIDE ; TDIGEST.CDF merged %",
    "JSON.SET document $ {} NX ; JSON.SET document $.f% [%,%.5] ; JSON.DEL document $.f% ; JSON.GET document $..[0]",
    "JSON.NUMINCRBY document $.*[0] % ; COPY document draft REPLACE ; JSON.MGET document draft $.f%",
    "VADD vectors VALUES 3 % % % v% EF 10 ; VREM vectors v% ; VSIM vectors VALUES 3 % % % TRUTH",
    "TS.ADD series * % RETENTION 1000 ON_DUPLICATE LAST LABELS kind raw ; TS.RANGE series - + AGGREGATION avg 100",
    "TS.CREATE means RETENTION 5000 ; TS.CREATERULE series means AGGREGATION avg 10 ; TS.GET means LATEST",
    "RENAME means older ; TS.ADD series * % ON_DUPLICATE SUM ; TS.MGET FILTER kind=raw",
    "SETRANGE long 2000000 % ; BITCOUNT long ; DUMP long ; KEYS *",
    "PUBLISH news item",
    "SPUBLISH news item",
    "RPUSH jobs job",
    "ZADD due 1 job",
    "XADD events MAXLEN 10 * f v",
    "EVAL \"return redis.call('incr', KEYS[1])\" 1 scripted",
    "FUNCTION LOAD REPLACE \"#!lua name=soak\\nredis.register_function('f', function() return redis.call('del', 'k0') end)\"",
    "FCALL f 0",
    "CONFIG SET notify-keyspace-events KEA",
    "CONFIG SET notify-keyspace-events ''",
    "INFO",
];

/// What a client sends before it stops reading, and then vanishes.
const LAST_WORDS: [&str; 10] = [
    "BLMOVE jobs done LEFT RIGHT 0\r\nDEL done\r\n",
    "BZPOPMIN nothing due 0\r\n",
    "XREAD BLOCK 0 STREAMS events nothing $ $\r\n",
    "PSUBSCRIBE *\r\nSSUBSCRIBE news\r\n",
    "HELLO 3\r\nCLIENT TRACKING ON\r\nMGET k0 k1 k2\r\n",
    "HELLO 3\r\nCLIENT TRACKING ON BCAST\r\n",
    "WATCH k0 k1\r\nMULTI\r\nSET k0 never\r\n",
    "WAIT 2 0\r\n",
    "SETRANGE wide 4000000 x\r\nGET wide\r\nGET wide\r\nGET wide\r\n",
    "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000\r\nhalf",
];

fn launch() -> Launch {
    let settings = "appendonly yes\nauto-aof-rewrite-min-size 8mb\nsave 4 1\nenable-debug-command yes\n\
                    maxmemory 32mb\nmaxmemory-policy volatile-lru\nrepl-diskless-sync-delay 0\nactivedefrag yes";
    Server::percore().unset("save").config(settings)
}

fn client_in(server: &Server, db: u16) -> Client {
    let mut client = server.client();
    client.check(format!("SELECT {db}"), "OK");
    client
}

/// What the clients of one bout share.
struct Bout<'a> {
    groups: &'a [Group],
    is_over: AtomicBool,
    requests: &'a AtomicU64,
    /// What each client waits between batches.
    pause: Duration,
}

impl Bout<'_> {
    fn goes_on(&self) -> bool {
        thread::sleep(self.pause);
        !self.is_over.load(Relaxed)
    }

    /// Sends batches until the bout is over, or the server is gone. Only a kill may end a connection.
    fn keep_sending(&self, mut client: Client, mut batch: impl FnMut() -> Vec<Words>) {
        while self.goes_on() {
            let requests = batch();
            let sent = client.try_send_bytes(&requests.iter().flat_map(encode).collect::<Vec<_>>());
            if let Err(error) = sent.and_then(|()| requests.iter().try_for_each(|_| client.try_read().map(drop))) {
                assert!(!matches!(error.kind(), TimedOut | WouldBlock), "a client is stuck");
                return assert!(self.is_over.load(Relaxed), "a client was cut off: {error}");
            }
            self.requests.fetch_add(requests.len() as u64, Relaxed);
        }
    }

    fn assorted(&self, random: &mut Rng) -> Vec<Words> {
        let group = &self.groups[random.usize(..self.groups.len())];
        let spares_tallies =
            |line: &Line| !line.iter().any(|command| command.words[0].eq_ignore_ascii_case(b"FLUSHALL"));
        let others = with_numbers(OTHER_COMMANDS[random.usize(..OTHER_COMMANDS.len())], random);
        let lines = (0..random.usize(1..20)).map(|_| group.draw(random)).filter(spares_tallies);
        lines.flatten().map(|command| command.words).chain(others.split(" ; ").map(split_words)).collect()
    }

    fn come_and_vanish(&self, port: u16, mut random: Rng) {
        let mut crowd: [Option<Client>; 16] = Default::default();
        while !self.is_over.load(Relaxed)
            && let Ok(mut client) = Client::connect(("127.0.0.1", port))
        {
            let _ = client.try_send_bytes(LAST_WORDS[random.usize(..LAST_WORDS.len())].as_bytes());
            crowd[random.usize(..crowd.len())] = Some(client);
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Puts the master under every load for a while, and then calls `end`.
    fn run(&self, master: &mut Server, tallies: &[Tally], random: &mut Rng, end: impl FnOnce(&mut Server)) {
        thread::scope(|scope| {
            for tally in tallies {
                let mut client = client_in(master, TALLIES_DB);
                let mut random = random.fork();
                scope.spawn(move || while self.goes_on() && tally.raise(&mut client, &mut random).is_some() {});
            }
            for _ in 0..3 {
                let client = master.client();
                let mut random = random.fork();
                scope.spawn(move || self.keep_sending(client, || self.assorted(&mut random)));
            }
            let client = client_in(master, CACHE_DB);
            let mut filling = random.fork();
            scope.spawn(move || self.keep_sending(client, || (0..8).map(|_| cache_write(&mut filling)).collect()));
            let port = master.port();
            let crowding = random.fork();
            scope.spawn(move || self.come_and_vanish(port, crowding));
            thread::sleep(Duration::from_millis(random.u64(500..5000)));
            self.is_over.store(true, Relaxed);
            end(master);
        });
    }
}

fn with_numbers(template: &str, random: &mut Rng) -> String {
    template.split('%').map(String::from).reduce(|line, rest| format!("{line}{}{rest}", random.u32(1..2000))).unwrap()
}

fn cache_write(random: &mut Rng) -> Words {
    let key = random.u32(..).to_string();
    let seconds = ["1", "10000"][random.usize(..2)];
    let most_bytes = 1 << random.usize(4..17);
    ["SET", &key, &"x".repeat(random.usize(..most_bytes)), "EX", seconds].map(Vec::from).into()
}

/// Checks that no trace of the clients is left, and that the replica has caught up.
fn check_at_rest(master: &Server, replica: &Server) {
    let mut client = master.client();
    wait_until("the clients are forgotten", || {
        let info = client.info("all");
        let traces = ["blocked_clients", "tracking_clients", "pubsub_patterns", "pubsubshard_channels"];
        info.number("connected_clients") == 1 && traces.iter().all(|name| info.number(name) == 0)
    });
    // While keys go on expiring, the two cannot be compared.
    client.check("CLIENT PAUSE 600000 WRITE", "OK");
    await_replica(master, replica);
    assert_eq!(replica.client().call("DEBUG DIGEST"), client.call("DEBUG DIGEST"));
    client.check("CLIENT UNPAUSE", "OK");
    [master, replica].iter().for_each(|server| assert!(!server.log().contains("CRITICAL"), "a logged command failed"));
}

/// The bytes in use, the open files and the threads of a server.
fn holdings(server: &Server) -> [u64; 3] {
    let count = |folder| std::fs::read_dir(format!("/proc/{}/{folder}", server.pid())).unwrap().count() as u64;
    [server.client().info("memory").number("used_memory"), count("fd"), count("task")]
}

/// The least that each server holds once all but the tallies is deleted.
fn holdings_when_empty(master: &Server, replica: &Server) -> [[u64; 3]; 2] {
    (0..16).filter(|&db| db != TALLIES_DB).for_each(|db| client_in(master, db).check("FLUSHDB", "OK"));
    await_replica(master, replica);
    let mut least = [[u64::MAX; 3]; 2];
    for _ in 0..50 {
        thread::sleep(Duration::from_millis(200));
        let now = [master, replica].map(holdings);
        least.as_flattened_mut().iter_mut().zip(now.as_flattened()).for_each(|(least, now)| *least = *now.min(least));
    }
    least
}

#[test]
#[ignore = "for scripts/soak"]
fn everything() {
    let start = Instant::now();
    let length = Duration::from_secs(variable("SOAK_SECONDS", 1800));
    let pause = Duration::from_millis(variable("SOAK_PAUSE_MS", 0));
    // The group `client` silences its connection.
    let groups: Vec<_> = Group::names().iter().filter(|name| *name != "client").map(|name| Group::load(name)).collect();
    let mut random = Rng::with_seed(variable("PERCORE_SEED", 0));
    let tallies = [0, 1].map(Tally::new);
    let mut master = launch().start();
    let mut replica = launch().shards(2).set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    let requests = AtomicU64::new(0);
    let mut faults = [0; 4];
    let mut evicted_keys = 0;
    let mut weights = Vec::new();
    let calm = length / 3;
    while weights.len() < WEIGHINGS as usize {
        let is_calm = start.elapsed() > length - calm;
        let fault = if is_calm { 0 } else { random.usize(..4) };
        let shards = random.usize(1..5).to_string();
        let policy = ["always", "everysec", "no"][random.usize(..3)];
        let bout = Bout { groups: &groups, is_over: AtomicBool::new(false), requests: &requests, pause };
        let evictions = |master: &Server| master.client().info("stats").number("evicted_keys");
        let evicted_before = evictions(&master);
        bout.run(&mut master, &tallies, &mut random, |master| {
            evicted_keys += evictions(master) - evicted_before;
            match fault {
                1 => master.restart(&[("shards", &shards), ("appendfsync", policy)]),
                2 => replica.restart(&[("shards", &shards)]),
                3 => drop(master.client().call("CLIENT KILL TYPE replica")),
                _ => {}
            }
        });
        faults[fault] += 1;
        let occasion = format!("after {:.0?}", start.elapsed());
        tallies.iter().for_each(|tally| tally.audit(&mut client_in(&master, TALLIES_DB), &occasion));
        check_at_rest(&master, &replica);
        if start.elapsed() > length - calm + calm * weights.len() as u32 / (WEIGHINGS - 1) {
            let weight = holdings_when_empty(&master, &replica);
            println!("bytes, files and threads of each server {occasion}: {weight:?}");
            weights.push(weight);
        }
    }
    let transactions: u64 = tallies.iter().map(Tally::acknowledged).sum();
    println!("{requests:?} requests, {transactions} audited transactions, {evicted_keys} keys evicted");
    println!("bouts that ended calmly, and in a kill of the master, the replica and the link: {faults:?}");
    for ([bytes, files, threads], after) in weights[1].into_iter().zip(weights[weights.len() - 1]) {
        assert!(after[0] < bytes + (4 << 20) && after[1] <= files && after[2] <= threads, "something leaks");
    }
    assert!(transactions > 0 && evicted_keys > 0, "the load was too light");
}
