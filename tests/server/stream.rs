//! What streams do with the clock, and other things that the differential test cannot see.

use std::time::{SystemTime, UNIX_EPOCH};

use support::{Reply, Server};

#[test]
fn generated_identifiers_follow_the_clock_and_each_other() {
    let server = Server::percore().start();
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let parse = |id: &Reply| id.text().split('-').map(|part| part.parse().unwrap()).collect::<Vec<u64>>();
    let ids: Vec<_> = server.client().pipeline(["XADD s * f v"; 500]).iter().map(parse).collect();
    assert!(ids[0][0].abs_diff(now_ms) < 60_000);
    for pair in ids.windows(2) {
        assert!(pair[1] == [pair[0][0], pair[0][1] + 1] || (pair[1][0] > pair[0][0] && pair[1][1] == 0), "{pair:?}");
    }
}

#[test]
fn only_entries_that_are_idle_enough_are_claimed() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["XADD s 1 f v", "XADD s 2 f v", "XADD s 3 f v", "XGROUP CREATE s g 0"]);
    client.pipeline(["XREADGROUP GROUP g first STREAMS s >", "XCLAIM s g first 0 2 3 IDLE 7200000"]);
    assert_eq!(client.call("XPENDING s g IDLE 3600000 - + 10").items().len(), 2);
    client.check("XCLAIM s g second 3600000 1 2 JUSTID", r#"["2-0"]"#);
    client.check("XAUTOCLAIM s g third 3600000 0 JUSTID", r#"["0-0", ["3-0"], []]"#);
    client.check("XPENDING s g IDLE 3600000 - + 10", "[]");
}

#[test]
fn a_group_and_a_consumer_may_be_called_streams() {
    let server = Server::percore().start();
    let mut client = server.client();
    for key in ["a", "b", "c", "d"] {
        client.pipeline([format!("XADD {key} 1 f v"), format!("XGROUP CREATE {key} streams 0")]);
        let request = format!("XREADGROUP COUNT 1 GROUP streams streams STREAMS {key} >");
        client.check(request, &format!(r#"[["{key}", [["1-0", ["f", "v"]]]]]"#));
    }
}

#[test]
fn identifiers_can_be_reused_after_the_last_is_set_back() {
    let server = Server::percore().set("stream-node-max-entries", 2).start();
    let mut client = server.client();
    client.pipeline(["XADD s 5 f v", "XADD s 10 f v", "XDEL s 10", "XSETID s 10 MAXDELETEDID 1", "XSETID s 6"]);
    client.pipeline(["XADD s 7 f v", "XADD s 8 f v"]);
    client.check("XDEL s 7", "1");
    client.check("XRANGE s 6 +", r#"[["8-0", ["f", "v"]]]"#);
    client.check("XTRIM s MAXLEN 0 ACKED", "2");
}

/// The figures are those of Redis 8.8.
#[test]
fn an_approximate_trim_with_delref_or_acked_removes_entries_and_replays_alike() {
    let mut server = Server::percore().set("stream-node-max-entries", 10).set("appendonly", "yes").start();
    let mut client = server.client();
    let trims = [
        ("MAXLEN ~ 22 DELREF", 23, 0),
        ("MINID ~ 20 DELREF", 19, 0),
        ("MAXLEN ~ 0 LIMIT 15 DELREF", 10, 1),
        ("MAXLEN ~ 0 LIMIT 5 DELREF", 0, 3),
        ("MAXLEN ~ 5 ACKED", 35, 3),
        ("MAXLEN ~ 15 ACKED", 30, 3),
        ("MAXLEN ~ 0 LIMIT 15 ACKED", 8, 3),
        ("MINID ~ 26 ACKED", 22, 3),
    ];
    for (key, (trim, removed, pending)) in trims.into_iter().enumerate() {
        client.pipeline((1..=45).map(|id| format!("XADD {key} {id} f v")));
        client.pipeline([format!("XGROUP CREATE {key} g 0"), format!("XREADGROUP GROUP g c COUNT 38 STREAMS {key} >")]);
        client.pipeline((1..=38).filter(|id| ![3, 4, 15].contains(id)).map(|id| format!("XACK {key} g {id}")));
        client.check(format!("XTRIM {key} {trim}"), &removed.to_string());
        client.check(format!("XPENDING {key} g"), &format!("[{pending},..."));
    }
    let reads = (0..trims.len()).flat_map(|key| [format!("XRANGE {key} - +"), format!("XPENDING {key} g")]);
    let before = client.pipeline(reads.clone());
    server.restart(&[("stream-node-max-entries", "7")]);
    assert_eq!(server.client().pipeline(reads), before);
}
