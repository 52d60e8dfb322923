//! What each connection sent and got, and when. The times are the simulation's microseconds.

use std::fmt;

use support::Reply;

use super::workload::{PEEK, key_in};

pub type Command = Vec<String>;
/// One atomic step of a client: a command, or all the commands from `MULTI` to `EXEC`.
pub type Operation = Vec<Command>;

/// The one null of a history, which stands for each that the wire has.
pub const NIL: Reply = Reply::Nil('_');

#[derive(Clone, Debug)]
pub struct Call {
    pub operation: Operation,
    pub sent_us: u64,
    /// The reply to its last command, unless the connection ended first.
    pub reply: Option<Reply>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Push {
    Message { channel: String, text: String },
    Invalidation(usize),
    Expired(usize),
    Evicted(usize),
}

#[derive(Clone, Debug)]
pub enum Item {
    Call(Call),
    Push(Push),
}

#[derive(Clone, Debug)]
pub struct Event {
    pub item: Item,
    /// When the reply or the push came, or else when the server closed the connection.
    pub at_us: u64,
}

/// A connection's events in the order of their arrival, and then the calls that got no reply.
#[derive(Clone, Default)]
pub struct Record {
    pub events: Vec<Event>,
    /// Whether the connection has ended, so that its last pushes may be missing.
    pub is_cut: bool,
}

#[derive(Clone, Default)]
pub struct History {
    pub records: Vec<Record>,
    /// See [`Workload::refusals`](super::Workload::refusals).
    pub refusals: Vec<&'static str>,
}

impl Call {
    /// The name of its first command.
    pub fn name(&self) -> &str {
        &self.operation[0][0]
    }

    pub fn keys(&self) -> impl Iterator<Item = usize> {
        self.operation.iter().flatten().filter_map(|word| key_in(word))
    }

    /// Whether it may change a key.
    pub fn may_write(&self) -> bool {
        let may_write = |command: &Command| match &*command[0] {
            "GET" | "MGET" | "LRANGE" | "SORT_RO" | "WATCH" | "STALL" => false,
            "FLUSHDB" => true,
            "EVAL" => command[1] != PEEK,
            _ => command.iter().any(|word| key_in(word).is_some()),
        };
        self.operation.iter().any(may_write)
    }

    /// Whether another client could ever tell that it has run.
    pub fn leaves_trace(&self) -> bool {
        self.may_write()
            || self
                .operation
                .iter()
                .any(|command| matches!(&*command[0], "PUBLISH" | "SUBSCRIBE" | "UNSUBSCRIBE" | "WATCH" | "EXEC"))
    }

    pub fn is_blocking(&self) -> bool {
        matches!(self.name(), "BLPOP" | "BLMOVE")
    }

    pub fn has_timed_out(&self) -> bool {
        self.is_blocking() && self.reply == Some(NIL)
    }

    /// The earliest time at which it can have taken effect. A wait that times out does so at its end.
    pub fn earliest_us(&self) -> u64 {
        if !self.has_timed_out() {
            return self.sent_us;
        }
        let timeout_secs: f64 = self.operation[0].last().unwrap().parse().unwrap();
        self.sent_us + (timeout_secs * 1e6) as u64
    }
}

impl Event {
    pub fn call(&self) -> Option<&Call> {
        if let Item::Call(call) = &self.item { Some(call) } else { None }
    }
}

/// A call that has been answered, with its place in the history.
#[derive(Clone, Copy)]
pub struct Answered<'a> {
    pub client: usize,
    pub index: usize,
    pub call: &'a Call,
    pub reply: &'a Reply,
    pub at_us: u64,
}

impl History {
    pub fn answered(&self) -> impl Iterator<Item = Answered<'_>> {
        self.records.iter().enumerate().flat_map(|(client, record)| {
            record.events.iter().enumerate().filter_map(move |(index, event)| {
                let call = event.call()?;
                Some(Answered { client, index, call, reply: call.reply.as_ref()?, at_us: event.at_us })
            })
        })
    }

    pub fn is_refusal(&self, reply: &Reply) -> bool {
        let Reply::Error(text) = reply else { return false };
        self.refusals.iter().any(|refusal| text.starts_with(refusal) || text.starts_with("EXECABORT"))
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let at = if self.at_us == u64::MAX { "never".into() } else { self.at_us.to_string() };
        let call = match &self.item {
            Item::Push(push) => return write!(out, "{:>9} {at:>9}  <- {push:?}", ""),
            Item::Call(call) => call,
        };
        // A script's first line is its name.
        let spell =
            |command: &Command| command.iter().flat_map(|word| word.lines().next()).collect::<Vec<_>>().join(" ");
        let commands: Vec<_> = call.operation.iter().map(spell).collect();
        let reply = call.reply.as_ref().map_or("no reply".into(), Reply::to_string);
        write!(out, "{:>9} {at:>9}  {} -> {reply}", call.sent_us, commands.join("; "))
    }
}

/// All the events, in the order of their arrival.
impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut events = Vec::new();
        for (client, record) in self.records.iter().enumerate() {
            events.extend(record.events.iter().map(|event| (client, event)));
        }
        events.sort_by_key(|(_, event)| event.at_us);
        writeln!(out, "client   sent µs    got µs")?;
        events.iter().try_for_each(|(client, event)| writeln!(out, "{client:>6} {event}"))
    }
}
