//! A client's end of a connection. It never blocks: the world runs between its calls.

use std::collections::VecDeque;

use support::{Reply, Request};

use crate::world::{Socket, World};

const READ_BYTES: usize = 64 << 10;

pub struct Client {
    socket: Socket,
    unsent: VecDeque<u8>,
    unparsed: Vec<u8>,
    is_reset: bool,
    /// Whether the server has closed its end, and all that was to be read has been.
    pub is_closed: bool,
}

impl Client {
    pub fn connect(world: &World, port: u16) -> Client {
        Client::try_connect(world, port).expect("the server listens")
    }

    pub fn try_connect(world: &World, port: u16) -> Option<Client> {
        let socket = world.network.connect_client(port).ok()?;
        Some(Client { socket, unsent: VecDeque::new(), unparsed: Vec::new(), is_reset: false, is_closed: false })
    }

    pub fn send(&mut self, request: impl Request) {
        self.unsent.extend(&support::encode(request));
        self.flush();
    }

    /// Gives the socket as much as it takes.
    pub fn flush(&mut self) {
        while !self.unsent.is_empty() && self.socket.is_writable() {
            match self.socket.try_write(self.unsent.as_slices().0) {
                Ok(len) => _ = self.unsent.drain(..len),
                Err(_) => self.unsent.clear(),
            }
        }
    }

    /// Sends no more, but goes on reading.
    pub fn shut_down(&self) {
        self.socket.shut_down();
    }

    /// Neither sends nor reads any more, and has the server's writes fail.
    pub fn reset(&mut self) {
        self.socket.reset();
        self.is_reset = true;
    }

    /// The replies and pushes that have come since the last call.
    pub fn receive(&mut self) -> Vec<Reply> {
        if self.is_reset {
            self.is_closed = self.socket.is_peer_gone();
            return Vec::new();
        }
        self.flush();
        if self.is_closed || !self.socket.is_readable() {
            return Vec::new();
        }
        let mut buffer = [0; READ_BYTES];
        while !self.is_closed
            && let Some(len) = self.socket.try_read(&mut buffer)
        {
            self.unparsed.extend_from_slice(&buffer[..len]);
            self.is_closed = len == 0;
        }
        let mut replies = Vec::new();
        loop {
            let mut rest = &self.unparsed[..];
            let Ok(reply) = Reply::read(&mut rest) else { return replies };
            self.unparsed.drain(..self.unparsed.len() - rest.len());
            replies.push(reply);
        }
    }

    /// Runs the world until `count` replies have come.
    pub fn await_replies(&mut self, world: &mut World, count: usize) -> Vec<Reply> {
        self.try_await_replies(world, count).expect("the connection stays open")
    }

    /// Gives nothing if the server closes the connection first.
    pub fn try_await_replies(&mut self, world: &mut World, count: usize) -> Option<Vec<Reply>> {
        let mut replies = Vec::new();
        world.run_until(|_| {
            replies.extend(self.receive());
            replies.len() >= count || self.is_closed
        });
        (replies.len() >= count).then_some(replies)
    }

    pub fn call(&mut self, world: &mut World, request: impl Request) -> Reply {
        self.send(request);
        self.await_replies(world, 1).remove(0)
    }

    /// A number in a section of `INFO`.
    pub fn info(&mut self, world: &mut World, section: &str, field: &str) -> i64 {
        self.try_info(world, section, field).expect("the connection stays open")
    }

    pub fn try_info(&mut self, world: &mut World, section: &str, field: &str) -> Option<i64> {
        self.send(["INFO", section]);
        let text = self.try_await_replies(world, 1)?[0].text();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Some(value.unwrap_or_else(|| panic!("INFO has no {field}")).parse().unwrap())
    }
}
