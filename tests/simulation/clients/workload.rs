//! Random operations on a few keys. Each seed turns on its own choice of the kinds of command.

use super::history::{Command, Operation};
use crate::seeds::{one_in, pick};

/// A key's name ends in its number. The first keys hold numbers, and the rest hold lists.
pub const KEYS: usize = 8;
pub const NUMBER_KEYS: usize = 5;
pub const CHANNELS: [&str; 2] = ["news", "weather"];
/// Every other TTL outlasts the seed.
pub const MAX_SHORT_TTL_MS: u64 = 40;

/// A script that declares its keys.
pub const TRANSFER: &str = "--transfer\nredis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])";
/// One that goes on to keys that it has not declared, after it has written.
pub const SPREAD: &str = "--spread\nlocal n = redis.call('INCR', KEYS[1]) redis.call('SET', ARGV[1], n) \
    return redis.call('LPUSH', ARGV[2], n)";
/// One that only reads, and declares half of its keys.
pub const PEEK: &str = "--peek\nreturn {redis.call('GET', KEYS[1] or ARGV[1]), redis.call('GET', ARGV[#ARGV])}";

// In these templates, `k` is a key of a number, `l` is a list, and `=` is the last of those again. `#` is a number, `t` a
// TTL, `w` a time to wait and `c` a channel. `;` separates operations that are sent together.
const NUMBERS: &[&str] =
    &["GET k", "SET k #", "INCR k", "MSET k # k # k #", "MGET k k k k", "MGET k k", "DEL k k", "RENAME k k"];
const LISTS: &[&str] = &["LPUSH l #", "LPUSH l # #", "RPOP l", "LRANGE l 0 -1", "LMOVE l l RIGHT LEFT"];
const WAITS: &[&str] = &["BLPOP l w", "BLPOP l l w", "BLPOP l l l w", "BLMOVE l l RIGHT LEFT w", "LPUSH l #"];
const TTLS: &[&str] = &["SET k # PX t", "SET k # NX PX t", "PEXPIRE k t", "PEXPIRE l t", "PERSIST k"];
const SLOW_LOCKS: &[&str] = &["STALL k 30 ; SET = # PX 20 ; GET ="];
const PIPELINES: &[&str] = &[
    "MGET k k k k ; RENAME k k ; MSET k # k # k # ; LPUSH l #",
    "MSET k # k # k # ; LMOVE l l RIGHT LEFT ; RPOP l ; GET k",
];
const SCRIPTS: &[&str] = &["EVAL transfer 2 k k", "EVAL spread 1 k k l", "EVAL peek 1 k k"];
const MESSAGES: &[&str] = &["PUBLISH c #", "PUBLISH c #"];
const SUBSCRIPTIONS: &[&str] = &["SUBSCRIBE c", "SUBSCRIBE c", "UNSUBSCRIBE c"];
const READS: &[&str] = &["GET k", "MGET k k k", "LRANGE l 0 -1"];
const RULES: &[&str] = &["CONFIG SET timeout 0"];
const EVENT_RULES: &[&str] = &["CONFIG SET notify-keyspace-events KEA", "CONFIG SET notify-keyspace-events E"];

#[derive(Clone)]
pub struct Workload {
    pub names: Vec<String>,
    pub has_waits: bool,
    pub has_ttls: bool,
    pub has_scripts: bool,
    pub has_messages: bool,
    pub has_tracking: bool,
    /// Whether a client hears of each key that expires or is evicted.
    pub has_observer: bool,
    /// Whether another database gets big values, which no check looks at.
    pub has_ballast: bool,
    pub has_hang_ups: bool,
    pub mostly_reads: bool,
    /// Whether half of its requests are scripts that take every shard, and so may be chained.
    pub mostly_keyless: bool,
    /// The errors with which the server may refuse an operation, by their first word.
    pub refusals: Vec<&'static str>,
    /// What the first client sends besides.
    pub chores: Vec<&'static str>,
}

impl Workload {
    pub fn any() -> Workload {
        // Keys with the same hash tag share a shard.
        let (first_tag, tags) = (fastrand::u32(..1000), pick(&[0, 2, 5, 1000]));
        let name = |key| {
            let kind = if key < NUMBER_KEYS { "key" } else { "list" };
            match tags {
                // With no closing brace it has no tag.
                0 => format!("{{{first_tag}{kind}{key}"),
                _ => format!("{{{}}}{kind}{key}", first_tag + fastrand::u32(..tags)),
            }
        };
        let has_ttls = one_in(2);
        Workload {
            names: (0..KEYS).map(name).collect(),
            has_waits: one_in(2),
            has_ttls,
            has_scripts: one_in(2),
            has_messages: one_in(3),
            has_tracking: one_in(3),
            has_observer: has_ttls && one_in(2),
            has_ballast: false,
            has_hang_ups: one_in(2),
            mostly_reads: false,
            mostly_keyless: one_in(6),
            refusals: Vec::new(),
            chores: Vec::new(),
        }
    }

    /// Whether some clients get pushes.
    pub fn has_listeners(&self) -> bool {
        self.has_messages || self.has_tracking
    }

    /// The next one or more operations of a client.
    pub fn operations(&self, is_listener: bool) -> Vec<Operation> {
        if self.mostly_reads && one_in(2) {
            return vec![self.fill(pick(READS))];
        }
        if self.has_scripts && self.mostly_keyless && one_in(2) {
            return vec![self.fill("EVAL peek 0 k k")];
        }
        if one_in(6) {
            return self.transaction();
        }
        let mut kinds = self.kinds_for_transactions();
        let others = [
            (one_in(2), PIPELINES),
            (self.has_waits, WAITS),
            (self.has_scripts, SCRIPTS),
            (self.has_ttls && one_in(3), SLOW_LOCKS),
            (self.has_messages && is_listener, SUBSCRIPTIONS),
            (self.has_tracking && is_listener, READS),
            (one_in(4), if self.has_observer { RULES } else { EVENT_RULES }),
            // It counts a key that has expired until that is reclaimed.
            (!self.has_ttls && one_in(3), &["DBSIZE"]),
            (one_in(3), &["KEYS *", "INFO", "SORT_RO l BY nosort"]),
            // A cache would be told to drop everything.
            (!self.has_tracking && one_in(6), &["FLUSHDB"]),
        ];
        kinds.extend(others.iter().filter(|(is_on, _)| *is_on).map(|(_, kind)| kind));
        self.fill(pick(pick(&kinds))).into_iter().map(|command| vec![command]).collect()
    }

    fn kinds_for_transactions(&self) -> Vec<&'static [&'static str]> {
        let kinds = [
            (true, NUMBERS),
            (true, NUMBERS),
            (true, LISTS),
            (self.has_ttls, TTLS),
            (self.has_messages, MESSAGES),
            // In a transaction, a script could be refused alone.
            (self.has_scripts && self.refusals.is_empty() && one_in(2), SCRIPTS),
        ];
        kinds.iter().filter(|(is_on, _)| *is_on).map(|(_, kind)| *kind).collect()
    }

    fn transaction(&self) -> Vec<Operation> {
        let kinds = self.kinds_for_transactions();
        let is_watched = one_in(3);
        // With no key at all it takes no place in the order, and its reply may come between two pushes of one write.
        let min_len = if is_watched { 0 } else { 1 };
        let queued = (0..fastrand::usize(min_len..5)).flat_map(|_| self.fill(pick(pick(&kinds))));
        let transaction = [self.fill("MULTI"), queued.collect(), self.fill("EXEC")].concat();
        if is_watched { vec![self.fill("WATCH k k"), transaction] } else { vec![transaction] }
    }

    /// The commands of a template.
    pub fn fill(&self, template: &str) -> Vec<Command> {
        let mut key = 0;
        let mut fill_word = |word| {
            match word {
                "k" => key = fastrand::usize(..NUMBER_KEYS),
                "l" => key = fastrand::usize(NUMBER_KEYS..KEYS),
                _ => {}
            }
            match word {
                "k" | "l" | "=" => self.names[key].clone(),
                "#" => fastrand::u16(..).to_string(),
                "t" => pick(&[1, 4, 12, MAX_SHORT_TTL_MS, 1_000_000]).to_string(),
                "w" => pick(&["0.005", "0.02", "0.06"]).into(),
                "c" => pick(&CHANNELS).into(),
                "transfer" => TRANSFER.into(),
                "spread" => SPREAD.into(),
                "peek" => PEEK.into(),
                _ => word.to_owned(),
            }
        };
        template.split(" ; ").map(|command| command.split(' ').map(&mut fill_word).collect()).collect()
    }
}

/// The number of the key that `word` names, if it names one.
pub fn key_in(word: &str) -> Option<usize> {
    let bytes = word.as_bytes();
    (bytes[0] == b'{').then(|| usize::from(bytes[bytes.len() - 1] - b'0'))
}
