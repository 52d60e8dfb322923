//! Every group's commands go to a master, whose link to its replica is cut at random. The two must end up equal.

use std::io::{self, Read};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::thread;

use fastrand::Rng;
use support::{Client, Launch, Program, Server, wait_until};

use crate::episode::Pair;
use crate::group::{Command, Group, Line};
use crate::variable;

const BATCHES: usize = 4;
const LINES_PER_BATCH: usize = 80;
/// A link is cut after this many bytes at most. The range widens with each cut, so that any snapshot gets through.
const FIRST_LIFE_BYTES: u64 = 20_000;

macro_rules! pairs {
    ($($name:ident: $master:ident => $replica:ident,)*) => {$(
        #[test]
        #[ignore = "slow: scripts/test replication"]
        fn $name() {
            replicate(Program::$master, Program::$replica);
        }
    )*};
}

pairs! {
    percore_to_percore: Percore => Percore,
    percore_to_redis7: Percore => Redis7,
    percore_to_redis8: Percore => Redis8,
    percore_to_valkey9: Percore => Valkey9,
    redis7_to_percore: Redis7 => Percore,
    redis8_to_percore: Redis8 => Percore,
    valkey9_to_percore: Valkey9 => Percore,
}

fn launch(program: Program, shards: usize) -> Launch {
    let launch = if program == Program::Percore { Server::percore().shards(shards) } else { Launch::new(program) };
    launch.set("repl-diskless-sync-delay", 0).set("repl-backlog-size", 16384).set("enable-debug-command", "yes")
}

fn replicate(from: Program, to: Program) {
    let mut random = Rng::with_seed(variable("PERCORE_SEED", 0));
    let master = launch(from, 3).start();
    let port = start_faulty_proxy(master.port(), random.fork());
    let replica = launch(to, 5).set("replicaof", format!("127.0.0.1 {port}")).start();
    // It tells which commands the replica lacks. Redis 7.0 also takes spellings of numbers that Redis 8.8 refuses.
    let stricter = if from == Program::Redis7 { Program::Redis8 } else { to };
    let judge = (stricter != Program::Percore).then(|| launch(stricter, 1).start());

    for name in Group::names().iter().map(String::as_str) {
        // Redis 7.0 sorts by weights such as an empty one, which Redis 8.8 and percore refuse.
        if (name, from) == ("sort", Program::Redis7) {
            continue;
        }
        let (group, mut client, mut judge) = (Group::load(name), master.client(), judge.as_ref().map(Server::client));
        client.check("FLUSHALL", "OK");
        client.check(["CONFIG", "SET", "repl-diskless-sync", ["yes", "no"][random.usize(..2)]], "OK");
        for batch in 0..BATCHES {
            if batch == BATCHES / 2 {
                // A replica that has been a master needs a full sync.
                replica.client().pipeline(["REPLICAOF NO ONE", &format!("REPLICAOF 127.0.0.1 {port}")]);
            }
            let lines = std::iter::repeat_with(|| group.draw(&mut random)).take(LINES_PER_BATCH);
            let lines = lines.filter(|line| judge.as_mut().is_none_or(|judge| understands(judge, line)));
            let lines = lines.filter(|line| from == Program::Percore || !line.iter().any(may_write_unannounced));
            let requests = Vec::from_iter(lines.flatten().map(|command| command.words));
            // Valkey 9.1.0 hangs if a read ends inside a request that follows a blocked one.
            let depth = if from == Program::Valkey9 { 1 } else { usize::MAX };
            requests.chunks(depth).for_each(|pipeline| drop(client.pipeline(pipeline)));
            await_replica(&master, &replica);
            let pair = Pair { reference: &master, subject: &replica, protocol: 2, batch_seed: 0 };
            if let Some(difference) = pair.compare_data() {
                panic!("after commands of the group {name}:\n{difference}");
            }
        }
    }
    let failure = replica.log().lines().find(|line| line.contains("== CRITICAL ==")).map(String::from);
    assert_eq!(failure, None, "the replica could not apply a command");
    let syncs = master.client().info("stats");
    assert!(syncs.number("sync_full") > 1 && syncs.number("sync_partial_ok") > 0);
    println!("full syncs: {}, partial: {}", syncs.number("sync_full"), syncs.number("sync_partial_ok"));
}

fn understands(judge: &mut Client, line: &Line) -> bool {
    let replies = judge.pipeline(line.iter().map(|command| &command.words));
    !replies.iter().any(|reply| reply.to_string().starts_with("-ERR"))
}

/// If all the writes of a `BITFIELD` overflow and fail, the peers create its key and propagate nothing.
fn may_write_unannounced(command: &Command) -> bool {
    command.words[0].eq_ignore_ascii_case(b"BITFIELD")
        && command.words.iter().any(|word| word.eq_ignore_ascii_case(b"FAIL"))
}

pub fn await_replica(master: &Server, replica: &Server) {
    let mut clients = [master, replica].map(Server::client);
    wait_until("the replica is in step", || {
        let [ahead, behind] = clients.each_mut().map(|client| client.info("replication"));
        behind.text("master_link_status") == "up"
            && ["master_replid", "master_repl_offset"].iter().all(|name| ahead.text(name) == behind.text(name))
    });
}

/// Passes connections on to `port`, and cuts each at some byte of what the master sends. Returns its own port.
fn start_faulty_proxy(port: u16, mut random: Rng) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let own_port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for (cuts, near) in listener.incoming().map(Result::unwrap).enumerate() {
            let Ok(far) = TcpStream::connect((Ipv4Addr::LOCALHOST, port)) else { return };
            let life_bytes = random.u64(..FIRST_LIFE_BYTES * (1 + cuts as u64 / 4));
            forward(&far, &near, life_bytes);
            forward(&near, &far, u64::MAX);
        }
    });
    own_port
}

fn forward(from: &TcpStream, to: &TcpStream, limit_bytes: u64) {
    let from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        // However the copy ends, the link is to be cut.
        let _ = io::copy(&mut (&from).take(limit_bytes), &mut to);
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}
