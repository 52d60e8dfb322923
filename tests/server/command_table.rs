//! `COMMAND`, and through it every declaration, against Redis's. ACL and cluster clients rely on these.

use std::collections::BTreeSet;

use support::{Reply, Server};

/// The parts of an entry in `COMMAND INFO` that decide routing and rights.
fn essentials(entry: &Reply, spec_count: usize) -> String {
    let [_name, arity, flags, first, last, step, categories, tips, specs, _subcommands] = entry.items() else {
        panic!("a malformed entry: {entry}");
    };
    let describe = |spec: &Reply| ["flags", "begin_search", "find_keys"].map(|name| spec.field(name).to_string());
    let specs: Vec<_> = specs.items().iter().take(spec_count).flat_map(describe).collect();
    format!("{arity} {flags} {first} {last} {step} {categories} {tips} {}", specs.join(" "))
}

#[test]
fn declarations_agree_with_the_peer_redis() {
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::resp3_client);
    let mut faults = Vec::new();
    for name in ours.call("COMMAND LIST").items().iter().map(Reply::text) {
        let entries = [&mut ours, &mut theirs].map(|client| client.call(["COMMAND", "INFO", &name]).items()[0].clone());
        // Redis lacks most of the modules' commands, and of the rest it knows no more than where the key is.
        let is_module = |entry: &&[Reply]| entry[2].items().iter().any(|flag| flag.text() == "module");
        let Some(redis_specs) = entries[1].aggregate().filter(|entry| !is_module(entry)).map(|entry| entry[8].items())
        else {
            continue;
        };
        // It also has "unknown" specs, for keys that it cannot describe. The comparison stops at those.
        let is_unknown = |spec: &Reply| spec.field("begin_search").field("type").text() == "unknown";
        let spec_count = redis_specs.iter().position(is_unknown).unwrap_or(usize::MAX);
        let [ours, theirs] = entries.each_ref().map(|entry| essentials(entry, spec_count));
        if ours != theirs {
            faults.push(format!("{name}\n  ours:  {ours}\n  Redis: {theirs}"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// What Redis has for loading modules.
const LACKED: [&str; 3] = ["module|load", "module|loadex", "module|unload"];

/// A group implies an ACL category here, and these have another than that of their group in Redis.
const REGROUPED: [&str; 4] = ["sort", "sort_ro", "wait", "waitaof"];

fn optional_field<'a>(map: &'a Reply, name: &str) -> Option<&'a Reply> {
    map.items().chunks_exact(2).find(|pair| pair[0].bytes() == name.as_bytes()).map(|pair| &pair[1])
}

/// The keywords anywhere among the arguments of an entry in `COMMAND DOCS`.
fn tokens(docs: &Reply) -> BTreeSet<String> {
    let arguments = optional_field(docs, "arguments").map_or(&[][..], Reply::items);
    let own = optional_field(docs, "token").map(|token| token.text().to_ascii_uppercase());
    own.into_iter().chain(arguments.iter().flat_map(tokens)).collect()
}

#[test]
fn every_command_and_option_of_the_peer_redis_is_documented() {
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::resp3_client);
    let mut faults = Vec::new();
    for name in theirs.call("COMMAND LIST").items().iter().map(Reply::text) {
        let [ours, theirs] = [&mut ours, &mut theirs].map(|client| client.call(["COMMAND", "DOCS", &name]));
        let theirs = &theirs.items()[1];
        let group = theirs.field("group").text();
        match ours.items().get(1) {
            None if group == "module" || LACKED.contains(&&*name) => {}
            None => faults.push(format!("{name} is missing")),
            Some(ours) if ours.field("group").text() != group && !REGROUPED.contains(&&*name) => {
                faults.push(format!("{name} is not in {group}"))
            }
            Some(ours) => {
                // `MIGRATE` has an empty word for a token.
                let missing = &tokens(theirs) - &tokens(ours);
                faults.extend(
                    missing.iter().filter(|token| !token.is_empty()).map(|token| format!("{name} lacks {token}")),
                );
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn keys_are_found_as_in_the_peer_redis() {
    let requests = [
        "GET",
        "PING",
        "NOSUCH k",
        "SET k v",
        "SET k v GET",
        "MSET a 1 b 2",
        "LMOVE a b LEFT LEFT",
        "BITFIELD k GET u8 0",
        "BITFIELD k GET u8 0 SET u8 0 1",
        "ZUNIONSTORE d 2 a b WEIGHTS 1 2",
        "ZUNION 3 a b",
        "ZINTERSTORE d 9 a",
        "MSETEX 2 a 1 b 2 EX 10",
        "SET k v IFEQ old",
        "DELEX k",
        "DELEX k IFEQ old",
        "XREAD COUNT 1 STREAMS a b 0 0",
        "XREADGROUP GROUP streams c STREAMS a >",
        "SORT k BY store STORE d",
        "GEORADIUS k 0 0 1 m STORE d",
        "EVAL script 1 k arg",
        "EVAL script 3 k",
        "OBJECT ENCODING k",
    ];
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::resp3_client);
    for request in requests.map(|request| format!("COMMAND GETKEYSANDFLAGS {request}")) {
        assert_eq!(ours.call(&*request).to_string(), theirs.call(&*request).to_string(), "{request}");
    }
}

#[test]
fn commands_are_listed_and_looked_up() {
    let server = Server::percore().start();
    let mut client = server.client();
    assert_eq!(client.call("COMMAND").items().len() as i64, client.call("COMMAND COUNT").integer());
    client.check("COMMAND LIST FILTERBY PATTERN CONFIG|*re*", r#"["config|resetstat", "config|rewrite"]"#);
    client.check("COMMAND LIST FILTERBY ACLCAT transaction", r#"["discard", "exec", "multi", "unwatch", "watch"]"#);
    client.check("COMMAND LIST FILTERBY", "-ERR syntax error");
    client.check("COMMAND INFO nosuch get|key config|get|key", "[nil, nil, nil]");
}

#[test]
fn docs_describe_every_command() {
    let server = Server::percore().start();
    let mut client = server.resp3_client();
    let docs = client.call("COMMAND DOCS");
    assert_eq!(docs.aggregate().unwrap().len() as i64, 2 * client.call("COMMAND COUNT").integer());
    assert_eq!(docs.field("config").field("subcommands").field("config|get").field("group").text(), "server");
    assert_eq!(
        docs.field("mget").field("arguments").to_string(),
        r#"[{"name": "key", "type": "key", "flags": ~[multiple], "display_text": "key"}]"#
    );
}
