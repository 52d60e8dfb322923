//! Reads of big values, which are answered from a share as the client takes the reply.

use support::{Client, Launch, MB, Reply, Server, wait_until};

const ITEMS: usize = 40_000;
const ITEM_BYTES: usize = 1000;

fn launch() -> Launch {
    Server::percore().set("huge-pages", "no")
}

/// Sends `start` with `ITEMS` items, a hundred at a time. `item` is given a number and a long text that starts with it.
fn fill(client: &mut Client, start: &str, item: fn(usize, &str) -> String) {
    let padding = "x".repeat(ITEM_BYTES);
    let items = Vec::from_iter((0..ITEMS).map(|n| item(n, &format!("{n}{padding}"))));
    client.run_all(items.chunks(100).map(|items| format!("{start} {}", items.join(" "))));
}

fn fill_set(client: &mut Client) {
    fill(client, "SADD big", |_, text| text.into());
}

fn wait_for_slow_reads(client: &mut Client, count: u64) {
    wait_until("so many reads are under way", || client.info("percore").number("slow_commands") == count);
}

#[test]
fn an_unread_reply_takes_little_memory_and_holds_up_no_write_to_its_key() {
    type Item = fn(usize, &str) -> String;
    let cases: [(&str, Item, &str, usize); 5] = [
        ("SADD big", |_, text| text.into(), "SMEMBERS big", ITEMS),
        ("RPUSH big", |_, text| text.into(), "LRANGE big 0 -1", ITEMS),
        ("HSET big", |n, text| format!("{n} {text}"), "HGETALL big", 2 * ITEMS),
        ("ZADD big", |n, text| format!("{n} {text}"), "ZRANGE big 0 -1", ITEMS),
        ("MSET", |_, text| format!("{text} 1"), "KEYS *x", ITEMS),
    ];
    for ((start, item, read, wanted), shards) in cases.into_iter().zip([1, 3].into_iter().cycle()) {
        let server = launch().shards(shards).start();
        let [mut reader, mut writer] = [(); 2].map(|()| server.client());
        fill(&mut writer, start, item);
        let growth_bytes = server.peak_growth_bytes(|| {
            reader.send(read);
            wait_for_slow_reads(&mut writer, 1);
            assert!(writer.info("percore").text("slow_command0").contains(",shards=,"));
            writer.run_all([format!("{start} {}", item(ITEMS, "late-x")), "FLUSHALL".into()]);
            let reply = reader.read();
            assert_eq!(reply.items().len(), wanted, "{read}");
            assert!(!reply.items().contains(&Reply::Bulk(b"late-x".into())), "{read}");
        });
        assert!(growth_bytes < 10 * MB, "40 MB of reply to {read} took {growth_bytes} bytes");
        wait_for_slow_reads(&mut writer, 0);
    }
}

#[test]
fn a_client_that_stops_reading_is_held_to_its_limits() {
    for (setting, limit, closed) in [
        ("client-output-buffer-limit", "normal 0 8mb 1", "client_output_buffer_limit_disconnections"),
        ("maxmemory-clients", "8mb", "evicted_clients"),
    ] {
        let server = launch().set(setting, limit).start();
        let [mut reader, mut other] = [(); 2].map(|()| server.client());
        let empty_bytes = other.used_memory();
        fill_set(&mut other);
        reader.send("SMEMBERS big");
        wait_for_slow_reads(&mut other, 1);
        other.check("DEL big", "1");
        wait_until("the client is closed", || other.info("stats").number(closed) == 1);
        wait_until("its share is freed", || other.used_memory() < empty_bytes + 4 * MB);
    }
}

#[test]
fn a_transaction_s_long_read_shows_the_writes_before_it_and_none_after() {
    let server = launch().start();
    let mut client = server.client();
    fill_set(&mut client);
    client.run_all(["MULTI", "SADD big before", "SMEMBERS big", "SADD big after", "SINTERCARD 2 big big"]);
    let replies = client.call("EXEC");
    assert_eq!((replies.items()[1].items().len(), replies.items()[3].integer()), (ITEMS + 1, ITEMS as i64 + 2));
}
