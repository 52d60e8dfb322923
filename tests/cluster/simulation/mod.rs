//! The state machine under a seeded network. `SEEDS=N` tries more seeds, and `SEED=N` that one alone.

mod world;

use std::collections::BTreeMap;

use percore::cluster::wire::{self, Body};
use percore::cluster::{Cluster, Failover, Health, NodeId, SlotChange, SlotSet};
use world::{Weather, Witness, World, address};

const TIMEOUT_MS: u64 = 2000;
const PATIENCE_MS: u64 = 120_000;

/// Holds every node to its promises.
#[derive(Default)]
struct Auditor {
    /// All that each node has ever claimed in each epoch.
    claims: BTreeMap<u64, BTreeMap<NodeId, SlotSet>>,
    votes: BTreeMap<(NodeId, u64), usize>,
}

impl Witness for Auditor {
    fn stored(&mut self, node: &Cluster) {
        let myself = node.myself();
        let claims = self.claims.entry(node.myself().epoch).or_default();
        for (other, slots) in claims.iter().filter(|(other, _)| **other != myself.id) {
            let shared = slots.within(&myself.slots);
            assert!(shared.is_empty(), "{other} and {} both own{shared} in epoch {}", myself.id, myself.epoch);
        }
        let own = claims.entry(myself.id).or_default();
        *own = own.with(&myself.slots);
    }

    fn sent(&mut self, message: &[u8], file: &str) {
        let wire::Message { header, body } = wire::decode(message).unwrap();
        let stored = |back| file.split_ascii_whitespace().nth_back(back).unwrap().parse::<u64>().unwrap();
        assert!(header.current_epoch.max(header.epoch) <= stored(2), "an epoch was sent before it was stored");
        if body == Body::Vote {
            assert_eq!(header.current_epoch, stored(0), "a vote was sent before it was stored");
            let votes = self.votes.entry((header.sender, header.current_epoch)).or_default();
            *votes += 1;
            assert_eq!(*votes, 1, "{} voted twice in epoch {}", header.sender, header.current_epoch);
        }
    }
}

type Trial = World<Auditor>;

fn name(world: &Trial, machine: usize) -> NodeId {
    world.node(machine).myself().id
}

/// Whether the running nodes are up, have no doubts of each other, and each sees all the others as they see themselves.
fn agree(world: &Trial) -> bool {
    let sees = |observer: &Cluster, subject: &Cluster| {
        let truth = subject.myself();
        observer.node(truth.id).is_some_and(|seen| {
            (seen.role, &seen.slots, seen.health, seen.shard) == (truth.role, &truth.slots, Health::Up, truth.shard)
                && observer.epoch_of(seen) == subject.epoch_of(truth)
        })
    };
    let is_sound = |node: &Cluster| node.is_up() && node.master().unwrap_or(node.myself()).is_master();
    world.nodes().all(|observer| is_sound(observer) && world.nodes().all(|subject| sees(observer, subject)))
}

fn led_by(machine: usize) -> impl Fn(&Trial) -> bool {
    move |world| world.node(machine).myself().is_master() && agree(world)
}

#[track_caller]
fn expect(world: &mut Trial, what: &str, holds: impl Fn(&Trial) -> bool) -> u64 {
    world.run_until(PATIENCE_MS, holds).unwrap_or_else(|| {
        panic!(
            "it never came about that {what}:\n{}",
            world.nodes().map(|it| it.listing(false) + "\n").collect::<String>()
        )
    })
}

/// Masters with equal shares, and then a replica for each entry of `replicas_of`. All start in epoch 0.
fn form(masters: usize, replicas_of: &[usize], seed: u64) -> Trial {
    let mut world = World::new(masters + replicas_of.len(), TIMEOUT_MS, seed, Auditor::default());
    for machine in 0..world.machines.len() {
        world.start(machine, 100);
        world.drive(machine, |node| node.meet(address(0)));
    }
    for master in 0..masters {
        let share = SlotSet::range((master * 16384 / masters) as u16, ((master + 1) * 16384 / masters - 1) as u16);
        world.drive(master, |node| node.add_slots(&share)).unwrap();
    }
    expect(&mut world, "all have met", agree);
    for (replica, &master) in replicas_of.iter().enumerate() {
        let master = name(&world, master);
        world.drive(masters + replica, |node| node.replicate(master.as_bytes(), false)).unwrap();
    }
    expect(&mut world, "the masters have epochs of their own", |world| {
        let epochs: BTreeMap<_, _> = (0..masters).map(|master| (world.node(master).myself().epoch, ())).collect();
        epochs.len() == masters && agree(world)
    });
    world
}

fn partition(world: &mut Trial, is_apart: impl Fn(usize) -> bool) {
    let machines = 0..world.machines.len();
    let pairs = machines.clone().flat_map(|from| machines.clone().map(move |to| (from, to)));
    world.weather.cuts = pairs.filter(|&(from, to)| is_apart(from) != is_apart(to)).collect();
}

fn inflict_something(world: &mut Trial) {
    let count = world.machines.len();
    let mut rng = world.rng.fork();
    let victim = rng.usize(..count);
    match (rng.u8(..8), world.machines[victim].node.is_some()) {
        (0 | 1, _) => {
            let sides: Vec<_> = (0..count).map(|_| rng.u8(..3) == 0).collect();
            partition(world, |machine| sides[machine]);
        }
        (2, _) => {
            world.weather.cuts = (0..count * count / 3).map(|_| (rng.usize(..count), rng.usize(..count))).collect()
        }
        (3, _) => (world.weather.loss, world.weather.max_delay_ms) = (rng.f64() * 0.3, rng.u64(..TIMEOUT_MS)),
        (4, _) => world.weather = Weather::default(),
        (_, false) => world.start(victim, 100),
        (5, true) => {
            _ = world.drive(victim, |node| node.fail_over([Failover::Graceful, Failover::Force][rng.usize(..2)]))
        }
        (_, true) => world.crash(victim),
    }
}

fn weather_a_storm(seed: u64) -> usize {
    let masters = 3 + seed as usize % 3;
    let mut world = form(masters, &(0..masters + 2).map(|replica| replica % masters).collect::<Vec<_>>(), seed);
    let first_epoch = world.node(0).current_epoch();
    for _ in 0..20 {
        inflict_something(&mut world);
        let span_ms = world.rng.u64(..3 * TIMEOUT_MS);
        world.run_for(span_ms);
    }
    world.weather = Weather::default();
    for machine in 0..world.machines.len() {
        if world.machines[machine].node.is_none() {
            world.start(machine, 100);
        }
    }
    expect(&mut world, "the nodes agree again", agree);
    world.witness.claims.range(first_epoch + 1..).count()
}

#[test]
fn no_slot_has_two_owners_in_an_epoch_and_the_nodes_come_to_agree() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("SEEDS").unwrap_or(6), |seed| seed..seed + 1);
    let failovers: usize = seeds.inspect(|seed| println!("SEED={seed}")).map(weather_a_storm).sum();
    println!("{failovers} failovers");
    assert!(failovers > 0);
}

#[test]
fn the_replica_with_the_most_data_takes_over_and_the_others_follow() {
    let mut world = form(3, &[0, 0, 0], 1);
    (3..6).for_each(|replica| world.machines[replica].offset = [10, 30, 20][replica - 3]);
    world.crash(0);
    let took_ms = expect(&mut world, "a replica has taken over", led_by(4));
    assert!(took_ms <= 2 * TIMEOUT_MS + 1500, "{took_ms} ms");
    world.start(0, 100);
    expect(&mut world, "the old master is back", agree);
    assert_eq!(world.node(0).replicas_of(name(&world, 4)).count(), 3);
}

#[test]
fn a_minority_stops_serving_and_elects_nobody() {
    let mut world = form(3, &[1], 2);
    partition(&mut world, |machine| [0, 3].contains(&machine));
    expect(&mut world, "the minority is down", |world| !world.node(0).is_up() && !world.node(3).is_up());
    world.drive(3, |node| node.fail_over(Failover::Force)).unwrap();
    world.run_for(5 * TIMEOUT_MS);
    assert!(!world.node(3).myself().is_master());

    world.drive(3, |node| node.fail_over(Failover::Takeover)).unwrap();
    world.weather = Weather::default();
    expect(&mut world, "the nodes agree again", agree);
    assert_eq!(world.node(1).myself().master(), Some(name(&world, 3)));
}

#[test]
fn a_master_that_returns_hears_of_its_successor_from_a_third_node_before_it_serves() {
    let mut world = form(3, &[0], 3);
    world.crash(0);
    expect(&mut world, "the replica has taken over", led_by(3));
    let successor = name(&world, 3);
    world.crash(3);
    world.start(0, 100);
    expect(&mut world, "it has stepped down", |world| {
        assert!(!world.node(0).is_up() || !world.node(0).myself().is_master());
        world.node(0).myself().master() == Some(successor)
    });
}

#[test]
fn a_manual_failover_waits_for_the_masters_offset() {
    let mut world = form(3, &[0], 4);
    world.machines[0].offset = 50;
    world.drive(3, |node| node.fail_over(Failover::Graceful)).unwrap();
    world.run_for(1000);
    assert!(world.node(0).wants_pause() && world.node(3).is_catching_up());
    world.machines[3].offset = 50;
    expect(&mut world, "they have changed places", led_by(3));
    assert!(!world.node(0).wants_pause());
}

#[test]
fn one_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    let mut world = form(3, &[0, 0, 0, 1, 2], 5);
    world.crash(6);
    let working =
        |world: &Trial, master| world.node(0).replicas_of(name(world, master)).filter(|it| !it.has_failed()).count();
    expect(&mut world, "a replica has moved", |world| working(world, 0) == 2);
    world.run_for(10_000);
    assert_eq!([0, 1, 2].map(|master| working(&world, master)), [2, 1, 1]);
}

#[test]
fn an_imported_slot_is_taken_from_its_old_owner_which_drops_the_keys() {
    let mut world = form(3, &[], 6);
    let source = name(&world, 0);
    let target = name(&world, 1);
    for change in [SlotChange::ImportingFrom(source.as_bytes()), SlotChange::Owner(target.as_bytes())] {
        world.drive(1, |node| node.set_slot(7, change, false)).unwrap();
    }
    expect(&mut world, "all know", agree);
    assert!(world.node(1).myself().slots.contains(7));
    assert_eq!(world.drive(0, Cluster::enacted), SlotSet::one(7));
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all_and_stays_so() {
    let mut world = form(3, &[0], 7);
    let leaver = name(&world, 3);
    world.drive(1, |node| node.forget(leaver.as_bytes())).unwrap();
    expect(&mut world, "all have forgotten it", |world| (0..3).all(|master| world.node(master).node(leaver).is_none()));
    world.run_for(70_000);
    assert!((0..3).all(|master| world.node(master).known_nodes() == 3));
}
