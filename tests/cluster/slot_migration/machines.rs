//! The state machines of a slot migration, with a clock that jumps.

use percore::cluster::{self, Cluster, NodeId, Senses, SlotSet};
use percore::commands::cluster::bearing_of;
use percore::slot_migration::export::{Ack, Export};
use percore::slot_migration::import::{Acknowledger, Intake};
use percore::slot_migration::{Fault, Notice, Settings, SlotMigrations, Stage};
use support::encode;

const SETTINGS: Settings = Settings {
    max_lag_bytes: 100,
    pause_timeout_ms: 10_000,
    drain_timeout_ms: 5000,
    timeout_ms: 60_000,
    buffer_bytes: 1,
};

fn name(letter: char) -> NodeId {
    NodeId::parse(letter.to_string().repeat(40).as_bytes()).unwrap()
}

/// They have the tag `{b}`.
fn slots() -> SlotSet {
    SlotSet::range(3000, 3999)
}

fn from_file(text: &str) -> Cluster {
    let settings = cluster::Settings { max_archived_tasks: 2, ..Default::default() };
    Cluster::from_file(text, settings, Senses { now_ms: 1, ..Senses::default() }, 0).unwrap()
}

/// How `myself` sees the masters `a`, which has the lower half of the slots, and `b`, and `b`'s replica `c`.
fn view_of(myself: char) -> Cluster {
    let replica = format!("slave {}", name('b'));
    let lines = [
        ('a', "master -", "1 connected 0-8191"),
        ('b', "master -", "2 connected 8192-16383"),
        ('c', &replica, "2 connected"),
    ];
    let line = |(own, role, rest)| {
        format!("{} 127.0.0.1:1@2 {}{role} 0 0 {rest}\n", name(own), if own == myself { "myself," } else { "" })
    };
    from_file(&lines.map(line).concat())
}

fn stage(migrations: &SlotMigrations) -> Stage {
    migrations.tasks().next().unwrap().stage
}

fn give_slots_to_b(cluster: &mut Cluster) {
    for slot in slots().iter() {
        cluster.set_slot(slot, cluster::SlotChange::Owner(name('b').as_bytes()), false).unwrap();
    }
}

#[test]
fn a_source_stays_paused_from_its_last_word_until_it_hears() {
    let mut cluster = view_of('a');
    let mut migrations = SlotMigrations::default();
    migrations.export(name('1'), slots(), name('b'), None, &mut cluster).unwrap();
    migrations.pause(&cluster);
    assert!(migrations.wants_pause() && migrations.cancel("a test", &cluster) && !migrations.wants_pause());

    migrations.export(name('2'), slots(), name('b'), None, &mut cluster).unwrap();
    migrations.enter(Stage::HandedOver);
    assert!(!migrations.cancel("a test", &cluster) && migrations.wants_pause());
    assert!(migrations.export(name('3'), slots(), name('b'), None, &mut cluster).is_err());
    migrations.export(name('2'), slots(), name('b'), None, &mut cluster).unwrap();
    assert!(!migrations.wants_pause() && migrations.current().unwrap().retries == 1);

    migrations.enter(Stage::HandedOver);
    migrations.follow(&cluster);
    assert!(migrations.wants_pause() && migrations.strays(&cluster).is_empty());
    give_slots_to_b(&mut cluster);
    migrations.follow(&cluster);
    assert_eq!((stage(&migrations), migrations.strays(&cluster)), (Stage::Completed, slots()));
    assert!(!migrations.wants_pause());
}

#[test]
fn a_copy_is_stray_once_nothing_arrives_and_after_a_restart() {
    let mut cluster = view_of('b');
    let mut migrations = SlotMigrations::default();
    migrations.import(name('1'), slots(), &cluster).unwrap();
    let (number, _) = migrations.next_attempt(&mut cluster).unwrap();
    assert_eq!(migrations.strays(&cluster), slots());
    migrations.begin_arrival();
    migrations.settle_transit(|_| false, &mut cluster);
    assert!(migrations.strays(&cluster).is_empty());
    assert_eq!(SlotMigrations::default().strays(&from_file(&cluster.to_file())), slots());

    migrations.fail(Fault::Passing("a test".into()), &cluster);
    assert!(migrations.attempt(number).is_none() && migrations.strays(&cluster).is_empty());
    migrations.end_arrival();
    migrations.settle_transit(|slot| slot == 3300, &mut cluster);
    assert_eq!(migrations.strays(&cluster), SlotSet::one(3300));

    assert!(migrations.next_attempt(&mut cluster).is_none());
    cluster.sense(Senses { now_ms: migrations.retry_ms().unwrap(), ..Senses::default() });
    assert_eq!(migrations.next_attempt(&mut cluster).unwrap().1.retries, 1);
    migrations.take_over(&mut cluster);
    assert!(!migrations.cancel("a test", &cluster) && cluster.myself().epoch == 3);
    migrations.follow(&cluster);
    assert!(stage(&migrations) == Stage::Completed && migrations.strays(&cluster).is_empty());
}

#[test]
fn slots_that_have_changed_hands_meanwhile_are_not_claimed() {
    let mut cluster = view_of('b');
    let mut migrations = SlotMigrations::default();
    for _ in 0..3 {
        migrations.import(name('1'), slots(), &cluster).unwrap();
        assert!(migrations.cancel("a test", &cluster));
    }
    assert_eq!(migrations.tasks().count(), 2);
    migrations.import(name('2'), slots(), &cluster).unwrap();
    migrations.next_attempt(&mut cluster).unwrap();
    cluster.delete_slots(&SlotSet::one(3300));
    migrations.take_over(&mut cluster);
    assert!(stage(&migrations) == Stage::Cancelled && !cluster.myself().slots.contains(3000));
}

#[test]
fn a_replica_deletes_its_masters_copy_only_once_it_is_promoted() {
    for (last_stage, strays) in [("connecting", slots()), ("failed", slots()), ("completed", SlotSet::default())] {
        let mut cluster = view_of('c');
        let mut migrations = SlotMigrations::default();
        for stage in ["connecting", last_stage] {
            let text = format!("{}:{}:{}:import:{stage}:3000-3499 3500-3999", name('1'), name('a'), name('b'));
            migrations.take_notice(Notice::parse(text.as_bytes()).unwrap(), &mut cluster);
        }
        assert!(migrations.strays(&cluster).is_empty());
        cluster.fail_over(cluster::Failover::Takeover).unwrap();
        migrations.end_arrival();
        assert_eq!(migrations.strays(&cluster), strays);
    }
    for ranges in ["", "5", "5-4", "0-16384", "3-9 5-6"] {
        assert_eq!(Notice::parse(format!("1:a:b:import:failed:{ranges}").as_bytes()), None);
    }
}

#[test]
fn a_source_passes_on_the_slots_writes_and_pauses_when_few_are_left() {
    let mut export = Export::new(slots(), bearing_of, 0);
    let write = encode(format!("SET {{b}}key {}", "x".repeat(100)).as_str());
    let others = ["SELECT 0", "MULTI", "SET {c}key 1", "FUNCTION FLUSH", "EXEC"].map(encode).concat();
    assert_eq!(export.pick(&[&others[..], &write, &others].concat()), Ok(write.clone()));
    let ack = |offset, heard_ms| Some(Ack { offset, is_following: true, heard_ms });
    assert_eq!(export.is_time_to_pause(None, 100_000, SETTINGS), Ok(false));

    export.note_snapshot_sent(1000);
    assert!(export.is_time_to_pause(None, 61_001, SETTINGS).is_err());
    assert_eq!(export.is_time_to_pause(ack(0, 1000), 1000, SETTINGS), Ok(false));
    assert_eq!(export.is_time_to_pause(ack(0, 6000), 6000, SETTINGS), Ok(false));
    assert!(export.is_time_to_pause(ack(0, 6001), 6001, SETTINGS).is_err());
    assert_eq!(export.is_time_to_pause(ack(write.len() as u64 - 100, 6001), 6001, SETTINGS), Ok(true));
    assert!(export.pick(&encode("DEL {b}key {c}key")).is_err());
}

#[test]
fn a_destination_lets_in_only_writes_to_the_slots() {
    let whole = ["SELECT 0", "SET {b}key 1", "CLUSTER SYNCSLOTS SNAPSHOT-EOF"].map(encode).concat();
    let mut intake = Intake::of_snapshot(slots(), bearing_of);
    let mut taken = Vec::new();
    for byte in &whole {
        assert!(!intake.has_ended());
        taken.extend(intake.take(&[*byte]).unwrap());
    }
    assert!(intake.has_ended() && taken == whole);
    for request in ["SET {c}key 1", "FLUSHALL", "CONFIG SET port 1", "EVAL return 0", "NONSENSE", "SET"] {
        assert!(matches!(Intake::of_stream(slots(), bearing_of).take(&encode(request)), Err(Fault::Lasting(_))));
    }
}

#[test]
fn the_time_for_a_claim_runs_from_before_the_source_can_have_paused() {
    let mut acknowledger = Acknowledger::new(0);
    let mut tell = |applied, received, now_ms| {
        let is_told = acknowledger.poll(applied, received, now_ms, SETTINGS).is_some();
        (is_told, acknowledger.claim_deadline_ms(SETTINGS))
    };
    assert_eq!(tell(0, 0, 1000), (true, 6000));
    assert_eq!(tell(500, 1000, 1001), (false, 6000));
    assert_eq!(tell(500, 1000, 2000), (true, 6000));
    assert_eq!(tell(950, 1000, 3000), (true, 7000));
    // This node stands still, and then says the same again.
    assert_eq!(tell(950, 1000, 30_000), (true, 7000));
    assert_eq!(tell(1000, 1000, 31_000), (true, 7000));
}

#[test]
fn a_destination_is_silent_over_the_last_stretch_of_what_has_piled_up() {
    let mut acknowledger = Acknowledger::new(1000);
    let mut tell = |applied| acknowledger.poll(applied, 1000, applied, SETTINGS);
    assert_eq!(tell(899), Some(encode("CLUSTER SYNCSLOTS ACK streaming-buffer 899")));
    assert_eq!(tell(950), None);
    assert_eq!(tell(1000), Some(encode("CLUSTER SYNCSLOTS ACK wait-stream-eof 1000")));
}
