//! A server with one shard and one thread, small enough to be plainly right.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// One atomic step of a client: a command, or all the commands from `MULTI` to `EXEC`.
pub type Operation = Vec<Vec<String>>;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Model {
    numbers: BTreeMap<String, i64>,
    lists: BTreeMap<String, VecDeque<i64>>,
    watches: BTreeSet<(usize, String)>,
    spoiled: BTreeSet<usize>,
}

fn bulk(value: Option<i64>) -> String {
    value.map_or("$-1\r\n".into(), |value| format!("${}\r\n{value}\r\n", value.to_string().len()))
}

impl Model {
    /// All the bytes that the client gets for `operation`.
    pub fn apply(&mut self, client: usize, operation: &Operation) -> String {
        let [_multi, queued @ .., _exec] = &operation[..] else { return self.run(client, &operation[0]) };
        self.watches.retain(|(watcher, _)| *watcher != client);
        let result = match self.spoiled.remove(&client) {
            true => "*-1\r\n".into(),
            false => queued.iter().fold(format!("*{}\r\n", queued.len()), |all, words| all + &self.run(client, words)),
        };
        format!("+OK\r\n{}{result}", "+QUEUED\r\n".repeat(queued.len()))
    }

    fn run(&mut self, client: usize, words: &[String]) -> String {
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        match words[..] {
            ["GET", key] => bulk(self.numbers.get(key).copied()),
            ["MGET", ref keys @ ..] => keys
                .iter()
                .fold(format!("*{}\r\n", keys.len()), |all, key| all + &bulk(self.numbers.get(*key).copied())),
            ["SET" | "MSET", ref pairs @ ..] => {
                pairs.chunks(2).for_each(|pair| self.set(pair[0], pair[1].parse().ok()));
                "+OK\r\n".into()
            }
            ["INCR", key] => {
                self.set(key, Some(self.numbers.get(key).unwrap_or(&0) + 1));
                format!(":{}\r\n", self.numbers[key])
            }
            ["DEL", ref keys @ ..] => format!(":{}\r\n", keys.iter().filter_map(|key| self.take(key)).count()),
            ["RENAME", from, to] => match self.numbers.get(from).copied() {
                None => "-ERR no such key\r\n".into(),
                Some(_) if from == to => "+OK\r\n".into(),
                Some(value) => {
                    self.take(from);
                    self.set(to, Some(value));
                    "+OK\r\n".into()
                }
            },
            ["LPUSH", key, value] => format!(":{}\r\n", self.push(key, value.parse().unwrap())),
            ["LLEN", key] => format!(":{}\r\n", self.lists.get(key).map_or(0, VecDeque::len)),
            ["RPOP", key] => bulk(self.pop(key)),
            ["RPOPLPUSH", from, to] => bulk(self.pop(from).inspect(|&value| _ = self.push(to, value))),
            // A wait that times out takes effect at some moment when the list is empty.
            ["BRPOPLPUSH", from, _, _] if !self.lists.contains_key(from) => "*-1\r\n".into(),
            ["BRPOPLPUSH", from, to, _] => bulk(self.pop(from).inspect(|&value| _ = self.push(to, value))),
            ["DBSIZE"] => format!(":{}\r\n", self.numbers.len() + self.lists.len()),
            ["WATCH", key] => {
                self.watches.insert((client, key.into()));
                "+OK\r\n".into()
            }
            ["CONFIG", "SET", ..] => "+OK\r\n".into(),
            _ => panic!("the model has no {words:?}"),
        }
    }

    fn set(&mut self, key: &str, value: Option<i64>) {
        self.spoiled.extend(self.watches.iter().filter(|(_, watched)| watched == key).map(|(client, _)| *client));
        match value {
            Some(value) => self.numbers.insert(key.into(), value),
            None => self.numbers.remove(key),
        };
    }

    fn take(&mut self, key: &str) -> Option<i64> {
        self.numbers.get(key).copied().inspect(|_| self.set(key, None))
    }

    fn push(&mut self, key: &str, value: i64) -> usize {
        self.lists.entry(key.into()).or_default().push_front(value);
        self.lists[key].len()
    }

    fn pop(&mut self, key: &str) -> Option<i64> {
        let value = self.lists.get_mut(key)?.pop_back();
        self.lists.retain(|_, list| !list.is_empty());
        value
    }
}

/// An operation as its client saw it. The times are steps of the simulation.
#[derive(Debug)]
pub struct Event {
    pub operation: Operation,
    pub reply: String,
    pub sent_at: usize,
    pub answered_at: usize,
}

/// Whether one order of all the events gives their replies, and agrees with each client's order and with time.
pub fn is_linearizable(history: &[Vec<Event>]) -> bool {
    let mut seen = std::collections::HashSet::new();
    let mut open = vec![(Model::default(), vec![0; history.len()])];
    while let Some((model, done)) = open.pop() {
        let next =
            history.iter().zip(&done).enumerate().filter_map(|(client, (events, &at))| Some((client, events.get(at)?)));
        let Some(first_answer) = next.clone().map(|(_, event)| event.answered_at).min() else { return true };
        for (client, event) in next.filter(|(_, event)| event.sent_at <= first_answer) {
            let (mut model, mut done) = (model.clone(), done.clone());
            done[client] += 1;
            if model.apply(client, &event.operation) == event.reply && seen.insert((model.clone(), done.clone())) {
                open.push((model, done));
            }
        }
    }
    false
}
