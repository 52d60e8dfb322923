//! A client that keeps a record.

use std::collections::VecDeque;

use support::Reply;

use super::Client;
use super::history::{Call, Event, Item, NIL, Operation, Push, Record};
use super::workload::key_in;
use crate::world::{World, clock};

pub const EXPIRED_CHANNEL: &str = "__keyevent@0__:expired";
pub const EVICTED_CHANNEL: &str = "__keyevent@0__:evicted";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Plain,
    /// It speaks RESP3, so it can take pushes between its replies.
    Listener,
    /// It only hears of the keys that expire or are evicted.
    Observer,
}

pub struct Session {
    pub role: Role,
    pub unanswered: VecDeque<Call>,
    pub has_hung_up: bool,
    /// There until the connection has ended.
    client: Option<Client>,
    /// How many replies the oldest unanswered operation has had.
    reply_count: usize,
    events: Vec<Event>,
    /// When the server closed the connection. Nothing that was sent on it runs after that.
    closed_us: u64,
}

impl Session {
    pub fn connect(world: &World, port: u16, role: Role) -> Session {
        Session {
            role,
            unanswered: VecDeque::new(),
            has_hung_up: false,
            client: Some(Client::connect(world, port)),
            reply_count: 0,
            events: Vec::new(),
            closed_us: u64::MAX,
        }
    }

    pub fn is_open(&self) -> bool {
        self.client.is_some()
    }

    pub fn is_waiting(&self) -> bool {
        self.is_open() && !self.unanswered.is_empty()
    }

    pub fn send(&mut self, operation: Operation) {
        for command in &operation {
            self.client.as_mut().expect("the session is open").send(command);
        }
        self.unanswered.push_back(Call { operation, sent_us: clock::now_us(), reply: None });
    }

    /// Closes its own end, and reads on until the server closes the other.
    pub fn shut_down(&mut self) {
        self.has_hung_up = true;
        self.client.as_ref().expect("the session is open").shut_down();
    }

    /// Goes away with no regard for what it has sent.
    pub fn vanish(&mut self) {
        self.has_hung_up = true;
        self.client.as_mut().expect("the session is open").reset();
    }

    pub fn receive(&mut self) {
        let Some(client) = &mut self.client else { return };
        let replies = client.receive();
        if client.is_closed {
            self.client = None;
            self.closed_us = clock::now_us();
        }
        for reply in replies {
            match pushes_in(&reply) {
                Some(pushes) => pushes.into_iter().for_each(|push| self.note(Item::Push(push))),
                None => self.take_reply(reply),
            }
        }
    }

    fn take_reply(&mut self, mut reply: Reply) {
        let call = self.unanswered.front().unwrap_or_else(|| panic!("nothing has asked for {reply}"));
        self.reply_count += 1;
        if self.reply_count < call.operation.len() {
            assert!(reply.is_error() || matches!(&*reply.text(), "OK" | "QUEUED"), "a transaction gets {reply}");
            return;
        }
        self.reply_count = 0;
        unify_nulls(&mut reply);
        let call = self.unanswered.pop_front().expect("it has just been seen");
        match call.name() {
            _ if reply.is_error() => {}
            "KEYS" => reply = numbers_of_keys(&reply),
            "INFO" => reply = Reply::Simple(reply.text().lines().next().unwrap().into()),
            _ => {}
        }
        self.note(Item::Call(Call { reply: Some(reply), ..call }));
    }

    fn note(&mut self, item: Item) {
        self.events.push(Event { item, at_us: clock::now_us() });
    }

    pub fn record(&self) -> Record {
        let unanswered =
            self.unanswered.iter().map(|call| Event { item: Item::Call(call.clone()), at_us: self.closed_us });
        Record { events: self.events.iter().cloned().chain(unanswered).collect(), is_cut: !self.is_open() }
    }
}

/// Gives nothing for a reply, which a confirmation of `SUBSCRIBE` is too.
fn pushes_in(reply: &Reply) -> Option<Vec<Push>> {
    let Reply::Push(items) = reply else { return None };
    let key = |name: &Reply| key_in(&name.text());
    match &*items[0].text() {
        "invalidate" => Some(items[1].items().iter().filter_map(key).map(Push::Invalidation).collect()),
        "message" => Some(vec![match &*items[1].text() {
            EXPIRED_CHANNEL => Push::Expired(key(&items[2]).unwrap()),
            EVICTED_CHANNEL => Push::Evicted(key(&items[2]).unwrap()),
            channel => Push::Message { channel: channel.into(), text: items[2].text() },
        }]),
        _ => None,
    }
}

/// A scenario may have keys of its own beside the workload's.
fn numbers_of_keys(reply: &Reply) -> Reply {
    let mut numbers: Vec<_> = reply.items().iter().filter_map(|name| Some(key_in(&name.text())? as i64)).collect();
    numbers.sort_unstable();
    Reply::Array(numbers.into_iter().map(Reply::Integer).collect())
}

fn unify_nulls(reply: &mut Reply) {
    if reply.is_nil() {
        *reply = NIL;
    }
    reply.aggregate_mut().into_iter().flatten().for_each(unify_nulls);
}
