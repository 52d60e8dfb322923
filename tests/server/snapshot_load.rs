//! Saves, AOF rewrites and full syncs under writes: they evict nothing for their own sake, and they end.

use support::{Client, Launch, MB, Server, encode, wait_until};

#[derive(Clone, Copy, Debug)]
enum Snapshot {
    Save,
    Rewrite,
    Sync,
}

impl Snapshot {
    fn last_words(self) -> &'static str {
        match self {
            Snapshot::Save => "Background saving terminated with success",
            Snapshot::Rewrite => "Background AOF rewrite finished successfully",
            Snapshot::Sync => "succeeded",
        }
    }
}

fn launch() -> Launch {
    Server::percore().set("repl-diskless-sync-delay", 0).set("rdbcompression", "no").set("rdbchecksum", "no")
}

fn replica_of(master: &Server) -> Server {
    launch().shards(1).set("replicaof", format!("127.0.0.1 {}", master.port())).start()
}

fn is_linked(replica: &Server) -> bool {
    replica.client().info("replication").text("master_link_status") == "up"
}

fn evicted(client: &mut Client) -> u64 {
    client.info("stats").number("evicted_keys")
}

/// Fills a cache with keys that `write` makes from a name, and goes on writing during a snapshot of each kind.
fn cache_outlasts_snapshots(keys_per_batch: usize, write: impl Fn(&str) -> Vec<u8>) {
    let server = launch()
        .shards(2)
        .set("maxmemory", "16mb")
        .set("repl-backlog-size", "64kb")
        .set("maxmemory-policy", "allkeys-lru")
        .start();
    let mut client = server.client();
    let mut names = (0..).map(|number| format!("key:{number}"));
    let mut write_batch = |client: &mut Client| {
        client.send_bytes(&names.by_ref().take(keys_per_batch).flat_map(|name| write(&name)).collect::<Vec<_>>());
        (0..keys_per_batch).for_each(|_| assert_eq!(Some(client.read()).filter(|reply| reply.is_error()), None));
    };
    while evicted(&mut client) == 0 {
        write_batch(&mut client);
    }
    for snapshot in [Snapshot::Save, Snapshot::Rewrite, Snapshot::Sync] {
        let keys = client.call("DBSIZE").integer();
        let evicted_before = evicted(&mut client);
        client.check(format!("CONFIG SET rdb-key-save-delay {}", 700_000 / keys), "OK");
        let mut replica = None;
        match snapshot {
            Snapshot::Save => client.check("BGSAVE", "Background saving started"),
            Snapshot::Rewrite => client.check("BGREWRITEAOF", "Background append only file rewriting..."),
            Snapshot::Sync => replica = Some(replica_of(&server)),
        }
        let is_written = |client: &mut Client| {
            let info = client.info("persistence");
            info.number("rdb_bgsave_in_progress") + info.number("aof_rewrite_in_progress") == 0
        };
        if replica.is_some() {
            server.wait_for_log("Starting BGSAVE for SYNC");
        }
        // A quarter of the cache turns over.
        for _ in 0..keys as usize / keys_per_batch / 4 {
            write_batch(&mut client);
            let left = client.call("DBSIZE").integer();
            assert!(left > keys * 3 / 4, "{keys} keys became {left} during a {snapshot:?}");
        }
        // The log is watched because requests would keep the cores from the writer, which gives way to them.
        server.wait_for_log(snapshot.last_words());
        wait_until("the snapshot ends", || is_written(&mut client) && replica.as_ref().is_none_or(is_linked));
        assert!(client.call("DBSIZE").integer() > keys * 3 / 4, "keys were lost as the {snapshot:?} ended");
        assert!(evicted(&mut client) > evicted_before, "the cache was not full");
    }
    let info = client.info("all");
    assert_eq!(["rdb_last_bgsave_status", "aof_last_bgrewrite_status"].map(|name| info.text(name)), ["ok", "ok"]);
    assert_eq!(info.number("sync_full"), 1);
}

#[test]
fn a_full_cache_of_small_strings_outlasts_snapshots() {
    let value = "x".repeat(900);
    cache_outlasts_snapshots(200, |key| encode(["SET", key, &value]));
}

#[test]
fn a_full_cache_of_big_strings_outlasts_snapshots() {
    let value = "x".repeat(100_000);
    cache_outlasts_snapshots(2, |key| encode(["SET", key, &value]));
}

#[test]
fn a_full_cache_of_lists_outlasts_snapshots() {
    let item = "x".repeat(1000);
    cache_outlasts_snapshots(5, |key| encode([&["RPUSH", key][..], &[item.as_str(); 40]].concat()));
}

/// Makes 30 MB of big values of several types, and returns a small write to each.
fn fill_big_values(client: &mut Client) -> Vec<String> {
    let padding = "x".repeat(4000);
    client.run_all((0..250).flat_map(|n| {
        [
            format!("ZADD zset {n} {n}{padding}"),
            format!("HSET hash {n} {padding}"),
            format!("RPUSH list {padding}"),
            format!("APPEND text {padding}"),
            format!("SADD set {n}{padding}"),
            format!("XADD stream * field {padding}"),
        ]
    }));
    let mut writes = Vec::new();
    for (key, command, rest) in [
        ("zset", "ZINCRBY", "1 me"),
        ("hash", "HINCRBY", "count 1"),
        ("list", "LSET", "50 new"),
        ("text", "SETRANGE", "500000 new"),
        ("set", "SADD", "new"),
        ("stream", "XADD", "* field new"),
    ] {
        client.run_all((0..4).map(|copy| format!("COPY {key} {key}:{copy}")));
        writes.extend((0..4).map(|copy| format!("{command} {key}:{copy} {rest}")));
    }
    writes
}

#[test]
fn small_writes_to_big_values_hold_no_writer_during_a_save() {
    let server = launch().set("rdb-key-save-delay", 1_000_000_000).start();
    let mut client = server.client();
    let writes = fill_big_values(&mut client);
    // This save never gets past its first key, so a writer that waited for it would wait for ever.
    client.check("BGSAVE", "Background saving started");
    for _ in 0..3 {
        client.run_all(&writes);
        server.client().check("SET unrelated 1", "OK");
    }
    let info = client.info("persistence");
    assert_eq!(info.number("rdb_bgsave_in_progress"), 1);
    assert!((1..8 * MB).contains(&info.number("current_cow_size")), "{info:?}");
}

#[test]
fn a_writer_that_rewrites_big_values_waits_for_a_save_while_others_go_on() {
    let server = launch().set("rdb-key-save-delay", 1_000_000_000).start();
    let mut heavy = server.client();
    let mut light = server.client();
    let megabyte = "x".repeat(1_000_000);
    heavy.run_all((0..20).map(|key| format!("SET {key} {megabyte}")));
    heavy.check("BGSAVE", "Background saving started");
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for key in 0..20 {
                heavy.check(["SETRANGE", &key.to_string(), "0", &megabyte], "1000000");
            }
        });
        wait_until("the save holds much", || light.info("persistence").number("current_cow_size") > 8 * MB);
        (1..=200).for_each(|count| light.check("INCR unrelated", &count.to_string()));
        assert!(!writer.is_finished() && light.info("persistence").number("current_cow_size") < 12 * MB);
        // A flush calls the save off.
        light.check("CONFIG SET rdb-key-save-delay 1", "OK");
        light.check("FLUSHALL", "OK");
    });
}

#[test]
fn a_sync_ends_under_small_writes_to_big_values() {
    let master = launch().shards(1).start();
    let mut client = master.client();
    let writes = fill_big_values(&mut client);
    let replica = replica_of(&master);
    wait_until("the replica is up", || {
        client.run_all(&writes);
        master.log().contains(Snapshot::Sync.last_words())
    });
    client.check("WAIT 1 0", "1");
    assert_eq!(client.info("stats").number("sync_full"), 1);
    for read in ["ZSCORE zset:2 me", "HGET hash:0 count", "XLEN stream:3", "LINDEX list:1 50", "SCARD set:1"] {
        assert_eq!(replica.client().call(read), client.call(read), "{read}");
    }
}
