//! A replica that cannot apply a write of its master's.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use support::{Launch, Reply, Server, encode, wait_until};

use super::{await_field, await_sync, fake_sync, field, follow, launch, launch_replica_of, payload};

pub fn spelled(commands: &[&str]) -> Vec<u8> {
    commands.iter().flat_map(|command| encode(*command)).collect()
}

/// A replica in sync, and the link of a master that the test plays. The master has one key, `text`.
pub fn with_played_master(launch: Launch) -> (Server, BufReader<TcpStream>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = launch.set("replicaof", format!("127.0.0.1 {}", listener.local_addr().unwrap().port())).start();
    let link = fake_sync(&listener, &payload(b"\x00\x04text\x01v"));
    link.set_read_timeout(Some(support::PATIENCE)).unwrap();
    await_field(&replica, "master_link_status", "up");
    (replica, BufReader::new(link))
}

/// The next offset that is acknowledged, unless the link ends.
pub fn next_acknowledgement(link: &mut BufReader<TcpStream>) -> Option<usize> {
    Reply::read(link).ok().map(|request| request.items()[2].text().parse().unwrap())
}

/// Sends commands, and waits until the replica has acknowledged them. They must be the stream's first.
pub fn replicate(link: &mut BufReader<TcpStream>, commands: &[&str]) -> usize {
    let stream = [spelled(commands), encode("REPLCONF GETACK *")].concat();
    link.get_mut().write_all(&stream).unwrap();
    while next_acknowledgement(link).expect("the link stays up") < stream.len() {}
    stream.len()
}

/// Has the master send a write that fails on a replica which lacks the key `seed`.
fn lose_a_write(master: &Server, replica: &Server) {
    let mut writer = master.client();
    writer.check("SET seed 1", "OK");
    writer.check("WAIT 1 0", "1");
    replica.client().pipeline(["CONFIG SET replica-read-only no", "DEL seed"]);
    writer.check("RENAME seed plant", "OK");
    await_field(replica, "replica_unfit_command", "RENAME");
}

#[test]
fn nothing_is_acknowledged_from_a_lost_write_on() {
    let cases: [(&[&str], &str); 9] = [
        (&["FT.SUGADD list secret 1"], "FT.SUGADD"),
        (&["\"NO\\r\\nrole:master\" secret"], r"NO\r\nrole:master"),
        (&["XGROUP NOSUCH secret"], "XGROUP|NOSUCH"),
        (&["SET key secret NOSUCH"], "SET"),
        (&["INCR text"], "INCR"),
        (&["SELECT 99"], "SELECT"),
        (&["MULTI", "SET half secret", "NOSUCH", "EXEC"], "NOSUCH"),
        (&["MULTI", "SET key secret", "LPUSH text a", "EXEC"], "LPUSH"),
        (&["EVAL \"redis.call('set', 'key', 1) redis.pcall('nosuch')\" 0"], "nosuch"),
    ];
    for (commands, name) in cases {
        let (replica, mut link) = with_played_master(launch());
        let offset = replicate(&mut link, &["SET before 1"]);
        assert_eq!(field(&replica, "slave_priority"), "100");
        link.get_mut()
            .write_all(&[spelled(commands), spelled(&["SET after 1", "REPLCONF GETACK *"])].concat())
            .unwrap();
        while let Some(acknowledged) = next_acknowledgement(&mut link) {
            assert_eq!(acknowledged, offset, "{name}");
        }
        let info = replica.client().info("replication");
        let fields = ["replica_unfit_command", "master_link_status", "slave_priority", "slave_repl_offset", "role"];
        assert_eq!(fields.map(|name| info.text(name)), [name, "down", "0", &offset.to_string(), "slave"]);
        assert!(replica.log().contains(name) && !replica.log().contains("secret"), "{}", replica.log());
        replica.client().check("MGET before half", r#"["1", nil]"#);
    }
}

#[test]
fn an_error_that_leaves_the_data_equal_does_no_harm() {
    let (replica, mut link) = with_played_master(launch());
    let script = "EVAL \"redis.call('incr', 'n') redis.pcall('lpush', 'text', 1) redis.call('incr', 'text')\" 0";
    let transaction = ["MULTI", "INCR n", "CLUSTER SETSLOT 1 STABLE", "EXEC"];
    replicate(&mut link, &[&["REPLCONF nosuch 1", "LLEN text", script], &transaction[..]].concat());
    replica.client().check("GET n", r#""2""#);
    assert_eq!([field(&replica, "master_link_status"), field(&replica, "slave_priority")], ["up", "100"]);
}

#[test]
fn a_master_s_script_is_not_admitted_again() {
    let (replica, mut link) = with_played_master(launch().set("lua-strict-keys", "yes"));
    let scripts = [
        "EVAL \"for n = 1, 9 do redis.call('incr', KEYS[1] .. n) end\" 1 key",
        "EVAL \"#!lua\\nredis.call('incr', KEYS[1])\" 1 key1",
    ];
    replicate(&mut link, &scripts);
    replica.client().check("MGET key1 key9", r#"["2", "1"]"#);
    replica.client().check("EVAL \"return redis.call('get', KEYS[1] .. 1)\" 1 key", "-ERR Script attempted...");
}

#[test]
fn only_a_full_sync_makes_it_count_again() {
    let master = launch().start();
    let replica = launch_replica_of(&master).start();
    await_sync(&master, &replica);
    let last = launch_replica_of(&replica).start();
    await_sync(&master, &last);
    lose_a_write(&master, &replica);
    let mut writer = master.client();
    writer.check("WAIT 1 100", "0");
    await_field(&master, "connected_slaves", "0");
    writer.check("FAILOVER", "-ERR FAILOVER requires connected replicas.");
    let takeover = format!("PSYNC {} 1 FAILOVER", field(&replica, "master_replid"));
    replica.client().check(takeover, "-ERR PSYNC FAILOVER can't be sent to a replica that lacks...");
    await_field(&last, "master_link_status", "down");
    assert_eq!(field(&master, "sync_full"), "1");

    follow(&replica, &master);
    writer.check("WAIT 1 0", "1");
    await_sync(&master, &last);
    assert_eq!([field(&master, "sync_full"), field(&master, "sync_partial_ok")], ["2", "0"]);
    assert_eq!(field(&replica, "slave_priority"), "100");
}

#[test]
fn it_tries_a_full_sync_by_itself_and_ever_more_seldom() {
    let master = launch().start();
    let replica = launch_replica_of(&master).start();
    await_sync(&master, &replica);
    lose_a_write(&master, &replica);
    replica.wait_for_log("full sync is tried in 60 seconds");
    replica.client().check("CONFIG SET repl-timeout 1", "OK");
    await_field(&master, "sync_full", "2");
    replica.client().check("CONFIG SET repl-timeout 60", "OK");
    await_sync(&master, &replica);
    lose_a_write(&master, &replica);
    replica.wait_for_log("full sync is tried in 120 seconds");
}

#[test]
fn a_restart_is_as_unfit_and_does_not_resume() {
    for appendonly in ["no", "yes"] {
        let mut master = launch().start();
        let mut replica = launch_replica_of(&master).set("appendonly", appendonly).start();
        await_sync(&master, &replica);
        replica.client().wait_for_rewrite();
        lose_a_write(&master, &replica);
        master.freeze();
        replica.client().send("SHUTDOWN SAVE");
        assert!(replica.wait_for_exit().success());
        replica.restart(&[]);
        assert_eq!([field(&replica, "replica_unfit_command"), field(&replica, "slave_priority")], ["RENAME", "0"]);

        master.signal(libc::SIGCONT);
        await_sync(&master, &replica);
        assert_eq!([field(&master, "sync_full"), field(&master, "sync_partial_ok")], ["2", "0"]);
        wait_until("no file says that it is unfit", || !replica.dir().join("dump.rdb.unfit").exists());
    }
}

#[test]
fn an_operator_may_promote_it_but_nobody_resumes_from_it() {
    let master = launch().start();
    let replica = launch_replica_of(&master).start();
    await_sync(&master, &replica);
    lose_a_write(&master, &replica);
    replica.client().check("REPLICAOF NO ONE", "OK");
    follow(&master, &replica);
    await_sync(&replica, &master);
    assert_eq!([field(&replica, "sync_full"), field(&replica, "sync_partial_ok")], ["1", "0"]);
}

#[test]
fn a_snapshot_that_it_cannot_hold_makes_it_unfit_too() {
    let master = launch().set("databases", 32).start();
    master.client().pipeline(["SELECT 20", "SET key 1"]);
    let replica = launch_replica_of(&master).start();
    replica.wait_for_log("full sync is tried in 60 seconds");
    assert!(field(&replica, "replica_unfit_error").contains("database 20"));
    assert_eq!([field(&replica, "slave_priority"), field(&master, "sync_full")], ["0", "1"]);
}

#[test]
fn it_exits_instead_if_it_is_told_to() {
    let (mut replica, mut link) = with_played_master(launch().set("propagation-error-behavior", "panic-on-replicas"));
    replicate(&mut link, &["SET before 1"]);
    link.get_mut().write_all(&encode("NOSUCH")).unwrap();
    assert_eq!(replica.wait_for_exit().code(), Some(1));
}
