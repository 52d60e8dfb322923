//! A core's loop, cut into steps between which any other core or task may run.
//!
//! Where the real loop takes its steps in a fixed order, this one takes them at random. It parks as the real one does,
//! and then runs again only for its waker, a socket or a timer.

use std::sync::Arc;

use percore::clients::Endpoints;
use percore::connection::{ConnectionId, Core, Directive, MovingConnection};
use percore::server::Server;
use percore::stats::ticks;

use super::clock;
use super::executor::WakeFlag;
use super::network::Socket;
use crate::seeds::{one_in, reach};

const READ_BYTES: usize = 64 << 10;

pub enum Arrival {
    New(Socket),
    Moving(MovingConnection, Socket),
}

pub struct EventLoop {
    pub core: Core,
    pub woken: Arc<WakeFlag>,
    pub inbox: Vec<Arrival>,
    /// The connections that it has given up, each with the core that it is to go to.
    pub outbox: Vec<(usize, Arrival)>,
    /// See [`slowness`](super::slowness).
    pub slowness: u32,
    /// When its next timer is due, if it is parked.
    pub parked_until_us: Option<u64>,
    index: usize,
    server: Arc<Server>,
    sockets: Vec<Attached>,
}

struct Attached {
    id: ConnectionId,
    socket: Socket,
    is_reading: bool,
    has_input_ended: bool,
    /// The bytes that it is sending, and how many of them have gone.
    sending: Option<(Vec<u8>, usize)>,
}

impl Attached {
    fn can_read(&self) -> bool {
        self.is_reading && !self.has_input_ended && self.socket.is_readable()
    }

    fn is_ready(&self) -> bool {
        self.can_read() || self.sending.is_some() && self.socket.is_writable()
    }

    fn read(&mut self, core: &mut Core) {
        let mut buffer = [0; READ_BYTES];
        match self.socket.try_read(&mut buffer).expect("it is readable") {
            0 => {
                self.has_input_ended = true;
                core.connections.input_ended(self.id);
            }
            len => core.connections.received(self.id, &buffer[..len]),
        }
    }

    fn write(&mut self, core: &mut Core) {
        let Some((bytes, sent)) = self.sending.take() else { return };
        match self.socket.try_write(&bytes[sent..]) {
            Ok(len) if sent + len < bytes.len() => self.sending = Some((bytes, sent + len)),
            outcome => core.connections.sent(self.id, bytes, outcome.is_ok()),
        }
    }
}

impl EventLoop {
    pub fn new(core: Core, index: usize, server: Arc<Server>, woken: Arc<WakeFlag>) -> EventLoop {
        EventLoop {
            core,
            woken,
            inbox: Vec::new(),
            outbox: Vec::new(),
            slowness: super::slowness(),
            parked_until_us: None,
            index,
            server,
            sockets: Vec::new(),
        }
    }

    pub fn is_runnable(&self, now_us: u64) -> bool {
        match self.parked_until_us {
            Some(until_us) if until_us > now_us => self.woken.is_set() || self.has_events(),
            _ => true,
        }
    }

    fn has_events(&self) -> bool {
        !self.inbox.is_empty() || !self.sockets.is_empty() && self.sockets.iter().any(Attached::is_ready)
    }

    fn next_timer_us(&self) -> u64 {
        clock::from_unix_ms(self.core.next_timeout_ms().min(self.core.background_due_ms()))
    }

    fn is_busy(&self) -> bool {
        self.core.has_work() || self.has_events() || self.next_timer_us() <= clock::now_us()
    }

    pub fn step(&mut self) {
        if self.parked_until_us.take().is_some() {
            self.woken.set(false);
            self.server.mailboxes.unpark(self.index);
        }
        self.core.connections.set_time(clock::unix_ms());
        match fastrand::u8(..8) {
            0 | 1 if self.has_events() => self.take_in(),
            0..4 if self.core.background_due_ms() <= clock::unix_ms() => self.core.background(),
            0..4 => _ = self.core.dispatch(),
            4 => _ = self.core.work(),
            5 => _ = self.core.collect(),
            6 => _ = self.core.help(),
            _ => _ = self.core.turn(),
        }
        if one_in(2) {
            self.give_out();
            self.park_unless_busy();
        }
    }

    /// Has one of its connections move, whatever the policy would say. The policy runs too.
    pub fn move_any_connection(&mut self, destination: usize) {
        self.server.loads.update(ticks::now());
        if let Some(attached) = fastrand::choice(&self.sockets) {
            self.core.connections.move_soon(attached.id, destination);
        }
    }

    fn park_unless_busy(&mut self) {
        if !self.is_busy() {
            self.server.mailboxes.park(self.index);
            self.parked_until_us = Some(self.next_timer_us());
        }
    }

    fn take_in(&mut self) {
        while let Some(arrival) = self.inbox.pop() {
            let (id, socket) = match arrival {
                Arrival::New(socket) => {
                    (self.core.connections.open(self.server.clients.next_id(), endpoints(&socket)), socket)
                }
                Arrival::Moving(moving, socket) => (self.core.connections.welcome(moving), socket),
            };
            self.sockets.push(Attached { id, socket, is_reading: true, has_input_ended: false, sending: None });
        }
        fastrand::shuffle(&mut self.sockets);
        for attached in &mut self.sockets {
            attached.write(&mut self.core);
            if attached.can_read() {
                attached.read(&mut self.core);
            }
        }
        self.follow_reading_changes();
    }

    fn give_out(&mut self) {
        while let Some(directive) = self.core.connections.next_directive() {
            match directive {
                Directive::Send(id, bytes) => {
                    let position = self.position(id);
                    self.sockets[position].sending = Some((bytes, 0));
                    self.sockets[position].write(&mut self.core);
                }
                Directive::Close(id) => {
                    self.sockets.swap_remove(self.position(id));
                    self.core.connections.closed(id);
                }
            }
        }
        self.follow_reading_changes();
        while let Some(id) = self.core.connections.next_leaver() {
            reach("a connection moves");
            let moving = self.core.connections.release(id);
            let socket = self.sockets.swap_remove(self.position(id)).socket;
            self.outbox.push((moving.destination, Arrival::Moving(moving, socket)));
        }
    }

    fn follow_reading_changes(&mut self) {
        while let Some((id, is_reading)) = self.core.connections.next_reading_change() {
            let position = self.position(id);
            self.sockets[position].is_reading = is_reading;
        }
    }

    fn position(&self, id: ConnectionId) -> usize {
        self.sockets.iter().position(|attached| attached.id == id).expect("the connection has a socket")
    }
}

fn endpoints(socket: &Socket) -> Endpoints {
    let (peer, local) = (socket.peer.to_string(), socket.local.to_string());
    Endpoints { peer, local, is_local: true, fd: Some(socket.fd), ..Endpoints::default() }
}
