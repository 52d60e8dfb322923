//! Saving and loading snapshots.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};

use support::{Client, Launch, Program, Server, wait_until};

use crate::dump::fill;

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";

fn debuggable(launch: Launch) -> Launch {
    launch.set("enable-debug-command", "yes")
}

fn percore() -> Launch {
    debuggable(Server::percore())
}

fn digest(client: &mut Client) -> String {
    client.call("DEBUG DIGEST").to_string()
}

fn file_of(server: &Server) -> Vec<u8> {
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn files_in(server: &Server) -> Vec<String> {
    let names = fs::read_dir(server.dir()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".rdb")).collect()
}

fn wait_for_save(client: &mut Client) {
    wait_until("the save ends", || client.info("persistence").number("rdb_bgsave_in_progress") == 0);
}

/// Every type that Redis 7.0 has, small and big, in several databases.
fn fill_databases(client: &mut Client) {
    for (db, len) in [(9, 700), (3, 40), (0, 5)] {
        client.check(format!("SELECT {db}"), "OK");
        fill(client, len);
        client.check("PEXPIREAT hash 9000000000000", "1");
    }
    client.check("DEBUG POPULATE 2000", "OK");
    client.check(["FUNCTION", "LOAD", LIBRARY], r#""kept""#);
}

#[test]
fn one_file_passes_between_peers_and_shard_counts() {
    let mut server = debuggable(Launch::new(Program::Redis7)).start();
    fill_databases(&mut server.client());
    let original = digest(&mut server.client());
    let mut digests = Vec::new();
    let peer = |program| debuggable(Launch::new(program));
    for next in [
        percore(),
        peer(Program::Redis8),
        percore().shards(1).set("rdbcompression", "no"),
        peer(Program::Valkey9),
        percore().shards(5).set("rdbchecksum", "no"),
        peer(Program::Redis7),
    ] {
        server.client().check("SAVE", "OK");
        server = next.file("dump.rdb", file_of(&server)).start();
        let mut client = server.client();
        client.check("FCALL answer 0", "42");
        client.check("PEXPIRETIME hash", "9000000000000");
        client.check("XPENDING stream early", r#"[2, "1-1", "3-3", [["ann", "1"], ["bob", "1"]]]"#);
        digests.push(digest(&mut client));
    }
    // Redis 7.0 and Valkey each sum the same data in a way of their own.
    assert_eq!(
        [&digests[0], &digests[2], &digests[4], &digests[5]],
        [&digests[1], &digests[1], &digests[1], &original]
    );
}

#[test]
fn the_newer_version_is_written_only_while_a_field_has_a_deadline() {
    let server = percore().start();
    let mut client = server.client();
    client.pipeline(["HSET hash a 1 b 2", "HPEXPIREAT hash 9000000000000 FIELDS 1 a", "RENAME hash moved", "SAVE"]);
    assert!(file_of(&server).starts_with(b"REDIS0012"));
    let redis = Server::redis().file("dump.rdb", file_of(&server)).start();
    redis.client().check("HPEXPIRETIME moved FIELDS 2 a b", "[9000000000000, -1]");
    client.pipeline(["COPY moved copy", "DEBUG RELOAD", "HPERSIST moved FIELDS 1 a", "SET copy plain", "SAVE"]);
    assert!(file_of(&server).starts_with(b"REDIS0009"));
}

#[test]
fn a_background_save_holds_its_moment_whatever_follows() {
    let mut server = percore().set("rdb-key-save-delay", 50).start();
    let mut client = server.client();
    fill_databases(&mut client);
    client.pipeline(["DEBUG POPULATE 6000 padded 300", "CONFIG SET rdbcompression no"]);
    let expected = digest(&mut client);
    let mut requests: Vec<String> = ["BGSAVE", "BGSAVE", "SAVE", "SWAPDB 0 9"].map(String::from).into();
    requests
        .extend(["HSET hash new 1", "LPOP list 50", "XTRIM stream MAXLEN 3", "DEL set", "SELECT 9"].map(String::from));
    for n in 0..1000 {
        requests.extend([format!("APPEND padded:{n} x"), format!("PEXPIRE key:{n} 1"), format!("SET new:{n} 1")]);
    }
    requests.extend(["FLUSHDB", "SET key:1 again", "FUNCTION FLUSH"].map(String::from));
    let replies = client.pipeline(requests);
    assert_eq!(replies[0].to_string(), "Background saving started");
    assert!(replies[1..3].iter().all(|reply| reply.to_string() == "-ERR Background save already in progress"));
    wait_for_save(&mut client);
    assert!(client.info("persistence").number("rdb_changes_since_last_save") > 3000);
    server.restart(&[("shards", "2")]);
    assert_eq!(digest(&mut server.client()), expected);
    server.client().check("FCALL answer 0", "42");
}

#[test]
fn writers_wait_for_a_slow_disk_and_readers_do_not() {
    let server = percore().set("rdbcompression", "no").set("rdb-key-save-delay", 100_000_000).start();
    let mut writer = server.client();
    let mut other = server.client();
    writer.check("DEBUG POPULATE 4000 key 8000", "OK");
    writer.check("BGSAVE", "Background saving started");
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| (0..4000).for_each(|n| writer.check(format!("SET key:{n} new"), "OK")));
        wait_until("old values pile up", || other.info("persistence").number("current_cow_size") > 6 << 20);
        (0..200).for_each(|_| other.check("STRLEN key:3999", "8000"));
        assert!(other.info("persistence").number("current_cow_size") < 7 << 20 && !writing.is_finished());
        other.check("DEBUG RELOAD", "OK");
    });
    other.check("GET key:3999", r#""new""#);
}

#[test]
fn flushall_calls_off_a_save_and_empties_the_file() {
    let mut server = percore().set("save", "1000 1").set("rdb-key-save-delay", 100_000_000).start();
    let mut client = server.client();
    client.pipeline(["DEBUG POPULATE 100", "DEBUG RELOAD", "BGSAVE", "FLUSHALL"]);
    wait_for_save(&mut client);
    assert_eq!(client.info("persistence").text("rdb_last_bgsave_status"), "ok");
    assert_eq!(files_in(&server), ["dump.rdb"]);
    server.restart(&[]);
    server.client().check("DBSIZE", "0");
}

#[test]
fn a_save_in_a_transaction_follows_it_and_a_save_point_needs_its_changes() {
    let mut server = percore().start();
    let mut client = server.client();
    client.pipeline(["MULTI", "SET a 1", "BGSAVE", "SET b 2"]);
    client.check("EXEC", "[OK, Background saving scheduled, OK]");
    server.wait_for_log("Background saving terminated with success");
    server.restart(&[("save", "1 3")]);
    let mut client = server.client();
    client.check("MSET c 3 d 4", "OK");
    let info = client.info("persistence");
    let fields = ["rdb_last_load_keys_loaded", "rdb_changes_since_last_save", "rdb_saves"];
    assert_eq!(fields.map(|name| info.number(name)), [2, 2, 0]);
    client.check("SET e 5", "OK");
    wait_until("it has saved", || client.info("persistence").number("rdb_changes_since_last_save") == 0);
    assert!(client.call("LASTSAVE").integer() as u64 > info.number("rdb_last_save_time"));
}

#[test]
fn a_failed_save_refuses_writes_and_shutdown_until_one_succeeds() {
    let mut server = percore().set("save", "1000 1").start();
    let mut client = server.client();
    let mut queued = server.client();
    client.pipeline(["SET key old", "SAVE", "SET key new"]);
    queued.pipeline(["MULTI", "SET key queued"]);
    let good = file_of(&server);
    let temporary = server.dir().join(format!("temp-{}.rdb", server.pid()));
    fs::create_dir(&temporary).unwrap();
    client.check("BGSAVE", "Background saving started");
    wait_for_save(&mut client);
    assert_eq!(client.info("persistence").text("rdb_last_bgsave_status"), "err");
    for refused in ["SET key newer", "PING", "EVAL \"return redis.call('DEL', 'key')\" 0"] {
        client.check(refused, "-MISCONF Redis is configured to save RDB snapshots...");
    }
    queued.check("EXEC", "-EXECABORT Transaction discarded because of: MISCONF...");
    client.check("GET key", r#""new""#);
    client.check("SAVE", "-ERR");
    assert_eq!(file_of(&server), good);
    fs::remove_dir(temporary).unwrap();
    client.check("SAVE", "OK");
    client.check("SET key newest", "OK");

    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    client.check("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.send("SHUTDOWN FORCE");
    assert!(server.wait_for_exit().success());
    assert_eq!(files_in(&server), ["dump.rdb"]);
}

#[test]
fn stopping_saves_as_it_is_told() {
    let mut server = percore().start();
    for (stop, save_points, on_sigterm, saves) in [
        ("SHUTDOWN", "", "default", false),
        ("SHUTDOWN SAVE", "", "default", true),
        ("SHUTDOWN", "1000 1", "default", true),
        ("SHUTDOWN NOSAVE", "1000 1", "default", false),
        ("signal", "1000 1", "default", true),
        ("signal", "1000 1", "nosave", false),
        ("signal", "", "save", true),
    ] {
        let mut client = server.client();
        client.check(["CONFIG", "SET", "save", save_points, "shutdown-on-sigterm", on_sigterm], "OK");
        let count = client.call("INCR count").integer();
        if stop == "signal" {
            server.signal(libc::SIGTERM)
        } else {
            client.send(stop)
        }
        assert!(server.wait_for_exit().success());
        server.restart(&[]);
        assert_eq!(server.client().call("INCRBY count 0").integer(), count - i64::from(!saves), "{stop} {on_sigterm}");
    }
}

#[test]
fn loading_shows_its_progress_and_a_stop_meanwhile_keeps_the_file() {
    let source = percore().start();
    source.client().pipeline(["DEBUG POPULATE 5000", "SET brief 1 PX 200", "DEBUG SET-ACTIVE-EXPIRE 0", "SAVE"]);
    let file = file_of(&source);
    for stops in [true, false] {
        let mut server = percore().set("save", "1 0").set("key-load-delay", 50_000).file("dump.rdb", &file).spawn();
        wait_until("it listens", || server.try_client().is_ok());
        let mut client = server.client();
        client.check("GET key:1", "-LOADING Redis is loading the dataset in memory");
        let info = client.info("persistence");
        assert_eq!((info.number("loading"), info.number("loading_total_bytes")), (1, file.len() as u64));
        if stops {
            client.send("SHUTDOWN");
            assert!(server.wait_for_exit().success() && file_of(&server) == file);
        } else {
            client.check("CONFIG SET key-load-delay 0", "OK");
            server.wait_for_log("Ready to accept connections");
            client.check("MGET key:4999 brief", r#"["value:4999", nil]"#);
        }
    }
}

#[test]
fn a_file_that_cannot_be_loaded_stops_the_start() {
    let source = percore().start();
    source.client().pipeline(["SELECT 9", "SET key some-value", "SAVE"]);
    let file = file_of(&source);
    let mut flipped = file.clone();
    flipped[file.len() - 12] ^= 1;
    for (contents, databases, reason) in [
        (&file[..file.len() - 15], 16, "unexpected end of data (at offset"),
        (&flipped[..], 16, "wrong checksum"),
        (b"REDIS0042\x63", 16, "RDB version 42. Upgrade percore"),
        (&file[..], 4, "it uses database 9, but 'databases' is 4"),
    ] {
        let log = percore().set("databases", databases).file("dump.rdb", contents).refusal();
        assert!(log.contains("dump.rdb") && log.contains(reason) && !log.contains("Ready to accept"), "{log}");
    }
}

#[test]
fn a_reload_keeps_how_keys_were_used() {
    let server = percore().set("maxmemory-policy", "allkeys-lfu").start();
    let mut client = server.client();
    client.check("SET key value", "OK");
    let payload = client.call("DUMP key");
    client.check([b"RESTORE", &b"hot"[..], b"0", payload.bytes(), b"FREQ", b"200"], "OK");
    client.check("DEBUG RELOAD", "OK");
    assert!(client.call("OBJECT FREQ hot").integer() > 190);
    client.check("DEBUG RELOAD NOSAVE NOFLUSH", "-ERR Error trying to load the RDB dump, check server logs.");
    client.check("DEBUG RELOAD NOSAVE NOFLUSH MERGE", "OK");
}

/// The file was written by percore 0.1, and no later version may fail on it.
#[test]
fn the_fixture_loads() {
    let server = percore().file("dump.rdb", include_bytes!("../fixtures/percore-0.1.rdb")).start();
    let mut client = server.client();
    client.check("FCALL answer 0", "42");
    client.check("BF.MEXISTS filter in out", "[1, 0]");
    client.check("TS.RANGE series - +", "[[10, 1.5], [20, 2.5]]");
    client.check("HPEXPIRETIME timed FIELDS 2 a b", "[9000000000000, -1]");
    client.check("DEL filter series", "2");
    assert_eq!(digest(&mut client), "e703e509b9aeeb01a4ea5c47a397a96e00675a17");
}

const ACCOUNTS: usize = 12;

/// Adds one to a counter of its own and moves a coin between accounts, in one transaction, until the server dies.
fn trade(mut client: Client, seed: u64, acknowledged: &AtomicU64) {
    let mut random = fastrand::Rng::with_seed(seed);
    loop {
        let [from, to] = [(); 2].map(|()| random.usize(..ACCOUNTS));
        let requests = format!("MULTI\r\nDECR coins:{from}\r\nINCR trades\r\nINCR coins:{to}\r\nEXEC\r\n");
        if client.try_send_bytes(requests.as_bytes()).is_err() || (0..5).any(|_| client.try_read().is_err()) {
            return;
        }
        acknowledged.fetch_add(1, Ordering::Relaxed);
    }
}

/// Ends the server at a seeded point amid transactions and saves. The file then holds whole transactions: all that
/// were acknowledged before the last finished save, or before the exit if that was orderly.
fn survives_stops(seeds: std::ops::Range<u64>) {
    let mut server = percore().set("rdb-key-save-delay", 5).start();
    server.client().pipeline(["DEBUG POPULATE 1500", "SAVE"]);
    for seed in seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut control = server.client();
        let acknowledged = AtomicU64::new(control.call("INCRBY trades 0").integer() as u64);
        let is_orderly = random.u8(..4) == 0;
        let saved = AtomicU64::new(0);
        std::thread::scope(|scope| {
            for trader in 0..3 {
                let client = server.client();
                let acknowledged = &acknowledged;
                scope.spawn(move || trade(client, seed * 3 + trader, acknowledged));
            }
            let mut saver = server.client();
            let acknowledged = &acknowledged;
            let saved = &saved;
            scope.spawn(move || {
                loop {
                    let before = acknowledged.load(Ordering::Relaxed);
                    let Ok(reply) = saver.try_call("SAVE") else { return };
                    assert_eq!(reply.to_string(), "OK");
                    saved.store(before, Ordering::Relaxed);
                }
            });
            let enough = acknowledged.load(Ordering::Relaxed) + random.u64(1..300);
            wait_until("they trade", || acknowledged.load(Ordering::Relaxed) > enough);
            if is_orderly { control.send("SHUTDOWN SAVE") } else { server.kill() }
        });
        server.restart(&[("shards", &random.usize(1..5).to_string())]);
        let mut client = server.client();
        let coins = client.pipeline((0..ACCOUNTS).map(|account| format!("INCRBY coins:{account} 0")));
        assert_eq!(coins.iter().map(|reply| reply.integer()).sum::<i64>(), 0, "seed {seed}");
        let promised = if is_orderly { acknowledged } else { saved }.into_inner();
        assert!(client.call("INCRBY trades 0").integer() as u64 >= promised, "seed {seed}");
        client.check("DBSIZE", &(1500 + ACCOUNTS + 1).to_string());
    }
}

#[test]
fn a_stop_at_any_point_leaves_whole_transactions() {
    survives_stops(0..12);
}

#[test]
#[ignore = "a soak"]
fn soak_with_hundreds_of_stops() {
    survives_stops(100..400);
}

#[test]
fn a_delayed_save_ends_once_the_delay_is_lifted() {
    let server = percore().set("rdb-key-save-delay", 2_000_000_000).start();
    let mut client = server.client();
    client.run_all(["SET key value", "BGSAVE"]);
    assert_eq!(client.info("persistence").number("rdb_bgsave_in_progress"), 1);
    client.check("CONFIG SET rdb-key-save-delay 0", "OK");
    wait_until("the file is saved", || server.dir().join("dump.rdb").exists());
}
