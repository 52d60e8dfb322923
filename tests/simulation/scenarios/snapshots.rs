//! `SAVE` and `BGSAVE` under writes. Each file is loaded by another server, which has another number of shards.

use std::path::Path;

use percore::disk::Disk;

use super::{any_workload, make_cache};
use crate::checks::prefix::{Bound, Copy};
use crate::checks::{order, prefix};
use crate::clients::history::{Answered, History};
use crate::clients::{Client, Contents, Traffic, Workload};
use crate::seeds::{self, one_in, reach, reach_if};
use crate::world::{Fragile, Setup, World};

const FILE: &str = "/data/dump.rdb";

#[test]
fn a_snapshot_holds_the_moment_of_its_command() {
    seeds::run(40, &["a file from SAVE", "a file from BGSAVE", "a write during a save", "a key is evicted"], || {
        let mut world = World::default();
        let setup = Setup::any();
        let port = world.start(&setup);
        let mut workload =
            Workload { chores: vec!["SAVE", "BGSAVE", "BGSAVE"], has_ballast: one_in(2), ..any_workload() };
        if one_in(4) {
            make_cache(&mut world, port, &mut workload);
        }
        let mut traffic = Traffic::start(&mut world, port, &workload);
        traffic.operations_left = 50;
        let mut files = Vec::new();
        while !traffic.is_done() {
            traffic.step(&mut world);
            files.extend(take_file(&setup.disk));
        }
        let mut operator = Client::connect(&world, port);
        while operator.info(&mut world, "persistence", "rdb_bgsave_in_progress") == 1 {}
        files.extend(take_file(&setup.disk));
        let history = traffic.finish(&mut world);
        world.kill(port);
        order::check(&history, &Contents::default());

        let is_save = |save: &Answered| save.call.name().ends_with("SAVE") && !save.reply.is_error();
        let saves: Vec<_> = history.answered().filter(is_save).collect();
        assert_eq!(saves.len(), files.len(), "each save makes one file");
        let copies: Vec<_> = std::iter::zip(saves, files)
            .map(|(save, file)| copy(&history, save, load(&mut world, file, &workload)))
            .collect();
        prefix::check(&history, &Contents::default(), &copies);
    });
}

/// If a file has been published, removes it, and returns the disk as a loss of power would have left it.
fn take_file(disk: &Fragile) -> Option<Fragile> {
    disk.size(Path::new(FILE)).ok()?;
    let copy = disk.copy();
    copy.lose_power();
    disk.remove(Path::new(FILE)).unwrap();
    disk.sync_dir(Path::new("/data")).unwrap();
    Some(copy)
}

fn load(world: &mut World, disk: Fragile, workload: &Workload) -> Contents {
    assert!(disk.size(Path::new(FILE)).is_ok(), "the file does not outlast a loss of power");
    let port = world.start(&Setup { disk, ..Setup::with_shards(fastrand::usize(1..4)) });
    let contents = Contents::read(world, port, workload);
    world.kill(port);
    contents
}

fn copy(history: &History, save: Answered, contents: Contents) -> Copy {
    reach(if save.call.name() == "SAVE" { "a file from SAVE" } else { "a file from BGSAVE" });
    let is_during = |write: Answered| write.has_written() && (save.call.sent_us..save.at_us).contains(&write.at_us);
    reach_if(history.answered().any(|write| write.client != save.client && is_during(write)), "a write during a save");
    Copy {
        name: format!("the file of the {} that was sent at {} µs", save.call.name(), save.call.sent_us),
        contents,
        at_least: Bound::including(history, |call| call.precedes(save)),
        at_most: Bound::sent_by(history, save.at_us).ending_with(save),
    }
}
