//! `min-replicas-to-ack`: what waits for replicas, and what becomes of it.

use std::thread;

use support::{Client, Launch, Program, Reply, Server, encode, wait_until};

use super::{await_field, field, launch};

pub fn guarded() -> Launch {
    launch().shards(2).set("min-replicas-to-ack", 1).set("min-replicas-ack-timeout", 600_000)
}

pub fn replica_of(master: &Server, launch: Launch) -> Server {
    let replica = launch.set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    await_field(&replica, "master_link_status", "up");
    replica
}

#[track_caller]
pub fn await_write(master: &Server, request: &str) {
    wait_until("the master takes a write", || !master.client().call(request).is_error());
}

fn pair(master: Launch) -> (Server, Server) {
    let master = master.start();
    let replica = replica_of(&master, guarded());
    await_write(&master, "SET old kept");
    (master, replica)
}

/// Clients that each wait to hear of one write in another way, with what they are then sent. The replica is frozen.
fn clients_awaiting_a_write(master: &Server, replica: &mut Server) -> Vec<(Client, &'static str)> {
    let [mut blocked, mut subscriber, mut monitor, mut writer, mut reader, mut counter] =
        [(); 6].map(|()| master.client());
    let mut cache = master.resp3_client();
    writer.check("CONFIG SET notify-keyspace-events Kl", "OK");
    subscriber.call("SUBSCRIBE __keyspace@0__:list");
    cache.check("CLIENT TRACKING ON", "OK");
    cache.check("LLEN list", "0");
    blocked.send("BLPOP list 0");
    writer.wait_for_blocked(1);
    replica.freeze();
    monitor.check("MONITOR", "OK");
    writer.send("RPUSH list a b");
    wait_until("the write has run", || master.client().blocked_clients() == 0);
    reader.send("LINDEX list 0");
    counter.send("DBSIZE");
    await_field(master, "ack_waiting_clients", "7");
    vec![
        (blocked, "list"),
        (subscriber, "rpush"),
        (cache, "invalidate"),
        (writer, "2"),
        (reader, "b"),
        (counter, "2"),
        (monitor, ""),
    ]
}

#[test]
fn whatever_shows_a_write_is_sent_once_a_replica_has_it() {
    for appendonly in ["no", "yes"] {
        let (master, mut replica) = pair(guarded().set("appendonly", appendonly));
        let clients = clients_awaiting_a_write(&master, &mut replica);
        replica.signal(libc::SIGCONT);
        for (mut client, wanted) in clients {
            let reply = client.read().to_string();
            assert!(reply.contains(wanted), "{reply} lacks {wanted}");
        }
        replica.client().check("LRANGE list 0 -1", r#"["b"]"#);
        assert_eq!(field(&master, "ack_closed_clients"), "0");
    }
}

#[test]
fn a_demotion_or_a_time_out_closes_whoever_waits() {
    for ending in ["REPLICAOF 127.0.0.1 0", "CONFIG SET min-replicas-ack-timeout 1"] {
        let (master, mut replica) = pair(guarded());
        let clients = clients_awaiting_a_write(&master, &mut replica);
        master.client().check(ending, "OK");
        for (mut client, wanted) in clients {
            let sent = String::from_utf8(client.read_until_closed()).unwrap();
            assert!(if wanted.is_empty() { !sent.contains("RPUSH") } else { sent.is_empty() }, "{sent}");
        }
        assert_eq!(field(&master, "ack_closed_clients"), "7");
        assert!(master.client().call("SET new v").is_error());
    }
}

#[test]
fn turning_the_setting_off_sends_what_waits() {
    let (master, mut replica) = pair(guarded());
    let clients = clients_awaiting_a_write(&master, &mut replica);
    master.client().check("CONFIG SET min-replicas-to-ack 0", "OK");
    for (mut client, wanted) in clients {
        assert!(client.read().to_string().contains(wanted));
    }
}

#[test]
fn other_keys_and_plain_messages_do_not_wait() {
    let (master, mut replica) = pair(guarded().shards(2));
    let [mut writer, mut subscriber, mut other] = [(); 3].map(|()| master.client());
    subscriber.call("SUBSCRIBE news");
    replica.freeze();
    // The two keys are on different shards.
    writer.send("SET {b}new v");
    await_field(&master, "ack_waiting_clients", "1");
    other.check("EXISTS {a}old", "0");
    other.check("PUBLISH news hello", "1");
    subscriber.check_next(r#"["message", "news", "hello"]"#);
    assert_eq!(field(&master, "ack_waiting_clients"), "1");
}

#[test]
fn writes_are_refused_until_enough_replicas_acknowledge() {
    let master = guarded().set("min-replicas-to-ack", 3).start();
    let mut client = master.client();
    let mut replicas = Vec::new();
    for launch in [guarded(), Launch::new(Program::Redis8), Launch::new(Program::Valkey9)] {
        client.check("SET k v", "-NOREPLICAS...");
        client.check(["EVAL", "return redis.call('set', 'k', 'v')", "0"], "-NOREPLICAS...");
        client.check("EXISTS k", "0");
        replicas.push(replica_of(&master, launch));
    }
    await_write(&master, "SET k v");
    for count in 1..=50 {
        client.check("INCR n", &count.to_string());
        for replica in &replicas {
            assert_eq!(replica.client().call("GET n").text(), count.to_string());
        }
    }
    replicas.pop();
    await_field(&master, "ack_replicas", "2");
    client.check("SET k w", "-NOREPLICAS...");
    client.check("GET k", r#""v""#);
}

#[test]
fn a_write_outlasts_a_broken_link_and_then_a_time_out() {
    let (master, mut replica) = pair(guarded());
    let [mut writer, mut operator] = [(); 2].map(|()| master.client());
    replica.freeze();
    writer.send("INCR n");
    await_field(&master, "ack_waiting_clients", "1");
    operator.check("CLIENT KILL TYPE replica", "1");
    replica.signal(libc::SIGCONT);
    writer.check_next("1");

    replica.freeze();
    writer.send("INCR n");
    await_field(&master, "ack_waiting_clients", "1");
    operator.check("CONFIG SET min-replicas-ack-timeout 1", "OK");
    assert_eq!(writer.read_until_closed(), b"");
    operator.check("INCR n", "-NOREPLICAS...");
    operator.check("CONFIG SET min-replicas-ack-timeout 600000", "OK");
    replica.signal(libc::SIGCONT);
    operator.check("INCR n", "3");
}

#[test]
fn a_subscriber_is_closed_when_too_much_waits_for_it() {
    let (master, mut replica) = pair(guarded().set("notify-keyspace-events", "K$"));
    let [mut writer, mut subscriber, mut publisher] = [(); 3].map(|()| master.client());
    subscriber.call("SUBSCRIBE __keyspace@0__:k");
    replica.freeze();
    writer.send("SET k v");
    await_field(&master, "ack_waiting_clients", "2");
    let message = "x".repeat(1 << 20);
    publisher.run_all((0..33).map(|_| ["PUBLISH", "__keyspace@0__:k", &message]));
    assert_eq!(subscriber.read_until_closed(), b"");
}

#[test]
fn the_setting_can_be_turned_on_under_a_running_pair() {
    let (master, mut replica) = super::pair();
    for server in [&replica, &master] {
        server.client().check("CONFIG SET min-replicas-to-ack 1", "OK");
        assert_eq!(field(server, "history_intact"), "1");
    }
    let mut client = master.client();
    replica.freeze();
    client.send("SET k v");
    await_field(&master, "ack_waiting_clients", "1");
    replica.signal(libc::SIGCONT);
    client.check_next("OK");
    client.check("FAILOVER", "OK");
    await_write(&replica, "SET k w");
    client.check("GET k", r#""w""#);
}

#[test]
fn one_question_is_in_flight_however_many_writes_wait() {
    let (master, mut replica) = pair(guarded().set("repl-ping-replica-period", 3600));
    replica.freeze();
    let offset = || master.client().info("replication").number("master_repl_offset") as usize;
    let before = offset();
    let mut writers = [(); 5].map(|()| master.client());
    for (index, writer) in writers.iter_mut().enumerate() {
        writer.send("SET k v");
        await_field(&master, "ack_waiting_clients", &(index + 1).to_string());
    }
    assert_eq!(offset() - before, 5 * encode("SET k v").len() + encode("REPLCONF GETACK *").len());
    replica.signal(libc::SIGCONT);
    writers.iter_mut().for_each(|writer| writer.check_next("OK"));
}

#[test]
fn under_load_the_replica_has_whatever_the_master_has_shown() {
    let (master, replica) = pair(guarded().shards(5));
    let ways: [&[&str]; 7] = [
        &["INCR a"],
        &["GET a"],
        &["SET {x}1 v", "RENAME {x}1 {y}1", "GET b", "INCR a"],
        &["MULTI", "INCR b", "INCR a", "EXEC", "GET a"],
        &["MULTI", "PUBLISH news hello", "ROLE", "INCR a", "EXEC", "GET a"],
        &[r#"EVAL "return redis.call('incr', 'a')" 0"#],
        &[r#"EVAL_RO "return redis.call('get', KEYS[1])" 1 a"#],
    ];
    let count = |reply: &Reply| reply.to_string().trim_matches('"').parse::<u64>().unwrap();
    master.client().check("INCR a", "1");
    thread::scope(|scope| {
        for requests in ways {
            let (mut client, mut witness) = (master.client(), replica.client());
            scope.spawn(move || {
                for _ in 0..200 {
                    let shown = count(client.pipeline(requests).last().unwrap());
                    assert!(count(&witness.call("GET a")) >= shown, "{requests:?}");
                }
            });
        }
    });
}
