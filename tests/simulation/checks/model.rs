//! A server with one shard and one thread, small enough to be plainly right.
//!
//! It has no clock. It knows between which times each TTL runs out, and is told when a key expires or is evicted.

use std::collections::VecDeque;

use support::Reply;

use crate::clients::history::{Command, NIL, Push};
use crate::clients::workload::{CHANNELS, KEYS, PEEK, SPREAD, TRANSFER, key_in};
use crate::clients::{Contents, Stored};

/// A bit for each client.
type Clients = u32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Number(i64),
    List(VecDeque<i64>),
}

/// A moment of which only bounds are known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Moment {
    pub earliest_us: u64,
    pub latest_us: u64,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Entry {
    pub value: Value,
    pub expiry: Option<Moment>,
    /// Whether it has expired, and has yet to be reclaimed.
    pub is_hidden: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Model {
    pub entries: [Option<Entry>; KEYS],
    watchers: [Clients; KEYS],
    /// Those whose next transaction will not run.
    spoiled: Clients,
    tracking: Clients,
    noloop: Clients,
    /// Those who may have cached each key.
    readers: [Clients; KEYS],
    subscribers: [Clients; CHANNELS.len()],
    /// Those who hear of the keys that expire or are evicted.
    observers: Clients,
}

impl Model {
    pub fn holding(contents: &Contents) -> Model {
        let entry = |stored: Stored| {
            let expiry = stored.expires_us.map(|at_us| Moment { earliest_us: at_us, latest_us: at_us });
            Entry { value: stored.value, expiry, is_hidden: false }
        };
        Model { entries: contents.keys.clone().map(|stored| stored.map(entry)), ..Model::default() }
    }

    pub fn is_watching(&self, client: usize, key: usize) -> bool {
        self.watchers[key] & 1 << client != 0
    }
}

/// A change to the model in the making.
#[derive(Clone)]
pub struct Step {
    pub model: Model,
    /// What each client is sent, in order.
    pub pushes: Vec<(usize, Push)>,
    /// The client whose operation is running, and when.
    client: Clients,
    now: Moment,
    /// A read may leave a key that has expired for later. Anything else reclaims it.
    is_read: bool,
}

fn ok() -> Reply {
    Reply::Simple("OK".into())
}

fn bulk(number: Option<i64>) -> Reply {
    number.map_or(NIL, |number| Reply::Bulk(number.to_string().into()))
}

fn key(word: &str) -> usize {
    key_in(word).expect("it is a key's name")
}

fn number(word: &str) -> i64 {
    word.parse().expect("it is a number")
}

/// What clients ask for.
impl Step {
    pub fn new(model: Model) -> Step {
        Step { model, pushes: Vec::new(), client: 0, now: Moment::default(), is_read: false }
    }

    /// Gives the reply to the last command, or nothing if any reply will do.
    pub fn apply(&mut self, client: usize, operation: &[Command], now: Moment) -> Option<Reply> {
        self.client = 1 << client;
        self.now = now;
        self.is_read = matches!(&*operation[0][0], "GET" | "MGET" | "LRANGE" | "SORT_RO");
        let [_multi, queued @ .., _exec] = operation else { return self.run(&operation[0]) };
        for key in 0..KEYS {
            if self.model.is_watching(client, key) {
                self.entry(key);
            }
        }
        let is_spoiled = self.model.spoiled & self.client != 0;
        self.unwatch(client);
        if is_spoiled {
            return Some(NIL);
        }
        Some(Reply::Array(queued.iter().map(|command| self.run(command).expect("it is modelled")).collect()))
    }

    pub fn unwatch(&mut self, client: usize) {
        self.model.spoiled &= !(1 << client);
        for watchers in &mut self.model.watchers {
            *watchers &= !(1 << client);
        }
    }

    fn run(&mut self, command: &Command) -> Option<Reply> {
        let words: Vec<&str> = command.iter().map(String::as_str).collect();
        self.run_on_numbers(&words)
            .or_else(|| self.run_on_lists(&words))
            .or_else(|| self.run_on_any_key(&words))
            .or_else(|| self.run_on_connection(&words))
    }

    fn run_on_numbers(&mut self, words: &[&str]) -> Option<Reply> {
        Some(match *words {
            ["GET", name] => self.get(key(name)),
            ["MGET", ref names @ ..] => Reply::Array(names.iter().map(|name| self.get(key(name))).collect()),
            ["SET", name, _, "NX", ..] if self.entry(key(name)).is_some() => NIL,
            ["SET", name, value, .., "PX", ttl_ms] => self.set(key(name), number(value), Some(self.after(ttl_ms))),
            ["SET" | "MSET", ref pairs @ ..] => {
                for pair in pairs.chunks(2) {
                    self.set(key(pair[0]), number(pair[1]), None);
                }
                ok()
            }
            ["INCR", name] => Reply::Integer(self.add(key(name), 1)),
            ["EVAL", TRANSFER, _, from, to] => {
                self.add(key(from), -1);
                Reply::Integer(self.add(key(to), 1))
            }
            ["EVAL", SPREAD, _, counter, copy, list] => {
                let count = self.add(key(counter), 1);
                self.set(key(copy), count, None);
                Reply::Integer(self.push(key(list), count))
            }
            ["EVAL", PEEK, _, first, second] => Reply::Array(vec![self.get(key(first)), self.get(key(second))]),
            _ => return None,
        })
    }

    /// A wait takes effect at one moment, as if it did not wait.
    fn run_on_lists(&mut self, words: &[&str]) -> Option<Reply> {
        Some(match *words {
            ["LPUSH", name, ref values @ ..] => {
                let lens: Vec<_> = values.iter().map(|value| self.push(key(name), number(value))).collect();
                Reply::Integer(lens[lens.len() - 1])
            }
            ["RPOP", name] => bulk(self.pop(key(name), VecDeque::pop_back)),
            ["BLPOP", ref names @ .., _timeout] => match names.iter().find(|name| self.list(key(name)).is_some()) {
                Some(name) => {
                    let value = self.pop(key(name), VecDeque::pop_front);
                    Reply::Array(vec![Reply::Bulk(name.as_bytes().into()), bulk(value)])
                }
                None => NIL,
            },
            ["LMOVE" | "BLMOVE", from, to, ..] => {
                let Some(&value) = self.list(key(from)).and_then(|list| list.back()) else { return Some(NIL) };
                self.push(key(to), value);
                bulk(self.pop(key(from), VecDeque::pop_back))
            }
            ["LRANGE", name, "0", "-1"] | ["SORT_RO", name, "BY", "nosort"] => {
                let items = self.list(key(name)).into_iter().flatten().map(|value| bulk(Some(*value))).collect();
                self.note_read(key(name));
                Reply::Array(items)
            }
            _ => return None,
        })
    }

    fn run_on_any_key(&mut self, words: &[&str]) -> Option<Reply> {
        Some(match *words {
            ["DEL", ref names @ ..] => {
                Reply::Integer(names.iter().filter_map(|name| self.take(key(name))).count() as i64)
            }
            ["RENAME", from, _] if self.entry(key(from)).is_none() => Reply::Error("ERR no such key".into()),
            ["RENAME", from, to] if from == to => ok(),
            ["RENAME", from, to] => {
                let entry = self.take(key(from));
                self.put(key(to), entry);
                ok()
            }
            ["PEXPIRE", name, ttl_ms] => self.set_expiry(key(name), Some(self.after(ttl_ms))),
            ["PERSIST", name] => self.set_expiry(key(name), None),
            ["DBSIZE"] => Reply::Integer(self.model.entries.iter().flatten().filter(|e| !e.is_hidden).count() as i64),
            ["KEYS", "*"] => {
                let is_live = |key: &usize| self.model.entries[*key].as_ref().is_some_and(|entry| !entry.is_hidden);
                Reply::Array((0..KEYS).filter(is_live).map(|key| Reply::Integer(key as i64)).collect())
            }
            ["FLUSHDB"] => {
                for key in 0..KEYS {
                    if self.model.entries[key].take().is_some() {
                        self.note_change(key, self.client);
                    }
                }
                ok()
            }
            ["STALL", name, _] => {
                self.note_read(key(name));
                ok()
            }
            ["WATCH", ref names @ ..] => {
                for name in names {
                    self.entry(key(name));
                    self.model.watchers[key(name)] |= self.client;
                }
                ok()
            }
            _ => return None,
        })
    }

    fn run_on_connection(&mut self, words: &[&str]) -> Option<Reply> {
        let channel_index = |name| CHANNELS.iter().position(|channel| *channel == name);
        match *words {
            ["PUBLISH", channel, text] => {
                let subscribers = self.model.subscribers[channel_index(channel).unwrap()];
                self.send(subscribers, Push::Message { channel: channel.into(), text: text.into() });
                return Some(Reply::Integer(subscribers.count_ones().into()));
            }
            ["SUBSCRIBE", channel] => match channel_index(channel) {
                Some(index) => self.model.subscribers[index] |= self.client,
                None => self.model.observers |= self.client,
            },
            ["UNSUBSCRIBE", channel] => self.model.subscribers[channel_index(channel).unwrap()] &= !self.client,
            ["CLIENT", "TRACKING", "ON", ref options @ ..] => {
                self.model.tracking |= self.client;
                if options == ["NOLOOP"] {
                    self.model.noloop |= self.client;
                }
                return Some(ok());
            }
            ["CONFIG", "SET", ..] => return Some(ok()),
            ["HELLO" | "INFO" | "SAVE" | "BGSAVE" | "BGREWRITEAOF" | "WAIT" | "WAITAOF", ..] => {}
            _ => panic!("the model has no {words:?}"),
        }
        None
    }
}

/// The keys.
impl Step {
    pub fn hide(&mut self, key: usize) {
        self.model.entries[key].as_mut().expect("the key exists").is_hidden = true;
    }

    /// Deletes a key at the server's own wish, and tells the observers with `news`.
    pub fn reclaim(&mut self, key: usize, news: Push) {
        self.model.entries[key] = None;
        self.send(self.model.observers, news);
        self.note_change(key, 0);
    }

    fn entry(&mut self, key: usize) -> Option<&mut Entry> {
        if !self.is_read && self.model.entries[key].as_ref()?.is_hidden {
            self.reclaim(key, Push::Expired(key));
        }
        self.model.entries[key].as_mut().filter(|entry| !entry.is_hidden)
    }

    fn put(&mut self, key: usize, entry: Option<Entry>) {
        self.entry(key);
        self.model.entries[key] = entry;
        self.note_change(key, self.client);
    }

    fn take(&mut self, key: usize) -> Option<Entry> {
        let entry = self.entry(key)?.clone();
        self.put(key, None);
        Some(entry)
    }

    fn after(&self, ttl_ms: &str) -> Moment {
        let ttl_us = number(ttl_ms) as u64 * 1000;
        Moment { earliest_us: self.now.earliest_us + ttl_us, latest_us: self.now.latest_us.saturating_add(ttl_us) }
    }

    fn set_expiry(&mut self, key: usize, expiry: Option<Moment>) -> Reply {
        let Some(entry) = self.entry(key).filter(|entry| entry.expiry.or(expiry).is_some()) else {
            return Reply::Integer(0);
        };
        entry.expiry = expiry;
        self.note_change(key, self.client);
        Reply::Integer(1)
    }

    fn number_at(&mut self, key: usize) -> Option<i64> {
        if let Value::Number(number) = self.entry(key)?.value { Some(number) } else { None }
    }

    fn get(&mut self, key: usize) -> Reply {
        let number = self.number_at(key);
        self.note_read(key);
        bulk(number)
    }

    fn set(&mut self, key: usize, number: i64, expiry: Option<Moment>) -> Reply {
        self.put(key, Some(Entry { value: Value::Number(number), expiry, is_hidden: false }));
        ok()
    }

    fn add(&mut self, key: usize, step: i64) -> i64 {
        let sum = self.number_at(key).unwrap_or(0) + step;
        let expiry = self.entry(key).and_then(|entry| entry.expiry);
        self.set(key, sum, expiry);
        sum
    }

    fn list(&mut self, key: usize) -> Option<&mut VecDeque<i64>> {
        if let Value::List(list) = &mut self.entry(key)?.value { Some(list) } else { None }
    }

    fn push(&mut self, key: usize, value: i64) -> i64 {
        if self.entry(key).is_none() {
            self.put(key, Some(Entry { value: Value::List(VecDeque::new()), expiry: None, is_hidden: false }));
        }
        self.note_change(key, self.client);
        let list = self.list(key).expect("it exists by now");
        list.push_front(value);
        list.len() as i64
    }

    fn pop(&mut self, key: usize, from_end: fn(&mut VecDeque<i64>) -> Option<i64>) -> Option<i64> {
        let list = self.list(key)?;
        let value = from_end(list);
        if list.is_empty() {
            self.model.entries[key] = None;
        }
        self.note_change(key, self.client);
        value
    }
}

/// Those who follow the keys.
impl Step {
    fn note_read(&mut self, key: usize) {
        self.model.readers[key] |= self.client & self.model.tracking;
    }

    fn note_change(&mut self, key: usize, writer: Clients) {
        self.model.spoiled |= self.model.watchers[key];
        let readers = std::mem::take(&mut self.model.readers[key]);
        self.send(readers & !(writer & self.model.noloop), Push::Invalidation(key));
    }

    fn send(&mut self, mut clients: Clients, push: Push) {
        while clients != 0 {
            self.pushes.push((clients.trailing_zeros() as usize, push.clone()));
            clients &= clients - 1;
        }
    }
}
