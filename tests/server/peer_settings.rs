//! The settings and users of Redis 8.8 and Valkey 9.1, as those servers show them and write them.

use std::collections::BTreeMap;
use std::fs;

use support::{Launch, Program, Server};

const PEERS: [Program; 2] = [Program::Redis8, Program::Valkey9];

fn settings(server: &Server) -> BTreeMap<String, String> {
    let reply = server.client().call("CONFIG GET *");
    reply.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text())).collect()
}

/// The peer's settings that percore lacks, and those that have another value here.
fn absent_and_different(peer: Program) -> (Vec<String>, Vec<String>) {
    let ours = settings(&Server::percore().start());
    let mut theirs = settings(&Launch::new(peer).start());
    theirs.retain(|name, value| ours.get(name) != Some(value) && name != "port" && name != "dir");
    theirs.into_keys().partition(|name| !ours.contains_key(name))
}

#[test]
fn every_setting_of_redis_is_here_with_its_default() {
    assert_eq!(absent_and_different(Program::Redis8), (Vec::new(), Vec::new()));
}

#[test]
fn every_setting_of_valkey_is_here_and_has_its_default_unless_redis_has_another() {
    let (absent, mut different) = absent_and_different(Program::Valkey9);
    let of_redis = settings(&Server::redis().start());
    different.retain(|name| !of_redis.contains_key(name));
    assert_eq!((absent, different), (Vec::new(), Vec::new()));
}

#[test]
fn a_file_with_every_setting_that_a_peer_can_write_starts_percore() {
    for program in PEERS {
        let file = "user app on >pw ~app:* &news +@all -module|load -@dangerous (+get ~other)";
        let peer = Launch::new(program).config(file).set("enable-debug-command", "yes").start();
        peer.client().run_all(["CONFIG SET masterauth secret slowlog-max-len 9", "DEBUG CONFIG-REWRITE-FORCE-ALL"]);
        let ours = Server::percore().config(fs::read(peer.dir().join("redis.conf")).unwrap()).start();
        let our_settings = settings(&ours);
        for (name, value) in settings(&peer).iter().filter(|(name, _)| *name != "port" && *name != "dir") {
            assert_eq!(&our_settings[name], value, "{name} of {}", program.name());
        }
        let [ours, theirs] = [&ours, &peer].map(|server| server.client().call("ACL GETUSER app"));
        for field in ["passwords", "commands", "keys", "channels"] {
            assert_eq!(ours.field(field).to_string(), theirs.field(field).to_string());
        }
    }
}

#[test]
fn a_rule_may_name_any_command_or_category_of_a_peer() {
    let server = Server::percore().start();
    let mut client = server.client();
    for program in PEERS {
        let peer = Launch::new(program).start();
        let mut refused = Vec::new();
        for (prefix, listing) in [("-", "COMMAND LIST"), ("-@", "ACL CAT")] {
            let names = peer.client().call(listing);
            let rules = names.items().iter().map(|name| format!("{prefix}{}", name.text()));
            refused.extend(rules.filter(|rule| client.call(["ACL", "SETUSER", "app", rule]).is_error()));
        }
        assert!(refused.is_empty(), "{refused:?} of {}", program.name());
    }
}

#[test]
fn database_rules_are_enforced_as_in_valkey() {
    let requests = [
        "ACL SETUSER app db=",
        "ACL SETUSER app db=1,,2",
        "ACL SETUSER app db=-1",
        "ACL SETUSER app on nopass ~* &* +@all db=2,1,99 (db=3 +select +get ~*)",
        "AUTH app any",
        "GET key",
        "DBSIZE",
        "PING",
        "PUBLISH news hello",
        "EVAL 'return 1' 0",
        "SELECT 4",
        "SELECT one",
        "SELECT 1",
        "SET key 1",
        "COPY key copy DB 2",
        "COPY key copy DB 0",
        "MOVE key 0",
        "SWAPDB 1 0",
        "SWAPDB 1 2",
        "FLUSHALL",
        "FLUSHDB",
        "SELECT 3",
        "GET key",
        "SET key 1",
        "MULTI",
        "SELECT 2",
        "SET key 2",
        "EXEC",
        "GET key",
    ];
    let servers = [Server::percore().start(), Launch::new(Program::Valkey9).start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    for request in requests {
        assert_eq!(ours.call(request).to_string(), theirs.call(request).to_string(), "{request}");
    }
}
