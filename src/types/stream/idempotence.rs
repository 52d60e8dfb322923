//! What a stream remembers of its producers' latest entries, so that one which is sent twice is added once.
//!
//! A producer gives each entry a token, which Redis calls an idempotent ID. A record ties the token to the entry's
//! identifier. Each producer's records go in the order in which they came: when it has too many, and when the time in
//! that identifier is too long ago. Producers are listed by their oldest records, so expiry reads only what is due.

use std::ops::RangeInclusive;

use xxhash_rust::xxh3::Xxh3Default;

use super::{Id, Name};
use crate::config::Config;
use crate::fiber;
use crate::types::sequence::{DISMANTLE_BUDGET, Dismantle, End, SortedMap};
use crate::types::unshare_fields;

/// The heap bytes of a producer and of a record, apart from their names, by estimate.
const PRODUCER_BYTES: usize = 400;
const RECORD_BYTES: usize = 96;

/// How long records are kept, and how many for each producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u32,
    pub records: u32,
}

impl Window {
    pub const SECONDS: RangeInclusive<u32> = 1..=86_400;
    pub const RECORDS: RangeInclusive<u32> = 1..=10_000;
    const DEFAULT: Window = Window { seconds: 100, records: 100 };

    /// The last millisecond in which the record of an entry counts.
    fn deadline_ms(self, added_ms: u64) -> u64 {
        added_ms.saturating_add(u64::from(self.seconds) * 1000 - 1)
    }
}

impl Default for Window {
    fn default() -> Window {
        Window::DEFAULT
    }
}

impl From<&Config> for Window {
    fn from(config: &Config) -> Window {
        Window { seconds: config.stream_idmp_duration_secs as u32, records: config.stream_idmp_maxsize as u32 }
    }
}

/// The token of an entry that is known by its fields, in any order. Tokens pass between us and Redis in snapshots, so
/// this must give the same bytes as its `IDMPAUTO`.
pub fn token_of<'f>(fields: impl Iterator<Item = (&'f [u8], &'f [u8])>) -> [u8; 16] {
    // Each is a low and a high half.
    let mut sums = [0u64; 2];
    let mut xors = [0u64; 2];
    for (name, value) in fields {
        let mut hasher = Xxh3Default::new();
        for part in [name, &(name.len() as u64).to_le_bytes(), value] {
            hasher.update(part);
        }
        let hash = hasher.digest128();
        for (index, half) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            sums[index] = sums[index].wrapping_add(half);
            xors[index] ^= half;
        }
    }
    let [low, high] = [0, 1].map(|index| u128::from(sums[index] ^ xors[1 - index].rotate_left(1)));
    (high << 64 | low).to_le_bytes()
}

#[derive(Clone, Copy)]
struct Record {
    id: Id,
    /// Its key in [`Producer::tokens`].
    turn: u64,
}

#[derive(Clone, Default)]
pub struct Producer {
    records: SortedMap<Name, Record>,
    /// The oldest first.
    tokens: SortedMap<u64, Name>,
}

impl Producer {
    pub fn record_count(&self) -> usize {
        self.records.len()
    }

    /// Each token with its entry's identifier, the oldest first.
    pub fn records(&self) -> impl Iterator<Item = (&Name, Id)> {
        self.tokens.iter().map(|(_, token)| (token, self.record(token).id))
    }

    fn record(&self, token: &[u8]) -> &Record {
        self.records.get(token).expect("each token has a record")
    }

    fn oldest_token(&self) -> Option<&Name> {
        self.tokens.end(End::Front).map(|(_, token)| token)
    }

    fn oldest_ms(&self) -> Option<u64> {
        self.oldest_token().map(|token| self.record(token).id.ms)
    }

    fn push(&mut self, token: &[u8], id: Id, total: &mut Total) {
        self.remove(token, total);
        let turn = self.tokens.end(End::Back).map_or(0, |(turn, _)| turn + 1);
        let token = Name::from(token);
        total.records += 1;
        total.bytes += RECORD_BYTES + token.len();
        self.records.insert(token.clone(), Record { id, turn });
        self.tokens.insert(turn, token);
    }

    fn remove(&mut self, token: &[u8], total: &mut Total) {
        if let Some(record) = self.records.remove(token) {
            self.tokens.remove(&record.turn);
            total.records -= 1;
            total.bytes -= RECORD_BYTES + token.len();
        }
    }

    fn remove_oldest(&mut self, total: &mut Total) {
        if let Some(token) = self.oldest_token().cloned() {
            self.remove(&token, total);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Total {
    records: usize,
    bytes: usize,
}

/// The producers that have records.
#[derive(Clone, Default)]
struct Producers {
    by_name: SortedMap<Name, Producer>,
    /// By [`Producer::oldest_ms`].
    by_age: SortedMap<(u64, Name), ()>,
    total: Total,
}

impl Producers {
    /// Lets `change` alter a producer's records. The producer comes with its first record and goes with its last.
    fn edit(&mut self, name: &[u8], change: impl FnOnce(&mut Producer, &mut Total)) {
        let name = match self.by_name.pair(name) {
            Some((name, _)) => name.clone(),
            None => self.add(name),
        };
        let producer = self.by_name.get_mut(&*name).expect("it has just been found or added");
        let before_ms = producer.oldest_ms();
        change(producer, &mut self.total);
        let after_ms = producer.oldest_ms();
        if let Some(before_ms) = before_ms.filter(|_| before_ms != after_ms) {
            self.by_age.remove(&(before_ms, name.clone()));
        }
        if after_ms.is_none() {
            self.total.bytes -= PRODUCER_BYTES + name.len();
            self.by_name.remove(&*name);
        } else if let Some(after_ms) = after_ms.filter(|_| before_ms != after_ms) {
            self.by_age.insert((after_ms, name), ());
        }
    }

    fn add(&mut self, name: &[u8]) -> Name {
        let name = Name::from(name);
        self.total.bytes += PRODUCER_BYTES + name.len();
        self.by_name.insert(name.clone(), Producer::default());
        name
    }
}

#[derive(Clone)]
pub struct Idempotence {
    window: Window,
    /// Whether the window was set for this stream, rather than taken from the server's settings.
    has_own_window: bool,
    /// Boxed, since most streams have none.
    producers: Option<Box<Producers>>,
    /// How many records the stream has ever had, and how many entries they have kept out.
    pub added: u64,
    pub duplicates: u64,
}

impl Idempotence {
    pub(super) const DEFAULT: Idempotence = Idempotence::new(Window::DEFAULT);

    /// `window` is that of the server's settings.
    pub const fn new(window: Window) -> Idempotence {
        Idempotence { window, has_own_window: false, producers: None, added: 0, duplicates: 0 }
    }

    /// Whether there is nothing here that a file must hold.
    pub fn is_unused(&self) -> bool {
        !self.has_own_window && self.producers.is_none() && self.added == 0 && self.duplicates == 0
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// Returns whether that is another window than before, in which case all records are forgotten.
    pub fn set_window(&mut self, window: Window) -> bool {
        if window == self.window {
            return false;
        }
        self.window = window;
        self.has_own_window = true;
        while !self.dismantle(&mut { DISMANTLE_BUDGET }) {
            fiber::steps(DISMANTLE_BUDGET);
        }
        self.producers = None;
        true
    }

    pub fn producer_count(&self) -> usize {
        self.producers.as_ref().map_or(0, |producers| producers.by_name.len())
    }

    pub fn record_count(&self) -> usize {
        self.producers.as_ref().map_or(0, |producers| producers.total.records)
    }

    pub fn producers(&self) -> impl Iterator<Item = &(Name, Producer)> {
        self.producers.iter().flat_map(|producers| producers.by_name.iter())
    }

    /// The entry that a producer has added under `token`, unless that was too long before `now_ms`.
    pub fn find(&self, producer: &[u8], token: &[u8], now_ms: u64) -> Option<Id> {
        let record = self.producers.as_ref()?.by_name.get(producer)?.records.get(token)?;
        Some(record.id).filter(|id| now_ms <= self.window.deadline_ms(id.ms))
    }

    /// Makes this the producer's newest record, in place of any other with the token.
    pub fn record(&mut self, producer: &[u8], token: &[u8], id: Id) {
        let most = self.window.records as usize;
        self.added = self.added.saturating_add(1);
        self.producers.get_or_insert_default().edit(producer, |producer, total| {
            producer.push(token, id, total);
            if producer.record_count() > most {
                producer.remove_oldest(total);
            }
        });
    }

    /// After this time there is a record to forget.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        let ((oldest_ms, _), ()) = self.producers.as_ref()?.by_age.end(End::Front)?;
        Some(self.window.deadline_ms(*oldest_ms))
    }

    /// Forgets up to `limit` records that have expired, and returns how many.
    #[inline]
    pub fn expire(&mut self, now_ms: u64, limit: usize) -> usize {
        let mut count = 0;
        while count < limit && self.next_deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms) {
            self.forget_oldest();
            count += 1;
        }
        count
    }

    fn forget_oldest(&mut self) {
        if let Some(producers) = &mut self.producers
            && let Some(((_, name), ())) = producers.by_age.end(End::Front).cloned()
        {
            producers.edit(&name, Producer::remove_oldest);
        }
        self.producers.take_if(|producers| producers.by_name.is_empty());
    }

    pub(super) fn memory(&self) -> usize {
        self.producers.as_ref().map_or(0, |producers| size_of::<Producers>() + producers.total.bytes)
    }
}

impl Default for Idempotence {
    fn default() -> Idempotence {
        Idempotence::DEFAULT
    }
}

impl Dismantle for Record {}

impl Dismantle for Name {}

impl Dismantle for Producer {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.records.dismantle(budget) && self.tokens.dismantle(budget)
    }
}

impl Dismantle for Idempotence {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.producers.as_mut().is_none_or(|all| all.by_name.dismantle(budget) && all.by_age.dismantle(budget))
    }
}

unshare_fields!(Record);
unshare_fields!(Name);
unshare_fields!(Producer: records, tokens);
unshare_fields!(Box<Producers>: by_name, by_age);
unshare_fields!(Idempotence: producers);
