//! `CLUSTER` and `nodes.conf`, against Redis 8.8.

use std::fs;
use std::sync::LazyLock;

use support::{Client, Launch, Port, Program, Server, wait_until};

use crate::rig::{ask, follows, form, id, is_up, node, order, percores, settle, view};

/// A node that is `A`, with a replica `R`, in a cluster with another master `B`. Nothing listens at their port `P`.
fn with_file(launch: Launch) -> Launch {
    let file = "\
        <A> 127.0.0.1:7@17,,tls-port=0,shard-id=<A> myself,master - 0 0 2 connected 0-99 200\n\
        <B> 127.0.0.1:<P>@<P>,b.example,tls-port=0,nodename=bee,shard-id=<B> master - 0 0 3 connected 100-199 300-16383\n\
        <R> 127.0.0.1:<P>@<P>,,tls-port=0,shard-id=<A> slave <A> 0 0 2 connected\n\
        vars currentEpoch 3 lastVoteEpoch 1\n";
    let launch = launch.set("cluster-announce-port", 7).set("cluster-announce-bus-port", 17);
    launch.set("cluster-node-timeout", 600_000).file("nodes.conf", expand(file))
}

fn expand(text: &str) -> String {
    static UNUSED: LazyLock<Port> = LazyLock::new(Port::reserve);
    let text = text.replace("<P>", &UNUSED.number.to_string());
    [("<A>", "a"), ("<B>", "b"), ("<R>", "c"), ("<X>", "d")]
        .iter()
        .fold(text, |text, (mark, digit)| text.replace(mark, &digit.repeat(40)))
}

/// Without what depends on the time, on chance or on the order of a hash table.
fn steady_reply(client: &mut Client, request: &str) -> String {
    let mut reply = client.call(expand(request).as_str());
    let steady_line = |line: &str| {
        let words = line.split(' ').enumerate().filter(|(column, _)| ![4, 5, 7].contains(column));
        words.map(|(_, word)| word).collect::<Vec<_>>().join(" ")
    };
    // Redis works out the state and the size only now and then.
    let is_steady = |field: &&str| ["state", "size", "stats"].iter().all(|name| !field.contains(name));
    let mut lines: Vec<_> = match request {
        _ if reply.is_error() => return reply.to_string(),
        "CLUSTER NODES" => reply.text().lines().map(steady_line).collect(),
        "CLUSTER INFO" => reply.text().lines().filter(is_steady).map(String::from).collect(),
        "CLUSTER SHARDS" => reply.aggregate_mut().unwrap().iter().map(|shard| shard.to_string()).collect(),
        _ if request.starts_with("CLUSTER REPLICAS") => {
            reply.items().iter().map(|it| steady_line(&it.text())).collect()
        }
        _ => return reply.to_string(),
    };
    lines.sort();
    lines.join("\n")
}

const SCRIPT: &str = "\
    CLUSTER MYID; CLUSTER MYSHARDID; CLUSTER NODES; CLUSTER INFO; CLUSTER SLOTS; CLUSTER SHARDS
    CONFIG SET cluster-preferred-endpoint-type hostname; CLUSTER SLOTS; CLUSTER SHARDS
    CONFIG SET cluster-preferred-endpoint-type unknown-endpoint cluster-announce-hostname a.example
    CLUSTER SLOTS; CLUSTER SHARDS; CONFIG SET cluster-announce-hostname a_b; HELLO 3 SETNAME; CLUSTER; CLUSTER NOPE
    CLUSTER REPLICAS <A>; CLUSTER REPLICAS <B>; CLUSTER REPLICAS <R>; CLUSTER SLAVES <X>; CLUSTER REPLICAS x
    CLUSTER COUNT-FAILURE-REPORTS <B>; CLUSTER COUNT-FAILURE-REPORTS <X>; REPLICAOF NO ONE; SLAVEOF 127.0.0.1 <P>; FAILOVER
    CLUSTER MEET 127.0.0.1 x; CLUSTER MEET 127.0.0.1 <P> x; CLUSTER MEET localhost <P>; CLUSTER MEET 127.0.0.1 60000
    CLUSTER MEET 127.0.0.1 0; CLUSTER MEET 127.0.0.1 <P> -1; CLUSTER MEET 127.0.0.1 <P> 2 3; CLUSTER MEET 127.0.0.1
    CLUSTER ADDSLOTS 5 x; CLUSTER ADDSLOTS 201 5; CLUSTER ADDSLOTS 201 201; CLUSTER ADDSLOTS 16384; CLUSTER ADDSLOTS 201
    CLUSTER ADDSLOTSRANGE 210 220 5; CLUSTER ADDSLOTSRANGE 5 6 x 7; CLUSTER ADDSLOTSRANGE 220 210
    CLUSTER ADDSLOTSRANGE 210 220 220 230; CLUSTER ADDSLOTSRANGE 210 220 230 240; CLUSTER DELSLOTS 250; CLUSTER DELSLOTS 0 0
    CLUSTER DELSLOTS 0 150; CLUSTER DELSLOTSRANGE 235 245; CLUSTER DELSLOTSRANGE 235 240; CLUSTER NODES; CLUSTER INFO
    CLUSTER SETSLOT x STABLE; CLUSTER SETSLOT 1 STABLE x; CLUSTER SETSLOT 1 NODE; CLUSTER SETSLOT 1 NODE <X>
    CLUSTER SETSLOT 1 NODE <R>; CLUSTER SETSLOT 1 IMPORTING <B>; CLUSTER SETSLOT 100 MIGRATING <B>
    CLUSTER SETSLOT 1 MIGRATING <X>; CLUSTER SETSLOT 1 MIGRATING <R>; CLUSTER SETSLOT 100 IMPORTING x
    CLUSTER SETSLOT 1 MIGRATING <B>; CLUSTER SETSLOT 2 MIGRATING <B>; CLUSTER SETSLOT 100 IMPORTING <B>; CLUSTER NODES
    CLUSTER SETSLOT 1 NODE <B>; CLUSTER SETSLOT 2 STABLE; CLUSTER SETSLOT 100 NODE <A>; CLUSTER NODES; CLUSTER BUMPEPOCH
    CLUSTER SET-CONFIG-EPOCH 9; CLUSTER SET-CONFIG-EPOCH -1; CLUSTER SET-CONFIG-EPOCH x; CLUSTER SAVECONFIG
    CLUSTER FAILOVER; CLUSTER FAILOVER x; CLUSTER FAILOVER FORCE x; CLUSTER RESET x; CLUSTER RESET SOFT HARD
    CLUSTER REPLICATE <A>; CLUSTER REPLICATE <R>; CLUSTER REPLICATE <X>; CLUSTER REPLICATE <B>
    MULTI; CLUSTER DELSLOTS 300; CLUSTER ADDSLOTS 300; CLUSTER ADDSLOTS 300; CLUSTER BUMPEPOCH; EXEC; CLUSTER SLOTS
    CLUSTER FORGET <A>; CLUSTER FORGET <X>; CLUSTER FORGET <R>; CLUSTER FORGET <R>; CLUSTER FLUSHSLOTS
    CLUSTER REPLICATE <B>; CLUSTER FORGET <B>; CLUSTER SETSLOT 1 STABLE; CLUSTER MYSHARDID; CLUSTER NODES; CLUSTER INFO
    CLUSTER FAILOVER TAKEOVER; CLUSTER SLOTS; CLUSTER RESET; CLUSTER MYID; CLUSTER SLOTS; CLUSTER SET-CONFIG-EPOCH 9
    CLUSTER RESET HARD; CLUSTER SET-CONFIG-EPOCH 9; CLUSTER INFO; CLUSTER LINKS";

#[test]
#[ignore = "scripts/test cluster"]
fn replies_are_redis_s() {
    for connect in [Server::client, Server::resp3_client] {
        let servers = [Program::Percore, Program::Redis8].map(|program| with_file(node(program)).start());
        let [mut ours, mut theirs] = servers.each_ref().map(connect);
        for request in SCRIPT.split([';', '\n']).map(str::trim) {
            assert_eq!(steady_reply(&mut ours, request), steady_reply(&mut theirs, request), "{request}");
        }
        assert_eq!(ours.call("HELLO").field("mode").text(), "cluster");
        assert_eq!(ours.info("server").text("redis_mode"), "cluster");
        assert_eq!(ours.info("cluster").number("cluster_enabled"), 1);
    }
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_file_passes_between_percore_and_redis() {
    let mut file = None;
    for program in [Program::Redis7, Program::Percore, Program::Redis8, Program::Percore] {
        let launch = with_file(node(program));
        let server = match file {
            Some(file) => launch.file("nodes.conf", file).start(),
            None => launch.file("nodes.conf", expand(OLD_FILE)).start(),
        };
        order(&server, "CLUSTER SAVECONFIG");
        let mut lines: Vec<_> =
            view(&server).iter().map(|it| format!("{} {} {}", it[1], it[6], it[8..].join(" "))).collect();
        lines.sort();
        assert_eq!(lines, ["127.0.0.1:<P>@<P>,b.example 3 100-16383", "127.0.0.1:7@17 2 0-99 [5->-<B>]"].map(expand));
        file = Some(fs::read_to_string(server.dir().join("nodes.conf")).unwrap());
        assert!(file.as_ref().unwrap().ends_with("vars currentEpoch 4 lastVoteEpoch 4\n"));
    }
}

const OLD_FILE: &str = "\
    <A> 127.0.0.1:7@17 myself,master - 0 0 2 connected 0-99 [5->-<B>]\n\
    <B> 127.0.0.1:<P>@<P>,b.example master - 0 0 3 connected 100-16383\n\
    vars currentEpoch 4 lastVoteEpoch 4\n";

#[test]
#[ignore = "scripts/test cluster"]
fn a_node_refuses_to_start_from_a_file_that_is_corrupt_or_in_use() {
    let launch = || node(Program::Percore);
    for (good, bad, complaint) in [
        ("0-99", "0-16384", "line 1 is corrupt"),
        ("0-99", "0-100", "a slot has two owners"),
        ("myself,", "", "no line is marked 'myself'"),
        ("<B> 127", "<A> 127", "is listed twice"),
        ("Epoch 4\n", "Epoch\n", "line 3 is corrupt"),
    ] {
        let said = launch().file("nodes.conf", expand(&OLD_FILE.replace(good, bad))).refusal();
        assert!(said.contains(complaint), "{said}");
    }
    let owner = launch().start();
    order(&owner, "CLUSTER ADDSLOTS 1");
    let said = launch().set("cluster-config-file", owner.dir().join("nodes.conf").display()).refusal();
    assert!(said.contains("is already used by a different Redis Cluster node"), "{said}");
    assert!(launch().config(expand("replicaof 127.0.0.1 <P>")).refusal().contains("not allowed in cluster mode"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_change_is_on_disk_by_its_reply_and_loaded_keys_get_their_slots() {
    let mut server = node(Program::Percore).start();
    let name = id(&server);
    order(&server, "CLUSTER ADDSLOTSRANGE 0 16383");
    ["SET key:0 kept", "SAVE", "CLUSTER DELSLOTS 1 2592"].into_iter().for_each(|request| order(&server, request));
    server.restart(&[]);
    assert_eq!((id(&server), &view(&server)[0][8..]), (name, &["0".to_owned(), "2-16383".to_owned()][..]));
    server.client().check("CLUSTER RESET", "-ERR CLUSTER RESET can't be called with master nodes containing keys");
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_replica_keeps_its_master_out_of_the_settings_file_and_drops_its_keys_when_reset() {
    let mut servers = form(percores(4).map(|launch| launch.config("")));
    order(&servers[0], "SET key:0 value");
    order(&servers[3], "CONFIG REWRITE");
    servers[3].restart(&[]);
    wait_until("it has the key", || follows(&servers[3], &servers[0]) && ask(&servers[3], "DBSIZE").to_string() == "1");
    order(&servers[3], "CLUSTER RESET");
    servers[3].client().check("DBSIZE", "0");
    assert_eq!(servers[3].client().info("replication").text("role"), "master");
    assert!(!is_up(&servers[3]));
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_keys_of_a_slot_that_is_taken_away_go_from_the_master_and_its_replica() {
    let servers = form(percores(4));
    ["SET key:0 lost", "SET key:4 kept"].into_iter().for_each(|request| order(&servers[0], request));
    wait_until("the replica has both", || ask(&servers[3], "DBSIZE").integer() == 2);
    order(&servers[1], format!("CLUSTER SETSLOT 2592 IMPORTING {}", id(&servers[0])));
    order(&servers[1], format!("CLUSTER SETSLOT 2592 NODE {}", id(&servers[1])));
    settle(&servers);
    wait_until("one key is left", || [0, 3].iter().all(|&index| ask(&servers[index], "DBSIZE").integer() == 1));
}
