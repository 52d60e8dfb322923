//! Documents in payloads, files and replicas.

use percore::rdb::Checksum;
use support::{Client, Reply, Server, wait_until};

/// A `DUMP` payload of `ReJSON-RL` at a version.
fn payload(version: u8, fields: &[u8]) -> Vec<u8> {
    let body = [b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c", &[version][..], fields, b"\0\x09\0"].concat();
    [&body[..], &Checksum::of(&body).value().to_le_bytes()].concat()
}

fn string_field(bytes: &[u8]) -> Vec<u8> {
    [&[5, 0x80][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn restore(client: &mut Client, version: u8, fields: &[u8]) -> Reply {
    client.call([b"RESTORE", &b"k"[..], b"0", &payload(version, fields), b"REPLACE"])
}

#[test]
fn every_version_of_the_format_loads() {
    let server = Server::percore().start();
    let mut client = server.client();
    let typed = b"\x02\x20\x02\x01\x02\x40\x80\x05\x01a\x02\x40\x40\x02\x05\
        \x02\x01\x02\x02\x05\x01s\x02\x04\x04\0\0\0\0\0\0\xf8\x3f\x02\x08\x02\x07\x02\x10\x05\xc0\x01";
    let cbor = b"\xa2\x61a\x88\xf6\xf5\x18\x64\x38\x63\x1b\xff\xff\xff\xff\xff\xff\xff\xff\xf9\x3e\0\xfa\x47\xc3\x50\0\
        \xfb\x3f\xf1\x99\x99\x99\x99\x99\x9a\x61b\x62\xc3\xa9";
    let typed_arrays = b"\x85\xd8\x40\x42\x01\xff\xd8\x4d\x42\xfe\xff\xd8\x54\x46\xcd\x34\0\xc0\xff\x7b\
        \xd8\x55\x44\x9a\x99\x99\x3e\xda\0\x01\0\0\x42\x49\x40";
    for (version, fields, text) in [
        (0, typed.to_vec(), r#"{"a":[null,"s",1.5,7,true]}"#),
        (2, b"\x05\x02[]\x02\0".to_vec(), "[]"),
        (2, b"\x05\x02{}\x02\x01\x05\x01a\x05\x01b".to_vec(), "{}"),
        (3, string_field(br#"["-1\"2",0.9007199254740993,3]"#), r#"["-1\"2",0.9007199254740993,3]"#),
        (4, string_field(cbor), r#"{"a":[null,true,100,-100,18446744073709551615,1.5,100000.0,1.1],"b":"é"}"#),
        (4, string_field(typed_arrays), "[[1,255],[-2],[0.3,-2.0,65500.0],[0.3],[3.14]]"),
    ] {
        assert_eq!(restore(&mut client, version, &fields).to_string(), "OK", "{text}");
        assert_eq!(client.call("JSON.GET k").text(), text);
    }
    client.check(r#"JSON.SET k $ {"a":[1.0]}"#, "OK");
    assert!(
        client.call("DUMP k").bytes().starts_with(b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x05\x0b{\"a\":[1.0]}\0")
    );
}

#[test]
fn a_forged_payload_is_refused() {
    let server = Server::percore().start();
    let mut client = server.client();
    for (version, fields) in [
        (0, b"\x02\x40\x40\x02\x01".repeat(10_000)),
        (0, b"\x02\x40\x40\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff".to_vec()),
        (0, b"\x02\x04\x04\0\0\0\0\0\0\xf0\x7f".to_vec()),
        (1, string_field(b"1")),
        (3, string_field(b"\"\xff\"")),
        (3, string_field(b"1 2")),
        (3, string_field(&b"[".repeat(10_000))),
        (4, string_field(&b"\x81".repeat(10_000))),
        (4, string_field(b"\x9b\x7f\xff\xff\xff\xff\xff\xff\xff")),
        (4, string_field(b"\xd8\x55\x43abc")),
        (5, string_field(b"1")),
    ] {
        assert!(restore(&mut client, version, &fields).is_error(), "{}", fields.escape_ascii());
    }
    client.check("DBSIZE", "0");
}

#[test]
fn documents_reach_a_replica_and_outlast_a_restart_bit_for_bit() {
    let mut master = Server::percore().set("appendonly", "yes").set("repl-diskless-sync-delay", 0).start();
    let replica = Server::percore().start();
    let mut client = master.client();
    let floats = Vec::from_iter((1..20_000).map(|n| (1.0 / f64::from(n)).to_string()));
    let text = format!(r#"{{"floats":[{}],"long":"{}"}}"#, floats.join(","), "\\né".repeat(20_000));
    client.check(["JSON.SET", "k", "$", &text], "OK");
    client.check("JSON.SET small $ [1]", "OK");
    client.run_all(["BGREWRITEAOF"]);
    client.wait_for_rewrite();
    let mut copy = replica.client();
    copy.check(format!("REPLICAOF 127.0.0.1 {}", master.port()), "OK");
    wait_until("the replica is in sync", || copy.info("replication").text("master_link_status") == "up");
    client.run_all(["JSON.NUMMULTBY k $.floats[::7] 1.1", "JSON.DEL k $.floats[?(@>0.1)]", "JSON.MSET small $[0] 2"]);
    let wanted = client.call("JSON.MGET k small $");
    wait_until("the replica has the writes", || copy.try_call("JSON.MGET k small $").unwrap() == wanted);
    client.run_all(["WAITAOF 1 0 0"]);
    master.restart(&[]);
    assert!(master.client().call("JSON.MGET k small $") == wanted);
}
