//! The state machine, through its public interface.

use percore::sentinel::{Action, Exit, Sentinel};
use support::Reply;

use crate::world::{PROCESS, World};

const CANDIDATE: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const RIVAL: &str = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb";

fn agree_on(master: usize) -> impl Fn(&World) -> bool {
    move |world| world.masters().iter().all(|&host| host == master)
}

fn has_new_master(world: &World) -> bool {
    world.masters()[0] != 0 && agree_on(world.masters()[0])(world)
}

/// Whether every server that runs is the one master that all Sentinels name, or follows it.
fn is_in_order(world: &World) -> bool {
    let master = world.masters()[0];
    let is_placed = |host: usize| world.hosts[host].server.master == (host != master).then_some(master);
    let is_sound = world.hosts[master].is_server_up && !world.hosts[master].server.is_suspended;
    agree_on(master)(world)
        && is_sound
        && (0..world.hosts.len()).all(|host| !world.hosts[host].is_server_up || is_placed(host))
}

fn field(world: &mut World, host: usize, name: &str) -> String {
    world.ask(host, "SENTINEL MASTER m").field(name).text()
}

fn with_acks(hosts: usize, seed: u64) -> World {
    let mut world = World::new(hosts, "", seed);
    for host in &mut world.hosts {
        host.server.min_replicas_to_ack = 1;
    }
    world.pass(11_000);
    world
}

#[test]
fn a_dead_master_is_replaced_once_and_comes_back_as_a_replica() {
    let mut world = World::new(3, "", 1);
    assert_eq!([field(&mut world, 1, "num-slaves"), field(&mut world, 1, "num-other-sentinels")], ["2", "2"]);
    world.kill_server(0);
    world.pass(4900);
    assert_eq!(world.count("+sdown"), 0);
    world.pass_until(20_000, is_in_order);
    world.pass(3000);

    let leader = world.hosts.iter().find(|host| host.events.iter().any(|event| event.starts_with("+elected"))).unwrap();
    let mut kinds = leader.events.iter().map(|event| event.split(' ').next().unwrap());
    let steps = "+sdown +odown +new-epoch +try-failover +vote-for-leader +elected-leader +selected-slave \
                 +promoted-slave +slave-reconf-sent +slave-reconf-inprog +slave-reconf-done +failover-end +switch-master";
    assert!(steps.split(' ').all(|step| kinds.any(|kind| kind == step)), "{:#?}", leader.events);
    assert_eq!((world.count("+promoted-slave"), world.count("+switch-master m 10.0.0.0 6379 10.0.0.1 6379")), (1, 3));

    world.start_server(0);
    world.pass(7000);
    assert_eq!(world.hosts[0].server.master, None, "hellos must have had time to come");
    world.pass_until(5000, is_in_order);
}

#[test]
fn the_choice_goes_by_priority_then_offset_then_run_id() {
    // The priority, the offset and the seconds without a master of each of three replicas.
    let cases = [
        ([(100, 9, 0), (50, 1, 0), (100, 5, 0)], 2),
        ([(100, 5, 0), (0, 9, 0), (100, 6, 0)], 3),
        ([(100, 5, 0), (100, 5, 0), (100, 5, 0)], 1),
        ([(1, 9, 600), (100, 5, 0), (100, 5, 0)], 2),
    ];
    for (replicas, best) in cases {
        let mut world = World::new(4, "", 2);
        world.kill_server(0);
        for (host, (priority, offset, unlinked_secs)) in world.hosts[1..].iter_mut().zip(replicas) {
            host.server.priority = priority;
            host.server.offset = offset;
            host.server.unlinked_secs = unlinked_secs;
        }
        world.pass_until(30_000, has_new_master);
        assert_eq!(world.masters()[0], best, "{replicas:?}");
    }
}

#[test]
fn a_minority_promotes_nobody_whatever_its_quorum() {
    let mut world = World::new(5, "", 3);
    for host in [3, 4] {
        world.ask(host, "SENTINEL SET m quorum 1");
        world.hosts[host].side = 1;
    }
    world.pass(200_000);
    assert!(world.count("-failover-abort-not-elected") > 0 && agree_on(0)(&world));
    world.hosts[2].side = 1;
    world.pass_until(200_000, |world| world.masters()[2..].iter().all(|&master| master != 0));
    assert_eq!(world.masters()[..2], [0, 0]);
    world.hosts.iter_mut().for_each(|host| host.side = 0);
    world.pass_until(100_000, |world| has_new_master(world) && is_in_order(world));
}

#[test]
fn a_vote_is_given_once_in_an_epoch_even_across_a_restart() {
    let mut world = World::new(3, "", 4);
    let vote = |world: &mut World, epoch: u64, id: &str| {
        world.ask(1, &format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 10.0.0.0 6379 {epoch} {id}")).items()[1].text()
    };
    assert_eq!(
        [vote(&mut world, 7, CANDIDATE), vote(&mut world, 7, RIVAL), vote(&mut world, 6, RIVAL)],
        [CANDIDATE; 3]
    );
    world.kill_sentinel(1);
    world.start_sentinel(1);
    assert_eq!([vote(&mut world, 7, RIVAL), vote(&mut world, 8, RIVAL)], ["*", RIVAL]);
}

#[test]
fn a_sentinel_that_cannot_store_its_file_neither_votes_nor_stands() {
    let mut world = World::new(3, "", 5);
    world.hosts[0].is_disk_full = true;
    world.hosts[1].is_disk_full = true;
    world.kill_server(0);
    world.pass(300_000);
    assert!(world.count("+try-failover") > 0 && world.count("+elected-leader") == 0);
    world.hosts[1].is_disk_full = false;
    world.pass_until(300_000, has_new_master);
}

#[test]
fn a_jump_of_the_clock_suspends_all_decisions_for_a_while() {
    let mut world = World::new(3, "", 6);
    world.kill_server(0);
    world.jump(3_600_000);
    world.pass(29_000);
    assert_eq!((world.count("+tilt"), world.count("+sdown")), (3, 0));
    world.pass_until(20_000, has_new_master);
    assert_eq!((world.count("-tilt"), world.count("+sdown sentinel"), world.count("+sdown slave 10.0.0.2")), (3, 0, 0));
}

#[test]
fn split_votes_are_soon_tried_again() {
    let mut splits = 0;
    for seed in 0..40 {
        let mut world = World::new(3, "", seed);
        world.kill_server(0);
        world.kill_sentinel(0);
        world.pass_until(60_000, has_new_master);
        splits += world.count("-failover-abort-not-elected");
    }
    assert!(splits > 0);
}

#[test]
fn a_leader_that_crashes_leaves_a_set_that_recovers() {
    for (mode, has_acks) in [("election", false), ("promotion", false), ("election", true), ("promotion", true)] {
        let mut world = if has_acks { with_acks(3, 7) } else { World::new(3, "", 7) };
        world.ask(1, &format!("SENTINEL SIMULATE-FAILURE crash-after-{mode}"));
        world.ask(1, "SENTINEL FAILOVER m");
        assert!(world.hosts[1].sentinel.is_none());
        world.pass(1000);
        world.start_sentinel(1);
        world.pass_until(200_000, is_in_order);
    }
}

#[test]
fn only_some_errors_count_as_silence() {
    for (complaint, is_down) in [("LOADING", false), ("MASTERDOWN", false), ("MISCONF", true), ("NOAUTH", true)] {
        let mut world = World::new(1, "", 8);
        world.hosts[0].server.complaint = Some(complaint);
        world.pass(10_000);
        assert_eq!(world.count("+sdown master") == 1, is_down, "{complaint}");
    }
    let mut world = World::new(1, "", 8);
    world.hosts[0].server.complaint = Some("BUSY");
    world.pass_until(10_000, |world| world.count("-sdown master") == 1);
}

#[test]
fn a_sentinel_that_has_lost_its_file_takes_its_own_place() {
    let mut world = World::new(3, "", 9);
    world.kill_sentinel(2);
    world.hosts[2].file = b"sentinel monitor m 10.0.0.0 6379 2".into();
    world.start_sentinel(2);
    world.pass(5000);
    let known: Vec<_> =
        world.ask(0, "SENTINEL SENTINELS m").items().iter().map(|it| it.field("runid").text()).collect();
    assert!(known.len() == 2 && known.contains(&world.sentinel(2).id().to_string()));
}

#[test]
fn a_sentinel_does_not_count_itself_twice() {
    let mut world = World::new(1, &format!("sentinel known-sentinel m 10.0.0.0 26379 {RIVAL}"), 16);
    world.kill_server(0);
    world.pass(30_000);
    assert_eq!((world.count("+try-failover"), world.count("+elected-leader")), (1, 0));
}

#[test]
fn a_name_and_its_address_are_one_server() {
    let mut world = World::new(3, "sentinel resolve-hostnames yes", 10);
    world.ask(0, "SENTINEL REMOVE m");
    assert!(world.ask(0, "SENTINEL MONITOR m nowhere 6379 2").is_error());
    world.ask(0, "SENTINEL MONITOR m host0 6379 2");
    let host = |world: &mut World| world.ask(0, "SENTINEL GET-MASTER-ADDR-BY-NAME m").items()[0].text();
    assert_eq!(host(&mut world), "10.0.0.0");
    world.ask(0, "SENTINEL CONFIG SET announce-hostnames yes");
    assert_eq!(host(&mut world), "host0");
    world.pass(400_000);
    assert_eq!((field(&mut world, 0, "num-slaves"), world.count("+fix-slave-config")), ("2".into(), 0));
}

#[test]
fn a_script_is_tried_again_ever_later_and_killed_when_it_hangs() {
    let mut world = World::new(1, "sentinel notification-script m /bin/page", 11);
    let (script, words) = world.hosts[0].scripts[0].clone();
    assert_eq!(words, "/bin/page +monitor master m 10.0.0.0 6379 quorum 1");
    for (runs, delay_ms) in [(1, 30_000), (2, 60_000)] {
        world.sentinel(0).script_ended(script, Exit::Code(1));
        world.pass(delay_ms - 100);
        assert_eq!(world.hosts[0].scripts.len(), runs);
        world.pass(100);
        assert_eq!(world.hosts[0].scripts.len(), runs + 1);
    }
    world.pass(61_000);
    assert_eq!(world.hosts[0].kills, [script]);
    world.sentinel(0).script_ended(script, Exit::Code(2));
    world.pass(100);
    assert_eq!((world.count("-script-error"), world.ask(0, "SENTINEL PENDING-SCRIPTS").items().len()), (1, 0));
    for _ in 0..300 {
        world.ask(0, "SENTINEL SET m quorum 1");
    }
    world.pass(100);
    assert_eq!((world.ask(0, "SENTINEL PENDING-SCRIPTS").items().len(), world.hosts[0].scripts.len()), (256, 3 + 16));
}

#[test]
fn with_acks_a_replica_that_may_lack_a_write_is_not_promoted() {
    let mut world = with_acks(3, 12);
    world.hosts[1].server.priority = 1;
    world.hosts[2].server.offset += 1;
    world.kill_server(0);
    world.kill_server(2);
    world.pass(100_000);
    assert!(agree_on(0)(&world) && world.count("-failover-abort-no-good-slave") > 0);
    assert!(
        matches!(world.ask(1, "SENTINEL FAILOVER m"), Reply::Error(text) if text.starts_with("NOGOODSLAVE Too few"))
    );
    world.start_server(2);
    world.pass_until(20_000, agree_on(2));
}

#[test]
fn with_acks_an_operator_can_force_a_promotion() {
    let mut world = with_acks(3, 13);
    world.kill_server(0);
    world.kill_server(2);
    world.pass(20_000);
    world.ask(1, "SENTINEL FAILOVER m FORCE");
    world.pass_until(5000, agree_on(1));
}

#[test]
fn with_acks_a_master_that_restarts_is_replaced_or_resumed() {
    for (is_intact, dead_replicas, master) in [(false, vec![], 1), (true, vec![2], 0)] {
        let mut world = with_acks(3, 14);
        dead_replicas.iter().for_each(|&host| world.kill_server(host));
        let server = &mut world.hosts[0].server;
        server.is_suspended = true;
        server.is_intact = is_intact;
        server.offset += 1;
        // As after a failover under Sentinels that have since been replaced.
        server.promised_epoch = 40;
        world.pass_until(30_000, is_in_order);
        assert_eq!((world.masters()[0], world.hosts[master].server.term >> 12 > 40), (master, true));
    }
}

#[test]
fn any_faults_leave_one_leader_in_an_epoch_and_one_master_in_the_end() {
    let mut promotions = 0;
    for seed in 0..24 {
        let mut world = if seed % 2 == 0 { with_acks(3, seed) } else { World::new(3, "", seed) };
        for _ in 0..25 {
            let host = world.rng.usize(..3);
            match world.rng.u8(..7) {
                0 | 1 if world.hosts[host].is_server_up => world.kill_server(host),
                0..=2 => world.start_server(host),
                3 if world.hosts[host].sentinel.is_some() => world.kill_sentinel(host),
                3 | 4 if world.hosts[host].sentinel.is_none() => world.start_sentinel(host),
                5 => world.hosts[host].side ^= 1,
                _ => {}
            }
            let duration_ms = world.rng.u64(..15_000);
            if world.rng.u8(..20) == 0 { world.jump(duration_ms) } else { world.pass(duration_ms) }
        }
        for host in 0..3 {
            world.hosts[host].side = 0;
            world.start_server(host);
            if world.hosts[host].sentinel.is_none() {
                world.start_sentinel(host);
            }
        }
        world.pass_until(600_000, is_in_order);
        let mut epochs: Vec<_> = world.hosts.iter().flat_map(|host| epochs_led(&host.events)).collect();
        let count = epochs.len();
        epochs.sort();
        epochs.dedup();
        assert_eq!(epochs.len(), count, "seed {seed}");
        promotions += world.count("+promoted-slave");
    }
    assert!(promotions >= 10, "{promotions}");
}

/// A leader's last vote is the one for itself.
fn epochs_led(events: &[String]) -> Vec<&str> {
    let last_vote = |end: usize| events[..end].iter().rfind(|event| event.starts_with("+vote-for-leader"));
    let elections = (0..events.len()).filter(|&at| events[at].starts_with("+elected-leader"));
    elections.map(|at| last_vote(at).unwrap().rsplit(' ').next().unwrap()).collect()
}

#[test]
fn a_rewrite_keeps_the_file_as_it_was_written_and_reads_back() {
    let file = "# mine\nSENTINEL auth-pass m \"a b\"\nsentinel monitor m 10.0.0.0 6379 2\nport 1\n\
                sentinel known-slave m 10.0.0.1 6379\nsentinel primary-reboot-down-after-period m 0\n\
                sentinel leader-epoch m 5\n";
    let rewrite = |file: &[u8], seed| Sentinel::from_file(file, PROCESS, 0, seed).unwrap().rewrite(file);
    let rewritten = rewrite(file.as_bytes(), 1);
    assert!(rewritten.starts_with(file.replace("SENTINEL", "sentinel").as_bytes()));
    assert!(str::from_utf8(&rewritten).unwrap().contains("sentinel current-epoch 5\n"));
    assert_eq!(rewrite(&rewritten, 2), rewritten);
}

#[test]
fn a_bad_line_is_named_without_its_secret() {
    let cases = [
        ("sentinel auth-pass other hunter2", "No such master"),
        ("sentinel auth-pas m hunter2", "Unrecognized"),
        ("sentinel monitor m 10.0.0.1 6379 2", "Duplicate master name"),
        ("sentinel monitor n example 6379 2", "resolve-hostnames"),
        ("sentinel monitor n 10.0.0.1 65536 2", "Invalid IP address or port"),
        ("sentinel monitor n 10.0.0.1 6379 0", "Quorum must be 1"),
        ("sentinel down-after-milliseconds m 0", "1 or more"),
        ("sentinel notification-script m /missing", "non existing"),
        ("sentinel myid short", "Malformed"),
        ("sentinel", "Unrecognized"),
    ];
    for (line, cause) in cases {
        let file = format!("sentinel monitor m 10.0.0.0 6379 2\n{line}");
        let error = Sentinel::from_file(file.as_bytes(), PROCESS, 0, 0).err().unwrap();
        assert!(
            error.starts_with("sentinel.conf:2: ") && error.contains(cause) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn extreme_numbers_overflow_nothing() {
    let mut world = World::new(3, "", 15);
    let max = i64::MAX;
    for host in 0..3 {
        world.ask(host, &format!("SENTINEL SET m failover-timeout {max} parallel-syncs {max}"));
        world.ask(host, &format!("PUBLISH __sentinel__:hello 10.0.0.9,1,{RIVAL},{max},m,10.0.0.0,6379,0"));
    }
    world.kill_server(0);
    world.pass(60_000);
    for row in world.ask(0, "SENTINEL DEBUG").items().chunks(2) {
        assert!(!world.ask(0, &format!("SENTINEL DEBUG {} {max}", row[0].text())).is_error());
    }
    world.ask(0, &format!("SENTINEL SET m down-after-milliseconds {max}"));
    world.pass(10_000);
    assert!(world.count("+try-failover") > 0);
    assert!(Sentinel::from_file(&world.hosts[0].file, PROCESS, 0, 0).is_ok());
}

#[test]
fn no_order_at_any_moment_breaks_the_state_or_the_file() {
    let requests = [
        "SENTINEL RESET *",
        "SENTINEL REMOVE NAME",
        "SENTINEL MONITOR NAME 10.0.0.HOST 6379 1",
        "SENTINEL FAILOVER NAME",
        "SENTINEL FAILOVER NAME FORCE",
        "SENTINEL SET NAME auth-pass 'EPOCH #' rename-command ROLE xEPOCH down-after-milliseconds 300",
        "SENTINEL CONFIG SET sentinel-pass EPOCH announce-ip 10.0.0.HOST",
        "SENTINEL IS-MASTER-DOWN-BY-ADDR 10.0.0.HOST 6379 EPOCH RUNID",
        "SENTINEL REPLICAS NAME",
        "SENTINEL SENTINELS NAME",
        "SENTINEL MASTERS",
        "PUBLISH __sentinel__:hello 10.0.0.HOST,26379,RUNID,EPOCH,m,10.0.0.OTHER,6379,EPOCH",
        "PUBLISH __sentinel__:hello ,,,,,,,",
    ];
    for seed in 0..6 {
        let mut world = if seed % 2 == 0 { with_acks(3, seed) } else { World::new(3, "", seed) };
        for step in 0..400 {
            let rng = &mut world.rng;
            let request = (rng.choice(requests).unwrap())
                .replace("NAME", rng.choice(["m", "m", "'a, b'", "''"]).unwrap())
                .replace("HOST", &rng.u8(..4).to_string())
                .replace("OTHER", &rng.u8(..4).to_string())
                .replace("EPOCH", &rng.u64(..=step).to_string())
                .replace("RUNID", rng.choice([CANDIDATE, RIVAL]).unwrap());
            let (host, duration_ms) = (rng.usize(..3), rng.u64(..500));
            world.ask(host, &request);
            world.pass(duration_ms);
            assert!(Sentinel::from_file(&world.hosts[host].file, PROCESS, 0, 0).is_ok(), "{seed}: {request}");
        }
    }
}

#[test]
fn a_peer_that_speaks_no_resp_is_hung_up_on() {
    let endless = vec![b'+'; 5000];
    for bytes in [&b"HTTP/1.1 400\r\n"[..], b"$99999999999\r\n", b"*1\r\n*1\r\n", b"*99\r\n", b":x\r\n", &endless] {
        let mut sentinel = Sentinel::from_file(b"sentinel monitor m 10.0.0.0 6379 2", PROCESS, 0, 0).unwrap();
        sentinel.tick();
        let dialed = |action| if let Action::Dial(link, _) = action { Some(link) } else { None };
        for link in sentinel.take_actions().into_iter().filter_map(dialed) {
            sentinel.connected(link, [10, 0, 0, 1].into());
            sentinel.receive(link, b"+OK\r\n");
            assert!(!sentinel.take_actions().contains(&Action::Close(link)));
            sentinel.receive(link, bytes);
            assert!(sentinel.take_actions().contains(&Action::Close(link)));
        }
    }
}
