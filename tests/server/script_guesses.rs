//! Scripts that run on a guess, and are undone and run again when they stray. One shard never guesses, so it is the model.

use std::collections::BTreeSet;

use support::{Client, Launch, Reply, Server, wait_until};

/// Calls the commands in `ARGV`, and returns all their replies.
const CALL_EACH: &str = "local replies = {}
    for index, line in ipairs(ARGV) do
        local words = {}
        for word in line:gmatch('%S+') do words[#words + 1] = word end
        replies[index] = redis.pcall(unpack(words))
    end
    return replies";

/// `@` stands for a hash tag, and `#` for a number. Keys in capitals start out big.
const COMMANDS: &[&str] = &[
    "INCR @n",
    "APPEND @s #",
    "GETSET @s #",
    "GETDEL @s",
    "OBJECT ENCODING @s",
    "SETRANGE @S 100# #",
    "APPEND @S #",
    "BITCOUNT @S",
    "PEXPIREAT @s 40000000000#",
    "PEXPIREAT @L 40000000000#",
    "PEXPIRETIME @s",
    "PERSIST @L",
    "RPUSH @l #",
    "LPOP @l",
    "LPUSH @L #",
    "LMOVE @L @l RIGHT LEFT",
    "HINCRBY @h # 1",
    "HINCRBY @H # 1",
    "HDEL @H #",
    "HPEXPIREAT @h 40000000000# FIELDS 1 #",
    "HPERSIST @h FIELDS 1 #",
    "DEL @h",
    "SADD @set #",
    "SREM @SET #",
    "SMOVE @set @SET #",
    "ZINCRBY @z 1 #",
    "ZPOPMIN @Z",
    "ZUNIONSTORE @z2 2 @z @Z",
    "XADD @x 1-* f #",
    "XREADGROUP GROUP g c COUNT 1 STREAMS @x >",
    "XACK @x g 1-#",
    "PFADD @p #",
    "BF.ADD @b #",
    "TS.INCRBY @t 1 TIMESTAMP 5",
    "COPY @H @copy REPLACE",
    "COPY @l @copy DB 1 REPLACE",
    "RENAME @copy @z2",
    "RENAME @l @s",
    "UNLINK @z2 @copy",
    "MOVE @n 1",
    "SELECT 1",
    "NOSUCH @n",
    "INCR @H",
];
const STRAYS: &[&str] = &["INCR elsewhere#", "RENAME @n far#", "DBSIZE", "SORT @set BY weight* ALPHA STORE @sorted"];
const TAGS: [&str; 3] = ["{a}", "{b}", "{c}"];

fn percore() -> Launch {
    Server::percore().set("enable-debug-command", "local")
}

fn counts(client: &mut Client) -> (u64, u64) {
    let info = client.info("percore");
    (info.number("script_guesses"), info.number("script_reruns"))
}

fn load(client: &mut Client, source: &str) -> String {
    client.call(["SCRIPT", "LOAD", source]).text()
}

fn fill(client: &mut Client) {
    let numbers = |each: fn(u32) -> String| (0..1500).map(each).collect::<Vec<_>>().join(" ");
    for tag in TAGS {
        client.run_all([
            format!("SETRANGE {tag}S 200000 x"),
            format!("RPUSH {tag}L {}", numbers(|n| format!("element-{n}"))),
            format!("HSET {tag}H {}", numbers(|n| format!("{n} 1"))),
            format!("SADD {tag}SET {}", numbers(|n| n.to_string())),
            format!("ZADD {tag}Z {}", numbers(|n| format!("{n} m{n}"))),
            format!("XGROUP CREATE {tag}x g 0 MKSTREAM"),
        ]);
    }
}

/// Pipelines of scripts, of which a third stray somewhere, with a few plain commands between.
fn pipelines(digest: &str) -> Vec<Vec<Vec<String>>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut tag = TAGS[0];
    let mut request = |random: &mut fastrand::Rng| {
        if random.u8(..3) == 0 {
            tag = TAGS[random.usize(..TAGS.len())];
        }
        if random.u8(..6) == 0 {
            return vec!["INCR".into(), format!("{tag}n")];
        }
        let mut lines: Vec<_> = (0..8).map(|_| COMMANDS[random.usize(..COMMANDS.len())]).collect();
        if random.u8(..3) == 0 {
            lines.insert(random.usize(4..=8), STRAYS[random.usize(..STRAYS.len())]);
        }
        let second_key = if random.u8(..4) == 0 { "other" } else { tag };
        let head = ["EVALSHA", digest, "2", tag, second_key].map(String::from);
        let spell = |line: &str| line.replace('@', tag).replace('#', &random.u8(10..30).to_string());
        head.into_iter().chain(lines.into_iter().map(spell)).collect()
    };
    (0..120).map(|_| (0..random.usize(1..10)).map(|_| request(&mut random)).collect()).collect()
}

/// The pushes that a listener has been sent so far.
fn pushes(listener: &mut Client) -> Vec<String> {
    listener.send("ECHO end");
    std::iter::repeat_with(|| listener.read().to_string()).take_while(|push| push != "\"end\"").collect()
}

fn digest_of(server: &Server) -> String {
    server.client().call("DEBUG DIGEST").text()
}

/// Runs the pipelines, and returns all that clients can see of them.
fn observe(shards: usize) -> Vec<String> {
    let launch = percore().shards(shards).set("appendonly", "yes").set("notify-keyspace-events", "EAnm");
    let mut server = launch.set("repl-diskless-sync-delay", 0).start();
    let replica = percore().start();
    replica.client().check(format!("REPLICAOF 127.0.0.1 {}", server.port()), "OK");
    let mut client = server.client();
    fill(&mut client);
    wait_until("the replica has the data", || client.call("WAIT 1 100").integer() == 1);
    let digest = load(&mut client, CALL_EACH);
    let mut subscriber = server.resp3_client();
    subscriber.call("PSUBSCRIBE *");
    let mut cache = server.resp3_client();
    cache.check("CLIENT TRACKING ON BCAST", "OK");
    client.check("CONFIG RESETSTAT", "OK");

    let mut seen = Vec::new();
    for pipeline in pipelines(&digest) {
        seen.extend(client.pipeline(pipeline).iter().map(Reply::to_string));
    }
    let info = client.info("everything");
    let fields = ["keyspace_hits", "keyspace_misses", "total_error_replies", "rdb_changes_since_last_save"];
    seen.extend(fields.map(|name| format!("{name} {}", info.text(name))));
    for (name, value) in
        info.0.iter().filter(|(name, _)| ["cmdstat_", "errorstat_", "db"].iter().any(|start| name.starts_with(start)))
    {
        let parts: Vec<_> = value
            .split(',')
            .filter(|part| !["usec", "avg", "slowlog"].iter().any(|timed| part.starts_with(timed)))
            .collect();
        if name != "cmdstat_replconf" {
            seen.push(format!("{name} {parts:?}"));
        }
    }
    seen.extend(pushes(&mut subscriber));
    // How the keys are grouped into messages depends on the rounds.
    let invalidations = pushes(&mut cache);
    let invalidated: BTreeSet<_> = invalidations.iter().flat_map(|push| push.split('"').skip(1).step_by(2)).collect();
    assert!(invalidated.len() > 30);
    seen.push(format!("{invalidated:?}"));

    let (guesses, reruns) = counts(&mut client);
    assert!(if shards == 1 { guesses == 0 } else { reruns > 50 && guesses > reruns + 50 }, "{reruns} of {guesses}");
    let data = digest_of(&server);
    wait_until("the replica has caught up", || client.call("WAIT 1 100").integer() == 1);
    assert_eq!(digest_of(&replica), data);
    server.restart(&[]);
    assert_eq!(digest_of(&server), data);
    seen.push(data);
    seen
}

#[test]
fn no_client_file_or_replica_can_tell_that_a_script_was_undone() {
    let expected = observe(1);
    for shards in [2, 7] {
        let seen = observe(shards);
        for (index, (seen, expected)) in seen.iter().zip(&expected).enumerate() {
            assert_eq!(seen, expected, "observation {index} at {shards} shards");
        }
        assert_eq!(seen.len(), expected.len());
    }
}

#[test]
fn a_running_snapshot_holds_nothing_of_scripts_that_are_undone() {
    let mut server = percore().shards(2).set("rdb-key-save-delay", 300).set("rdbcompression", "no").start();
    let mut client = server.client();
    fill(&mut client);
    client.check("DEBUG POPULATE 6000 filler 300", "OK");
    let digest = load(&mut client, CALL_EACH);
    let data = digest_of(&server);
    let scripts = pipelines(&digest).into_iter().take(40).flatten();
    client.pipeline(std::iter::once(vec!["BGSAVE".to_owned()]).chain(scripts));
    assert!(counts(&mut client).1 > 0);
    wait_until("the snapshot is saved", || client.info("persistence").number("rdb_bgsave_in_progress") == 0);
    assert_ne!(digest_of(&server), data);
    server.kill();
    server.restart(&[]);
    assert_eq!(digest_of(&server), data);
}

#[test]
fn watchers_caches_and_blocked_clients_hear_only_of_the_run_that_stands() {
    let server = percore().shards(4).start();
    let [mut client, mut watcher, mut worker] = [(); 3].map(|()| server.client());
    let source = "if math.random(2) == 1 then return 0 end
        redis.call('INCR', KEYS[1] .. 'watched') redis.call('LPUSH', KEYS[1] .. 'queue', 'job')
        if math.random(2) == 1 then redis.call('GET', 'elsewhere') end
        return 1";
    let digest = load(&mut client, source);
    let mut cache = server.resp3_client();
    cache.check("CLIENT TRACKING ON BCAST PREFIX {q}watched", "OK");
    // Whether the script was run again, and whether it wrote in the end.
    let mut cases = BTreeSet::new();
    while cases.len() < 4 {
        watcher.check("WATCH {q}watched", "OK");
        worker.send("BLPOP {q}queue 0");
        client.wait_for_blocked(1);
        let (_, reruns) = counts(&mut client);
        let has_written = client.call(format!("EVALSHA {digest} 1 {{q}}")).integer() == 1;
        cases.insert((counts(&mut client).1 > reruns, has_written));
        assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1].is_nil(), has_written);
        assert_eq!(pushes(&mut cache).len(), usize::from(has_written));
        if !has_written {
            client.check("LPUSH {q}queue none", "1");
        }
        assert_eq!(worker.read().items()[1].text(), if has_written { "job" } else { "none" });
    }
}

#[test]
fn no_pcall_keeps_a_script_going_that_has_strayed() {
    let server = percore().shards(4).start();
    let mut client = server.client();
    let source = "redis.call('INCR', KEYS[1])
        while not pcall(redis.call, 'INCR', 'elsewhere') do redis.log(redis.LOG_WARNING, 'caught') end
        redis.log(redis.LOG_WARNING, 'passed')
        return redis.call('GET', KEYS[1])";
    let digest = load(&mut client, source);
    client.check(format!("EVALSHA {digest} 1 key"), "\"1\"");
    assert_eq!(counts(&mut client), (1, 1));
    server.wait_for_log("passed");
    assert!(!server.log().contains("caught"));
}

#[test]
fn a_key_that_expired_in_a_run_that_was_undone_expires_once() {
    let server = percore().shards(4).start();
    let mut client = server.client();
    let digest = load(&mut client, CALL_EACH);
    client.run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET {a}old 5 PX 1", "SET clock 1 PX 2"]);
    wait_until("both keys are due", || client.call("GET clock").is_nil());
    client.check(["EVALSHA", &digest, "1", "{a}", "INCR {a}old", "INCR elsewhere"], "[1, 1]");
    assert_eq!(counts(&mut client), (1, 1));
    assert_eq!(client.info("stats").number("expired_keys"), 2);
}

#[test]
fn a_script_that_always_strays_takes_everything_until_it_stops() {
    let server = percore().shards(4).start();
    let mut client = server.client();
    let library =
        "#!lua name=l\nredis.register_function('f', function(_, args) return redis.call('INCR', args[1]) end)";
    client.call(["FUNCTION", "LOAD", library]);
    for n in 1..=100 {
        client.check("FCALL f 1 {a} elsewhere", &n.to_string());
    }
    assert_eq!(counts(&mut client), (8, 8));
    for n in 1..=100 {
        client.check("FCALL f 1 {a} {a}own", &n.to_string());
    }
    assert_eq!(counts(&mut client), (8 + 85, 8));
}

#[test]
fn a_script_that_strays_to_a_few_slots_gets_only_those() {
    let server = percore().shards(16).start();
    let mut client = server.client();
    let digest = load(&mut client, CALL_EACH);
    let mut tries_for = |keys: usize| {
        client.check("CONFIG RESETSTAT", "OK");
        let calls = (0..keys).map(|key| format!("INCR far{keys}-{key}"));
        let reply = client
            .call(["EVALSHA", &digest, "1", "{a}"].map(String::from).into_iter().chain(calls).collect::<Vec<_>>());
        assert_eq!(reply.to_string(), format!("[{}]", vec!["1"; keys].join(", ")));
        (counts(&mut client), client.info("percore").number("widened_guesses"))
    };
    assert_eq!(tries_for(1), ((2, 1), 1));
    assert_eq!(tries_for(3), ((4, 3), 3));
    assert_eq!(tries_for(4), ((4, 4), 3));
}

#[test]
fn what_cannot_be_planned_again_or_undone_takes_everything_at_once() {
    let server = percore().shards(4).start();
    let mut client = server.client();
    let call = format!("EVALSHA {} 1 key", load(&mut client, "return redis.call('INCR', 'elsewhere')"));
    assert_eq!(client.pipeline(["MULTI", &call, "EXEC"])[2].to_string(), "[1]");
    client.send("CLIENT REPLY SKIP");
    client.send(&call);
    let library = "#!lua name=l\nlocal n = 0
        redis.register_function('f', function() n = n + 1 return redis.call('INCRBY', 'elsewhere', n) end)";
    client.check(["FUNCTION", "LOAD", library], "\"l\"");
    client.check("FCALL f 1 key", "3");
    assert_eq!(counts(&mut client), (0, 0));
    client.check(&call, "4");
    assert_eq!(counts(&mut client), (1, 1));
}

#[test]
fn a_script_that_allocates_much_is_run_again_without_undo() {
    let server = percore().shards(2).start();
    let mut client = server.client();
    let source = "local mb = string.rep('x', 2^20) for _ = 1, 40 do redis.call('APPEND', KEYS[1] .. '', mb) end";
    let call = format!("EVALSHA {} 1 key", load(&mut client, source));
    for calls in 1..=2 {
        assert!(client.call(&call).is_nil());
        assert_eq!(client.call("STRLEN key").integer(), calls * (40 << 20));
        assert_eq!(counts(&mut client), (1, 1));
    }
}

#[test]
fn a_client_that_hangs_up_still_has_its_scripts_run_again() {
    let server = percore().shards(4).start();
    let mut client = server.client();
    let call = format!("EVALSHA {} 1 key\r\n", load(&mut client, "return redis.call('INCR', 'elsewhere')"));
    server.client().send_bytes(call.repeat(3).as_bytes());
    wait_until("all three have run", || client.call("GET elsewhere").to_string() == "\"3\"");
}
