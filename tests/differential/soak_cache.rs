//! The other part of `scripts/soak everything`: snapshots of a cache that is full of big values.
//!
//! One client writes new strings, each of which evicts old ones. Another makes small changes to big collections, which
//! have no TTL and so stay. Meanwhile the master saves, rewrites its AOF and syncs a new replica, in turn.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use support::{Client, Info, Launch, Server, wait_until};

use crate::replication::await_replica;
use crate::variable;

const LIMIT_BYTES: u64 = 128 << 20;
const COLLECTIONS: usize = 8;
const MEMBERS: usize = 20_000;
/// The strings written during one snapshot, so that the bound on memory holds however slow the machine is.
const MAX_BYTES_PER_SNAPSHOT: u64 = LIMIT_BYTES * 3 / 4;
/// What each writer waits between batches.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
enum Snapshot {
    Save,
    Rewrite,
    FullSync,
}

fn launch() -> Launch {
    let launch = Server::percore().shards(2).set("maxmemory", LIMIT_BYTES).set("maxmemory-policy", "volatile-lru");
    launch.set("enable-debug-command", "yes").set("repl-diskless-sync-delay", 0)
}

/// New keys. Exactly every fiftieth has 500 KB and the others 20 KB, so that the count of keys tells how full the cache is.
struct Strings {
    noise: Vec<u8>,
    random: Rng,
    count: u64,
}

impl Strings {
    fn new(mut random: Rng) -> Strings {
        let noise = std::iter::repeat_with(|| random.u8(..)).take(1 << 20).collect();
        Strings { noise, random, count: 0 }
    }

    /// Sets ten, and returns their bytes.
    fn add(&mut self, client: &mut Client) -> u64 {
        let mut bytes = 0;
        for _ in 0..10 {
            self.count += 1;
            let len = if self.count.is_multiple_of(50) { 500_000 } else { 20_000 };
            let value = &self.noise[self.random.usize(..self.noise.len() - len)..][..len];
            client.send([b"SET".as_slice(), self.count.to_string().as_bytes(), value, b"EX", b"100000"]);
            bytes += len as u64;
        }
        (0..10).for_each(|_| client.check_next("OK"));
        bytes
    }
}

fn change_collections(client: &mut Client, members: impl Iterator<Item = usize>) {
    let changes = |member: usize| {
        (0..COLLECTIONS / 2).flat_map(move |key| {
            [format!("ZINCRBY board:{key} 1 {member:040}"), format!("HINCRBY counts:{key} {member:040} 1")]
        })
    };
    assert!(!client.pipeline(members.flat_map(changes)).iter().any(|reply| reply.is_error()), "a write was refused");
}

/// Tells the writers to stop when it is dropped, so that a failed check ends them too.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn under_load<T>(master: &Server, strings: &mut Strings, random: &mut Rng, work: impl FnOnce() -> T) -> T {
    let is_over = AtomicBool::new(false);
    let goes_on = || {
        thread::sleep(PAUSE);
        !is_over.load(Relaxed)
    };
    thread::scope(|scope| {
        let mut client = master.client();
        scope.spawn(move || {
            let mut bytes = 0;
            while goes_on() && bytes < MAX_BYTES_PER_SNAPSHOT {
                bytes += strings.add(&mut client);
            }
        });
        let mut client = master.client();
        let mut members = random.fork();
        scope.spawn(move || {
            while goes_on() {
                change_collections(&mut client, (0..4).map(|_| members.usize(..MEMBERS)));
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}

/// Takes a snapshot and waits for its end, or its replica to catch up. Returns any replica, and the fewest keys seen meanwhile.
fn take(snapshot: Snapshot, master: &Server) -> (Option<Server>, i64) {
    let mut client = master.client();
    let mut fewest_keys = i64::MAX;
    let mut replica = None;
    let before = client.info("all");
    match snapshot {
        Snapshot::Save => assert!(!client.call("BGSAVE").is_error()),
        Snapshot::Rewrite => assert!(!client.call("BGREWRITEAOF").is_error()),
        Snapshot::FullSync => replica = Some(launch().set("replicaof", format!("127.0.0.1 {}", master.port())).start()),
    }
    let is_one_more = |info: &Info, name| info.number(name) == before.number(name) + 1;
    wait_until(&format!("the {snapshot:?} ends"), || {
        fewest_keys = fewest_keys.min(client.call("DBSIZE").integer());
        let info = client.info("all");
        match (snapshot, &replica) {
            (_, Some(replica)) => {
                let behind = replica.client().info("replication");
                behind.text("master_link_status") == "up"
                    && behind.number("master_repl_offset") + (1 << 20) > info.number("master_repl_offset")
            }
            (Snapshot::Save, _) => is_one_more(&info, "rdb_saves") && info.number("rdb_bgsave_in_progress") == 0,
            _ => is_one_more(&info, "aof_rewrites") && info.number("aof_rewrite_in_progress") == 0,
        }
    });
    let after = client.info("all");
    assert_eq!([after.text("rdb_last_bgsave_status"), after.text("aof_last_bgrewrite_status")], ["ok"; 2]);
    assert!(replica.is_none() || is_one_more(&after, "sync_full"), "the sync had to start again");
    (replica, fewest_keys)
}

#[test]
#[ignore = "for scripts/soak"]
fn everything_is_saved_and_synced_from_a_full_cache() {
    let length = Duration::from_secs(variable("SOAK_SECONDS", 1800)) / 5;
    let start = Instant::now();
    let mut random = Rng::with_seed(variable("PERCORE_SEED", 0));
    let mut strings = Strings::new(random.fork());
    let mut master = launch().set("appendonly", "yes").set("auto-aof-rewrite-percentage", 0).start();
    let mut client = master.client();
    let idle_bytes = master.anonymous_bytes();
    let evicted_keys = |client: &mut Client| client.info("stats").number("evicted_keys");
    (0..MEMBERS).step_by(100).for_each(|first| change_collections(&mut client, first..first + 100));
    while evicted_keys(&mut client) == 0 {
        strings.add(&mut client);
    }
    let full_keys = client.call("DBSIZE").integer();
    let evicted_before = evicted_keys(&mut client);

    let mut turns = 0;
    let mut fewest_keys = full_keys;
    while turns == 0 || start.elapsed() < length {
        for snapshot in [Snapshot::Save, Snapshot::Rewrite, Snapshot::FullSync] {
            let (replica, keys) = under_load(&master, &mut strings, &mut random, || take(snapshot, &master));
            // Holes that compaction cannot close are taken off the limit, and so cost some keys.
            assert!(keys > full_keys * 3 / 4, "{full_keys} keys became {keys} during a {snapshot:?}");
            fewest_keys = fewest_keys.min(keys);
            if let Some(replica) = replica {
                // The master may still evict a little.
                client.check("CLIENT PAUSE 600000 WRITE", "OK");
                await_replica(&master, &replica);
                assert_eq!(replica.client().call("DEBUG DIGEST"), client.call("DEBUG DIGEST"));
                client.check("CLIENT UNPAUSE", "OK");
            }
            wait_until("resident memory is back at the limit", || {
                master.anonymous_bytes() < idle_bytes + LIMIT_BYTES * 112 / 100
            });
        }
        turns += 1;
    }
    let peak_bytes = master.status_bytes("VmHWM");
    let evicted = evicted_keys(&mut client) - evicted_before;
    println!(
        "{turns} saves, rewrites and syncs each: {evicted} keys evicted, never under {fewest_keys} of {full_keys}"
    );
    println!("a peak of {} MB resident under a limit of {}", peak_bytes >> 20, LIMIT_BYTES >> 20);
    // At worst each string that is written makes a snapshot hold an evicted one, and waits to be sent to a replica.
    assert!(peak_bytes < 3 * LIMIT_BYTES, "resident memory had no bound");
    assert!(evicted > 0, "the load was too light");

    // With no limit nothing is evicted, before the restart or after it.
    client.check("CONFIG SET maxmemory 0", "OK");
    client.check("SET last write", "OK");
    let digest = client.call("DEBUG DIGEST");
    master.restart(&[("maxmemory", "0")]);
    assert_eq!(master.client().call("DEBUG DIGEST"), digest, "the AOF differs from the data");
}
