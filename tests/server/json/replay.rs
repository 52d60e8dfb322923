//! Writes that RedisJSON's releases do not agree on, from a master or an AOF.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use support::{Reply, Server, encode, wait_until};

/// A replica of a master that the test plays, which has sent `record` in its snapshot, and then `commands`.
fn replica_of_redis(release: &str, record: &[u8], commands: &[&str]) -> (Server, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let master = format!("127.0.0.1 {}", listener.local_addr().unwrap().port());
    let replica = Server::percore().set("replicaof", master).start();
    let mut link = BufReader::new(listener.accept().unwrap().0);
    while Reply::read(&mut link).unwrap().items()[0].text() != "PSYNC" {
        link.get_mut().write_all(b"+OK\r\n").unwrap();
    }
    let file = [b"REDIS0010\xfa\x09redis-ver\x05", release.as_bytes(), record, b"\xff\0\0\0\0\0\0\0\0"].concat();
    let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), file.len());
    let stream = commands.iter().flat_map(|command| encode(*command)).collect();
    link.get_mut().write_all(&[head.into_bytes(), file, stream].concat()).unwrap();
    (replica, link.into_inner())
}

/// A key that holds a document of one byte, in a version of the format.
fn document(version: u8, byte: u8) -> Vec<u8> {
    [&b"\x07\x03old\x81\x45\xe2\x52\x38\xdf\x91\x2c"[..], &[version, 5, 1, byte, 0]].concat()
}

#[test]
fn a_replica_does_with_an_emptied_root_what_its_master_does() {
    for (release, record, left) in [
        ("7.4.0", Vec::new(), r#""[]""#),
        ("8.2.1", Vec::new(), "nil"),
        ("8.8.0", document(4, 1), "nil"),
        ("8.8.0", document(3, b'1'), r#""[]""#),
    ] {
        let (replica, _link) =
            replica_of_redis(release, &record, &["JSON.SET k $ [1]", "JSON.DEL k $[0]", "SET end 1"]);
        let mut client = replica.client();
        wait_until("the writes are applied", || client.try_call("EXISTS end").unwrap().to_string() == "1");
        client.check("JSON.GET k", left);
    }
}

#[test]
fn a_replica_that_cannot_be_sure_to_match_its_master_is_unfit() {
    for (write, name) in [("JSON.DEL k $[0]", "JSON.DEL"), ("JSON.SET k $ [0.123456] FPHA FP16", "JSON.SET")] {
        let (replica, _link) = replica_of_redis("8.8.0", &[], &["JSON.SET k $ [1]", write]);
        let mut client = replica.client();
        let cause = format!("replica_unfit_command:{name}");
        wait_until("it is unfit", || client.call("INFO replication").text().contains(&cause));
    }
}

#[test]
fn percore_passes_an_emptied_root_on_in_words_that_leave_no_doubt() {
    let master = Server::percore().set("repl-diskless-sync-delay", 0).start();
    let replica = Server::percore().set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    let (mut client, mut copy) = (master.client(), replica.client());
    wait_until("the replica is in sync", || copy.info("replication").text("master_link_status") == "up");
    client.run_all(["JSON.SET k $ [1,2]", "JSON.DEL k $[*]"]);
    client.check("WAIT 1 0", "1");
    copy.check("JSON.GET k", r#""[]""#);
}

#[test]
fn an_aof_of_unknown_origin_loses_nothing() {
    let writes = [
        "JSON.SET kept $ [1]",
        "JSON.DEL kept $[0]",
        "JSON.SET new $ [1]",
        "JSON.DEL new $[0]",
        "JSON.SET new $ [0.123456] NX FPHA FP16",
    ];
    let server = Server::percore().set("appendonly", "yes").file("appendonly.aof", writes.map(encode).concat()).start();
    server.client().check("JSON.MGET kept new .", r#"["[]", "[0.123456]"]"#);
}
