//! A client that appends to lists and reads them. No partition keeps it from any server, so it finds every split brain.

use support::Reply;

use super::group::Group;
use crate::checks::survival::List;
use crate::clients::Client;
use crate::seeds::{one_in, pick, reach};
use crate::world::clock;

/// On two shards, one is on each.
pub const KEYS: [&str; 2] = ["a", "b"];
const PATIENCE_US: u64 = 1_500_000;
const NUMBERS_PER_CLIENT: u64 = 1_000_000;

/// The replies to a read: `MULTI`, two that are queued, and `EXEC`.
pub const READ_REPLIES: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Success {
    pub sent_us: u64,
    pub port: u16,
}

struct Request {
    list: usize,
    /// None for a read.
    number: Option<u64>,
    sent_us: u64,
    replies: Vec<Reply>,
}

pub struct Appender {
    /// When it sends its next request, or gives up on the last.
    pub due_us: u64,
    /// Its latest write that was acknowledged.
    pub last_success: Success,
    connection: Option<(u16, Client)>,
    request: Option<Request>,
    last_number: u64,
}

impl Appender {
    pub fn new(index: usize) -> Appender {
        let last_number = index as u64 * NUMBERS_PER_CLIENT;
        Appender { due_us: 0, last_success: Success::default(), connection: None, request: None, last_number }
    }

    pub fn hurry(&mut self) {
        if self.request.is_none() {
            self.due_us = 0;
        }
    }

    /// Says whether it has done anything that a server can notice.
    pub fn step(&mut self, group: &mut Group, lists: &mut [List]) -> bool {
        let is_due = clock::now_us() >= self.due_us;
        let (Some(request), Some((port, client))) = (&mut self.request, &mut self.connection) else {
            if is_due {
                self.send(group);
            }
            return is_due;
        };
        request.replies.extend(client.receive());
        let is_answered = request.replies.len() == if request.number.is_some() { 1 } else { READ_REPLIES };
        if !(is_answered || is_due || client.is_closed) {
            return false;
        }
        let port = *port;
        let request = self.request.take().expect("it is there");
        if !is_answered && request.number.is_some() {
            reach("a write gets no answer");
        }
        let is_served = is_answered && self.record(&request, port, &mut lists[request.list]);
        // One that is served stays, and so goes on writing to a master that has been replaced.
        if !is_served || one_in(10) {
            self.connection = None;
        }
        self.rest();
        true
    }

    fn rest(&mut self) {
        self.due_us = clock::now_us() + fastrand::u64(..pick(&[1000, 500_000, 1_500_000]));
    }

    fn send(&mut self, group: &mut Group) {
        if self.connection.is_none() {
            let port = group.alleged_master();
            self.connection = Client::try_connect(&group.world, port).map(|client| (port, client));
        }
        let Some((_, client)) = &mut self.connection else { return self.rest() };
        let list = fastrand::usize(..KEYS.len());
        self.last_number += 1;
        let number = (!one_in(3)).then_some(self.last_number);
        match number {
            Some(number) => client.send(["RPUSH", KEYS[list], &number.to_string()]),
            None => ask_to_read(client, KEYS[list]),
        }
        self.request = Some(Request { list, number, sent_us: clock::now_us(), replies: Vec::new() });
        self.due_us = clock::now_us() + PATIENCE_US;
    }

    /// Says whether the server has answered as a master.
    fn record(&mut self, request: &Request, port: u16, list: &mut List) -> bool {
        match (request.number, &request.replies[..]) {
            (Some(number), &[Reply::Integer(len)]) => {
                list.see(len as usize - 1, number, port, clock::now_us());
                self.last_success = Success { sent_us: request.sent_us, port };
                true
            }
            (Some(number), replies) => {
                assert!(replies[0].is_error());
                reach("a write is refused");
                list.refuse(number);
                false
            }
            (None, replies) => {
                numbers_of_master(replies).map(|numbers| list.see_all(&numbers, port, clock::now_us())).is_some()
            }
        }
    }
}

pub fn ask_to_read(client: &mut Client, key: &str) {
    for request in [&["MULTI"][..], &["ROLE"], &["LRANGE", key, "0", "-1"], &["EXEC"]] {
        client.send(request);
    }
}

/// Nothing is promised of what a replica shows.
pub fn numbers_of_master(replies: &[Reply]) -> Option<Vec<u64>> {
    let [role, numbers] = replies.last()?.aggregate()? else { panic!("two commands were queued") };
    let numbers = numbers.aggregate().filter(|_| role.items()[0].text() == "master")?;
    Some(numbers.iter().map(|number| number.text().parse().unwrap()).collect())
}
