//! One order: whatever shards its keys live on, a command or transaction is seen whole, and in its place.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use support::{Client, Reply, Server, wait_until};

const SHARDS: usize = 5;
const STEPS: usize = 400;
const KEYS: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

/// Runs `step` for each number below [`STEPS`] on each of several connections at once.
fn in_parallel(server: &Server, connections: usize, step: impl Fn(&mut Client, usize) + Sync) {
    thread::scope(|scope| {
        for connection in 0..connections {
            let mut client = server.client();
            let step = &step;
            scope.spawn(move || (0..STEPS).for_each(|n| step(&mut client, connection * STEPS + n)));
        }
    });
}

/// Has two connections `read` over and over for as long as others `write`. Each writer waits half way for a read to end,
/// so that the two do overlap.
fn race(server: &Server, writers: usize, write: impl Fn(&mut Client, usize) + Sync, read: impl Fn(&mut Client) + Sync) {
    let written = AtomicBool::new(false);
    let reads = AtomicUsize::new(0);
    let write = |client: &mut Client, n: usize| {
        if n % STEPS == STEPS / 2 {
            let before = reads.load(Ordering::Relaxed);
            wait_until("a read ends among the writes", || reads.load(Ordering::Relaxed) > before);
        }
        write(client, n);
    };
    let keep_reading = || {
        let mut client = server.client();
        while !written.load(Ordering::Relaxed) {
            read(&mut client);
            reads.fetch_add(1, Ordering::Relaxed);
        }
        read(&mut client);
    };
    thread::scope(|scope| {
        scope.spawn(keep_reading);
        scope.spawn(keep_reading);
        let outcome = scope.spawn(|| in_parallel(server, writers, write)).join();
        written.store(true, Ordering::Relaxed);
        outcome.expect("the writers finish");
    });
}

fn read_all(client: &mut Client) -> Vec<Reply> {
    client.call(format!("MGET {}", KEYS.join(" "))).items().to_vec()
}

fn assert_all_equal(values: &[Reply]) {
    assert!(values.iter().all(|value| *value == values[0]), "half a write shows in {values:?}");
}

fn transaction(client: &mut Client, commands: impl IntoIterator<Item = String>) -> Reply {
    let replies = client.pipeline(["MULTI".to_owned()].into_iter().chain(commands).chain(["EXEC".to_owned()]));
    replies.last().unwrap().clone()
}

#[test]
fn nobody_sees_half_an_mset_or_a_del() {
    let server = Server::percore().shards(SHARDS).start();
    let write = |client: &mut Client, n: usize| match n % 10 {
        0 => assert_eq!(client.call(format!("DEL {}", KEYS.join(" "))).integer() % KEYS.len() as i64, 0),
        _ => client.check(format!("MSET {}", KEYS.map(|key| format!("{key} {n}")).join(" ")), "OK"),
    };
    race(&server, 3, write, |client| assert_all_equal(&read_all(client)));
}

#[test]
fn nobody_sees_half_a_transaction() {
    let server = Server::percore().shards(SHARDS).start();
    let on_each_key = |client: &mut Client, name: &str| transaction(client, KEYS.map(|key| format!("{name} {key}")));
    let write = |client: &mut Client, _| assert_all_equal(on_each_key(client, "INCR").items());
    race(&server, 3, write, |client| assert_all_equal(on_each_key(client, "GET").items()));
    server.client().check("GET h", &format!("\"{}\"", 3 * STEPS));
}

#[test]
fn a_renamed_key_is_always_in_exactly_one_place() {
    let server = Server::percore().shards(SHARDS).start();
    server.client().check("SET a token", "OK");
    let write = |client: &mut Client, n: usize| {
        let reply = client.call(["RENAME", KEYS[n % KEYS.len()], KEYS[(n + 1) % KEYS.len()]]).to_string();
        assert!(["OK", "-ERR no such key"].contains(&&*reply), "{reply}");
    };
    race(&server, 3, write, |client| {
        assert_eq!(read_all(client).iter().filter(|value| !value.is_nil()).count(), 1);
        client.check("DBSIZE", "1");
    });
}

#[test]
fn a_pipeline_takes_effect_in_order() {
    let server = Server::percore().shards(SHARDS).start();
    server.client().pipeline(KEYS.map(|key| format!("SET {key} -1")));
    let write = |client: &mut Client, n: usize| drop(client.pipeline(KEYS.map(|key| format!("SET {key} {n}"))));
    race(&server, 1, write, |client| {
        let backwards = client.pipeline(KEYS.iter().rev().map(|key| ["GET", key]));
        assert!(backwards.iter().map(Reply::integer).is_sorted(), "a later write came first: {backwards:?}");
    });
}

#[test]
fn replies_keep_the_order_of_their_requests() {
    let server = Server::percore().shards(SHARDS).start();
    in_parallel(&server, 3, |client, n| {
        let commands = [
            format!("SET from{n} {n}"),
            format!("ECHO {n}"),
            format!("RENAME from{n} to{n}"),
            format!("INCR to{n}"),
            "NOSUCH".to_owned(),
            format!("MGET from{n} to{n}"),
        ];
        let unknown = "-ERR unknown command 'NOSUCH'";
        let wanted = format!(r#"[OK, "{n}", OK, {0}, {unknown}, [nil, "{0}"]]"#, n + 1);
        assert_eq!(Reply::Array(client.pipeline(commands)).to_string(), wanted);
    });
}

#[test]
fn an_acknowledged_write_is_seen_from_every_core() {
    let server = Server::percore().shards(SHARDS).start();
    let mut clients: Vec<_> = (0..SHARDS).map(|_| server.client()).collect();
    for n in 0..STEPS {
        let key = KEYS[n % KEYS.len()];
        clients[n % SHARDS].check(format!("SET {key} {n}"), "OK");
        clients[n / SHARDS % SHARDS].check(["GET", key], &format!("\"{n}\""));
    }
}

#[test]
fn watched_transfers_lose_nothing() {
    let server = Server::percore().shards(SHARDS).start();
    server.client().pipeline(KEYS.map(|key| format!("SET {key} 0")));
    let transfer = |client: &mut Client, n: usize| {
        let from = KEYS[n % 4];
        let to = KEYS[4 + n % 3];
        loop {
            let seen = client.pipeline([format!("WATCH {from} {to}"), format!("GET {from}"), format!("GET {to}")]);
            let writes =
                [format!("SET {from} {}", seen[1].integer() - 1), format!("SET {to} {}", seen[2].integer() + 1)];
            if !transaction(client, writes).is_nil() {
                break;
            }
        }
    };
    race(&server, 3, transfer, |client| assert_eq!(read_all(client).iter().map(Reply::integer).sum::<i64>(), 0));
    assert_eq!(read_all(&mut server.client())[4..].iter().map(Reply::integer).sum::<i64>(), 3 * STEPS as i64);
}

#[test]
fn a_pipeline_is_cut_around_a_dependent_command_only_where_that_narrows_it() {
    for (shards, is_cut) in [(2, false), (16, true)] {
        let server = Server::percore().shards(shards).start();
        let mut client = server.client();
        let sets = |value: usize| (0..20).map(move |n| format!("SET key{n} {value}"));
        let dependent = ["RENAME key1 moved", "MULTI", "COPY key2 copied", "INCR key2", "EXEC"].map(String::from);
        let reads = ["MGET key1 moved copied key2".to_owned()];
        let replies = client.pipeline(sets(1).chain(dependent).chain(reads.clone()).chain(sets(5)).chain(reads));
        assert_eq!(replies[24].to_string(), "[1, 2]");
        assert_eq!(replies[25].to_string(), r#"[nil, "1", "1", "2"]"#);
        assert_eq!(replies[46].to_string(), r#"["5", "1", "1", "5"]"#);
        assert_eq!(client.info("percore").number("cut_pipelines") > 0, is_cut, "{shards} shards");
    }
}

#[test]
fn workers_that_block_on_several_queues_make_only_the_writes_to_those_joint() {
    let server = Server::percore().shards(16).start();
    let mut client = server.client();
    let mut workers: Vec<_> = (0..20).map(|_| server.client()).collect();
    for (n, worker) in workers.iter_mut().enumerate() {
        worker.send(format!("BRPOP high{n} low{n} 0"));
    }
    wait_until("all are blocked", || client.info("clients").number("blocked_clients") == 20);
    let joint_rounds_of = |client: &mut Client, name: &str, count: usize| {
        let before = client.info("percore").number("joint_rounds");
        for n in 0..count {
            client.run_all([format!("LPUSH {name}{n} job")]);
        }
        client.info("percore").number("joint_rounds") - before
    };
    assert!(joint_rounds_of(&mut client, "unrelated", 3000) < 10);
    assert!(joint_rounds_of(&mut client, "low", 20) >= 10);
    for (n, worker) in workers.iter_mut().enumerate() {
        worker.check_next(&format!(r#"["low{n}", "job"]"#));
    }
}

#[test]
fn blocking_on_new_keys_takes_only_their_shards() {
    let server = Server::percore().shards(16).start();
    let mut client = server.client();
    for n in 0..3000 {
        let replies = client.pipeline([format!("RPUSH from{n} job"), format!("BLMOVE from{n} to{n} LEFT LEFT 0")]);
        assert_eq!(replies[1].text(), "job");
    }
    let line = client.call("INFO jointstats").text().lines().find(|line| line.contains("blmove")).unwrap().to_owned();
    let number = |name| line.split([':', ',']).find_map(|field| field.strip_prefix(name)?.parse::<f64>().ok()).unwrap();
    assert!(number("shards=") < 3.0 * number("calls="), "{line}");
}
