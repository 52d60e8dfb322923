//! A master and a replica, with a link between them that delays, fragments and breaks.

use support::Reply;

use super::{any_workload, make_cache, note_chunks};
use crate::checks::prefix::{Bound, Copy};
use crate::checks::{order, prefix};
use crate::clients::history::{Answered, History};
use crate::clients::{Client, Contents, Traffic, Workload};
use crate::seeds::{self, one_in, pick, reach, reach_if};
use crate::world::{Setup, World, clock};

const BOUTS: usize = 3;
const OPERATIONS_PER_BOUT: usize = 20;
/// Time enough for a new link and a full sync.
const LONG_WAIT: &str = "WAIT 1 20000";

/// Reads all the replica's keys soon after each fragment that the link brings.
struct Reader {
    client: Client,
    workload: Workload,
    seen_arrivals: usize,
    /// When the read that is under way was sent, and its replies so far.
    pending: Option<(u64, Vec<Reply>)>,
    /// Each with the time at which it was asked for.
    reads: Vec<(u64, Contents)>,
}

impl Reader {
    fn new(client: Client, workload: &Workload) -> Reader {
        Reader { client, workload: workload.clone(), seen_arrivals: 0, pending: None, reads: Vec::new() }
    }

    fn step(&mut self, world: &World) {
        let Some((_, replies)) = &mut self.pending else { return self.ask_if_due(world) };
        replies.extend(self.client.receive());
        if let Some((sent_us, replies)) = self.pending.take_if(|(_, replies)| replies.len() == Contents::REPLY_COUNT) {
            self.reads.extend(Contents::parse(&replies).map(|contents| (sent_us, contents)));
        }
    }

    fn ask_if_due(&mut self, world: &World) {
        if world.network.arrivals() != self.seen_arrivals && one_in(5) {
            self.seen_arrivals = world.network.arrivals();
            Contents::ask(&mut self.client, &self.workload);
            self.pending = Some((clock::now_us(), Vec::new()));
        }
    }
}

fn master_setup() -> Setup {
    Setup::any()
        .set("repl-diskless-sync-delay", 0)
        .set("repl-diskless-sync", pick(&["yes", "no"]))
        .set("repl-backlog-size", pick(&["1kb", "1mb"]))
}

fn replica_setup(master: u16) -> Setup {
    Setup::any()
        .set("replicaof 127.0.0.1", master)
        .set("repl-diskless-load", pick(&["disabled", "on-empty-db"]))
        .set("appendonly", pick(&["no", "no", "yes"]))
}

#[test]
fn a_replica_holds_a_prefix_with_every_write_that_wait_has_counted() {
    let goals = [
        "a core applies a chunk",
        "a key is evicted",
        "a partial sync",
        "a replica is behind",
        "a second full sync",
        "WAIT counts the replica",
        "WAIT times out",
    ];
    seeds::run(30, &goals, replicate);
}

fn replicate() {
    let mut world = World::default();
    let master = world.start(&master_setup());
    let mut workload = Workload { chores: vec!["WAIT 1 15"], has_ballast: one_in(2), ..any_workload() };
    if one_in(4) {
        make_cache(&mut world, master, &mut workload);
    }
    let mut traffic = Traffic::start(&mut world, master, &workload);
    traffic.operations_left = OPERATIONS_PER_BOUT;
    traffic.run(&mut world);
    let replica = world.start(&replica_setup(master));
    let mut reader = Reader::new(Client::connect(&world, replica), &workload);
    let mut broken_links = 0;
    for _ in 0..BOUTS {
        // A bout begins as the replica syncs, so that there are writes meanwhile.
        while world.network.link_count() == broken_links || !has_asked_to_sync(&mut world, master) {
            traffic.step(&mut world);
        }
        let mut breaks_at = (!one_in(3)).then(|| fastrand::usize(..OPERATIONS_PER_BOUT));
        traffic.operations_left = OPERATIONS_PER_BOUT;
        if one_in(4) {
            traffic.send(LONG_WAIT);
        }
        while !traffic.is_done() || world.network.next_arrival_us() != u64::MAX {
            traffic.step(&mut world);
            reader.step(&world);
            if breaks_at.take_if(|left| traffic.operations_left <= *left && one_in(200)).is_some() {
                broken_links = world.network.link_count();
                world.network.break_links();
            }
        }
    }
    traffic.send(LONG_WAIT);
    let history = traffic.finish(&mut world);
    assert!(
        history.answered().filter(|call| call.call.name() == "WAIT").last().is_some_and(has_counted),
        "the replica never catches up"
    );
    reader.reads.push((clock::now_us(), Contents::read(&mut world, replica, &workload)));
    check(&history, reader.reads);

    let mut client = Client::connect(&world, master);
    reach_if(client.info(&mut world, "stats", "sync_full") > 1, "a second full sync");
    reach_if(client.info(&mut world, "stats", "sync_partial_ok") > 0, "a partial sync");
    note_chunks(&mut world, replica);
}

fn has_asked_to_sync(world: &mut World, master: u16) -> bool {
    world.node(master).order.server.lock_replication().replicas().next().is_some()
}

fn has_counted(wait: Answered) -> bool {
    *wait.reply == Reply::Integer(1)
}

fn check(history: &History, reads: Vec<(u64, Contents)>) {
    let start = Contents::default();
    order::check(history, &start);
    let waits: Vec<_> = history.answered().filter(|call| call.call.name() == "WAIT").collect();
    for &wait in &waits {
        reach(if has_counted(wait) { "WAIT counts the replica" } else { "WAIT times out" });
    }
    let copy = |(sent_us, contents): (u64, Contents)| {
        let is_counted =
            |call: Answered| waits.iter().any(|&wait| has_counted(wait) && wait.at_us < sent_us && call.precedes(wait));
        Copy {
            name: format!("the replica, as asked at {sent_us} µs,"),
            at_least: Bound::including(history, |call| is_counted(call) && call.has_written()),
            at_most: Bound::sent_by(history, contents.read_us),
            contents,
        }
    };
    let copies: Vec<_> = reads.into_iter().map(copy).collect();
    prefix::check(history, &start, &copies);

    // The control: a replica does not always have what the master has acknowledged.
    let first = &copies[0];
    let at_least = Bound::including(history, |call| call.has_written() && call.at_us < first.contents.read_us);
    reach_if(!prefix::holds(history, &start, Copy { at_least, ..first.clone() }), "a replica is behind");
}

#[test]
fn a_replica_that_fails_a_write_acknowledges_nothing_from_there_on() {
    seeds::run(6, &[], || {
        let mut world = World::default();
        let master = world.start(&master_setup());
        let replica = world.start(&replica_setup(master).set("replica-read-only", "no"));
        let workload = any_workload();
        let mut traffic = Traffic::start(&mut world, master, &workload);
        let mut operator = Client::connect(&world, master);
        traffic.operations_left = OPERATIONS_PER_BOUT;
        traffic.send(&format!("SET k 1 ; {LONG_WAIT}"));
        traffic.run(&mut world);
        assert!(traffic.history().answered().any(|call| call.call.name() == "WAIT" && has_counted(call)));

        // No flush of the workload's may come between the two writes to the counter.
        operator.call(&mut world, "INCR marker");
        assert_eq!(operator.call(&mut world, LONG_WAIT), Reply::Integer(1));
        assert_eq!(Client::connect(&world, replica).call(&mut world, "RPUSH counter x"), Reply::Integer(1));
        traffic.operations_left = OPERATIONS_PER_BOUT;
        operator.call(&mut world, "INCR counter");
        operator.send("WAIT 1 300");
        traffic.run(&mut world);
        let replies = operator.await_replies(&mut world, 1);
        assert_eq!(replies[0], Reply::Integer(0), "WAIT counts a replica that lacks the write");
    });
}

/// The last of a chain resumes from the promoted replica's backlog, so it ends up equal only if that ends where the data does.
#[test]
fn a_promotion_comes_where_the_relayed_stream_ends() {
    seeds::run(20, &["a core applies a chunk", "a promotion drops writes"], promote_in_chain);
}

fn promote_in_chain() {
    let mut world = World::default();
    let master = world.start(&master_setup());
    let middle = world.start(&replica_setup(master).set("repl-diskless-sync-delay", 0));
    let last = world.start(&replica_setup(middle));
    world.run_until(|world| world.node(last).order.server.replication.is_link_up());
    let mut operator = Client::connect(&world, middle);
    let workload = Workload { has_ttls: false, has_observer: false, has_ballast: one_in(2), ..Workload::any() };
    let mut traffic = Traffic::start(&mut world, master, &workload);
    traffic.operations_left = 3 * OPERATIONS_PER_BOUT;
    let mut requests = 0;
    while !traffic.is_done() {
        traffic.step(&mut world);
        // Each of these changes the rules under the chunks that wait for their turn.
        if requests < 8 && one_in(300) {
            operator.send(pick(&["CONFIG SET timeout 0", "CONFIG SET timeout 0", "CLIENT PAUSE 1 WRITE"]));
            requests += 1;
        }
    }
    let arrivals = world.network.arrivals() + fastrand::usize(..8);
    while world.network.arrivals() < arrivals && world.network.next_arrival_us() != u64::MAX {
        traffic.step(&mut world);
    }
    for request in ["REPLICAOF NO ONE", "SET promoted 1", LONG_WAIT] {
        operator.send(request);
    }
    assert_eq!(operator.await_replies(&mut world, requests + 3).pop(), Some(Reply::Integer(1)));
    let history = traffic.finish(&mut world);
    let [sent, kept, relayed] = [master, middle, last].map(|port| Contents::read(&mut world, port, &workload));
    assert_eq!(kept.keys, relayed.keys);
    assert_eq!(operator.info(&mut world, "stats", "sync_full"), 1);
    reach_if(kept.keys != sent.keys, "a promotion drops writes");
    note_chunks(&mut world, middle);
    check(&history, vec![(clock::now_us(), kept)]);
}

/// Writes from before the first replica are in no stream, so no offset stands for them.
#[test]
fn wait_counts_a_first_replica_only_once_it_has_loaded_its_snapshot() {
    seeds::run(12, &[], || {
        let mut world = World::default();
        let master = world.start(&master_setup());
        let mut writer = Client::connect(&world, master);
        writer.call(&mut world, "SET key 1");
        let replica = world.start(&replica_setup(master));
        let mut reader = Client::connect(&world, replica);
        assert_eq!(writer.call(&mut world, LONG_WAIT), Reply::Integer(1));
        assert_eq!(reader.call(&mut world, "GET key"), Reply::Bulk("1".into()));
    });
}
