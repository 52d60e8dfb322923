//! What the keyspace does about a command that breaks its rules.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use super::{Deadline, Event, Key, Keys, Shard, Watch, Write, shard_of, slot_of};
use crate::memory::Placement;
use crate::types::{Cell, Kind, Value};

const SHARDS: usize = 3;

fn holding(shards: &[usize]) -> Keys {
    let mut keys = Keys::new(SHARDS);
    for &index in shards {
        keys.hold(Shard::new(index, 1, Placement::default()));
    }
    keys
}

fn is_in(shard: usize, key: Key) -> bool {
    shard_of(slot_of(key), SHARDS) == shard
}

fn key_in(shard: usize) -> Vec<u8> {
    (0..).map(|number| format!("key:{number}").into_bytes()).find(|key| is_in(shard, key)).unwrap()
}

fn set(keys: &mut Keys, key: Key) {
    keys.put_packed(key, Kind::String, b"old", Deadline::Never).changed(Event::NONE);
}

/// Says whether `work` panics, which it may do only with `message`.
fn stops_with(message: &str, work: impl FnOnce()) -> bool {
    let Err(panic) = catch_unwind(AssertUnwindSafe(work)) else { return false };
    let text = panic.downcast_ref::<String>().expect("the message is formatted");
    assert!(text.contains(message), "{text}");
    true
}

const UNDECLARED: &str = "only the keys that it declares";

const USES: [fn(&mut Keys, Key); 8] = [
    set,
    |keys, key| _ = keys.read_any(key),
    |keys, key| _ = keys.peek(key),
    |keys, key| _ = keys.contains(key),
    |keys, key| _ = keys.write_any(key),
    |keys, key| _ = keys.delete(key),
    |keys, key| _ = keys.owner(key),
    |keys, key| _ = keys.shard_index(key),
];

#[test]
fn a_key_of_a_shard_that_is_not_in_hand_stops_the_command() {
    let own = key_in(0);
    let foreign = key_in(2);
    for held in [&[0][..], &[0, 1]] {
        for use_key in USES {
            let mut keys = holding(held);
            assert!(stops_with(UNDECLARED, || use_key(&mut keys, &foreign)));
            keys.set_routed_key(&own);
            assert!(stops_with(UNDECLARED, || use_key(&mut keys, &foreign)));
            assert_eq!(keys.count(), 0);
            assert!(!stops_with(UNDECLARED, || use_key(&mut keys, &own)));
            assert!(!stops_with(UNDECLARED, || use_key(&mut keys, &own.clone())));
        }
    }
}

#[test]
fn a_prefix_of_the_routed_key_is_checked() {
    let mut names = (0..).map(|number| format!("key:{number}").into_bytes());
    let key = names.find(|key| is_in(0, key) && !is_in(0, &key[..key.len() - 1])).unwrap();
    let mut keys = holding(&[0]);
    keys.set_routed_key(&key);
    assert!(stops_with(UNDECLARED, || set(&mut keys, &key[..key.len() - 1])));
}

#[test]
fn the_routed_key_is_forgotten_with_its_shard() {
    let key = key_in(0);
    let mut keys = holding(&[0]);
    keys.set_routed_key(&key);
    keys.release();
    keys.hold(Shard::new(1, 1, Placement::default()));
    assert!(stops_with(UNDECLARED, || set(&mut keys, &key)));
}

const UNREPORTED: &str = "neither `changed` nor `unchanged`";

const MUTATIONS: [fn(&mut Write); 5] = [
    |write| _ = write.stored_mut(),
    |write| _ = write.splice(0..1, 1),
    |write| write.set_packed(b"new"),
    |write| write.set_value(Value::Packed(b"new".into())),
    |write| write.set_deadline(Some(1)),
];

/// What came of a write to an existing key.
#[derive(Debug, PartialEq)]
struct Outcome {
    stopped: bool,
    spoiled_watch: bool,
    is_replicated: bool,
}

fn outcome_of(handler: impl FnOnce(&mut Write)) -> Outcome {
    let key = key_in(0);
    let watch = Watch::default();
    let mut keys = holding(&[0]);
    set(&mut keys, &key);
    keys.owner(&key).interests.update(0, &key, |interest| interest.watches.push(watch.clone()));
    let changes = keys.journal.changes;
    let stopped = stops_with(UNREPORTED, || handler(&mut keys.write_any(&key).unwrap()));
    Outcome { stopped, spoiled_watch: watch.load(Relaxed), is_replicated: keys.journal.changes > changes }
}

#[test]
fn a_write_that_is_not_reported_counts_as_a_change_and_stops_a_debug_build() {
    let unreported = Outcome { stopped: cfg!(debug_assertions), spoiled_watch: true, is_replicated: true };
    for mutate in MUTATIONS {
        assert_eq!(outcome_of(mutate), unreported);
        let after_unchanged = outcome_of(|write| {
            write.unchanged();
            mutate(write);
        });
        assert_eq!(after_unchanged, unreported);
    }
}

#[test]
fn a_write_that_is_reported_counts_as_its_handler_says() {
    for mutate in MUTATIONS {
        for has_changed in [false, true] {
            let outcome = outcome_of(|write| {
                mutate(write);
                write.changed_if(has_changed, Event::NONE);
            });
            assert_eq!(outcome, Outcome { stopped: false, spoiled_watch: has_changed, is_replicated: has_changed });
        }
    }
    assert_eq!(outcome_of(|_| {}), Outcome { stopped: false, spoiled_watch: false, is_replicated: false });
}

#[test]
fn a_new_key_that_is_not_reported_is_removed_and_stops_a_debug_build() {
    let key = key_in(0);
    let mut keys = holding(&[0]);
    let stopped = stops_with(UNREPORTED, || drop(keys.put_packed(&key, Kind::String, b"new", Deadline::Never)));
    assert_eq!(stopped, cfg!(debug_assertions));
    assert_eq!((keys.count(), keys.journal.changes), (0, 0));
}
