//! Counters that are raised together, to show that a crash loses no acknowledged write and halves no transaction.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use crate::{Client, encode};

/// Enough to be on several shards.
const KEYS: usize = 5;

/// One writer's counters, `tally:WRITER:0` and on.
pub struct Tally {
    keys: Vec<String>,
    acknowledged: AtomicU64,
}

impl Tally {
    pub fn new(writer: usize) -> Tally {
        Tally { keys: (0..KEYS).map(|index| format!("tally:{writer}:{index}")).collect(), acknowledged: 0.into() }
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(Relaxed)
    }

    /// Adds one to all the counters at once, in one way or another. It gives nothing if the connection has gone.
    pub fn raise(&self, client: &mut Client, random: &mut Rng) -> Option<()> {
        let keys = &self.keys;
        let next = self.acknowledged() + 1;
        let requests: Vec<String> = match random.u8(..3) {
            0 => vec![keys.iter().fold("MSET".to_owned(), |request, key| format!("{request} {key} {next}"))],
            1 => vec![format!("EVAL \"for i = 1, #ARGV do redis.call('incr', ARGV[i]) end\" 0 {}", keys.join(" "))],
            _ => [vec!["MULTI".into()], keys.iter().map(|key| format!("INCR {key}")).collect(), vec!["EXEC".into()]]
                .concat(),
        };
        client.try_send_bytes(&requests.iter().flat_map(encode).collect::<Vec<_>>()).ok()?;
        let replies: Vec<_> = requests.iter().map(|_| client.try_read().ok()).collect::<Option<_>>()?;
        match replies.iter().find(|reply| reply.is_error()) {
            Some(refusal) => assert!(refusal.to_string().contains("OOM"), "{refusal}"),
            None => self.acknowledged.store(next, Relaxed),
        }
        Some(())
    }

    /// Checks that the server has all that it acknowledged, and at most the one write in flight besides.
    #[track_caller]
    pub fn audit(&self, client: &mut Client, occasion: &str) {
        let reply = client.call(format!("MGET {}", self.keys.join(" ")));
        let counts = reply.items();
        assert!(counts.iter().all(|count| *count == counts[0]), "{occasion}: half a transaction in {reply}");
        let found = if counts[0].is_nil() { 0 } else { counts[0].integer() as u64 };
        let acknowledged = self.acknowledged.swap(found, Relaxed);
        assert!((acknowledged..=acknowledged + 1).contains(&found), "{occasion}: {found} of {acknowledged}");
    }
}
