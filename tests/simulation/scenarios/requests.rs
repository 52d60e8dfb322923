//! One server with no files, and every kind of request.

use super::{any_workload, make_cache, note_mechanisms};
use crate::checks::order;
use crate::clients::{Client, Contents, Traffic, Workload};
use crate::seeds;
use crate::world::{Setup, World, clock};

const OPERATIONS: usize = 50;

fn serve(world: &mut World, port: u16, workload: &Workload) {
    let mut traffic = Traffic::start(world, port, workload);
    traffic.operations_left = OPERATIONS;
    order::check(&traffic.finish(world), &Contents::default());
    note_mechanisms(world, port);
}

#[test]
fn every_history_has_one_order() {
    let goals = [
        "64 shards",
        "a blocked client hangs up",
        "a connection moves",
        "a guess is widened",
        "a jump of the clock within a step",
        "a key expires",
        "a message",
        "a part passes a reservation",
        "a pipeline is cut",
        "a read is postponed",
        "a request gets no reply",
        "a round is slow",
        "a run is recalled",
        "a run leaves a late round",
        "a script",
        "a round is chained",
        "a script is undone",
        "a slow command",
        "a wait is served",
        "a wait times out",
        "a watch stops a transaction",
        "an invalidation",
        "keys are linked",
    ];
    seeds::run(150, &goals, || {
        let mut world = World::default();
        let port = world.start(&Setup::any());
        serve(&mut world, port, &any_workload());
    });
}

#[test]
fn evictions_take_their_places_in_the_order() {
    seeds::run(40, &["a key is evicted", "a request is refused", "an invalidation"], || {
        let mut world = World::default();
        let port = world.start(&Setup::any());
        let mut workload = any_workload();
        make_cache(&mut world, port, &mut workload);
        serve(&mut world, port, &workload);
    });
}

#[test]
fn time_never_runs_backwards_in_a_pipeline_that_is_cut() {
    seeds::run(40, &["a pipeline is cut"], || {
        let mut world = World::default();
        let port = world.start(&Setup::with_shards(16));
        let [mut client, mut staller] = [(); 2].map(|()| Client::connect(&world, port));
        let deadline_ms = clock::unix_ms() + 20;
        for key in ["a", "b"] {
            client.call(&mut world, format!("SET {key} 1 PXAT {deadline_ms}"));
        }
        staller.send("STALL a 50");
        staller.flush();
        for request in ["GET a", "COPY c d", "GET b", "MGET e f g h i j"] {
            client.send(request);
        }
        let replies = client.await_replies(&mut world, 4);
        assert!(!replies[0].is_nil() || replies[2].is_nil(), "{replies:?}");
        note_mechanisms(&mut world, port);
    });
}

#[test]
fn no_write_brings_back_a_key_that_a_late_read_has_found_expired() {
    seeds::run(60, &["a read finds the key expired"], || {
        let mut world = World::default();
        let port = world.start(&Setup::with_shards(16));
        let [mut staller, mut reader, mut writer] = [(); 3].map(|()| Client::connect(&world, port));
        reader.call(&mut world, "SET a 1 PX 20");
        staller.send("STALL a 50");
        staller.flush();
        reader.send("GET a");
        reader.flush();
        writer.send("PERSIST a");
        writer.send("MGET b c d");
        let persisted = writer.await_replies(&mut world, 2)[0].integer();
        if reader.await_replies(&mut world, 1)[0].is_nil() {
            seeds::reach("a read finds the key expired");
            assert_eq!(persisted, 0);
        }
    });
}
