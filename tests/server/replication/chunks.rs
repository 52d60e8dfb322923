//! A stream that comes faster than one core plans it, and so is dealt to all of them.

use std::io::Write;
use std::thread;

use support::{Server, encode, wait_until};

use super::unfit::{next_acknowledgement, replicate, spelled, with_played_master};
use super::{await_field, await_sync, field, launch, launch_replica_of};

/// A transaction that is long enough to make a chunk, however fast the replica is.
fn long_transaction() -> Vec<u8> {
    spelled(&["MULTI", "INCR left", &format!("SET padding {}", "x".repeat(140_000)), "INCR right", "EXEC"])
}

/// A long transaction, and short writes that count up in eight keys.
fn block() -> Vec<u8> {
    let counts = spelled(&["INCR a", "INCR b", "INCR c", "INCR d", "INCR e", "INCR f", "INCR g", "INCR h"]);
    [long_transaction(), counts.repeat(100)].concat()
}

fn applied_chunks(server: &Server) -> u64 {
    server.client().info("percore").number("applied_chunks")
}

/// Writes whose outcome depends on their order and their database, with a few that no chunk may have.
fn mixed_stream() -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut stream = Vec::new();
    for number in 0..30_000 {
        let [one, two] = [random.u8(..20), random.u8(..20)];
        stream.extend(match random.u16(..1000) {
            _ if number % 1500 == 0 => long_transaction(),
            _ if number == 10_001 => encode("SWAPDB 0 1"),
            _ if number == 20_001 => spelled(&["MULTI", "SELECT 2", "EVAL \"redis.call('incr', 'n')\" 0", "EXEC"]),
            0..5 => encode(format!("SELECT {}", one % 3)),
            5..15 => encode(format!("LMOVE list{one} list{two} LEFT RIGHT")),
            15..25 => encode(format!("COPY text{one} copy{two} REPLACE")),
            25..35 => encode(format!("MSET text{one} {number} text{two} {number}")),
            35..45 => spelled(&["MULTI", &format!("DEL list{one}"), &format!("APPEND text{two} !"), "EXEC"]),
            45..50 => spelled(&["PING", "PUBLISH news hello", "REPLCONF GETACK *"]),
            50..500 => encode(format!("RPUSH list{one} {number}")),
            _ => encode(format!("APPEND text{one} {two}")),
        });
    }
    stream
}

#[test]
fn chunks_leave_the_data_the_aof_and_the_next_replica_as_one_core_does() {
    let stream = [mixed_stream(), encode("REPLCONF GETACK *")].concat();
    let mut digests = Vec::new();
    for shards in [1, 3, 16] {
        let (replica, mut link) = with_played_master(launch().shards(shards).set("appendonly", "yes"));
        let last = launch_replica_of(&replica).start();
        await_sync(&replica, &last);
        let mut client = replica.client();
        client.wait_for_rewrite();
        link.get_mut().write_all(&stream).unwrap();
        while next_acknowledgement(&mut link).unwrap() < stream.len() {}
        digests.push(client.call("DEBUG DIGEST").text());
        await_sync(&replica, &last);
        let streamed_chunks = applied_chunks(&replica);
        assert_eq!(streamed_chunks > 0, shards > 1);

        client.check("DEBUG LOADAOF", "OK");
        digests.push(client.call("DEBUG DIGEST").text());
        assert_eq!(applied_chunks(&replica) > streamed_chunks, shards > 1);
    }
    assert!(digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
}

#[test]
fn readers_see_a_prefix_and_a_promotion_keeps_what_its_offset_says() {
    let (replica, link) = with_played_master(launch().shards(4));
    let mut link = link.into_inner();
    let block = block();
    let mut client = replica.client();
    let mut read = || {
        let reply = client.call("MGET left right a b c d e f g h");
        let count = |reply: &support::Reply| if reply.is_nil() { 0 } else { reply.integer() as usize };
        let counts: Vec<_> = reply.items().iter().map(count).collect();
        assert_eq!(counts[0], counts[1], "half a transaction");
        assert!(counts[2..].is_sorted_by(|earlier, later| earlier >= later) && counts[2] <= counts[9] + 1, "{reply}");
        assert!(counts[2] <= 100 * counts[0] && 100 * counts[0] <= counts[9] + 100, "{reply}");
        counts
    };
    let master = thread::spawn(move || while link.write_all(&block).is_ok() {});
    while read()[0] < 100 {
        // Chunks that wait for their turn are planned again.
        replica.client().check("CONFIG SET timeout 0", "OK");
    }
    replica.client().check("REPLICAOF NO ONE", "OK");
    master.join().unwrap();
    let counts = read();
    let bytes = counts[0] * long_transaction().len() + counts[2..].iter().sum::<usize>() * encode("INCR a").len();
    assert_eq!(field(&replica, "second_repl_offset"), (bytes + 1).to_string());
    assert!(applied_chunks(&replica) > 0);
}

#[test]
fn nothing_is_acknowledged_from_a_write_that_is_lost_among_chunks() {
    for (command, name) in [("NOSUCH key", "NOSUCH"), ("SELECT 99", "SELECT"), ("INCR text", "INCR")] {
        let (replica, mut link) = with_played_master(launch().shards(4));
        let block = [block(), encode("REPLCONF GETACK *")].concat();
        let stream = [block.repeat(5), encode(command), block.repeat(5)].concat();
        // The replica may hang up before it has read all.
        let _ = link.get_mut().write_all(&stream);
        while let Some(acknowledged) = next_acknowledgement(&mut link) {
            assert!(acknowledged <= 5 * block.len(), "{name}");
        }
        await_field(&replica, "replica_unfit_command", name);
        assert!(applied_chunks(&replica) > 0);
        if name != "INCR" {
            replica.client().check("MGET left h", r#"["5", "500"]"#);
        }
    }
}

#[test]
fn a_pause_holds_chunks_back_and_the_master_s_connection_counts_them() {
    let (replica, mut link) = with_played_master(launch().shards(4));
    let mut client = replica.client();
    let offset = replicate(&mut link, &["SET before 1"]);
    client.check("CLIENT PAUSE 1000000 WRITE", "OK");
    link.get_mut().write_all(&block()).unwrap();
    await_field(&replica, "slave_read_repl_offset", &(offset + block().len()).to_string());
    client.check("GET left", "nil");
    client.check("CLIENT UNPAUSE", "OK");
    await_field(&replica, "slave_repl_offset", &(offset + block().len()).to_string());

    link.get_mut().write_all(&long_transaction()).unwrap();
    let total = format!("tot-net-in={} ", offset + block().len() + long_transaction().len());
    wait_until("the chunk is counted", || client.call("CLIENT LIST TYPE master").text().contains(&total));
    assert!(applied_chunks(&replica) > 0);
}
