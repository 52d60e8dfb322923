//! Commands, a line for each, as `redis-cli` takes them.
//!
//! The first byte picks the kind of server, and whether requests are pipelined. A line that starts with a space is a
//! second client's, and an empty line lets a second pass.

use fastrand::Rng;
use percore::commands::COMMANDS;
use percore::resp::quoting;

use crate::differential::group::Group;
use crate::session::Session;

/// These reach for files or other servers, or would lock the final check out.
const BARRED: &str = "ACL|LOAD ACL|SAVE BGREWRITEAOF BGSAVE CLIENT|PAUSE CONFIG|REWRITE DEBUG FAILOVER MIGRATE PSYNC \
                      REPLICAOF SAVE SHUTDOWN SLAVEOF SYNC";

const NAMES: &str = "k0 k0 k1 k1 k2 {tag}0 g0 c0 f0 f1 v0 a=b * \"\"";
const NUMBERS: &str = "0 0 1 1 2 3 -1 -2 10 100 1000 65536 0.5 0.001 1e308 -1e308 5e-324 inf -inf (1 [a - + $ > 0-1 \
                       2147483647 2147483648 4294967295 4294967296 281474976710655 1700000000500 4611686018427387904 \
                       9223372036854775807 -9223372036854775807 -9223372036854775808 18446744073709551615";

/// What the groups of the differential test leave out.
const MORE_SEEDS: [&str; 11] = [
    "BF.RESERVE k0 0.01 2 EXPANSION 2\nBF.MADD k0 a b c d e\nBF.INSERT k1 CAPACITY 2 NONSCALING ITEMS a b c",
    r#"BF.LOADCHUNK k0 1 "\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x05\x00\x00\x00\x02\x00\x00\x00\x08\x00\x00\x00\x00\x00\x00\x00\x40\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x7b\x14\xae\x47\xe1\x7a\x74\x3f\xe9\x86\x2f\xb2\x35\x0e\x26\x40\x08\x00\x00\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00"
BF.LOADCHUNK k0 9 abcdefgh
BF.MADD k0 a b c d e
BF.SCANDUMP k0 1"#,
    "CF.RESERVE k0 4 BUCKETSIZE 2 MAXITERATIONS 3 EXPANSION 2\nCF.INSERT k0 ITEMS a b c d e f g\nCF.DEL k0 a\nCF.COMPACT k0",
    r#"CF.LOADCHUNK k0 1 "\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x14\x00\x01\x00"
CF.LOADCHUNK k0 5 abcd
CF.INSERTNX k0 ITEMS a b c d e
CF.SCANDUMP k0 1"#,
    "CMS.INITBYDIM k0 4 2\nCMS.INITBYPROB k1 0.5 0.25\nCMS.INCRBY k0 a 1 b 7\nCMS.MERGE k1 2 k0 k1 WEIGHTS 2 1",
    "TOPK.RESERVE k0 3 4 2 0.9\nTOPK.ADD k0 a b c d a\nTOPK.INCRBY k0 e 100\nTOPK.LIST k0 WITHCOUNT",
    "TDIGEST.CREATE k0 COMPRESSION 10\nTDIGEST.ADD k0 1 2 2 3 5 8 1e308 -1e308\nTDIGEST.QUANTILE k0 0.5\n\
     TDIGEST.ADD k0 4\nTDIGEST.MERGE k1 2 k0 k0 COMPRESSION 3 OVERRIDE\nTDIGEST.CDF k1 2",
    "TS.CREATE k0 RETENTION 100 CHUNK_SIZE 48 DUPLICATE_POLICY SUM LABELS a b\nTS.CREATE k1 LABELS a b\n\
     TS.CREATERULE k0 k1 AGGREGATION avg 10 1\nTS.MADD k0 1 1.5 k0 12 2 k0 30 -7 k0 12 1 k0 5 3\nTS.DEL k0 2 6\n\
     TS.RANGE k0 - + FILTER_BY_VALUE 0 9 COUNT 9 ALIGN 1 AGGREGATION twa 4 BUCKETTIMESTAMP + EMPTY\n\
     TS.MREVRANGE - + LATEST AGGREGATION std.p 5 FILTER a=b GROUPBY a REDUCE max\nTS.INCRBY k0 1 TIMESTAMP 40",
    " HELLO 3\n CLIENT TRACKING ON\n GET k0\n PSUBSCRIBE *\nCONFIG SET notify-keyspace-events KEA\nSET k0 1 PX 9\n\n",
    " BLMOVE k0 k1 LEFT RIGHT 0\nRPUSH k0 a\n BZPOPMIN k2 k0 1\n\n\n XREAD BLOCK 0 STREAMS k2 $\nXADD k2 * f v",
    "ACL SETUSER c0 on >f0 ~k* %R~a &* +@all -get (+set ~b)\n AUTH c0 f0\n SET k0 1\nACL LOG\nACL DELUSER c0",
];

fn is_barred(words: &[Vec<u8>]) -> bool {
    let name = |count: usize| words.iter().take(count).map(|word| word.to_ascii_uppercase()).collect::<Vec<_>>();
    let command = name(1).concat();
    let subcommand = name(2).join(&b'|');
    let is_harmless = |setting: &Vec<u8>| setting.starts_with(b"notify") || setting.windows(5).any(|at| at == b"-max-");
    match &subcommand[..] {
        b"CONFIG|SET" => !words[2..].iter().step_by(2).all(is_harmless),
        b"ACL|SETUSER" => words.get(2).is_some_and(|user| user == b"default"),
        _ => BARRED.split(' ').any(|barred| [&command, &subcommand].iter().any(|name| *name == barred.as_bytes())),
    }
}

fn is_on_sketch(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line).to_uppercase();
    ["BF.", "CF.", "CMS.", "TOPK."].iter().any(|family| line.contains(family))
}

/// The server after the commands, with new clients, unless a script never ended.
pub fn play(input: &[u8]) -> Option<Session> {
    let (&variant, text) = input.split_first()?;
    let mut session = Session::new(variant);
    for line in text.split(|&byte| byte == b'\n') {
        match quoting::split(line) {
            Some(words) if words.is_empty() => session.wait(1000),
            Some(words) if is_barred(&words) => {}
            Some(words) if variant & 4 != 0 => session.queue(usize::from(line[0] == b' '), words),
            Some(words) => drop(session.send(usize::from(line[0] == b' '), words)),
            None => {}
        }
        if is_on_sketch(line) {
            session.delete_vast_values();
        }
        if session.is_over() {
            return None;
        }
    }
    session.hang_up();
    (!session.is_over()).then_some(session)
}

pub fn run(input: &[u8]) {
    play(input).iter_mut().for_each(Session::check_that_values_reload);
}

fn line_of(words: &[Vec<u8>]) -> String {
    words.iter().map(|word| quoting::quote_if_needed(word)).collect::<Vec<_>>().join(" ")
}

fn pick(choices: &'static str, random: &mut Rng) -> &'static str {
    random.choice(choices.split(' ').collect::<Vec<_>>()).expect("there are choices")
}

/// Some command, with a guess at each word of its syntax.
fn improvise(random: &mut Rng) -> String {
    let syntax = COMMANDS[random.usize(..COMMANDS.len())].syntax;
    let (name, arguments) = syntax.split_once(' ').unwrap_or((syntax, ""));
    let mut line = name.replace('|', " ");
    let mut skipped_depth = 0;
    for token in arguments.split(' ') {
        if skipped_depth > 0 || token == "|" || (token.starts_with('[') && random.bool()) {
            skipped_depth += i32::from(token == "|" && skipped_depth == 0) + token.matches(['[', '<']).count() as i32;
            skipped_depth = (skipped_depth - token.matches([']', '>']).count() as i32).max(0);
            continue;
        }
        let word = match token.trim_matches(['[', ']', '<', '>', '.']) {
            "" => continue,
            keyword if !keyword.contains(char::is_lowercase) => keyword,
            "key" | "source" | "destination" => pick("k0 k1 k2", random),
            "group" | "consumer" | "field" | "member" => pick(NAMES, random),
            count if count.starts_with("num") => "1",
            _ => pick(if random.u8(..4) == 0 { NAMES } else { NUMBERS }, random),
        };
        line = format!("{line} {word}");
    }
    line
}

/// Changes whole words and lines, which blind changes to bytes seldom do.
#[cfg_attr(not(fuzzing), expect(dead_code))]
pub fn mutate(input: &[u8], random: &mut Rng) -> Vec<u8> {
    let (&variant, text) = input.split_first().unwrap_or((&0, b""));
    let mut lines: Vec<Vec<u8>> = text.split(|&byte| byte == b'\n').map(Vec::from).collect();
    let at = random.usize(..lines.len());
    let other = random.usize(..lines.len());
    match random.u8(..8) {
        0 => drop(lines.remove(at)),
        1 => lines.insert(at, lines[other].clone()),
        2 | 3 => lines.insert(at + 1, improvise(random).into()),
        _ => {
            let mut words: Vec<&[u8]> = lines[at].split(|&byte| byte == b' ').collect();
            let victim = random.usize(words.len().min(2) - 1..words.len());
            words[victim] = pick(if random.u8(..4) == 0 { NAMES } else { NUMBERS }, random).as_bytes();
            lines[at] = words.join(&b' ');
        }
    }
    [&[variant][..], &lines.join(&b'\n')].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(0);
    let mut texts = Vec::from(MORE_SEEDS.map(String::from));
    for group in Group::names().iter().map(|name| Group::load(name)) {
        for _ in 0..8 {
            let commands = (0..20).flat_map(|_| group.draw(&mut random));
            texts.push(commands.map(|command| line_of(&command.words) + "\n").collect());
        }
    }
    texts.extend((0..40).map(|_| (0..20).map(|_| improvise(&mut random) + "\n").collect::<String>()));
    texts.iter().zip((b'0'..b'8').cycle()).map(|(text, variant)| [&[variant], text.as_bytes()].concat()).collect()
}
