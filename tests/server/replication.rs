//! Masters and replicas, among percore servers. `tests/differential` has the longer runs, with peers too.

mod chunks;
mod confirmed;
mod fenced;
mod unfit;
mod writable;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use support::{Authority, Client, Launch, Port, Reply, Server, encode, wait_until};

fn launch() -> Launch {
    Server::percore().set("repl-diskless-sync-delay", 0).set("enable-debug-command", "yes")
}

fn launch_replica_of(master: &Server) -> Launch {
    launch().shards(2).set("replicaof", format!("127.0.0.1 {}", master.port()))
}

fn field(server: &Server, name: &str) -> String {
    server.client().info("all").text(name).to_owned()
}

#[track_caller]
fn await_field(server: &Server, name: &str, wanted: &str) {
    wait_until(&format!("{name} is {wanted}"), || {
        server.client().info("all").0.get(name).is_some_and(|is| is == wanted)
    });
}

/// Waits until `replica` has all that `master` has, and checks that it does.
#[track_caller]
fn await_sync(master: &Server, replica: &Server) {
    let place = |server| ["master_replid", "master_repl_offset"].map(|name| field(server, name));
    wait_until("the replica is in step", || {
        field(replica, "master_link_status") == "up" && place(master) == place(replica)
    });
    assert_eq!(replica.client().call("DEBUG DIGEST").text(), master.client().call("DEBUG DIGEST").text());
}

fn pair() -> (Server, Server) {
    let master = launch().start();
    let replica = launch_replica_of(&master).start();
    await_sync(&master, &replica);
    (master, replica)
}

fn fill(client: &mut Client, prefix: &str, count: usize) {
    client.pipeline((0..count).map(|index| format!("SET {prefix}{index} {}", "x".repeat(100))));
}

fn follow(replica: &Server, master: &Server) {
    replica.client().check(format!("REPLICAOF 127.0.0.1 {}", master.port()), "OK");
}

#[test]
fn a_replica_takes_the_data_and_then_the_writes() {
    for (diskless_sync, diskless_load) in [("yes", "disabled"), ("no", "disabled"), ("yes", "on-empty-db")] {
        let master = launch().set("repl-diskless-sync", diskless_sync).set("rdbcompression", "no").start();
        let mut client = master.client();
        client.check("SELECT 3", "OK");
        fill(&mut client, "old", 1000);
        let replica = launch_replica_of(&master).set("repl-diskless-load", diskless_load).start();
        fill(&mut client, "during", 500);
        await_sync(&master, &replica);
        client.check("INCR after", "1");
        client.check("WAIT 1 0", "1");
        let mut reader = replica.client();
        reader.check("SELECT 3", "OK");
        reader.check("DBSIZE", "1501");
        assert_eq!(field(&master, "sync_full"), "1");
    }
}

#[test]
fn the_role_decides_what_is_refused() {
    let (master, replica) = pair();
    let mut client = replica.client();
    client.check("SET k v", "-READONLY...");
    client.check(["EVAL", "return redis.call('set', 'k', 'v')", "0"], "-READONLY...");
    client.check("WAIT 0 0", "-ERR WAIT cannot be used with replica...");
    client.check("ROLE", &format!(r#"["slave", "127.0.0.1", {}, "connected", ..."#, master.port()));
    assert_eq!(client.call("HELLO 3").field("role").text(), "replica");

    client.check("CONFIG SET replica-serve-stale-data no", "OK");
    drop(master);
    await_field(&replica, "master_link_status", "down");
    client.check("GET k", "-MASTERDOWN...");
    client.check(["EVAL", "#!lua flags=no-writes,allow-stale\nreturn 1", "0"], "1");
    client.check("REPLICAOF NO ONE", "OK");
    client.check("MULTI", "OK");
    client.check("SET k v", "QUEUED");
    replica.client().check("CONFIG SET min-replicas-to-write 1", "OK");
    client.check("EXEC", "-EXECABORT Transaction discarded because of: NOREPLICAS...");
}

#[test]
fn the_offset_of_role_includes_the_clients_own_writes() {
    let (master, _replica) = pair();
    let mut client = master.client();
    let mut last_offset = 0;
    for n in 0..200 {
        let replies = client.pipeline([format!("SET key{n} {}", "x".repeat(100)), "ROLE".into()]);
        let offset = replies[1].items()[1].integer();
        assert!(offset > last_offset + 100, "{offset} after {last_offset}");
        last_offset = offset;
    }
}

#[test]
fn a_silent_replica_stops_counting() {
    let (master, mut replica) = pair();
    let mut client = master.client();
    client.check("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 2", "OK");
    client.check("SET k v", "OK");
    replica.freeze();
    wait_until("writes are refused", || client.call("INCR n").is_error());
    client.check("WAIT 1 50", "0");
    replica.signal(libc::SIGCONT);
    client.check("WAIT 1 0", "1");
    client.check("SET k w", "OK");
}

#[test]
fn a_replica_hides_expired_keys_and_leaves_them_to_the_master() {
    let (master, replica) = pair();
    let mut writer = master.client();
    let mut reader = replica.client();
    writer.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    writer.check("SET k v PX 30", "OK");
    writer.check("WAIT 1 0", "1");
    wait_until("the key is hidden", || reader.call("EXISTS k").integer() == 0);
    reader.check("DBSIZE", "1");
    writer.check("GET k", "nil");
    writer.check("WAIT 1 0", "1");
    reader.check("DBSIZE", "0");
}

#[test]
fn readers_never_see_half_a_transaction() {
    let (master, replica) = pair();
    let mut writer = master.client();
    let mut reader = replica.client();
    let transaction = ["MULTI", "INCR a", "INCR b", "INCR c", "INCR d", "EXEC"];
    for _ in 0..30 {
        writer.pipeline(transaction.repeat(100));
        for reply in reader.pipeline(["MGET a b c d"; 20]) {
            assert!(reply.items().iter().all(|count| *count == reply.items()[0]), "{reply}");
        }
    }
    await_sync(&master, &replica);
}

#[test]
fn a_cut_link_resumes_while_the_backlog_reaches() {
    let (master, mut replica) = pair();
    let mut client = master.client();
    client.check("CONFIG SET repl-backlog-size 16384", "OK");
    for (keys, counter, wanted) in [(50, "sync_partial_ok", "1"), (2000, "sync_full", "2")] {
        replica.freeze();
        client.check("CLIENT KILL TYPE replica", "1");
        fill(&mut client, counter, keys);
        replica.signal(libc::SIGCONT);
        await_sync(&master, &replica);
        assert_eq!(field(&master, counter), wanted);
    }
    replica.client().check("CLIENT KILL TYPE master", "1");
    await_field(&master, "sync_partial_ok", "2");
}

#[test]
fn a_promotion_under_load_needs_no_full_sync_down_the_chain() {
    let (master, middle) = pair();
    let mut writer = master.client();
    writer.check("SELECT 5", "OK");
    writer.check("SET first 1", "OK");
    await_sync(&master, &middle);
    let last = launch_replica_of(&middle).start();
    await_sync(&master, &last);
    writer.send_bytes(&["MULTI", "INCR a", "INCR b", "EXEC"].map(encode).concat().repeat(5000));
    let mut promoter = middle.client();
    promoter.check("SELECT 5", "OK");
    wait_until("the writes arrive", || promoter.call("EXISTS a").integer() == 1);
    promoter.check("REPLICAOF NO ONE", "OK");
    promoter.check("SET promoted 1", "OK");
    await_sync(&middle, &last);
    assert_eq!([field(&middle, "sync_full"), field(&middle, "sync_partial_ok")], ["1", "1"]);
    assert_eq!(field(&middle, "master_replid2"), field(&master, "master_replid"));
}

#[test]
fn a_restart_of_either_side_resumes() {
    let (mut master, mut replica) = pair();
    let mut client = master.client();
    client.check("SELECT 2", "OK");
    client.check("INCR n", "1");
    client.check("WAIT 1 0", "1");
    replica.client().check("SAVE", "OK");
    replica.restart(&[]);
    client.check("INCR n", "2");
    await_sync(&master, &replica);
    assert_eq!([field(&master, "sync_full"), field(&master, "sync_partial_ok")], ["1", "1"]);

    client.send("SHUTDOWN SAVE");
    master.wait_for_exit();
    master.restart(&[]);
    await_sync(&master, &replica);
    assert_eq!([field(&master, "sync_full"), field(&master, "sync_partial_ok")], ["0", "1"]);
}

#[test]
fn a_snapshot_that_waits_behind_a_busy_script_names_the_offset_that_it_holds() {
    let (master, mut replica) = pair();
    // Of the replica's two shards, the second has the key `a`, and the first `b`. Neighbours are on different cores.
    for turn in 0..2 {
        let mut clients = [(); 2].map(|()| replica.client());
        clients.rotate_left(turn);
        let [mut operator, mut runner] = clients;
        operator.check("CONFIG SET busy-reply-threshold 10 save '1 0'", "OK");
        let script = "while ARGV[1] do end";
        runner.check(["EVAL", script, "1", "a"], "nil");
        runner.send(["EVAL", script, "1", "a", "for ever"]);
        wait_until("the script is busy", || operator.call("PING").is_error());
        // Neither can be seen meanwhile: first the save comes due, and then the write arrives.
        std::thread::sleep(Duration::from_millis(1500));
        master.client().call("INCR b");
        std::thread::sleep(Duration::from_millis(200));
        let saves = replica.log().matches("DB saved on disk").count();
        operator.check("SCRIPT KILL", "OK");
        runner.check_next("-ERR Script killed...");
        wait_until("the snapshot is saved", || replica.log().matches("DB saved on disk").count() > saves);
        replica.restart(&[]);
        await_sync(&master, &replica);
    }
}

#[test]
fn replicas_that_arrive_together_share_a_snapshot() {
    let master = launch().set("repl-diskless-sync-delay", 1000).set("repl-diskless-sync-max-replicas", 2).start();
    fill(&mut master.client(), "k", 1000);
    let replicas = [(); 2].map(|()| launch_replica_of(&master).start());
    replicas.iter().for_each(|replica| await_sync(&master, replica));
    assert_eq!(master.log().matches("Starting BGSAVE for SYNC").count(), 1);
}

#[test]
fn a_replica_that_does_not_read_meets_its_limit() {
    let (master, mut replica) = pair();
    let mut client = master.client();
    client.check("CONFIG SET client-output-buffer-limit 'replica 2mb 0 0'", "OK");
    replica.freeze();
    let value = "x".repeat(100_000);
    wait_until("the replica is dropped", || {
        client.check(["SET", "k", &value], "OK");
        client.info("replication").number("connected_slaves") == 0
    });
    master.wait_for_log("overcoming of output buffer limits");
    replica.signal(libc::SIGCONT);
    await_sync(&master, &replica);
}

#[test]
fn the_link_logs_in() {
    let master =
        launch().config("user default off\nuser copier on >secret +psync +replconf +ping\nuser admin on >a +@all ~*");
    let master = master.start();
    let replica = launch_replica_of(&master).set("masteruser", "copier").set("masterauth", "wrong").start();
    replica.wait_for_log("Unable to AUTH to MASTER");
    replica.client().check("CONFIG SET masterauth secret", "OK");
    await_field(&replica, "master_link_status", "up");
}

#[test]
fn the_link_can_be_tls() {
    let authority = Authority::new();
    let port = Port::reserve();
    let master = authority.equip(launch()).set("tls-port", port.number).start();
    fill(&mut master.client(), "old", 1000);
    let replica = authority.equip(launch()).set("tls-replication", "yes");
    let replica = replica.set("replicaof", format!("127.0.0.1 {}", port.number)).start();
    await_sync(&master, &replica);
    fill(&mut master.client(), "new", 100);
    await_sync(&master, &replica);
}

#[test]
fn a_replica_keeps_its_own_append_only_file() {
    let master = launch().set("appendonly", "yes").start();
    let mut client = master.client();
    client.check("SET old 1", "OK");
    let mut replica = launch().set("appendonly", "yes").start();
    replica.client().check("SET stale 1", "OK");
    follow(&replica, &master);
    await_sync(&master, &replica);
    client.check("SET new 1", "OK");
    client.check("WAITAOF 1 1 0", "[1, 1]");
    replica.restart(&[]);
    replica.client().check("MGET stale old new", r#"[nil, "1", "1"]"#);
}

#[test]
fn a_replica_s_append_only_file_holds_a_prefix_after_a_crash_at_any_stage() {
    let master = launch().start();
    let mut writer = master.client();
    let mut replica = launch().set("appendonly", "yes").start();
    let transactions = ["SELECT 1", "MULTI", "INCR a", "INCR b", "INCR c", "EXEC"].repeat(50);
    for stage in 0..6 {
        follow(&replica, &master);
        writer.pipeline(&transactions);
        if stage % 3 > 0 {
            await_sync(&master, &replica);
            writer.check("WAITAOF 0 1 0", "[0, 1]");
        }
        if stage % 3 > 1 {
            replica.client().call("BGREWRITEAOF");
        }
        writer.pipeline(&transactions);
        replica.restart(&[]);
        let counts = replica.client().pipeline(["SELECT 1", "INCRBY a 0", "INCRBY b 0", "INCRBY c 0"]);
        assert!(counts[1] == counts[2] && counts[2] == counts[3], "{counts:?}");
        assert!(stage % 3 == 0 || counts[1].integer() >= 100 * stage + 50, "{counts:?} at stage {stage}");
    }
}

#[test]
fn a_replica_whose_disk_fails_exits_unless_it_is_told_to_go_on() {
    let master = launch().start();
    let mut replica = launch_replica_of(&master).set("appendonly", "yes").start();
    await_sync(&master, &replica);
    let mut writer = master.client();
    let mut operator = replica.client();
    operator.check("CONFIG SET replica-ignore-disk-write-errors yes", "OK");
    writer.check("INCR n", "1");
    writer.check("WAITAOF 0 1 0", "[0, 1]");
    replica.limit(libc::RLIMIT_FSIZE, 50_000);
    writer.check(["SET", "big", &"x".repeat(60_000)], "OK");
    await_field(&replica, "aof_last_write_status", "err");
    writer.check("INCR n", "2");
    writer.check("WAIT 1 0", "1");
    writer.check("WAITAOF 0 1 50", "[0, 0]");
    replica.wait_for_log("even though it is unable to write to disk");

    operator.check("CONFIG SET replica-ignore-disk-write-errors no", "OK");
    writer.check("INCR n", "3");
    assert_eq!(replica.wait_for_exit().code(), Some(1));
    assert!(replica.log().contains("unable to write command to disk"));
}

#[test]
fn a_replica_evicts_only_if_it_is_told_to_and_never_refuses_its_master() {
    let (master, middle) = pair();
    let last = launch_replica_of(&middle).start();
    let mut writer = master.client();
    let mut operator = middle.client();
    await_sync(&master, &last);
    operator.check("CONFIG SET maxmemory 1 maxmemory-policy volatile-lru", "OK");
    writer.check("SET volatile 1 EX 1000", "OK");
    await_sync(&master, &middle);
    operator.check("CONFIG SET replica-ignore-maxmemory no", "OK");
    await_field(&middle, "evicted_keys", "1");
    fill(&mut writer, "k", 100);
    await_sync(&master, &last);
    writer.check("WAIT 1 0", "1");
    operator.check("DBSIZE", "100");
}

#[test]
fn a_shutdown_waits_for_replicas() {
    let (mut master, mut replica) = pair();
    let mut operator = master.client();
    let mut other = master.client();
    replica.freeze();
    other.check("INCR n", "1");
    operator.send("SHUTDOWN");
    master.wait_for_log("Waiting for replicas");
    other.check("SHUTDOWN ABORT", "OK");
    operator.check_next("-ERR Errors trying to SHUTDOWN...");
    other.check("INCR n", "2");

    operator.send("SHUTDOWN");
    replica.signal(libc::SIGCONT);
    master.wait_for_exit();
    replica.client().check("GET n", r#""2""#);
}

#[test]
fn failover_changes_places_and_loses_nothing() {
    let (master, mut replica) = pair();
    let mut operator = master.client();
    let mut writer = master.client();
    replica.freeze();
    fill(&mut writer, "k", 100);
    operator.check("FAILOVER TIMEOUT 50", "OK");
    writer.check("INCR n", "1");
    assert_eq!(field(&master, "master_failover_state"), "no-failover");

    operator.check("FAILOVER", "OK");
    writer.send("INCR n");
    assert_eq!(field(&master, "master_failover_state"), "waiting-for-sync");
    replica.signal(libc::SIGCONT);
    writer.check_next("-READONLY...");
    replica.client().check("INCR n", "2");
    await_sync(&replica, &master);
    assert_eq!(field(&replica, "sync_full"), "0");
}

#[test]
fn a_demotion_ends_waits() {
    let server = launch().start();
    let other = launch().start();
    let mut waiting = ["BLPOP k 0", "WAIT 1 0"].map(|request| {
        let mut client = server.client();
        client.send(request);
        client
    });
    await_field(&server, "blocked_clients", "2");
    follow(&server, &other);
    waiting.iter_mut().for_each(|client| client.check_next("-UNBLOCKED..."));
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let master = launch().start();
    fill(&mut master.client(), "k", 100);
    master
        .client()
        .check(["FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() return 7 end)"], r#""l""#);
    for (flag, keys) in [("--rdb", "100"), ("--functions-rdb", "0")] {
        let copy = launch();
        let mut fetch = Command::new("redis-cli");
        fetch.args(["-p", &master.port().to_string(), flag]).arg(copy.dir().join("dump.rdb"));
        assert!(fetch.output().unwrap().status.success());
        let copy = copy.start();
        copy.client().check("DBSIZE", keys);
        copy.client().check("FCALL f 0", "7");
    }
}

#[test]
fn redis_cli_prints_the_stream() {
    let master = launch().start();
    let mut follow = Command::new("timeout");
    follow.args(["60", "stdbuf", "-oL", "redis-cli", "-p", &master.port().to_string(), "--replica"]);
    let mut follower = follow.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("it is online", || master.client().call("INFO replication").text().contains("state=online"));
    master.client().check("SET key value", "OK");
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == r#""SET","key","value""#));
    drop(master);
    follower.wait().unwrap();
}

/// Plays a master up to its answer to `PSYNC`, then sends `payload`, and returns the connection.
fn fake_sync(listener: &TcpListener, payload: &[u8]) -> std::net::TcpStream {
    let mut socket = BufReader::new(listener.accept().unwrap().0);
    while Reply::read(&mut socket).unwrap().items()[0].text() != "PSYNC" {
        socket.get_mut().write_all(b"+OK\r\n").unwrap();
    }
    let mut socket = socket.into_inner();
    socket.write_all(&[format!("+FULLRESYNC {} 0\r\n", "a".repeat(40)).as_bytes(), payload].concat()).unwrap();
    socket
}

/// A file with no checksum, around one record.
fn payload(record: &[u8]) -> Vec<u8> {
    let file = [b"REDIS0010", record, b"\xff\0\0\0\0\0\0\0\0"].concat();
    [format!("${}\r\n", file.len()).as_bytes(), &file].concat()
}

#[test]
fn a_bad_sync_never_serves_a_part() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = launch().start();
    let mut client = replica.client();
    client.check("SET old 1", "OK");
    client.check(format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()), "OK");
    let good = payload(b"\x00\x03new\x011");
    let wrong_checksum = [&good[..good.len() - 1], b"\x01"].concat();
    for (failures, bad) in [&good[..good.len() - 5], &wrong_checksum].into_iter().enumerate() {
        drop(fake_sync(&listener, bad));
        wait_until("the sync fails", || replica.log().matches("Cannot sync").count() > failures);
        client.check("KEYS *", r#"["old"]"#);
    }

    // A set whose listpack is nonsense shows only as it is built.
    let _link = fake_sync(&listener, &payload(b"\x00\x03new\x011\x14\x01s\x03abc"));
    wait_until("the load fails", || replica.log().matches("Cannot sync").count() > 2);
    client.check("GET new", "-LOADING...");

    let _link = fake_sync(&listener, &[good, encode("LLEN new"), encode("INCR new")].concat());
    wait_until("the stream is applied", || client.call("GET new").to_string() == r#""2""#);
    await_field(&replica, "unexpected_error_replies", "1");
    assert!(replica.log().contains("WRONGTYPE"));
}

#[test]
fn a_sync_that_fails_to_load_leaves_the_old_files() {
    for appendonly in ["no", "yes"] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut replica = launch().set("appendonly", appendonly).start();
        let mut client = replica.client();
        client.check("SET old 1", "OK");
        client.check("SAVE", "OK");
        client.check(format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()), "OK");
        for failures in 0..2 {
            let _link = fake_sync(&listener, &payload(b"\x14\x01s\x03abc"));
            wait_until("the load fails", || replica.log().matches("Cannot sync").count() > failures);
        }
        client.send("SHUTDOWN SAVE");
        replica.wait_for_exit();
        replica.restart(&[]);
        replica.client().check("GET old", r#""1""#);
    }
}
