//! Snapshots, payloads and replication between percore and today's Redis and Valkey.

use std::fs;
use std::io::{BufReader, Write};
use std::net::TcpListener;

use support::{Authority, Client, Launch, Port, Program, Reply, Server, encode, wait_until};

use crate::file_tools::run;

const PEERS: [Program; 2] = [Program::Redis8, Program::Valkey9];
const LIBRARY: &str = "#!lua name=lib\nredis.register_function('f', function() return 7 end)";

fn quick(launch: Launch) -> Launch {
    launch.set("repl-diskless-sync-delay", 0)
}

fn replica_of(master: &Server, launch: Launch) -> Server {
    let replica = launch.set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    wait_until("the link is up", || replica.client().info("replication").text("master_link_status") == "up");
    replica
}

fn saved(server: &Server) -> Vec<u8> {
    server.client().check("SAVE", "OK");
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn header(server: &Server) -> String {
    String::from_utf8_lossy(&saved(server)[..9]).into()
}

/// A file without a checksum.
fn file(header: &str, records: &[u8]) -> Vec<u8> {
    [header.as_bytes(), b"\xfa\x09redis-ver\x059.4.1", records, b"\xff\0\0\0\0\0\0\0\0"].concat()
}

/// Fills `small`, and `big`, which is written in slices.
fn fill_timed_hashes(client: &mut Client) {
    client.run_all((0..2000).map(|number| format!("HSET big field:{number} {number:=>70}")));
    for key in ["small", "big"] {
        client.call(format!("HSET {key} a 1 b 2 c 3"));
        client.check(format!("HPEXPIREAT {key} 4102444800000 FIELDS 1 a"), "[1]");
        client.check(format!("HPEXPIREAT {key} 4102444800123 FIELDS 1 c"), "[1]");
    }
}

#[track_caller]
fn check_timed_hashes(client: &mut Client) {
    for (key, len) in [("small", "3"), ("big", "2003")] {
        client.check(format!("HPEXPIRETIME {key} FIELDS 3 a b c"), "[4102444800000, -1, 4102444800123]");
        client.check(format!("HLEN {key}"), len);
    }
}

fn restore_from(from: &mut Client, to: &mut Client, key: &str) {
    let payload = from.call(["DUMP", key]);
    to.check([b"RESTORE", key.as_bytes(), b"0", payload.bytes(), b"REPLACE"], "OK");
}

#[test]
fn a_file_has_the_oldest_version_that_holds_its_data() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all(["SET text a", "ZADD ranking 1 a", "HSET hash a 1"]);
    assert_eq!(header(&server), "REDIS0009");
    for (write, undo, wanted) in [
        (&["XADD", "stream", "*", "a", "1"][..], "DEL stream", "REDIS0010"),
        (&["FUNCTION", "LOAD", LIBRARY], "FUNCTION FLUSH", "REDIS0010"),
        (&["HEXPIRE", "hash", "900", "FIELDS", "1", "a"], "HPERSIST hash FIELDS 1 a", "REDIS0012"),
        (&["XADD", "stream", "IDMP", "producer", "1", "*", "a", "1"], "SET stream text", "REDIS0013"),
        (&["ARSET", "array", "5", "x"], "ARDEL array 5", "REDIS0014"),
    ] {
        assert!(!client.call(write.to_vec()).is_error());
        assert_eq!(header(&server), wanted, "after {write:?}");
        client.run_all([undo]);
        assert_eq!(header(&server), "REDIS0009", "after {undo}");
    }
    client.run_all(["XADD jobs 1-1 a 1", "XGROUP CREATE jobs g 0", "XREADGROUP GROUP g c STREAMS jobs >"]);
    client.check("XNACK jobs g FAIL IDS 1 1-1", "1");
    assert_eq!(header(&server), "REDIS0014");
    client.check("XACK jobs g 1-1", "1");
    assert_eq!(header(&server), "REDIS0010");
}

#[test]
fn a_newer_file_is_judged_by_its_records() {
    let empty_index = b"\xf7\x81\x7e\xdf\xe2\x9d\xd7\xb1\xd0\x02\x02\x01\x02\0\0";
    for header in ["REDIS0015", "VALKEY081"] {
        let contents = file(header, &[&empty_index[..], b"\0\x01k\x01v"].concat());
        Server::percore().file("dump.rdb", contents).start().client().check("GET k", r#""v""#);
    }
    let mut index = empty_index.to_vec();
    index[13] = 1;
    for (records, cause, way_out) in
        [(&b"\x63\x01k\x01v"[..], "unknown record type 99", "Upgrade percore"), (&index, "'ft_index0'", "Delete that")]
    {
        let launch = Server::percore().file("dump.rdb", file("REDIS0015", records));
        let (is_ok, report) = run("check", &launch.dir().join("dump.rdb"), &[]);
        for text in [report, launch.refusal()] {
            assert!(!is_ok && [cause, "Redis 9.4.1", way_out].iter().all(|fact| text.contains(fact)), "{text}");
        }
    }
}

#[test]
fn a_payload_needs_neither_a_known_version_nor_a_checksum() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check(r#"RESTORE k 0 "\x00\x01v\x0f\x00\x00\x00\x00\x00\x00\x00\x00\x00""#, "OK");
    client.check("GET k", r#""v""#);
    client.check(r#"RESTORE other 0 "\x00\x01v\x0f\x00\x01\x00\x00\x00\x00\x00\x00\x00""#, "-ERR DUMP payload...");
}

#[test]
fn field_ttls_come_in_the_files_of_each_peer_and_go_back() {
    for (program, for_valkey) in PEERS.into_iter().zip(["no", "yes"]) {
        let peer = Launch::new(program).start();
        fill_timed_hashes(&mut peer.client());
        let percore = Server::percore().set("rdb-for-valkey", for_valkey).file("dump.rdb", saved(&peer)).start();
        check_timed_hashes(&mut Launch::new(program).file("dump.rdb", saved(&percore)).start().client());

        let [mut from, mut to] = [&percore, &peer].map(Server::client);
        to.check("FLUSHALL", "OK");
        for key in ["small", "big"] {
            restore_from(&mut from, &mut to, key);
        }
        check_timed_hashes(&mut to);
    }
}

#[test]
fn migrate_finds_the_form_of_field_ttls_that_its_target_takes() {
    let source = Server::percore().start();
    let mut client = source.client();
    let relaxed = Launch::new(Program::Valkey9).set("rdb-version-check", "relaxed");
    for target in PEERS.map(Launch::new).into_iter().chain([relaxed]).map(Launch::start) {
        fill_timed_hashes(&mut client);
        client.check("SET text a", "OK");
        client.check(format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS small text big", target.port()), "OK");
        client.check("DBSIZE", "0");
        target.client().check("DBSIZE", "3");
        check_timed_hashes(&mut target.client());
    }
}

#[test]
fn redis_and_valkey_follow_one_master_whose_fields_have_ttls() {
    let master = quick(Server::percore()).start();
    let mut client = master.client();
    fill_timed_hashes(&mut client);
    let replicas = [Launch::new(PEERS[0]), Launch::new(PEERS[1]), Server::percore()];
    let replicas = replicas.map(|launch| replica_of(&master, launch));
    assert!(fs::read(replicas[2].dir().join("dump.rdb")).unwrap().starts_with(b"REDIS0012"));
    for replica in &replicas {
        check_timed_hashes(&mut replica.client());
    }

    // No peer takes the other's payloads, so those must not reach it as they came.
    for source in PEERS.map(|program| Launch::new(program).start()) {
        let mut from = source.client();
        fill_timed_hashes(&mut from);
        from.check("SADD set a", "1");
        client.check("FLUSHALL", "OK");
        for key in ["small", "big", "set"] {
            restore_from(&mut from, &mut client, key);
        }
        client.run_all(["HSETEX new PXAT 4102444800000 FIELDS 1 a 1", "HINCRBYFLOAT new a 0.5"]);
        client.check("WAIT 3 0", "3");
        for mut replica in replicas.iter().map(Server::client) {
            check_timed_hashes(&mut replica);
            replica.check("SMEMBERS set", r#"["a"]"#);
            replica.check("HGET new a", r#""1.5""#);
            replica.check("HPEXPIRETIME new FIELDS 1 a", "[4102444800000]");
        }
    }
}

#[test]
fn percore_follows_each_peer_and_loads_its_aof() {
    for program in PEERS {
        let master = quick(Launch::new(program)).set("appendonly", "yes").set("appendfsync", "always").start();
        let mut client = master.client();
        client.check(["FUNCTION", "LOAD", LIBRARY], r#""lib""#);
        client.check("SET early 1", "OK");
        let replica = replica_of(&master, Server::percore());
        fill_timed_hashes(&mut client);
        client.check("WAIT 1 0", "1");
        let dir = master.dir().display();
        let reader = Server::percore().set("dir", dir).set("appendonly", "yes").start();
        for mut client in [replica.client(), reader.client()] {
            check_timed_hashes(&mut client);
            client.check("GET early", r#""1""#);
            assert_eq!(client.call("FUNCTION LIST").items().len(), 1);
        }
    }
}

/// Plays a master that sends this file, and returns once the replica has hung up.
fn offer(listener: &TcpListener, file: &[u8]) {
    let mut socket = BufReader::new(listener.accept().unwrap().0);
    while Reply::read(&mut socket).unwrap().items()[0].text() != "PSYNC" {
        socket.get_mut().write_all(b"+OK\r\n").unwrap();
    }
    let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), file.len());
    socket.get_mut().write_all(&[head.as_bytes(), file].concat()).unwrap();
    while Reply::read(&mut socket).is_ok() {}
}

#[test]
fn a_replica_backs_off_from_snapshots_that_it_cannot_load() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let follow = format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port());
    let replica = Server::percore().start();
    let mut client = replica.client();
    client.run_all(["SET old 1", &follow]);
    for seconds in [1, 2] {
        offer(&listener, &file("REDIS0010", b"\0\x01k\x99"));
        replica.wait_for_log(&format!("The next full sync is tried in {seconds} seconds"));
    }
    offer(&listener, &file("REDIS0014", b"\x07\x01k\x81\x7e\xdf\xe2\x9d\xd7\xb1\xd0\x03\x05\x02{}\0"));
    replica.wait_for_log("The next full sync is tried in 60 seconds");
    assert!(["'ft_index0'", "written by Redis 9.4.1"].iter().all(|fact| replica.log().contains(fact)));
    client.check("GET old", r#""1""#);
}

/// Asserts that `percore check` and a start both pass, or both refuse with these words.
#[track_caller]
fn check_agrees(settings: &str, files: &[(&str, &[u8])], complaint: Option<&str>) {
    let launch = files.iter().fold(Server::percore(), |launch, (name, contents)| launch.file(name, contents));
    let settings = format!("dir {}\n{settings}\n", launch.dir().display());
    let launch = launch.config(&settings);
    let listing = || fs::read_dir(launch.dir()).unwrap().count();
    let before = listing();
    let (is_ok, report) = run("check", &launch.dir().join("redis.conf"), &[]);
    assert_eq!((is_ok, listing()), (complaint.is_none(), before), "{settings}{report}");
    match complaint {
        Some(words) => assert!(report.contains(words) && launch.refusal().contains(words), "{settings}{report}"),
        None => launch.start().client().check("PING", "PONG"),
    }
}

#[test]
fn the_check_of_a_conf_agrees_with_a_start_on_the_data() {
    let in_db_20 = file("REDIS0010", b"\xfe\x14\0\x01k\x01v");
    check_agrees("", &[("dump.rdb", &in_db_20)], Some("it uses database 20"));
    check_agrees("databases 21", &[("dump.rdb", &in_db_20)], None);
    check_agrees("", &[("dump.rdb", &file("REDIS0010", b"\0\x01k\x01v\0\x01k\x01w"))], Some("there already"));
    check_agrees("", &[("dump.rdb", &file("REDIS0010", b"\xfd\x01\0\0\0\x14\x01s\x03abc"))], None);
    check_agrees("appendonly yes", &[("dump.rdb", &file("REDIS0010", b"\xf5\x03end"))], Some("a library of functions"));

    let torn = [&encode("SET a 1")[..], b"*3\r\n$3\r\nSE"].concat();
    check_agrees("appendonly yes", &[("appendonly.aof", &torn), ("dump.rdb", b"junk")], None);
    check_agrees("appendonly yes\naof-load-truncated no", &[("appendonly.aof", &torn)], Some("offset 27"));
    let foreign = encode("NOSUCH a");
    check_agrees("appendonly yes", &[("appendonly.aof", &foreign)], Some("aof-skip-failed-writes"));
    check_agrees("appendonly yes\naof-skip-failed-writes yes", &[("appendonly.aof", &foreign)], None);
}

#[test]
fn the_check_of_a_conf_agrees_with_a_start_on_what_else_it_names() {
    let authority = Authority::new();
    let port = Port::reserve();
    let tls = |key: &str| {
        let [cert, key, ca] = ["server.crt", key, "ca.crt"].map(|name| authority.file(name).display().to_string());
        format!("tls-port {}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {ca}", port.number)
    };
    check_agrees(&tls("server.key"), &[], None);
    check_agrees(&tls("client.key"), &[], Some("Failed to configure TLS"));
    check_agrees("aclfile users.acl", &[], Some("users.acl"));
    check_agrees("logfile absent/server.log", &[], Some("absent/server.log"));
    check_agrees("cluster-enabled yes", &[("nodes.conf", b"junk")], Some("nodes.conf"));
}
