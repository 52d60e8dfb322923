//! Histories that are written by hand, for the controls.

use support::Reply;

use crate::clients::history::{Call, Event, History, Item, NIL, Push, Record};

/// An operation that was sent and answered at these milliseconds. Its commands are separated by `;`, and its reply is
/// as RESP has it, with a space for each line's end.
pub fn call(sent_ms: u64, answered_ms: u64, operation: &str, reply: &str) -> Event {
    let operation = operation.split("; ").map(|command| command.split(' ').map(String::from).collect()).collect();
    let reply = Reply::read(&mut format!("{reply} ").replace(' ', "\r\n").as_bytes()).unwrap();
    assert!(!reply.is_nil() || reply == NIL);
    let call = Call { operation, sent_us: sent_ms * 1000, reply: Some(reply) };
    Event { item: Item::Call(call), at_us: answered_ms * 1000 }
}

pub fn push(at_ms: u64, push: Push) -> Event {
    Event { item: Item::Push(push), at_us: at_ms * 1000 }
}

pub fn history(connections: &[&[Event]]) -> History {
    let records = connections.iter().map(|events| Record { events: events.to_vec(), is_cut: false }).collect();
    History { records, refusals: Vec::new() }
}
