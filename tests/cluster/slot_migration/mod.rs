//! `CLUSTER MIGRATION` between real nodes. The slots that move are the first master's, and have the tags `{b}` and `{f}`.

mod machines;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use support::{Client, Launch, Program, Reply, Server, wait_until};

use crate::rig::{ask, follows, form, id, is_master, node, order, settle};

const SLOTS: &str = "3000 3999 4500 4500";
const MEMBERS: usize = 600;

/// No node is to be taken for dead here, however slow the machine.
fn launch(program: Program) -> Launch {
    let launch = node(program).set("cluster-node-timeout", 30_000).set("cluster-ping-interval", 300);
    launch.set("enable-debug-command", "yes").set("save", "")
}

fn cluster(count: usize) -> Vec<Server> {
    form((0..count).map(|_| launch(Program::Percore).set("appendonly", "yes")))
}

fn import(destination: &Server) -> String {
    let reply = ask(destination, format!("CLUSTER MIGRATION IMPORT {SLOTS}"));
    assert!(!reply.is_error(), "{reply}");
    reply.text()
}

fn status(server: &Server, task: &str) -> Option<Reply> {
    ask(server, format!("CLUSTER MIGRATION STATUS ID {task}")).items().first().cloned()
}

#[track_caller]
fn wait_for_state(server: &Server, task: &str, wanted: &str) -> Reply {
    wait_until(&format!("the task is {wanted}"), || {
        let Some(found) = status(server, task) else { return false };
        let state = found.field("state").text();
        assert!(state == wanted || !["canceled", "completed"].contains(&&*state), "{found}");
        state == wanted
    });
    status(server, task).unwrap()
}

/// With those that are hidden.
fn stored_keys(server: &Server) -> u64 {
    let info = server.client().info("keyspace");
    info.0.get("db0").map_or(0, |line| line.split(['=', ',']).nth(1).unwrap().parse().unwrap())
}

#[track_caller]
fn wait_for_keys(server: &Server, count: u64) {
    wait_until(&format!("a node stores {count} keys"), || stored_keys(server) == count);
}

#[track_caller]
fn wait_for_end_of_transit(server: &Server) {
    let file = server.dir().join("nodes.conf");
    wait_until("nothing is in transit", || !std::fs::read_to_string(&file).unwrap().contains("slotsInTransit"));
}

/// Each type as a small value and as a big one.
///
/// Redis sends a big stream without the pending entries that have been deleted.
fn fill(client: &mut Client, has_redis: bool) {
    let mut requests = Vec::new();
    for (size, count) in [("small", 3), ("big", MEMBERS)] {
        for at in 1..=count {
            let text = format!("{at:0100}");
            requests.extend([
                format!("APPEND {{b}}string:{size} {text}"),
                format!("RPUSH {{b}}list:{size} {text} {at}"),
                format!("SADD {{b}}set:{size} {text}"),
                format!("ZADD {{b}}zset:{size} {at}.1 {text}"),
                format!("HSET {{b}}hash:{size} {at} {text}"),
                format!("XADD {{b}}stream:{size} {at}-1 field {text}"),
                format!("ARSET {{b}}array:{size} {} {text}", at * 7),
                format!("PFADD {{b}}hll:{size} {text}"),
            ]);
        }
        requests.extend([
            format!("HPEXPIREAT {{b}}hash:{size} 9000000000000 FIELDS 1 2"),
            format!("PEXPIREAT {{b}}list:{size} 9000000000001"),
            format!("PEXPIREAT {{b}}string:{size} 9000000000002"),
            format!("ARSEEK {{b}}array:{size} 5"),
            format!("XGROUP CREATE {{b}}stream:{size} readers 0"),
            format!("XREADGROUP GROUP readers one COUNT 2 STREAMS {{b}}stream:{size} >"),
            format!("XDEL {{b}}stream:{size} {}-1", if size == "big" && has_redis { 3 } else { 2 }),
            format!("SETBIT {{b}}bits:{size} {} 1", count * 1000),
        ]);
    }
    requests.extend((0..500).map(|at| format!("SET {{f}}{at} {at}")));
    client.run_all(requests.iter().map(String::as_str));
}

const FILLED_KEYS: u64 = 2 * 9 + 500;

/// A write, and a read with its reply. Redis has only the first without its modules.
const CUSTOM_TYPES: [(&str, &str, &str); 4] = [
    ("VADD {b}vectors VALUES 2 1 0 east", "VCARD {b}vectors", "1"),
    ("JSON.SET {b}json $ [1,2]", "JSON.GET {b}json", r#""[1,2]""#),
    ("TS.ADD {b}series 5 7", "TS.ADD {b}series 5 8", "-ERR..."),
    ("BF.INSERT {b}bloom CAPACITY 200000 ITEMS seen", "BF.EXISTS {b}bloom seen", "1"),
];

/// All that [`fill`] has made, in a form that is the same on every server.
fn contents(server: &Server) -> Vec<String> {
    let mut client = server.client();
    client.check("READONLY", "OK");
    let ordered = [
        "GET {b}string:?",
        "PEXPIRETIME {b}string:?",
        "LRANGE {b}list:? 0 -1",
        "PEXPIRETIME {b}list:?",
        "ZRANGE {b}zset:? 0 -1 WITHSCORES",
        "HPEXPIRETIME {b}hash:? FIELDS 2 1 2",
        "XRANGE {b}stream:? - +",
        "XINFO GROUPS {b}stream:?",
        "XPENDING {b}stream:? readers",
        "ARSCAN {b}array:? 0 100000",
        "ARNEXT {b}array:?",
        "PFCOUNT {b}hll:?",
        "BITPOS {b}bits:? 1",
        "STRLEN {b}bits:?",
    ];
    let mut found = Vec::new();
    for size in ["small", "big"] {
        let mut read = |request: &str| {
            let reply = client.call(request.replace('?', size).as_str());
            assert!(!reply.is_error() && !reply.is_nil(), "{request}: {reply}");
            reply
        };
        found.extend(ordered.map(|request| read(request).to_string()));
        for request in ["SMEMBERS {b}set:?", "HGETALL {b}hash:?"] {
            let mut members: Vec<_> = read(request).items().iter().map(Reply::text).collect();
            members.sort();
            found.push(members.join(" "));
        }
        let stream = read("XINFO STREAM {b}stream:?");
        found.extend(
            ["last-generated-id", "max-deleted-entry-id", "entries-added"].map(|it| stream.field(it).to_string()),
        );
    }
    found.extend((0..500).map(|at| client.call(format!("GET {{f}}{at}").as_str()).to_string()));
    found
}

#[track_caller]
fn check_contents(server: &Server, expected: &[String]) {
    for (found, expected) in contents(server).iter().zip(expected) {
        assert!(found == expected, "{found:.500} is not {expected:.500}");
    }
}

/// Has a client that follows redirections push numbers for as long as `work` runs. Each must be acknowledged in its
/// place, so a write that is lost or made twice shows at once. Returns how many there were.
fn while_writing(first: &Server, work: impl FnOnce()) -> usize {
    let is_done = AtomicBool::new(false);
    let count = AtomicUsize::new(0);
    let mut client = first.client();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let next = count.load(Ordering::Relaxed) + 1;
                let script = "redis.call('INCR', KEYS[2]) return redis.call('RPUSH', KEYS[1], ARGV[1])";
                let reply = client.call(["EVAL", script, "2", "{f}log", "{f}count", &next.to_string()]).to_string();
                if let Some(redirection) = reply.strip_prefix("-MOVED ") {
                    client = Client::connect(redirection.split(' ').nth(1).unwrap()).unwrap();
                } else {
                    assert_eq!(reply, next.to_string());
                    count.store(next, Ordering::Relaxed);
                }
            }
        });
        let wait_for_writes = || {
            let before = count.load(Ordering::Relaxed);
            wait_until("more is written", || writer.is_finished() || count.load(Ordering::Relaxed) > before + 5);
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            wait_for_writes();
            work();
            wait_for_writes();
        }));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    count.into_inner()
}

fn has_writes(server: &Server, count: usize) -> bool {
    let replies = server.client().pipeline(["READONLY", "LLEN {f}log", "GET {f}count"]);
    replies[1].to_string() == count.to_string() && replies[2].text() == count.to_string()
}

/// Moves the slots to the second master and back. Each master's replica is the other master's program.
fn move_there_and_back(other: Program) {
    let programs = [Program::Percore, other, Program::Percore, other, Program::Percore];
    let mut servers = form(programs.map(|program| launch(program).set("appendonly", "yes")));
    fill(&mut servers[0].client(), other != Program::Percore);
    order(&servers[0], "SET {bar}stays here");
    ask(&servers[0], r##"FUNCTION LOAD "#!lua name=moved\nredis.register_function('one', function() return 1 end)""##);
    let customs = if other == Program::Percore { &CUSTOM_TYPES[..] } else { &CUSTOM_TYPES[..1] };
    servers[0].client().run_all(customs.iter().map(|(write, _, _)| *write));
    let expected = contents(&servers[0]);
    let written = while_writing(&servers[0], || {
        for (from, to, staying) in [(0, 1, [1, 0]), (1, 0, [0, 1])] {
            order(&servers[from], "CONFIG SET rdb-key-save-delay 200");
            let task = import(&servers[to]);
            assert_eq!(wait_for_state(&servers[to], &task, "completed").field("slots").text(), "3000-3999 4500-4500");
            assert_eq!(wait_for_state(&servers[from], &task, "completed").field("operation").text(), "migrate");
            settle(&servers);
            assert!(ask(&servers[from], "GET {b}string:small").to_string().starts_with("-MOVED"));
            for replica_offset in [0, 3] {
                wait_for_keys(&servers[from + replica_offset], staying[0]);
                wait_for_keys(&servers[to + replica_offset], FILLED_KEYS + customs.len() as u64 + 2 + staying[1]);
                check_contents(&servers[to + replica_offset], &expected);
            }
            for (_, read, reply) in customs {
                servers[to].client().check(*read, reply);
            }
            assert_eq!(ask(&servers[to], "FCALL one 0").integer(), 1);
            let big_set = servers[to].client().info("commandstats").text("cmdstat_sadd").to_owned();
            assert!(!big_set.starts_with("calls=1,"), "a big value comes in pieces");
        }
    });
    wait_until("the replica has every write", || has_writes(&servers[3], written));
    for server in &mut servers[..2] {
        assert!(!server.log().contains("CRITICAL"), "{}", server.log());
        server.restart(&[]);
    }
    settle(&servers);
    assert!(has_writes(&servers[0], written));
    check_contents(&servers[0], &expected);
    assert_eq!(stored_keys(&servers[1]), 0);
}

#[test]
fn every_type_moves_under_writes() {
    move_there_and_back(Program::Percore);
}

#[test]
#[ignore = "scripts/test cluster"]
fn every_type_moves_to_redis_8_and_back_under_writes() {
    move_there_and_back(Program::Redis8);
}

/// Starts an import from the first master to the second, which gets some keys and then takes a minute over the rest.
fn stall_import(servers: &[Server]) -> String {
    order(&servers[0], "CONFIG SET rdb-key-save-delay 15000");
    let task = import(&servers[1]);
    wait_until("some keys have arrived", || stored_keys(&servers[1]) > 1);
    task
}

const MANY_KEYS: u64 = 4000;

fn fill_with_many(server: &Server) {
    let requests: Vec<_> = (0..MANY_KEYS).map(|at| format!("SET {{b}}{at} {at:02000}")).collect();
    server.client().run_all(requests.iter().map(String::as_str));
}

#[test]
fn keys_that_arrive_are_hidden_and_go_when_the_import_is_called_off() {
    let servers = cluster(5);
    let [source, destination, _, _, replica] = &servers[..] else { unreachable!() };
    fill_with_many(source);
    order(destination, "SET {c}own 1");
    let mut subscriber = destination.client();
    order(destination, "CONFIG SET notify-keyspace-events KA");
    subscriber.call("PSUBSCRIBE __keyspace*");

    let task = stall_import(&servers);
    wait_until("the replica has some", || stored_keys(replica) > 1);
    for server in [destination, replica] {
        let mut client = server.client();
        client.check("DBSIZE", "1");
        client.check("KEYS *", r#"["{c}own"]"#);
        client.check("SCAN 0 COUNT 100000", r#"["0", ["{c}own"]]"#);
        client.check("RANDOMKEY", r#""{c}own""#);
        client.check("CLUSTER COUNTKEYSINSLOT 3300", "0");
        client.check("CLUSTER GETKEYSINSLOT 3300 5", "[]");
        client.check("GET {b}1", "-MOVED 3300...");
    }
    order(destination, "SET {c}own 2");
    assert!(subscriber.read().to_string().contains("{c}own"));
    let mut client = destination.client();
    client.check("CLUSTER MIGRATION IMPORT 3999 4000", "-ERR overlapping import exists for slot range: 3999-4000");
    client.check("CLUSTER MIGRATION IMPORT 0 1", "-ERR another ASM task is already in progress");
    client.check("CLUSTER SETSLOT 3300 STABLE", "-ERR Slot 3300 is currently in an active atomic slot migration...");
    client.check("TRIMSLOTS RANGES 1 3300 3300", "-ERR the slot 3300 is being imported by this node");
    assert!(client.call("CLUSTER INFO").text().contains("cluster_slot_migration_active_tasks:1"));
    client.check(["CLUSTER", "MIGRATION", "CANCEL", "ID", &task], "1");
    client.check("CLUSTER MIGRATION CANCEL ALL", "0");
    wait_for_state(source, &task, "failed");
    wait_for_keys(destination, 1);
    wait_for_keys(replica, 1);

    // A flush on the destination ends the task, and one on the source ends only the attempt.
    let task = stall_import(&servers);
    order(destination, "FLUSHALL");
    assert!(wait_for_state(destination, &task, "canceled").field("last_error").text().contains("flush"));
    wait_for_keys(destination, 0);
    assert_eq!(stored_keys(source), MANY_KEYS);
    let task = stall_import(&servers);
    order(source, "FLUSHALL");
    order(source, "SET {b}later 1");
    assert!(wait_for_state(destination, &task, "completed").field("retries").integer() > 0);
    client.check("KEYS *", r#"["{b}later"]"#);
    wait_for_keys(replica, 1);
}

#[test]
fn a_copy_that_is_left_by_a_crash_or_a_failover_is_deleted() {
    let mut servers = cluster(5);
    fill_with_many(&servers[0]);
    stall_import(&servers);
    servers[1].kill();
    servers[1].restart(&[]);
    settle(&servers);
    wait_until("the replica is back", || follows(&servers[4], &servers[1]));
    wait_for_keys(&servers[1], 0);
    wait_for_keys(&servers[4], 0);
    assert!(!ask(&servers[1], "CLUSTER NODES").text().contains("-<-"));
    wait_for_end_of_transit(&servers[4]);

    let task = stall_import(&servers);
    wait_until("the replica has some", || stored_keys(&servers[4]) > 1);
    order(&servers[4], "CLUSTER FAILOVER");
    wait_until("they have changed places", || is_master(&servers[4]) && follows(&servers[1], &servers[4]));
    wait_for_state(&servers[1], &task, "canceled");
    wait_for_keys(&servers[4], 0);
    wait_for_keys(&servers[1], 0);
    assert_eq!(ask(&servers[0], "DBSIZE").integer(), MANY_KEYS as i64);
}

#[test]
fn an_import_starts_over_after_a_broken_link_and_after_a_crash_of_the_source() {
    let mut servers = cluster(3);
    fill_with_many(&servers[0]);
    let task = stall_import(&servers);
    assert_eq!(ask(&servers[0], "CLIENT KILL TYPE replica").integer(), 2);
    wait_until("it has tried again", || status(&servers[1], &task).unwrap().field("retries").integer() > 0);
    wait_for_state(&servers[1], &task, "accumulate-buffer");
    assert_eq!(ask(&servers[0], "DEL {b}0 {b}1").integer(), 2);
    servers[0].kill();
    servers[0].restart(&[]);
    wait_for_state(&servers[1], &task, "completed");
    assert_eq!(stored_keys(&servers[1]), MANY_KEYS - 2);
    wait_for_keys(&servers[0], 0);
    wait_until("the trim is counted", || ask(&servers[0], "CLUSTER INFO").text().contains("trim_completed:1"));
    wait_for_end_of_transit(&servers[0]);
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_cancel_and_a_crash_leave_no_copy_between_percore_and_redis_8() {
    for programs in [[Program::Percore, Program::Redis8], [Program::Redis8, Program::Percore]] {
        let mut servers =
            form([programs[0], programs[1], Program::Percore].map(|it| launch(it).set("appendonly", "yes")));
        fill_with_many(&servers[0]);
        let written = while_writing(&servers[0], || {
            let task = stall_import(&servers);
            assert_eq!(ask(&servers[1], "CLUSTER MIGRATION CANCEL ALL").integer(), 1);
            wait_for_state(&servers[0], &task, "failed");
            wait_for_keys(&servers[1], 0);
        });
        let task = stall_import(&servers);
        if programs[0] == Program::Redis8 {
            // Its forked child would outlive a kill, and go on sending.
            servers[0].client().send("SHUTDOWN NOSAVE NOW");
            servers[0].wait_for_exit();
        }
        servers[0].restart(&[]);
        wait_for_state(&servers[1], &task, "completed");
        assert!(has_writes(&servers[1], written) && stored_keys(&servers[1]) == MANY_KEYS + 2);
        wait_for_keys(&servers[0], 0);
    }
}

#[test]
fn a_destination_makes_no_claim_that_is_late_or_that_too_few_replicas_back() {
    let servers = cluster(3);
    let [source, destination, _] = &servers[..] else { unreachable!() };
    order(source, "CONFIG SET cluster-slot-migration-write-pause-timeout 100");
    order(destination, "CONFIG SET min-replicas-to-ack 1");
    let written = while_writing(source, || {
        let task = import(destination);
        let wait_for_error = |server: &Server, text: &str| {
            let has_it = |found: Reply| found.field("last_error").text().contains(text);
            wait_until(text, || status(server, &task).is_some_and(has_it));
        };
        wait_for_error(destination, "min-replicas-to-ack");
        assert!(status(source, &task).is_none(), "the source has been asked for the keys");
        order(destination, "CONFIG SET min-replicas-to-ack 0 cluster-slot-migration-write-pause-timeout 0");
        wait_for_error(destination, "pause might end");
        wait_for_error(source, "Write pause timeout");
        for server in [source, destination] {
            order(server, "CONFIG SET cluster-slot-migration-write-pause-timeout 60000");
        }
        wait_for_state(destination, &task, "completed");
    });
    assert!(has_writes(destination, written));
}

#[test]
fn a_key_that_has_arrived_does_not_expire_before_its_owner_says_so() {
    let servers = cluster(3);
    let [source, destination, _] = &servers[..] else { unreachable!() };
    // The source keeps what has expired, so these are sent, and the destination's own key shows a sweep.
    order(source, "DEBUG SET-ACTIVE-EXPIRE 0");
    let requests: Vec<_> = (0..MANY_KEYS).map(|at| format!("SET {{b}}{at} {at:02000} PX 1")).collect();
    source.client().run_all(requests.iter().map(String::as_str));
    stall_import(&servers);
    order(destination, "SET {c}own 1 PX 1");
    wait_until("a sweep has come", || destination.client().info("stats").number("expired_keys") > 0);
    assert_eq!(destination.client().info("stats").number("expired_keys"), 1);
    assert!(stored_keys(destination) > 1);
}

#[test]
fn an_import_that_does_not_fit_is_cancelled() {
    let servers = cluster(3);
    fill_with_many(&servers[0]);
    let limit = servers[1].client().used_memory() + (2 << 20);
    order(&servers[1], format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-random"));
    order(&servers[0], "CONFIG SET rdb-key-save-delay 250");
    let task = import(&servers[1]);
    assert!(wait_for_state(&servers[1], &task, "canceled").field("last_error").text().contains("maxmemory"));
    assert_eq!(servers[1].client().info("stats").number("evicted_keys"), 0);
    wait_for_keys(&servers[1], 0);
}

#[test]
fn nodes_need_no_password_and_clients_cannot_pose_as_nodes() {
    let servers = cluster(4);
    let mut client = servers[1].client();
    for (request, refusal) in [
        ("CLUSTER MIGRATION IMPORT 1 2 3", "wrong number of arguments for 'cluster|migration' command"),
        ("CLUSTER MIGRATION IMPORT 2 1", "start slot number 2 is greater than end slot number 1"),
        ("CLUSTER MIGRATION IMPORT 1 5 5 6", "Slot 5 specified multiple times"),
        ("CLUSTER MIGRATION IMPORT 0 16384", "Invalid or out of range slot"),
        ("CLUSTER MIGRATION IMPORT 0 0 16383 16383", "slots belong to different source nodes"),
        ("CLUSTER MIGRATION IMPORT 6000 6000", "this node is already the owner of the slot range"),
        ("CLUSTER MIGRATION STATUS SOME", "unknown argument"),
        ("TRIMSLOTS RANGES 2 0 1", "invalid number of ranges"),
        ("TRIMSLOTS RANGES 1 5000 6000", "the slot 5461 is served by this node"),
    ] {
        client.check(request, &format!("-ERR {refusal}"));
    }
    servers[3].client().check("CLUSTER MIGRATION IMPORT 6000 6000", "-ERR slot migration not allowed on replica.");
    client.check(["AUTH", "internal connection", &id(&servers[1])], "-WRONGPASS invalid internal password");
    client.check("CLUSTER SYNCSLOTS SYNC 1 2 3", "-ERR CLUSTER SYNCSLOTS subcommands are only allowed for internal...");
    assert_eq!(client.read_until_closed(), b"");

    let mut owner = servers[0].client();
    owner.run_all(["SET {b}key 1", "ACL SETUSER default -@all >password"]);
    wait_for_state(&servers[1], &import(&servers[1]), "completed");
    servers[1].client().check("GET {b}key", r#""1""#);
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_secret_and_valkeys_address_for_clients_are_not_taken_for_each_other() {
    let named = launch(Program::Percore).set("cluster-announce-hostname", "first.test");
    let valkey = node(Program::Valkey9).set("cluster-announce-client-ipv4", "127.0.0.2");
    let servers = form([named, launch(Program::Percore), valkey]);
    wait_until("Valkey has had the extensions", || ask(&servers[2], "CLUSTER NODES").text().contains("first.test"));
    servers[2].client().check("GET {b}key", &format!("-MOVED 3300 127.0.0.1:{}", servers[0].port()));
}
