//! Sends generated commands to percore and to Redis, and compares the replies. See `README.md` beside this file.

mod episode;
mod events;
mod group;
mod pattern;
mod replay;
mod replication;
mod rule;
mod scripts;
mod soak;
mod soak_cache;

use std::collections::BTreeMap;
use std::str::FromStr;

use episode::Pair;
use fastrand::Rng;
use group::Group;
use support::{Launch, Program, Server};

const SHARD_COUNTS: [usize; 3] = [1, 2, 7];
const LINES_PER_EPISODE: usize = 250;
const MAX_REPORTS: usize = 8;

/// Declares a test for each file in `groups/`.
macro_rules! groups {
    ($($name:ident,)*) => {
        $(#[test]
        fn $name() {
            compare(stringify!($name));
        })*

        mod replayed {
            $(#[test]
            fn $name() {
                let seed = super::variable("PERCORE_SEED", 0);
                let episodes = super::variable("PERCORE_EPISODES", 2);
                super::replay::compare(stringify!($name), seed, episodes);
            })*
        }

        mod heard {
            $(#[test]
            fn $name() {
                crate::events::compare(stringify!($name));
            })*
        }

        #[test]
        fn every_group_is_listed() {
            for file in std::fs::read_dir(group::FOLDER).unwrap() {
                let path = file.unwrap().path();
                let name = path.file_stem().unwrap().to_str().unwrap();
                assert!(["common", $(stringify!($name)),*].contains(&name), "{name} is never run");
            }
        }
    };
}

groups! {
    array,
    array_search,
    bitmap,
    client,
    generic,
    geo,
    hyperloglog,
    sorted_set,
    sorted_set_big,
    list,
    list_blocks,
    list_encoding,
    list_encoding_by_count,
    stream,
    stream_blocks,
    hash,
    hash_fields,
    hash_tables,
    set,
    set_members,
    set_tables,
    sort,
    string,
    transaction,
    vector_set,
    vector_filter,
}

fn variable<T: FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}

fn subject(shards: usize) -> Launch {
    match Program::named(&variable("PERCORE_SUBJECT", "percore".to_owned())).expect("PERCORE_SUBJECT names a server") {
        Program::Percore => Server::percore().shards(shards),
        peer => Launch::new(peer),
    }
}

fn compare(name: &str) {
    let group = Group::load(name);
    let start =
        |launch: Launch| group.settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start();
    let seed = variable("PERCORE_SEED", 0);
    let mut random = Rng::with_seed(seed);
    let reference = start(Server::redis());
    // One report for each command, so that a common fault does not hide the rest.
    let mut reports = BTreeMap::new();
    for shards in SHARD_COUNTS {
        let subject = start(subject(shards));
        for protocol in [2, 3].repeat(variable("PERCORE_EPISODES", 6)) {
            let pair = Pair { reference: &reference, subject: &subject, protocol, batch_seed: random.u64(..) };
            let lines: Vec<_> = (0..LINES_PER_EPISODE).map(|_| group.draw(&mut random)).collect();
            if let Some(difference) = pair.play(&lines).filter(|_| reports.len() < MAX_REPORTS) {
                reports.entry(difference.command_name()).or_insert_with(|| {
                    format!("--- seed {seed}, {shards} shards, RESP{protocol}\n{}", pair.explain(lines, difference))
                });
            }
        }
    }
    drop(reference);
    assert!(reports.is_empty(), "replies differ:\n{}", reports.into_values().collect::<Vec<_>>().join("\n"));
}
