//! Long reads and slow rounds: what they answer, and whom they delay.

use percore::keyspace::{shard_of, slot_of};
use support::Reply;

use super::note_mechanisms;
use crate::clients::{Client, stall};
use crate::seeds::{self, one_in, pick, reach, reach_if};
use crate::world::{Setup, World};

const MEMBERS: u64 = 150;
const VERSIONS: u64 = 40;
/// With this, a reply is handed over in several pieces, and fills its socket.
const MEMBER_BYTES: usize = 2000;

fn member(number: u64) -> String {
    format!("{number:0>MEMBER_BYTES$}")
}

/// Moves every collection on by one member, so that any moment's data is a range of numbers.
fn slide(first: u64, last: u64) -> Vec<String> {
    let [old, new] = [first, last].map(member);
    let mut commands = vec![
        format!("RPUSH {{a}}list {new}"),
        format!("SADD {{b}}set {new}"),
        format!("ZADD {{c}}zset {last} {new}"),
        format!("XADD {{d}}stream MAXLEN {MEMBERS} {last} f {new}"),
        format!("SET {new} 1"),
    ];
    if first > 0 {
        commands.extend([
            "LPOP {a}list".into(),
            format!("SREM {{b}}set {old}"),
            format!("ZREM {{c}}zset {old}"),
            // The one deletes it at once, and the other as good as.
            if one_in(2) { format!("DEL {old}") } else { format!("PEXPIREAT {old} 1") },
        ]);
    }
    commands
}

fn transaction(commands: Vec<String>) -> Vec<String> {
    [vec!["MULTI".to_owned()], commands, vec!["EXEC".to_owned()]].concat()
}

/// The writes that make the data of `version`, which has the members after that number.
fn rebuild(version: u64) -> Vec<String> {
    let fill = (version + 1..=version + MEMBERS).flat_map(|last| slide(0, last));
    transaction(std::iter::once("FLUSHALL".to_owned()).chain(fill).collect())
}

const READS: [&str; 8] = [
    "LRANGE {a}list 0 -1",
    "SORT_RO {a}list ALPHA",
    "SMEMBERS {b}set",
    "SUNION {b}set absent",
    "ZRANGE {c}zset 0 -1",
    "ZUNION 2 {c}zset {b}set",
    "XRANGE {d}stream - +",
    "KEYS 0*",
];

/// The version that a reply shows. It must show one whole.
fn version_in(reply: &Reply) -> u64 {
    let number = |item: &Reply| item.aggregate().map_or(item, |entry| &entry[1].items()[1]).text().parse().unwrap();
    let mut numbers: Vec<u64> = reply.items().iter().map(number).collect();
    numbers.sort_unstable();
    let version = numbers[0] - 1;
    assert_eq!(numbers, Vec::from_iter(version + 1..=version + MEMBERS));
    version
}

struct SlowReader {
    client: Client,
    /// The version that was known to be written when it sent its read.
    earliest: u64,
    /// It looks at its socket at one step in so many.
    laziness: u32,
}

impl SlowReader {
    fn start(world: &World, port: u16, earliest: u64) -> SlowReader {
        let mut client = Client::connect(world, port);
        client.send(pick(&READS));
        SlowReader { client, earliest, laziness: pick(&[1, 30, 500]) }
    }
}

#[test]
fn a_read_in_slices_shows_one_moment_among_writes_flushes_and_disconnects() {
    let goals = ["a read is postponed", "a read outlasts a flush", "a read outlasts writes", "a reader goes away"];
    seeds::run(8, &goals, || {
        stall::allow_slow_steps(300);
        let mut world = World::default();
        let port = world.start(&Setup::with_shards(pick(&[1, 3, 7])));
        let mut writer = Client::connect(&world, port);
        writer.call(&mut world, "PING");
        let empty_bytes = world.node(port).used_bytes();
        let mut readers = Vec::<SlowReader>::new();
        let mut flushed = 0;
        for version in 0..VERSIONS {
            let flushes = version == 0 || one_in(15);
            let writes = if flushes { rebuild(version) } else { transaction(slide(version, version + MEMBERS)) };
            let mut missing = writes.len();
            writes.iter().for_each(|write| writer.send(write));
            world.run_until(|_| {
                missing -= writer.receive().iter().inspect(|reply| assert!(!reply.is_error(), "{reply}")).count();
                readers.retain_mut(|reader| {
                    let Some(reply) = one_in(reader.laziness).then(|| reader.client.receive().pop()).flatten() else {
                        return true;
                    };
                    let shown = version_in(&reply);
                    assert!((reader.earliest..=version).contains(&shown), "it shows version {shown}");
                    reach_if(shown + 1 < version, "a read outlasts writes");
                    reach_if(shown < flushed, "a read outlasts a flush");
                    false
                });
                missing == 0
            });
            flushed = if flushes { version } else { flushed };
            if readers.len() < 4 {
                readers.push(SlowReader::start(&world, port, version));
            } else if one_in(3) {
                reach("a reader goes away");
                readers.swap_remove(fastrand::usize(..readers.len())).client.reset();
            }
        }
        for mut reader in readers {
            assert!(version_in(&reader.client.await_replies(&mut world, 1)[0]) >= reader.earliest);
        }
        note_mechanisms(&mut world, port);
        writer.call(&mut world, "FLUSHALL");
        world.run_until(|world| world.node(port).used_bytes() < empty_bytes + 2 * MEMBERS as usize * MEMBER_BYTES);
    });
}

/// The hash tags of one shard out of sixteen.
fn tags_of(shard: usize) -> impl Iterator<Item = String> {
    (0..).map(|number| format!("{{{number}}}")).filter(move |tag| shard_of(slot_of(tag.as_bytes()), 16) == shard)
}

/// Each of these needs the slow shard, and is sent just before or after the slow command. `S` is a key there, and `T` and
/// `U` are other keys than the bystanders' on their shards.
const WAITERS: [&[&str]; 9] = [
    &["GET S"],
    &["MSET S 1 T 2 U 3"],
    &["SET T 1", "SET S 1", "SET U 1"],
    &["COPY T S REPLACE"],
    &["BLPOP Sq Tq 0.001"],
    &["EVAL \"return redis.call('DBSIZE')\" 0"],
    &["CONFIG SET timeout 0"],
    &["KEYS nothing"],
    &["WATCH S T", "MULTI", "INCR T", "EXEC"],
];

#[test]
fn a_slow_command_delays_only_the_clients_that_need_its_shard() {
    let goals = ["a round is slow", "a run is recalled", "a run leaves a late round"];
    seeds::run(60, &goals, || {
        let mut world = World::default();
        let aof = pick(&["yes", "no"]);
        let setup = Setup::with_shards(16).set("appendonly", aof).set("notify-keyspace-events", pick(&["KEA", "\"\""]));
        let port = world.start(&setup);
        let [slow_key, first_key, second_key] = [0, 1, 2].map(|shard| tags_of(shard).next().unwrap());
        let [first_other, second_other] = [1, 2].map(|shard| tags_of(shard).nth(1).unwrap());
        let connect = |world: &mut World, greeting: &str| {
            let mut client = Client::connect(world, port);
            client.call(world, greeting);
            client
        };
        let monitor = one_in(4).then(|| connect(&mut world, "MONITOR"));
        // Under a monitor, no script runs on a guess.
        let suffix = if monitor.is_some() { "" } else { " .. 'built'" };
        let channel = format!("{slow_key}news");
        let requests = [
            format!("INCR {first_key}own"),
            format!("MSET {first_key}other 1 {second_key}other 2"),
            format!("COPY {first_key}other {second_key}copy REPLACE"),
            format!("EVAL \"return redis.call('INCR', KEYS[1]{suffix})\" 1 {second_key}"),
            "PING".to_owned(),
            "INFO".to_owned(),
        ];
        let mut bystanders: Vec<_> = requests.iter().map(|request| connect(&mut world, request)).collect();
        let mut waiters: Vec<_> = (0..3).map(|_| (connect(&mut world, "PING"), pick(&WAITERS))).collect();
        let mut staller = connect(&mut world, "PING");

        stall::hold_slow_commands(true);
        staller.send(format!("HOLD {slow_key}"));
        for (bystander, request) in bystanders.iter_mut().zip(&requests) {
            bystander.send(request);
        }
        for (waiter, requests) in &mut waiters {
            (0..pick(&[0, 5, 100])).for_each(|_| _ = world.step());
            let spell = |word: &str| match word.split_at(1) {
                ("S", "" | "q") => format!("{slow_key}{word}"),
                ("T", "" | "q") => format!("{first_other}{word}"),
                ("U", "") => format!("{second_other}{word}"),
                _ => word.to_owned(),
            };
            for request in *requests {
                waiter.send(request.split(' ').map(spell).collect::<Vec<_>>().join(" "));
            }
        }
        for (bystander, request) in bystanders.iter_mut().zip(&requests) {
            bystander.await_replies(&mut world, 1);
            assert!(!bystander.call(&mut world, request).is_error(), "{request}");
        }
        assert_eq!(connect(&mut world, "PING").call(&mut world, ["PUBLISH", &channel, "hello"]).integer(), 0);
        // The bystanders may all have been served before the slow command had its turn.
        let mut pages = (0..1000).map(|_| bystanders[0].call(&mut world, "INFO percore").text());
        let shown = pages.find(|page| page.contains("slow_command0:")).expect("the command is shown");
        assert!(shown.contains("slow_command0:name=hold,") && shown.contains(",shards=0,"), "{shown}");
        assert!(staller.receive().is_empty());

        stall::hold_slow_commands(false);
        staller.await_replies(&mut world, 1);
        for (waiter, requests) in &mut waiters {
            waiter.await_replies(&mut world, requests.len());
        }
        note_mechanisms(&mut world, port);
    });
}
