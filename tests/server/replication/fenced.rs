//! `min-replicas-to-ack`: fences, promotions and restarts.

use std::fs;

use support::{Launch, Program, Server, wait_until};

use super::confirmed::{await_write, guarded, replica_of};
use super::{await_field, await_sync, field, follow};

fn trio(launch: impl Fn() -> Launch) -> [Server; 3] {
    let master = launch().start();
    let [second, third] = [(); 2].map(|()| replica_of(&master, launch()));
    await_write(&master, "SET k kept");
    await_sync(&master, &second);
    await_sync(&master, &third);
    [master, second, third]
}

/// Its rank, if it is intact.
fn fence(server: &Server, epoch: u64) -> Option<(i64, i64)> {
    let reply = server.client().call(format!("FAILOVER FENCE {epoch}"));
    let [term, offset, is_intact] = reply.items() else { panic!("{reply}") };
    (is_intact.integer() == 1).then(|| (term.integer(), offset.integer()))
}

fn shut_down(server: &mut Server, how: &str) {
    server.client().send(format!("SHUTDOWN {how}"));
    server.wait_for_exit();
}

#[test]
fn a_deposed_master_confirms_nothing_and_wipes_nobody() {
    let [master, mut second, mut third] = trio(guarded);
    let mut writer = master.client();
    second.freeze();
    third.freeze();
    master.client().check("CLIENT KILL TYPE replica", "2");
    await_field(&master, "ack_replicas", "0");
    writer.check("SET k lost", "-NOREPLICAS...");
    for replica in [&mut second, &mut third] {
        replica.signal(libc::SIGCONT);
        assert_eq!(fence(replica, 5).unwrap().0, 1);
    }
    await_field(&master, "election_needed", "1");
    assert_eq!(field(&master, "promised_epoch"), "5");

    let mut client = second.client();
    client.check("FAILOVER FENCE 4", "-STALEEPOCH 5...");
    client.check("FAILOVER PROMOTE 6", "-STALEEPOCH 5...");
    client.check("FAILOVER PROMOTE 5", "OK");
    client.check("FAILOVER PROMOTE 5", "OK");
    client.check("FAILOVER FENCE 5", "-STALEEPOCH 5...");
    client.check("GET k", "-NOREPLICAS...");
    follow(&third, &second);
    await_write(&second, "SET later v");
    client.check("GET k", r#""kept""#);

    third.restart(&[]);
    await_field(&master, "ack_replicas", "0");
    third.wait_for_log("Master is currently unable to PSYNC: -NOMASTERLINK");
    assert_eq!(field(&third, "history_intact"), "0");
    for server in [&master, &third] {
        follow(server, &second);
        await_sync(&second, server);
        assert_eq!(field(server, "history_term"), (5 * 4096 + 1).to_string());
    }
}

#[test]
fn a_fenced_master_serves_nothing_until_it_is_promoted_again() {
    let [master, second, _third] = trio(guarded);
    assert!(fence(&second, 1) <= fence(&master, 1));
    let mut client = master.client();
    client.check("GET k", "-NOREPLICAS...");
    client.check("PUBLISH news hello", "0");
    client.check("FAILOVER PROMOTE 1", "OK");
    await_write(&master, "SET later v");
    await_sync(&master, &second);
    assert_eq!(field(&master, "sync_full"), "2");
    for request in ["FAILOVER FENCE 0", "FAILOVER FENCE 4294967296", "FAILOVER PROMOTE x"] {
        client.check(request, "-ERR...");
    }
}

#[test]
fn a_master_that_restarts_with_less_wipes_no_replica() {
    for keeps_term_file in [true, false] {
        let mut master = guarded().start();
        let replicas = [guarded(), Launch::new(Program::Redis8), Launch::new(Program::Valkey9)];
        let replicas = replicas.map(|launch| replica_of(&master, launch));
        master.client().check("SAVE", "OK");
        await_write(&master, "SET k kept");
        master.client().check("WAIT 3 0", "3");
        let term_file = master.dir().join("dump.rdb.term");
        wait_until("the term is on disk", || term_file.exists());
        master.kill();
        if !keeps_term_file {
            fs::remove_file(term_file).unwrap();
        }
        master.restart(&[]);
        for replica in &replicas {
            replica.wait_for_log("NOMASTERLINK");
            replica.client().check("GET k", r#""kept""#);
        }
        master.client().check("GET k", "-NOREPLICAS...");
        assert_eq!((field(&master, "election_needed"), field(&master, "history_intact")), ("1".into(), "0".into()));

        master.client().check("REPLICAOF NO ONE", "OK");
        for replica in &replicas {
            wait_until("the replica is wiped", || replica.client().call("GET k").is_nil());
        }
    }
}

#[test]
fn a_set_that_stops_cleanly_starts_by_itself() {
    for (appendonly, how) in [("no", "SAVE"), ("yes", "NOSAVE")] {
        let mut servers = trio(|| guarded().set("appendonly", appendonly));
        for server in &mut servers {
            server.client().wait_for_rewrite();
            shut_down(server, how);
        }
        for server in servers.iter_mut().rev() {
            server.restart(&[]);
            assert_eq!(field(server, "history_intact"), "1");
        }
        await_write(&servers[0], "SET later v");
        servers[0].client().check("GET k", r#""kept""#);
        servers[0].restart(&[]);
        assert_eq!(field(&servers[0], "election_needed"), "1");
    }
}

#[test]
fn a_server_that_has_not_saved_all_is_no_witness() {
    let [mut master, mut second, third] = trio(guarded);
    second.client().check("SAVE", "OK");
    await_write(&master, "SET later v");
    await_sync(&master, &second);
    master.kill();
    shut_down(&mut second, "NOSAVE");
    second.restart(&[]);
    assert_eq!(fence(&second, 1), None);
    second.client().check("FAILOVER PROMOTE 1", "-ERR This server may lack...");
    assert!(fence(&third, 1).is_some());
}

#[test]
fn a_replica_follows_an_older_history_only_with_the_setting_off() {
    let [_master, second, _third] = trio(guarded);
    let stranger = super::launch().start();
    follow(&second, &stranger);
    second.wait_for_log("so it may lack acknowledged writes");
    second.client().check("GET k", r#""kept""#);
    second.client().check("CONFIG SET min-replicas-to-ack 0", "OK");
    await_sync(&stranger, &second);
    wait_until("the term file is gone", || !second.dir().join("dump.rdb.term").exists());
}

#[test]
fn the_term_file_follows_the_snapshot_and_must_be_sound() {
    let server = guarded().set("enable-protected-configs", "yes").start();
    fence(&server, 3);
    server.client().check("CONFIG SET dbfilename other.rdb", "OK");
    wait_until("the file has moved", || !server.dir().join("dump.rdb.term").exists());
    let restarted = guarded().file("dump.rdb.term", fs::read(server.dir().join("other.rdb.term")).unwrap()).start();
    assert_eq!(field(&restarted, "promised_epoch"), "3");
    assert!(guarded().file("dump.rdb.term", "promise 12").refusal().contains("dump.rdb.term: it is damaged"));
}
