//! A server with an AOF is killed twice at any step, with or without a loss of power, and restarts from its files.

use super::{any_workload, dependent_workload, make_cache, note_chunks, note_mechanisms};
use crate::checks::prefix::{Bound, Copy};
use crate::checks::{order, prefix};
use crate::clients::history::{Answered, History};
use crate::clients::{Client, Contents, Traffic, Workload};
use crate::seeds::{self, one_in, pick, reach, reach_if};
use crate::world::{Fragile, Setup, World, clock};

const CRASHES: usize = 2;
const OPERATIONS: usize = 40;
const MAX_CUT_OFF: usize = 8;
/// Under `everysec`, a write is on the disk within this time.
const SYNCED_WITHIN_US: u64 = 1_200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    /// At any step, in the middle of the traffic.
    AtAnyStep,
    /// Between two operations on the disk, or in the middle of a write.
    AtDiskStep,
    /// Some time after the disk has filled up, and may have been given room again.
    AfterFullDisk,
    /// Once the clients have been quiet for a while.
    AtRest,
}

#[derive(Debug)]
struct Crash {
    policy: &'static str,
    ending: Ending,
    loses_power: bool,
    at_us: u64,
}

#[test]
fn the_aof_holds_a_prefix_with_every_durable_write() {
    let goals = [
        "a core applies a chunk",
        "a crash during a rewrite",
        "a key is evicted",
        "a loss of power takes acknowledged writes",
        "a request gets no reply",
        "a rewrite ends",
        "a torn tail is cut off",
        "WAITAOF counts the disk",
        "writes are refused for a full disk",
        "writes go on after a full disk",
    ];
    seeds::run(100, &goals, crash_and_restart);
}

/// It is short, so that it can be run for a million seeds.
#[test]
fn short_histories_of_dependent_work_have_one_order_and_a_prefix_in_the_aof() {
    let goals = [
        "a connection moves",
        "a guess is widened",
        "a message",
        "a part passes a reservation",
        "a pipeline is cut",
        "a read leaves ahead of its round",
        "a round is chained",
        "a run is recalled",
        "a run leaves a late round",
        "a script is undone",
        "a wait is served",
        "keys are linked",
    ];
    seeds::run(300, &goals, || {
        let mut world = World::default();
        let has_aof = one_in(3);
        let setup = |shards, disk| {
            let setup = Setup { disk, ..Setup::with_shards(shards) }.set("databases", 1);
            setup.set("appendonly", if has_aof { "yes" } else { "no" }).set("appendfsync", "always")
        };
        let port = world.start(&setup(pick(&[5, 6, 7, 11]), Fragile::default()));
        let workload = dependent_workload(has_aof);
        let mut traffic = Traffic::start(&mut world, port, &workload);
        traffic.operations_left = OPERATIONS / 2;
        if !has_aof {
            order::check(&traffic.finish(&mut world), &Contents::default());
            return note_mechanisms(&mut world, port);
        }
        traffic.max_unanswered = MAX_CUT_OFF / 2;
        traffic.run_until(&mut world, |traffic| traffic.operations_left < OPERATIONS / 4 && one_in(60));
        note_mechanisms(&mut world, port);
        let crash =
            Crash { policy: "always", ending: Ending::AtAnyStep, loses_power: one_in(2), at_us: clock::now_us() };
        let disk = kill(&mut world, port, crash.loses_power);
        traffic.receive();
        let history = traffic.history();
        order::check(&history, &Contents::default());
        let port = world.start(&setup(1, disk));
        check_files(&history, &Contents::default(), &Contents::read(&mut world, port, &workload), &crash);
    });
}

#[test]
fn a_read_waits_only_for_the_writes_that_it_saw() {
    seeds::run(20, &[], || {
        let mut world = World::default();
        let port = world.start(&setup("always", Fragile::default()));
        let old_keys: Vec<_> = (0..20).map(|number| format!("old{number}")).collect();
        let mut writer = Client::connect(&world, port);
        for key in &old_keys {
            writer.call(&mut world, ["SET", key, "1"]);
        }
        world.are_tasks_frozen = true;
        let mut is_answered = |request: String| {
            let mut client = Client::connect(&world, port);
            client.send(request);
            for _ in 0..100 {
                client.flush();
                world.settle();
                world.wait(100);
            }
            !client.receive().is_empty()
        };
        assert!(!is_answered("SET new 1".into()));
        assert!(!is_answered("GET new".into()));
        assert!(!is_answered("MGET old0 new".into()));
        assert!(!is_answered("DBSIZE".into()));
        // A few keys may share the new one's hash.
        assert!(old_keys.iter().filter(|key| is_answered(format!("GET {key}"))).count() >= 15);
        assert!(!is_answered("FLUSHDB".into()));
        assert!(!is_answered("GET old0".into()));
    });
}

fn crash_and_restart() {
    let mut world = World::default();
    let policy = pick(&["always", "everysec", "no"]);
    let mut chores = vec!["BGREWRITEAOF"];
    if policy != "no" {
        chores.push("WAITAOF 1 0 30");
    }
    let workload = Workload { chores, has_ballast: one_in(3), ..any_workload() };
    let mut port = world.start(&setup(policy, Fragile::default()));
    let mut start = Contents::default();
    for _ in 0..CRASHES {
        let ending = pick(&[Ending::AtAnyStep, Ending::AtDiskStep, Ending::AfterFullDisk, Ending::AtRest]);
        let mut traffic = live(&mut world, port, workload.clone(), ending);
        let crash = Crash { policy, ending, loses_power: one_in(2), at_us: clock::now_us() };
        let disk = kill(&mut world, port, crash.loses_power);
        traffic.receive();
        let history = traffic.history();
        order::check(&history, &start);

        let cut_bytes = disk.cut_bytes();
        port = world.start(&setup(policy, disk.clone()));
        reach_if(disk.cut_bytes() > cut_bytes, "a torn tail is cut off");
        let contents = Contents::read(&mut world, port, &workload);
        check_files(&history, &start, &contents, &crash);
        note_chunks(&mut world, port);
        start = contents;
    }
}

/// Each start has its own number of shards.
fn setup(policy: &str, disk: Fragile) -> Setup {
    Setup { disk, ..Setup::any() }
        .set("appendonly", "yes")
        .set("appendfsync", policy)
        .set("aof-use-rdb-preamble", pick(&["yes", "no"]))
        .set("aof-timestamp-enabled", pick(&["yes", "no"]))
}

/// Serves clients up to the moment of the crash.
fn live(world: &mut World, port: u16, mut workload: Workload, ending: Ending) -> Traffic {
    match ending {
        // An observer that is cut off would miss evictions which other clients have seen.
        Ending::AtRest if one_in(2) => make_cache(world, port, &mut workload),
        // A full disk closes clients, and nothing tells when a subscriber has been forgotten.
        Ending::AfterFullDisk => {
            workload.has_messages = false;
            workload.refusals.push("MISCONF");
        }
        _ => {}
    }
    let disk = world.node(port).disk.clone();
    let mut traffic = Traffic::start(world, port, &workload);
    traffic.operations_left = OPERATIONS;
    if ending != Ending::AtRest {
        traffic.max_unanswered = MAX_CUT_OFF;
    }
    match ending {
        Ending::AtAnyStep => {
            let operations_left = fastrand::usize(..OPERATIONS / 2);
            traffic.run_until(world, |traffic| traffic.operations_left <= operations_left && one_in(30));
        }
        Ending::AtDiskStep => {
            let fatal_step = disk.steps() + fastrand::usize(..30);
            disk.fail_from(fatal_step);
            traffic.run_until(world, |_| disk.steps() > fatal_step);
        }
        Ending::AfterFullDisk => fill_disk(world, &disk, &mut traffic),
        Ending::AtRest => {
            traffic.run(world);
            traffic.pause(world, pick(&[0, 0, SYNCED_WITHIN_US]));
            traffic.settle(world);
        }
    }
    traffic
}

fn fill_disk(world: &mut World, disk: &Fragile, traffic: &mut Traffic) {
    traffic.excuses_delays = true;
    disk.fail_from(disk.steps() + fastrand::usize(..15));
    traffic.run(world);
    if one_in(2) {
        disk.mend();
        traffic.pause(world, pick(&[190_000, 250_000]));
        traffic.operations_left = OPERATIONS / 2;
        traffic.run(world);
    }
}

fn kill(world: &mut World, port: u16, loses_power: bool) -> Fragile {
    let status = world.node(port).order.server.aof.status().clone();
    reach_if(status.rewrite.is_some(), "a crash during a rewrite");
    reach_if(status.last_rewrite_secs.is_some(), "a rewrite ends");
    let disk = world.kill(port);
    match loses_power {
        true if one_in(2) => disk.lose_power(),
        true => disk.lose_power_tearing(&mut fastrand::Rng::new()),
        false => disk.sync_all(),
    }
    disk
}

fn check_files(history: &History, start: &Contents, contents: &Contents, crash: &Crash) {
    let is_synced = |wait: &Answered| {
        wait.call.name() == "WAITAOF" && wait.reply.aggregate().is_some_and(|counts| counts[0].integer() == 1)
    };
    let waits: Vec<_> = history.answered().filter(is_synced).collect();
    reach_if(!waits.is_empty(), "WAITAOF counts the disk");
    let is_durable =
        |call: Answered| crash.spares(call) || call.has_written() && waits.iter().any(|wait| call.precedes(*wait));
    let copy = |at_least| Copy {
        name: format!("the AOF after {crash:?}"),
        contents: contents.clone(),
        at_least,
        at_most: Bound::sent_by(history, crash.at_us),
    };
    prefix::check(history, start, &[copy(Bound::including(history, is_durable))]);

    // The control: what was not promised is at times really lost.
    if crash.ending == Ending::AtRest
        && crash.loses_power
        && !prefix::holds(history, start, copy(Bound::including(history, |call| call.has_written())))
    {
        reach("a loss of power takes acknowledged writes");
    }
    let mut refusals = history.answered().filter(|call| call.reply.to_string().starts_with("-MISCONF"));
    if let Some(refusal) = refusals.next() {
        reach("writes are refused for a full disk");
        let goes_on = history.answered().any(|call| call.has_written() && refusal.precedes(call));
        reach_if(goes_on, "writes go on after a full disk");
    }
}

impl Crash {
    /// Whether the reply to a call promises that this crash does not undo it.
    fn spares(&self, call: Answered) -> bool {
        // While the disk is full, readers may see writes that never reach it.
        let has_full_disk = self.ending == Ending::AfterFullDisk;
        let counts = if has_full_disk { call.has_written() } else { call.has_seen_keys() };
        counts
            && match self.policy {
                _ if !self.loses_power => true,
                "always" => true,
                "everysec" => self.ending == Ending::AtRest && call.at_us + SYNCED_WITHIN_US <= self.at_us,
                _ => false,
            }
    }
}
