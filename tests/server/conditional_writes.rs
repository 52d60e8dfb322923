//! The writes of Redis 8.8 and of Valkey that older servers lack: what they propagate, and Valkey's own forms.

use std::io::BufReader;

use support::{Client, Launch, Program, Reply, Server, encode, wait_until};

fn logging() -> Server {
    Server::percore().shards(3).set("appendonly", "yes").set("appendfsync", "always").start()
}

/// The commands in the AOF, but for `SELECT`.
fn logged(server: &Server) -> Vec<String> {
    let mut paths = std::fs::read_dir(server.dir().join("appendonlydir")).unwrap().map(|file| file.unwrap().path());
    let path = paths.find(|path| path.to_string_lossy().ends_with(".incr.aof")).unwrap();
    let mut file = BufReader::new(std::fs::File::open(path).unwrap());
    let commands = std::iter::from_fn(|| Reply::read(&mut file).ok());
    let lines = commands.map(|words| Vec::from_iter(words.items().iter().map(Reply::text)).join(" "));
    lines.filter(|line| !line.starts_with("SELECT")).collect()
}

#[test]
fn a_long_key_is_not_repeated_for_each_field_that_expires() {
    let server = logging();
    let key = "k".repeat(1000);
    server.client().run_all([format!("HSET {key} a 1 b 2"), format!("HEXPIREAT {key} 1 FIELDS 2 a b")]);
    assert_eq!(logged(&server)[1..], [format!("HDEL {key} a b")]);
}

#[test]
fn valkey_s_conditions_on_a_hash_count_only_in_a_replay() {
    let writes = ["HSETEX h XX FIELDS 1 a 1", "HSETEX h NX FIELDS 1 b 2", "HSETEX h NX FIELDS 1 c 3"];
    let file: Vec<u8> = writes.into_iter().flat_map(encode).collect();
    let server = Server::percore().set("appendonly", "yes").file("appendonly.aof", file).start();
    let mut client = server.client();
    client.check("HKEYS h", r#"["b"]"#);
    assert!(client.call(writes[0]).is_error());
}

#[test]
fn new_writes_are_propagated_as_old_ones() {
    let server = logging();
    let mut client = server.client();
    let mut seen = 0;
    for (request, wanted) in [
        ("SET k a IFNE b", "SET k a"),
        ("SET k b IFEQ other", ""),
        ("SET k b IFEQ a GET EXAT 4000000000", "SET k b PXAT 4000000000000"),
        ("DELIFEQ k a", ""),
        ("DELIFEQ k b", "DEL k"),
        ("INCREX k BYINT 9 UBOUND 5", ""),
        ("INCREX k BYINT 9 UBOUND 5 SATURATE", "SET k 5 KEEPTTL"),
        ("INCREX k BYFLOAT 0.5 PERSIST", "SET k 5.5"),
        ("DELEX k IFNE 5", "DEL k"),
        ("MSETEX 2 a 1 b 2 NX PXAT 4000000000000", "MULTI;SET a 1 PXAT 4000000000000;SET b 2 PXAT 4000000000000;EXEC"),
        ("SET a 3 PXAT 1", "DEL a"),
        ("HSETEX h FIELDS 1 f v FNX", "HSETEX h FNX FIELDS 1 f v"),
        ("HSETEX h FIELDS 1 f w EXAT 4000000000", "HSETEX h PXAT 4000000000000 FIELDS 1 f w"),
        ("HEXPIREAT h 4000000001 XX GT FIELDS 1 f", "HPEXPIREAT h 4000000001000 FIELDS 1 f"),
        ("HINCRBYFLOAT h n 1", "HSETEX h KEEPTTL FIELDS 1 n 1"),
        ("HGETEX h FIELDS 1 f PERSIST", "HPERSIST h FIELDS 1 f"),
        ("HINCRBYFLOAT h n 1", "HSET h n 2"),
        ("HEXPIREAT h 1 FIELDS 3 f n none", "MULTI;HDEL h f;HDEL h n;EXEC"),
        ("CONFIG SET lazyfree-lazy-expire yes", ""),
        ("INCREX b PXAT 1", "UNLINK b"),
        ("GEOADD places 1 1 in 9 9 out", "GEOADD places 1 1 in 9 9 out"),
        ("ZUNIONSTORE u 2 places places AGGREGATE COUNT", "MULTI;DEL u;ZADD u 2 in 2 out;EXEC"),
        ("ZINTERSTORE u 2 places none AGGREGATE COUNT", "DEL u"),
        ("ZINTERSTORE u 2 places none AGGREGATE COUNT", ""),
        ("GEOSEARCHSTORE u places BYPOLYGON 3 0 0 3 0 0 3", "MULTI;DEL u;ZADD u 3377822707026402 in;EXEC"),
    ] {
        assert!(!client.call(request).is_error(), "{request}");
        let commands = logged(&server);
        assert_eq!(commands[seen..].join(";"), wanted, "{request}");
        seen = commands.len();
    }
}

#[test]
fn a_counted_union_of_many_members_survives_a_restart() {
    let mut server = logging();
    let mut client = server.client();
    client.run_all((0..1300).map(|n| format!("ZADD z {n} m{n}")));
    client.check("ZUNIONSTORE z 2 z z WEIGHTS 0.1 0.2 AGGREGATE COUNT", "1300");
    server.restart(&[]);
    server.client().check("ZCOUNT z 0.30000000000000004 0.30000000000000004", "1300");
}

#[test]
fn a_scan_in_a_script_can_be_kept_from_deleting_expired_keys() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "CONFIG SET lazyexpire-nested-arbitrary-keys no", "SET k v PX 1"]);
    let scan = ["EVAL", "return #redis.call('SCAN', 0)[2]", "0"];
    wait_until("the key has expired", || client.call(scan).integer() == 0);
    client.check("DBSIZE", "1");
    client.check("CONFIG SET lazyexpire-nested-arbitrary-keys yes", "OK");
    client.check(scan, "0");
    client.check("DBSIZE", "0");
}

#[test]
fn scripts_for_valkey_run_on_the_shards_of_their_keys() {
    let server = Server::percore().shards(8).start();
    let mut client = server.client();
    let names =
        "return {tostring(server == redis), server.SERVER_NAME, server.VALKEY_VERSION, server.VALKEY_VERSION_NUM}";
    client.check(["EVAL", names, "0"], r#"["true", "percore", "9.1.0", 590080]"#);
    let library = "#!lua name=l\nserver.register_function('f', function(keys) return server.call('INCR', keys[1]) end)";
    client.check(["FUNCTION", "LOAD", library], r#""l""#);
    let guesses = |client: &mut Client| client.info("percore").number("script_guesses");
    let before = guesses(&mut client);
    client.check("FCALL f 1 k", "1");
    client.check(["EVAL", "return server.call('INCR', KEYS[1])", "1", "k"], "2");
    assert_eq!(guesses(&mut client), before);
    for n in 0..20 {
        client.check(["EVAL", "return server.call('INCR', ARGV[1])", "1", "k", &format!("undeclared{n}")], "1");
    }
    assert!(guesses(&mut client) > before);
}

fn valkey() -> Launch {
    Launch::new(Program::Valkey9).set("repl-diskless-sync-delay", 0)
}

/// A place in a box of `size` degrees around 10, 45.
fn place(random: &mut fastrand::Rng, size: f64) -> String {
    format!("{:.5} {:.5}", 10.0 + (random.f64() - 0.5) * size, 45.0 + (random.f64() - 0.5) * size.min(80.0))
}

fn polygon(random: &mut fastrand::Rng, size: f64) -> String {
    let corners = random.usize(3..8);
    format!("BYPOLYGON {corners} {}", Vec::from_iter((0..corners).map(|_| place(random, size))).join(" "))
}

#[test]
fn replies_to_what_only_the_peer_valkey_has_are_its_own() {
    let fixed = [
        "SET k v",
        "DELIFEQ k w",
        "DELIFEQ k v",
        "DELIFEQ k v",
        "HSETEX h EX 100 FIELDS 1 g v",
        "HSET h f v",
        "HEXPIRE h 200 XX GT FIELDS 2 f g",
        "HEXPIRE h 50 XX LT FIELDS 2 f g",
        "DELIFEQ h v",
        "ZADD z 1 a 2 b",
        "ZSCAN z 0 NOSCORES",
        "SCRIPT LOAD return",
        "SCRIPT SHOW 63143b6f8007b98c53ca2149822777b3566f9241",
        "GEOSEARCH z BYPOLYGON 2 0 0 1 1 2 2",
        "GEOSEARCH z BYPOLYGON 4 0 0 1 1 2 2",
        "GEOSEARCH z BYPOLYGON x 0 0 1 1 2 2",
        "GEOSEARCH z BYPOLYGON 3 0 0 1 1 2 99",
        "GEOSEARCH z FROMLONLAT 0 0 BYPOLYGON 3 0 0 1 1 2 0",
        "GEOSEARCH z BYPOLYGON 3 0 0 1 1 2 0 FROMMEMBER a",
        "GEOSEARCH z BYPOLYGON 3 0 0 1 1 2 0 BYRADIUS 1 m",
        "GEOSEARCH none BYPOLYGON 3 0 0 1 1 2 0",
    ];
    let mut requests = Vec::from(fixed.map(String::from));
    let mut random = fastrand::Rng::with_seed(0);
    for size in [0.01, 3.0, 60.0, 330.0] {
        requests.extend((0..100).map(|n| format!("GEOADD places {} p{n}", place(&mut random, size))));
        for options in ["", "DESC WITHDIST", "COUNT 3", "COUNT 3 ANY WITHHASH"].repeat(10) {
            requests.push(format!("GEOSEARCH places {} {options}", polygon(&mut random, size)));
        }
    }
    let servers = [Server::percore().start(), valkey().start()];
    let [ours, theirs] = servers.each_ref().map(|server| server.client().pipeline(requests.iter().map(String::as_str)));
    for (request, (ours, theirs)) in requests.iter().zip(ours.iter().zip(&theirs)) {
        assert_eq!(ours.to_string(), theirs.to_string(), "{request}");
    }
}

#[test]
fn a_replica_applies_what_the_peer_valkey_propagates() {
    let master = valkey().start();
    let replica = Server::percore().set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    let (mut writer, mut reader) = (master.client(), replica.client());
    wait_until("the replica is up", || reader.info("replication").text("master_link_status") == "up");
    let mut random = fastrand::Rng::with_seed(0);
    writer.run_all([
        "MSETEX 3 a 1 b 2 c 3 NX EX 1000",
        "SET a 4 IFEQ 1 KEEPTTL",
        "DELIFEQ b 2",
        "HSETEX h PXAT 4000000000000 PXAT 4000000001000 FIELDS 4 e 0 f 1 g 2 h 3",
        "HSETEX h KEEPTTL KEEPTTL FIELDS 1 f 5",
        "HEXPIREAT h 4000000002 XX GT FIELDS 1 f",
        "HPERSIST h MISSPELT 1 g",
        "HGETDEL h MISSPELT 1 h",
    ]);
    writer.run_all((0..100).map(|n| format!("GEOADD places {} p{n}", place(&mut random, 3.0))));
    assert!(writer.call("GEOSEARCHSTORE found places BYPOLYGON 3 9 44 11 44 10 46 STOREDIST").integer() > 0);
    writer.check("WAIT 1 0", "1");
    for read in [
        "MGET a b c",
        "PEXPIRETIME a",
        "HMGET h e f g h",
        "HPEXPIRETIME h FIELDS 4 e f g h",
        "ZRANGE found 0 -1 WITHSCORES",
    ] {
        assert_eq!(reader.call(read).to_string(), writer.call(read).to_string(), "{read}");
    }
}
