//! Commands that choose members at random, which no comparison with Redis can check.

use std::collections::BTreeSet;

use support::{Reply, Server};

fn texts(reply: &Reply) -> BTreeSet<String> {
    reply.items().iter().map(Reply::text).collect()
}

#[test]
fn samples_are_distinct_members_and_reach_all_of_them() {
    let server = Server::percore().start();
    let mut client = server.client();
    for (prefix, len) in [("", 40), ("m", 40), ("m", 600)] {
        let members: BTreeSet<String> = (0..len).map(|n| format!("{prefix}{n}")).collect();
        client.call("DEL set hash");
        client.pipeline(members.iter().flat_map(|name| [format!("SADD set {name}"), format!("HSET hash {name} v")]));
        for (command, count) in
            [("SRANDMEMBER set", len / 10), ("SRANDMEMBER set", len / 2), ("HRANDFIELD hash", len / 10)]
        {
            // A given member is missed with a chance of e to the -25.
            let samples = client.pipeline((0..25 * len / count).map(|_| format!("{command} {count}")));
            assert!(samples.iter().all(|sample| texts(sample).len() == count));
            assert_eq!(samples.iter().flat_map(texts).collect::<BTreeSet<_>>(), members);
        }
        let mut popped = texts(&client.call(format!("SPOP set {}", len - 2)));
        popped.extend([client.call("SPOP set").text(), client.call("SPOP set").text()]);
        assert_eq!(popped, members);
        client.check("EXISTS set", "0");
    }
}

#[test]
fn an_absurd_number_of_repeats_is_refused() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["SADD set a", "HSET hash a 1"]);
    client.check("SRANDMEMBER set -9223372036854775807", "-ERR value is out of range");
    client.check("HRANDFIELD hash -4000000000 WITHVALUES", "-ERR value is out of range");
}
