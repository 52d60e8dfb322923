//! What the generated commands log must rebuild the same data, in percore and in Redis.

use std::collections::BTreeMap;

use fastrand::Rng;
use support::{Client, Launch, Server};

use crate::group::Group;

const LINES_PER_EPISODE: usize = 150;

pub fn compare(name: &str, seed: u64, episodes: usize) {
    let group = Group::load(name);
    let start = |launch: Launch| {
        let launch = launch.set("enable-debug-command", "yes").set("appendfsync", "no");
        group.settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start()
    };
    let source = start(Server::percore().set("appendonly", "yes"));
    let mut random = Rng::with_seed(seed);
    let copies =
        [start(Server::percore().shards(2).set("appendonly", "yes")), start(Server::redis().set("appendonly", "yes"))];
    for episode in 0..episodes {
        let mut client = source.client();
        client.pipeline(["FLUSHALL", "CONFIG SET aof-use-rdb-preamble no"]);
        for half in 0..2 {
            // The second half goes on top of a base, which every other episode spells as commands.
            if half == 0 || episode % 2 == 1 {
                rewrite(&source);
            }
            let lines = (0..LINES_PER_EPISODE).flat_map(|_| group.draw(&mut random));
            client.pipeline(lines.map(|command| command.words));
            client.call("DISCARD");
        }
        let wanted = contents(&mut source.client());
        for copy in &copies {
            let mut reader = copy.client();
            reader.check("CONFIG SET appendonly no", "OK");
            let folder = copy.dir().join("appendonlydir");
            for file in std::fs::read_dir(source.dir().join("appendonlydir")).unwrap().map(Result::unwrap) {
                std::fs::copy(file.path(), folder.join(file.file_name())).unwrap();
            }
            reader.check("DEBUG LOADAOF", "OK");
            let got = contents(&mut reader);
            let differences: Vec<_> = wanted
                .iter()
                .filter(|(key, value)| got.get(*key) != Some(value))
                .map(|(key, value)| (key, value, got.get(key)))
                .collect();
            assert!(got == wanted, "seed {seed}, episode {episode}, port {}: {differences:#?}", copy.port());
            assert!(!copy.log().contains("CRITICAL"), "a logged command failed");
        }
    }
}

fn rewrite(server: &Server) {
    let mut client = server.client();
    assert!(!client.call("BGREWRITEAOF").is_error());
    client.wait_for_rewrite();
}

/// For each key, its digest and what a digest leaves out: deadlines, and a stream's groups.
fn contents(client: &mut Client) -> BTreeMap<String, String> {
    let mut contents = BTreeMap::new();
    for db in 0..16 {
        client.check(format!("SELECT {db}"), "OK");
        for key in client.call("KEYS *").items().iter().map(|key| key.bytes()) {
            let kind = client.call([b"TYPE", key]).text();
            // Redis's digest of an array goes through every hole, and might never end.
            let summary: &[&[u8]] = if kind == "array" {
                &[b"ARSCAN", key, b"0", b"18446744073709551614"]
            } else {
                &[b"DEBUG", b"DIGEST-VALUE", key]
            };
            let mut facts = client.pipeline([summary, &[b"PEXPIRETIME", key]]);
            match kind.as_str() {
                "array" => facts.push(client.call([b"ARNEXT", key])),
                "hash" => {
                    let mut fields: Vec<_> =
                        client.call([b"HKEYS", key]).items().iter().map(|field| field.bytes().to_vec()).collect();
                    fields.sort();
                    facts.extend(
                        client.pipeline(fields.iter().map(|field| [&b"HPEXPIRETIME"[..], key, b"FIELDS", b"1", field])),
                    );
                }
                "stream" => {
                    let stream = client.call([&b"XINFO"[..], b"STREAM", key, b"FULL", b"COUNT", b"0"]);
                    facts.extend(
                        ["last-generated-id", "max-deleted-entry-id", "entries-added"]
                            .map(|name| stream.field(name).clone()),
                    );
                    // Not `entries-read`: it can pass `entries-added`, and then any replay caps it, in Redis too.
                    for group in stream.field("groups").items() {
                        facts.extend(["name", "last-delivered-id", "pending"].map(|name| group.field(name).clone()));
                        facts.extend(
                            group.field("consumers").items().iter().map(|consumer| consumer.field("name").clone()),
                        );
                    }
                }
                _ => {}
            }
            contents
                .insert(format!("{db} {}", key.escape_ascii()), facts.iter().map(|fact| format!("{fact} ")).collect());
        }
    }
    contents
}
