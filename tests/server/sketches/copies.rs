//! Sketches in files, in chunks, on a replica and in an AOF.

use support::wait_until;

use super::*;

fn digest(client: &mut Client, key: &str) -> String {
    client.call(["DEBUG", "DIGEST-VALUE", key]).items()[0].text()
}

/// A top-k sketch is left out, as Redis saves its pointers.
#[test]
fn the_same_requests_leave_the_bytes_that_redis_saved() {
    for server in loaded_and_filled() {
        for key in ["bloom", "long-bloom", "cuckoo", "counts", "digest"] {
            let payload = server.client().call(["DUMP", key]);
            let value = &payload.bytes()[1..payload.bytes().len() - 10];
            assert!(FROM_REDIS.windows(value.len()).any(|bytes| bytes == value), "{key}");
        }
    }
}

#[test]
fn a_filter_moves_in_chunks() {
    let server = launch().start();
    let mut client = server.client();
    fill(&mut client);
    client.run_all([format!("CF.INSERT long-cuckoo CAPACITY 30000000 ITEMS {}", items(9))]);
    for (family, key, chunks) in [("BF", "bloom", 4), ("CF", "cuckoo", 3), ("CF", "long-cuckoo", 3)] {
        let mut cursor = 0;
        for _ in 0..chunks {
            let chunk = client.call(format!("{family}.SCANDUMP {key} {cursor}"));
            cursor = chunk.items()[0].integer();
            let (name, position) = (format!("{family}.LOADCHUNK"), cursor.to_string());
            client.check([name.as_bytes(), b"copy", position.as_bytes(), chunk.items()[1].bytes()], "OK");
        }
        client.check(format!("{family}.SCANDUMP {key} {cursor}"), "[0, ...");
        for request in [format!("{family}.DEBUG @"), format!("{family}.MEXISTS @ {}", items(200))] {
            assert_eq!(client.call(request.replace('@', "copy")), client.call(request.replace('@', key)));
        }
        client.check("DEL copy", "1");
    }
    check_all(
        &mut client,
        &[
            ("BF.LOADCHUNK new 1 header", "-ERR received bad data"),
            ("BF.LOADCHUNK bloom 3 abc", "-ERR invalid offset - no link found"),
            ("BF.LOADCHUNK bloom 34 abc", "-ERR invalid chunk - Too big for current filter"),
            ("CF.LOADCHUNK new 1 header", "-Invalid header"),
            ("CF.LOADCHUNK cuckoo 9223372036854775807 abc", "-Couldn't load chunk!"),
        ],
    );
}

#[test]
fn no_damage_to_a_header_does_harm() {
    let server = launch().start();
    let mut client = server.client();
    fill(&mut client);
    for (family, key) in [("BF", "bloom"), ("CF", "cuckoo")] {
        let header = client.call(format!("{family}.SCANDUMP {key} 0")).items()[1].bytes().to_vec();
        let mut refusals = 0;
        for (at, byte) in (0..header.len()).flat_map(|at| [(at, 0), (at, 0x40), (at, 0xff)]) {
            let damaged = [&header[..at], &[byte], &header[at + 1..]].concat();
            let reply = client.call([format!("{family}.LOADCHUNK").as_bytes(), b"copy", b"1", &damaged]);
            refusals += usize::from(reply.is_error());
            let uses = [format!("{family}.INSERT copy ITEMS a b c"), format!("{family}.INFO copy"), "DEL copy".into()];
            assert_eq!(client.pipeline(uses)[2].integer(), 1);
        }
        assert!(refusals > header.len() / 2 && refusals < 3 * header.len(), "{refusals} refusals");
    }
}

/// The writes draw random numbers, rest on the master's settings, and follow reads that merge a digest.
#[test]
fn a_replica_and_an_aof_come_to_the_same_bits() {
    let mut master = launch().set("appendonly", "yes").set("repl-diskless-sync-delay", 0).start();
    let mut client = master.client();
    client.run_all(["TOPK.RESERVE top 5", "TDIGEST.CREATE digest COMPRESSION 20"]);
    client.check("CONFIG SET bf-initial-size 7 bf-expansion-factor 3 cf-initial-size 16 cf-bucket-size 4", "OK");
    let mut write = |rounds: std::ops::Range<usize>| {
        for round in rounds {
            let values = words(30, |index| ((index + round) * index * 31 % 101).to_string());
            let adds = ["TOPK.ADD top", "TDIGEST.ADD digest"].map(|start| format!("{start} {values}"));
            client.run_all(adds);
            client.run_all([
                format!("BF.MADD bloom:{round} {values}"),
                format!("CF.INSERT cuckoo:{round} ITEMS {values}"),
            ]);
            client.run_all((round % 3 == 0).then_some("TDIGEST.QUANTILE digest 0.5"));
        }
    };
    write(0..5);
    let replica = launch().shards(2).set("cf-max-expansions", 1);
    let replica = replica.set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    let offset = |server: &Server| server.client().info("replication").number("master_repl_offset");
    for round in 5..10 {
        write(round..round + 1);
        wait_until("the replica is in step", || {
            replica.client().info("replication").text("master_link_status") == "up"
                && offset(&replica) == offset(&master)
        });
        replica.client().run_all(["TDIGEST.CDF digest 9"]);
    }
    let state = |server: &Server| ["top", "digest", "bloom:9", "cuckoo:9"].map(|key| digest(&mut server.client(), key));
    let wanted = state(&master);
    assert_eq!(state(&replica), wanted);
    master.restart(&[]);
    assert_eq!(state(&master), wanted);
}

#[test]
fn what_only_redis_8_passes_on_is_replayed() {
    let requests = ["BF.RESERVE full 0.0001 1 EXPANSION 0", "BF.ADD full a", "BF.ADD full b", "SET last 1"];
    let launch = launch().set("appendonly", "yes");
    let server = launch.file("appendonly.aof", requests.map(support::encode).concat()).start();
    check_all(&mut server.client(), &[("BF.MEXISTS full a b", "[1, 0]"), ("GET last", r#""1""#)]);
}
