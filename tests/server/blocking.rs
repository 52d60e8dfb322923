//! Clients that wait for lists and streams, whose keys are spread over shards.

use std::thread;

use support::{Client, Reply, Server};

/// Enough names that some pair of them is on different shards.
const KEYS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// A server, and a client of it that never blocks.
struct Scene {
    server: Server,
    feeder: Client,
}

impl Scene {
    fn new() -> Scene {
        let server = Server::percore().start();
        Scene { feeder: server.client(), server }
    }

    /// A new client that has sent `requests`, and is blocked on one of them.
    fn block_on_all(&mut self, requests: &[&str]) -> Client {
        let mut client = self.server.client();
        let before = self.feeder.blocked_clients();
        client.send_bytes(&requests.iter().flat_map(support::encode).collect::<Vec<_>>());
        self.feeder.wait_for_blocked(before + 1);
        client
    }

    fn block_on(&mut self, request: &str) -> Client {
        self.block_on_all(&[request])
    }

    /// Runs a transaction, and returns the reply to `EXEC`.
    fn transact(&mut self, requests: &[&str]) -> String {
        let requests = ["MULTI"].iter().chain(requests).chain(&["EXEC"]);
        self.feeder.pipeline(requests).pop().unwrap().to_string()
    }
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let mut scene = Scene::new();
    let requests = KEYS.map(|other| [format!("BLPOP {other} jobs 0"), format!("BLMOVE jobs {other}:done LEFT LEFT 0")]);
    let waiters: Vec<_> = requests.as_flattened().iter().map(|request| scene.block_on(request)).collect();
    scene.feeder.check("RPUSH jobs 0 1 2 3 4 5 6 7 8 9 10 11 12", "13");
    for (job, mut waiter) in waiters.into_iter().enumerate() {
        waiter.check_next(&if job % 2 == 0 { format!(r#"["jobs", "{job}"]"#) } else { format!(r#""{job}""#) });
    }
    scene.feeder.check("LRANGE jobs 0 -1", r#"["12"]"#);
}

#[test]
fn a_waiter_that_finds_nothing_left_keeps_its_place() {
    let mut scene = Scene::new();
    let waiters = KEYS.map(|other| scene.block_on(&format!("BRPOP jobs {other} 0")));
    for (job, mut waiter) in waiters.into_iter().enumerate() {
        scene.feeder.check(format!("LPUSH jobs {job}"), "1");
        waiter.check_next(&format!(r#"["jobs", "{job}"]"#));
    }
}

#[test]
fn a_waiter_is_served_before_the_feeders_next_command() {
    let mut scene = Scene::new();
    for target in KEYS {
        let mut waiter = scene.block_on(&format!("BRPOPLPUSH jobs {target} 0"));
        let replies = scene.feeder.pipeline(["LPUSH jobs x", "LPOP jobs", &format!("LLEN {target}")]);
        assert_eq!(Reply::Array(replies).to_string(), "[1, nil, 1]");
        waiter.check_next(r#""x""#);
    }
}

#[test]
fn a_write_of_another_type_gives_its_key_no_place_in_line() {
    let mut scene = Scene::new();
    let mut first = scene.block_on("BLPOP b 0");
    let mut second = scene.block_on("BLPOP b a 0");
    scene.feeder.pipeline(["MULTI", "SET a x", "RPUSH b 1", "DEL a", "RPUSH a 2", "EXEC"]);
    first.check_next(r#"["b", "1"]"#);
    second.check_next(r#"["a", "2"]"#);
}

#[test]
fn a_waiter_on_several_keys_takes_from_one() {
    let mut scene = Scene::new();
    for key in KEYS {
        let mut waiter = scene.block_on(&format!("BLPOP {0} {0} 0", KEYS.join(" ")));
        let pushes = [key].into_iter().chain(KEYS).map(|key| format!("RPUSH {key} x"));
        scene.feeder.pipeline(pushes);
        waiter.check_next(&format!(r#"["{key}", "x"]"#));
        scene.feeder.check(format!("DEL {}", KEYS.join(" ")), "6");
    }
}

#[test]
fn one_push_runs_down_a_chain_of_moves() {
    let mut scene = Scene::new();
    let mut last = scene.block_on("BLMPOP 0 2 nothing f LEFT COUNT 5");
    let moves = KEYS.windows(2).rev().map(|pair| format!("BLMOVE {} {} LEFT RIGHT 0", pair[0], pair[1]));
    let movers: Vec<_> = moves.map(|request| scene.block_on(&request)).collect();
    let replies = scene.feeder.pipeline(["RPUSH a baton", "EXISTS a b c d e f"]);
    assert_eq!(Reply::Array(replies).to_string(), "[1, 0]");
    movers.into_iter().for_each(|mut mover| mover.check_next(r#""baton""#));
    last.check_next(r#"["f", ["baton"]]"#);
}

#[test]
fn a_ring_of_moves_comes_to_rest() {
    let mut scene = Scene::new();
    let movers = ["a b", "b c", "c c", "c a"].map(|pair| scene.block_on(&format!("BRPOPLPUSH {pair} 0")));
    scene.feeder.check("RPUSH a baton", "1");
    movers.into_iter().for_each(|mut mover| mover.check_next(r#""baton""#));
    scene.feeder.check("LRANGE a 0 -1", r#"["baton"]"#);
    scene.feeder.check("DBSIZE", "1");
}

#[test]
fn commands_behind_a_blocked_one_wait_their_turn() {
    let mut scene = Scene::new();
    let mut waiter = scene.block_on_all(&["SET before 1", "BLPOP jobs 0", "SET after 1", "BLPOP jobs 0.01", "PING"]);
    waiter.check_next("OK");
    scene.feeder.check("MGET before after", r#"["1", nil]"#);
    scene.feeder.check("RPUSH jobs x", "1");
    [r#"["jobs", "x"]"#, "OK", "nil", "PONG"].into_iter().for_each(|reply| waiter.check_next(reply));
}

#[test]
fn a_transaction_never_blocks() {
    let requests = ["BLPOP a b 0", "BLMOVE a b LEFT LEFT 0", "XREAD BLOCK 0 STREAMS s $", "RPUSH b x", "BRPOP a b 0"];
    assert_eq!(Scene::new().transact(&requests), r#"[nil, nil, nil, 1, ["b", "x"]]"#);
}

#[test]
fn waiters_see_only_the_outcome_of_a_transaction() {
    let mut scene = Scene::new();
    let mut waiter = scene.block_on("BLPOP a b 0");
    assert_eq!(scene.transact(&["RPUSH a gone", "DEL a", "RPUSH b gone", "SET b text"]), "[1, 1, 1, OK]");
    assert_eq!(scene.feeder.blocked_clients(), 1);
    assert_eq!(scene.transact(&["LPUSH a first", "LPUSH a second", "LLEN a"]), "[1, 2, 2]");
    waiter.check_next(r#"["a", "second"]"#);
}

#[test]
fn a_key_of_another_type_wakes_nobody() {
    let mut scene = Scene::new();
    let mut reader = scene.block_on("XREAD BLOCK 0 STREAMS k $");
    let mut popper = scene.block_on("BLPOP k 0");
    scene.feeder.pipeline(["SET k text", "DEL k", "SADD k member", "DEL k"]);
    assert_eq!(scene.feeder.blocked_clients(), 2);
    scene.feeder.check("RPUSH k x", "1");
    popper.check_next(r#"["k", "x"]"#);
    scene.feeder.check("XADD k 1 f v", r#""1-0""#);
    reader.check_next(r#"[["k", [["1-0", ["f", "v"]]]]]"#);
}

#[test]
fn a_move_to_the_wrong_type_fails_and_leaves_the_element_to_the_next_waiter() {
    let mut scene = Scene::new();
    for target in KEYS {
        let mut failing = scene.block_on(&format!("BLMOVE jobs {target} LEFT LEFT 0"));
        let mut next = scene.block_on("BLPOP jobs 0");
        scene.feeder.pipeline([&format!("SET {target} text"), "RPUSH jobs x"]);
        failing.check_next("-WRONGTYPE...");
        next.check_next(r#"["jobs", "x"]"#);
    }
}

#[test]
fn a_list_that_arrives_whole_serves_waiters() {
    let mut scene = Scene::new();
    let arrivals: [&[&str]; 5] = [
        &["RPUSH a x", "RENAME a jobs"],
        &["RPUSH b x", "COPY b jobs"],
        &["RPUSH c x", "SORT c ALPHA STORE jobs"],
        &["SELECT 1", "RPUSH jobs x", "MOVE jobs 0", "SELECT 0"],
        &["SELECT 1", "RPUSH jobs x", "SELECT 0", "SWAPDB 0 1"],
    ];
    for requests in arrivals {
        let mut waiter = scene.block_on("BLPOP jobs other 0");
        let replies = scene.feeder.pipeline(requests.iter().chain(&["EXISTS jobs"]));
        assert_eq!(replies.last(), Some(&Reply::Integer(0)), "after {requests:?}");
        waiter.check_next(r#"["jobs", "x"]"#);
    }
}

#[test]
fn waiters_stay_with_their_database_through_flushes_and_swaps() {
    let mut scene = Scene::new();
    let mut waiter = scene.block_on("BLMOVE a b LEFT LEFT 0");
    scene.feeder.pipeline(["FLUSHALL", "FLUSHDB ASYNC", "SWAPDB 0 1", "SELECT 1", "RPUSH a elsewhere", "SELECT 0"]);
    assert_eq!(scene.feeder.blocked_clients(), 1);
    scene.feeder.check("RPUSH a here", "1");
    waiter.check_next(r#""here""#);
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    let mut scene = Scene::new();
    drop(scene.block_on("BLMOVE a b LEFT LEFT 0"));
    scene.feeder.wait_for_blocked(0);
    scene.server.client().check("BLPOP a b 0.01", "nil");
    scene.feeder.pipeline(["RPUSH a x", "RPUSH b y"]);
    scene.feeder.check("LRANGE a 0 -1", r#"["x"]"#);
    scene.feeder.check("LRANGE b 0 -1", r#"["y"]"#);
}

#[test]
fn every_reader_of_a_stream_gets_what_was_added_after_it_blocked() {
    let mut scene = Scene::new();
    scene.feeder.check("XADD s 1 old entry", r#""1-0""#);
    let readers = KEYS.map(|other| scene.block_on(&format!("XREAD BLOCK 0 STREAMS {other} s + $")));
    scene.transact(&["XADD s 2 gone soon", "XDEL s 2"]);
    assert_eq!(scene.feeder.blocked_clients(), 6);
    scene.transact(&["XADD s 3 f v", "XADD s 4 f w"]);
    for mut reader in readers {
        reader.check_next(r#"[["s", [["3-0", ["f", "v"]], ["4-0", ["f", "w"]]]]]"#);
    }
}

#[test]
fn a_group_hands_each_entry_to_one_waiter_in_turn() {
    let mut scene = Scene::new();
    scene.feeder.pipeline(["XGROUP CREATE s g $ MKSTREAM", "XGROUP CREATE s other $"]);
    let members = KEYS.map(|name| scene.block_on(&format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >")));
    let mut outsider = scene.block_on("XREADGROUP GROUP other z BLOCK 0 STREAMS s >");
    scene.feeder.pipeline((1..=KEYS.len()).map(|ms| format!("XADD s {ms} f v")));
    for (ms, mut member) in (1..).zip(members) {
        member.check_next(&format!(r#"[["s", [["{ms}-0", ["f", "v"]]]]]"#));
    }
    outsider.check_next(r#"[["s", [["1-0", ["f", "v"]]]]]"#);

    let mut rewound = scene.block_on("XREADGROUP GROUP g a COUNT 1 BLOCK 0 STREAMS s >");
    scene.feeder.check("XGROUP SETID s g 4", "OK");
    scene.feeder.check("XADD s 7 f v", r#""7-0""#);
    rewound.check_next(r#"[["s", [["5-0", ["f", "v"]]]]]"#);
}

#[test]
fn a_group_reader_is_told_when_its_group_is_gone() {
    let mut scene = Scene::new();
    let endings = ["XGROUP DESTROY s g", "DEL s", "PEXPIRE s 1", "RENAME s t", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1"];
    for (ending, error) in
        endings.map(|ending| (ending, "-NOGROUP...")).into_iter().chain([("SET s x", "-WRONGTYPE...")])
    {
        scene.feeder.check("XGROUP CREATE s g $ MKSTREAM", "OK");
        let mut reader = scene.block_on("XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        scene.feeder.call(ending);
        reader.check_next(error);
    }
}

#[test]
fn a_reader_of_streams_on_several_shards_is_told_when_one_expires() {
    let mut scene = Scene::new();
    for key in KEYS {
        scene.feeder.pipeline(KEYS.map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
        let mut reader = scene.block_on("XREADGROUP GROUP g c BLOCK 0 STREAMS a b c d e f > > > > > >");
        scene.feeder.check(format!("PEXPIRE {key} 20"), "1");
        reader.check_next(&format!("-NOGROUP No such key '{key}'..."));
    }
}

const JOBS: usize = 600;

/// Pushes numbered jobs on to two queues, at about the pace at which 1 ms waits run out.
fn feed(mut feeder: Client) {
    for job in 0..JOBS {
        feeder.call(format!("RPUSH {} {job}", KEYS[job % 2]));
        feeder.call(if job % 4 == 0 { "BLPOP idle 0.001" } else { "PING" });
    }
}

/// Runs four `worker`s over and over while jobs are fed. Asserts that each job was then either
/// reported by a worker or left in a list, once.
fn assert_no_job_is_lost_or_doubled(worker: impl Fn(&Server, &mut Client, &str) -> Option<String> + Sync) {
    let mut scene = Scene::new();
    let server = &scene.server;
    let worker = &worker;
    let mut jobs: Vec<String> = thread::scope(|scope| {
        let feeding = std::sync::Arc::new(scope.spawn(|| feed(server.client())));
        let workers = KEYS[2..].iter().map(|own| {
            let feeding = feeding.clone();
            let mut client = server.client();
            scope.spawn(move || {
                let turns = std::iter::from_fn(|| (!feeding.is_finished()).then(|| worker(server, &mut client, own)));
                turns.flatten().collect::<Vec<_>>()
            })
        });
        workers.collect::<Vec<_>>().into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    scene.feeder.wait_for_blocked(0);
    let ranges = KEYS.map(|key| format!("LRANGE {key} 0 -1"));
    let lists = scene.feeder.pipeline(["MULTI"].into_iter().chain(ranges.iter().map(String::as_str)).chain(["EXEC"]));
    jobs.extend(lists.last().unwrap().items().iter().flat_map(Reply::items).map(Reply::text));
    let mut jobs: Vec<usize> = jobs.iter().map(|job| job.parse().unwrap()).collect();
    jobs.sort_unstable();
    assert_eq!(jobs, Vec::from_iter(0..JOBS));
}

#[test]
fn a_pop_that_times_out_as_it_is_fed_loses_nothing() {
    assert_no_job_is_lost_or_doubled(|_, client, _| Some(client.call("BLPOP a b 0.001").aggregate()?[1].text()));
}

#[test]
fn a_move_that_times_out_as_it_is_fed_either_happens_or_does_not() {
    assert_no_job_is_lost_or_doubled(|_, client, own| {
        let moved = client.call(format!("BLMOVE a {own} LEFT LEFT 0.001"));
        let found = client.call(format!("LPOP {own}"));
        assert!(moved == found || (moved.is_nil() && found.is_nil()), "moved {moved}, but found {found}");
        (!moved.is_nil()).then(|| moved.text())
    });
}

#[test]
fn a_mover_that_disconnects_as_it_is_fed_loses_nothing() {
    assert_no_job_is_lost_or_doubled(|server, client, own| {
        let mut leaver = server.client();
        leaver.send(format!("BLMOVE a {own} LEFT LEFT 0"));
        client.call("BLPOP idle 0.001");
        None
    });
}
