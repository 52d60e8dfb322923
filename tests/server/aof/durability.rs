//! No write is acknowledged that the files lack: on a full disk, and while the files are first made or moved.

use std::fs;

use support::{Server, wait_until};

use super::{MANIFEST, logging};

const REFUSAL: &str = "-MISCONF Errors writing to the AOF file: File too large";

#[test]
fn a_full_disk_refuses_writes_until_it_is_mended() {
    for policy in ["no", "everysec", "always"] {
        let mut server = logging(Server::percore()).set("appendfsync", policy).start();
        let mut client = server.client();
        let mut worker = server.client();
        client.check("SET a 1", "OK");
        worker.send("BLPOP queue 0");
        client.wait_for_blocked(1);
        server.limit(libc::RLIMIT_FSIZE, 20_000);
        assert!(server.client().try_call(["RPUSH", "queue", &"x".repeat(30_000), "second"]).is_err(), "{policy}");
        assert_eq!(worker.read_until_closed(), b"");
        client.check("INCR a", REFUSAL);
        client.check("EVAL \"return redis.call('incr', 'a')\" 0", "-MISCONF...");
        client.check("EVAL \"return redis.call('get', 'a')\" 0", r#""1""#);
        assert_eq!(client.info("persistence").text("aof_last_write_status"), "err");
        server.limit(libc::RLIMIT_FSIZE, libc::RLIM_INFINITY);
        wait_until("writes are admitted", || !client.call("INCR a").is_error());
        server.restart(&[]);
        server.client().check("GET a", r#""2""#);
        server.client().check("LRANGE queue 0 -1", r#"["second"]"#);
    }
}

#[test]
fn what_is_acknowledged_as_the_disk_fills_outlasts_a_shutdown_or_a_crash() {
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let mut server = logging(Server::percore()).start();
        server.limit(libc::RLIMIT_FSIZE, 50_000);
        let count_up = |key: &str| {
            let mut client = server.client();
            let mut acknowledged = 0;
            while let Some(reply) = client.try_call(["INCR", key]).ok().filter(|reply| !reply.is_error()) {
                acknowledged = reply.integer();
            }
            acknowledged
        };
        let keys = ["a", "b", "c", "d"];
        let counts =
            std::thread::scope(|scope| keys.map(|key| scope.spawn(move || count_up(key))).map(|it| it.join().unwrap()));
        assert!(counts.iter().sum::<i64>() > 1000);
        server.signal(signal);
        server.wait_for_exit();
        server.restart(&[]);
        for (key, acknowledged) in keys.into_iter().zip(counts) {
            assert!(server.client().call(["INCRBY", key, "0"]).integer() >= acknowledged);
        }
    }
}

#[test]
fn a_reader_goes_on_though_it_finds_a_key_expired() {
    let server = logging(Server::percore()).start();
    let mut client = server.client();
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET brief 1 PX 1"]);
    server.limit(libc::RLIMIT_FSIZE, 0);
    wait_until("the key has expired", || client.call("EXISTS brief").integer() == 0);
    client.check("SET other 1", REFUSAL);
}

#[test]
fn a_rewrite_mends_a_file_that_cannot_grow() {
    let mut server = logging(Server::percore()).start();
    server.limit(libc::RLIMIT_FSIZE, 20_000);
    let mut client = server.client();
    assert!(server.client().try_call(["SET", "big", &"x".repeat(30_000)]).is_err());
    client.check("INCR n", REFUSAL);
    client.call("BGREWRITEAOF");
    wait_until("writes are admitted", || !client.call("INCR n").is_error());
    server.restart(&[]);
    server.client().check("GET n", r#""1""#);
}

#[test]
fn the_snapshot_becomes_the_first_base() {
    let mut server = Server::percore().set("rdbcompression", "no").start();
    let mut client = server.client();
    client.call("SETRANGE big 100000 x");
    client.call(["FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() return 7 end)"]);
    client.check("SAVE", "OK");
    let snapshot = fs::read(server.dir().join("dump.rdb")).unwrap();

    // A start that cannot write the base, or read the snapshot, leaves no AOF to be taken for the data.
    let beside = |snapshot: &[u8]| logging(Server::percore()).set("rdbcompression", "no").file("dump.rdb", snapshot);
    for launch in [beside(&snapshot).under(&["prlimit", "--fsize=20000"]), beside(&snapshot[..500])] {
        let mut failed = launch.spawn();
        assert_eq!(failed.wait_for_exit().code(), Some(1));
        assert!(!failed.dir().join(MANIFEST).exists());
    }

    server.restart(&[("appendonly", "yes")]);
    server.client().check("APPEND big y", "100002");
    server.restart(&[]);
    server.client().check("STRLEN big", "100002");
    server.client().check("FCALL f 0", "7");
}

#[test]
fn switching_it_on_is_answered_once_the_files_hold_everything() {
    let mut server = Server::percore().set("rdb-key-save-delay", 1000).start();
    let mut client = server.client();
    client.pipeline((0..100).map(|index| format!("SET key{index} v")));
    client.check("CONFIG SET appendonly yes", "OK");
    client.check("SET last 1", "OK");
    server.restart(&[("appendonly", "yes")]);
    server.client().check("DBSIZE", "101");
}

#[test]
fn switching_it_on_with_a_full_disk_refuses_writes_until_it_is_mended() {
    let mut server = Server::percore().set("rdbcompression", "no").start();
    let mut client = server.client();
    client.call("SETRANGE big 100000 x");
    server.limit(libc::RLIMIT_FSIZE, 20_000);
    client.check("CONFIG SET appendonly yes", "-ERR The settings have changed, but the AOF could not be written...");
    wait_until("the fault shows", || client.info("persistence").text("aof_last_write_status") == "err");
    client.check("INCR n", REFUSAL);
    client.check("SHUTDOWN", "-ERR Errors trying to SHUTDOWN...");
    server.limit(libc::RLIMIT_FSIZE, libc::RLIM_INFINITY);
    wait_until("writes are admitted", || !client.call("INCR n").is_error());
    server.restart(&[("appendonly", "yes")]);
    server.client().check("EXISTS big n", "2");
}

#[test]
fn the_old_folder_has_every_write_until_the_new_one_does() {
    let mut server = logging(Server::percore()).set("enable-protected-configs", "yes").start();
    let folder = tempfile::tempdir().unwrap();
    let new_dir = folder.path().to_str().unwrap();
    let mut operator = server.client();
    let mut client = server.client();
    client.pipeline((0..1000).map(|index| format!("SET key{index} v")));
    operator.check("CONFIG SET rdb-key-save-delay 1000000", "OK");
    operator.send(["CONFIG", "SET", "dir", new_dir]);
    wait_until("the move has begun", || client.info("persistence").number("aof_rewrite_in_progress") == 1);
    client.check("INCR n", "1");
    server.restart(&[]);

    let mut client = server.client();
    client.check(["CONFIG", "SET", "dir", new_dir], "OK");
    client.check("INCR n", "2");
    server.restart(&[("dir", new_dir)]);
    server.client().check("GET n", r#""2""#);
}
