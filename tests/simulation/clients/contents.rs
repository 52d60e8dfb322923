//! All of the workload's keys as some server holds them, read in one transaction.

use std::collections::VecDeque;

use support::Reply;

use super::workload::{KEYS, NUMBER_KEYS};
use super::{Client, Workload};
use crate::checks::model::Value;
use crate::world::{World, clock};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub value: Value,
    pub expires_us: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Contents {
    pub keys: [Option<Stored>; KEYS],
    /// When the reply came. Keys that had expired by then may be missing.
    pub read_us: u64,
}

impl Contents {
    pub const REPLY_COUNT: usize = 2 * KEYS + 2;

    pub fn read(world: &mut World, port: u16, workload: &Workload) -> Contents {
        let mut client = Client::connect(world, port);
        Contents::ask(&mut client, workload);
        let replies = client.await_replies(world, Contents::REPLY_COUNT);
        Contents::parse(&replies).unwrap_or_else(|| panic!("the keys cannot be read: {replies:?}"))
    }

    pub fn ask(client: &mut Client, workload: &Workload) {
        client.send("MULTI");
        for (key, name) in workload.names.iter().enumerate() {
            client.send(if key < NUMBER_KEYS { format!("GET {name}") } else { format!("LRANGE {name} 0 -1") });
            client.send(["PEXPIRETIME", name]);
        }
        client.send("EXEC");
    }

    /// Gives nothing if the server has refused, as it does while it loads.
    pub fn parse(replies: &[Reply]) -> Option<Contents> {
        let results = replies.last()?.aggregate()?;
        let keys = std::array::from_fn(|key| stored(&results[2 * key], results[2 * key + 1].integer()));
        Some(Contents { keys, read_us: clock::now_us() })
    }
}

fn stored(value: &Reply, expiry_ms: i64) -> Option<Stored> {
    let value = match value {
        _ if expiry_ms == -2 => return None,
        Reply::Array(items) => Value::List(items.iter().map(Reply::integer).collect::<VecDeque<_>>()),
        number => Value::Number(number.integer()),
    };
    Some(Stored { value, expires_us: u64::try_from(expiry_ms).ok().map(clock::from_unix_ms) })
}
