//! Compares what each line of a group makes others hear: its keyspace notifications, and the keys that it invalidates.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use support::{Client, Reply, Server, encode};

use crate::group::{Group, Line};
use crate::{LINES_PER_EPISODE, subject, variable};

const EVERY_CLASS: &str = "ETAmnoc";
const EVERYTHING: &str = "(all keys)";

/// What one line made others hear.
#[derive(Debug, Default, PartialEq)]
struct Echo {
    events: Vec<String>,
    invalidated: BTreeSet<String>,
}

pub fn compare(name: &str) {
    let group = Group::load(name);
    let mut random = Rng::with_seed(variable("PERCORE_SEED", 0));
    let servers = [Server::redis(), subject(3)].map(|launch| {
        let launch = launch.set("notify-keyspace-events", EVERY_CLASS);
        group.settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start()
    });
    let mut reports = BTreeMap::new();
    for _ in 0..variable("PERCORE_EPISODES", 2) {
        let lines: Vec<_> = (0..LINES_PER_EPISODE).map(|_| group.draw(&mut random)).collect();
        let [wanted, got] = servers.each_ref().map(|server| listen(server, &lines));
        for ((line, wanted), got) in lines.iter().zip(wanted).zip(got) {
            if wanted != got {
                let report = format!("{}\n  wanted: {wanted:?}\n  got:    {got:?}", show(line));
                reports.entry(line[0].words[0].to_ascii_uppercase()).or_insert(report);
            }
        }
    }
    drop(servers);
    assert!(reports.is_empty(), "others hear differently:\n{}", reports.into_values().collect::<Vec<_>>().join("\n"));
}

/// Plays the lines on an empty server. A message after each tells the listener where its echo ends.
fn listen(server: &Server, lines: &[Line]) -> Vec<Echo> {
    let mut actor = server.client();
    let mut listener = server.resp3_client();
    actor.check("FLUSHALL", "OK");
    listener.check("CLIENT TRACKING ON BCAST", "OK");
    listener.pipeline(["PSUBSCRIBE __*keyevent@*", "SUBSCRIBE end"]);
    let play = |line: &Line| {
        actor.send_bytes(&line.iter().flat_map(|command| encode(&command.words)).collect::<Vec<_>>());
        line.iter().for_each(|_| _ = actor.read());
        actor.call("PUBLISH end ''");
        excuse(line, read_echo(&mut listener))
    };
    lines.iter().map(play).collect()
}

/// Leaves out the known differences, which `docs/compatibility.md` lists.
fn excuse(line: &Line, mut echo: Echo) -> Echo {
    let has = |name: &[u8]| line.iter().any(|command| command.words[0].to_ascii_uppercase().starts_with(name));
    if has(b"SWAPDB") {
        echo.invalidated.remove(EVERYTHING);
    }
    if has(b"VADD") || has(b"VREM") || has(b"VSETATTR") {
        echo.invalidated.clear();
    }
    if has(b"SORT") {
        echo.events.retain(|event| !event.contains("keymiss"));
    }
    echo
}

fn read_echo(listener: &mut Client) -> Echo {
    let mut echo = Echo::default();
    let text = |word: &Reply| word.bytes().escape_ascii().to_string();
    loop {
        match listener.read().items() {
            [_, _, channel, key] => echo.events.push(format!("{} {}", text(channel), text(key))),
            [_, keys] if keys.is_nil() => _ = echo.invalidated.insert(EVERYTHING.into()),
            [_, keys] => echo.invalidated.extend(keys.items().iter().map(text)),
            _ => return echo,
        }
    }
}

fn show(line: &Line) -> String {
    let clip = |word: &Vec<u8>| word[..word.len().min(30)].escape_ascii().to_string();
    let commands = line.iter().map(|command| command.words.iter().take(16).map(clip).collect::<Vec<_>>().join(" "));
    commands.collect::<Vec<_>>().join(" ; ")
}
