//! One server with no files, and every kind of request.

use super::{any_workload, make_cache, note_mechanisms};
use crate::checks::order;
use crate::clients::{Contents, Traffic, Workload};
use crate::seeds;
use crate::world::{Setup, World};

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
        "a request gets no reply",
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
