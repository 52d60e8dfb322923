//! Moves connections between cores: to the one where local clients are gathered, and home again.
//!
//! A connection moves only between two requests, with nothing to send and nothing that could be sent to it. So no reply
//! and no letter can be left behind. The one exception is a kill, which is also a flag that the next core looks at.

use super::connections::occupant;
use super::state::{Connection, Life, State};
use super::{ConnectionId, Connections};
use crate::clients::Mode;
use crate::resp::Protocol;

/// By then a client or a replica has said what it is, and one that connects for each command is gone.
const SETTLING_REQUESTS: u64 = 8;

/// A connection on its way to another core. Its socket goes with it.
pub struct MovingConnection {
    connection: Box<Connection>,
    pub destination: usize,
}

#[derive(Default)]
pub(super) struct Moves {
    gathering_core: Option<usize>,
    has_movable_talkers: bool,
    /// The connections whose sockets are to be given up.
    leaving: Vec<ConnectionId>,
}

impl Connection {
    /// Any RESP3 client can be named in a `REDIRECT`, and be sent invalidations from then on.
    #[inline]
    fn may_move_once_answered(&self) -> bool {
        (self.is_idle() && self.life == Life::Open && !self.is_stalled)
            && (self.client.endpoints.is_local && !self.client.endpoints.is_tls)
            && self.activity.total_commands >= SETTLING_REQUESTS
            && self.caller.protocol == Protocol::Resp2
            && !self.caller.mode.intersects(Mode::LISTENING | Mode::REPLICA | Mode::APPLIER)
    }

    #[inline]
    fn may_move(&self) -> bool {
        self.output.len() == 0 && self.may_move_once_answered()
    }
}

/// What the runtime tells the front, and asks of it.
impl Connections {
    /// Has local connections go to `core` as they are answered, or else home.
    #[inline]
    pub fn gather_on(&mut self, core: Option<usize>) {
        self.moves.gathering_core = core;
    }

    /// Whether a connection that could have moved has been answered since the last call.
    pub fn has_movable_talkers(&mut self) -> bool {
        std::mem::take(&mut self.moves.has_movable_talkers)
    }

    /// A connection whose socket is to stop receiving. Call [`Connections::release`] once it has.
    #[inline]
    pub fn next_leaver(&mut self) -> Option<ConnectionId> {
        self.moves.leaving.pop()
    }

    pub fn release(&mut self, slot: ConnectionId) -> MovingConnection {
        let mut connection = self.vacate(slot);
        let State::Leaving(destination) = std::mem::take(&mut connection.state) else {
            unreachable!("nothing happens to a connection that is leaving")
        };
        if std::mem::take(&mut connection.is_dirty) {
            self.dirty.retain(|&other| other != slot);
        }
        MovingConnection { connection, destination }
    }

    pub fn welcome(&mut self, MovingConnection { mut connection, .. }: MovingConnection) -> ConnectionId {
        let slot = self.vacant_slot();
        self.counters().connections_moved.add(1);
        connection.is_ready = false;
        connection.is_reading = true;
        connection.client.move_to(self.core, slot);
        let life = if connection.client.is_closing() { Life::Cut } else { Life::Open };
        self.table[slot as usize] = Some(connection);
        self.end(slot, life);
        slot
    }
}

impl Connections {
    /// For a connection that has just been answered.
    #[inline]
    pub(super) fn follow_gathering(&mut self, slot: ConnectionId) {
        let connection = occupant(&mut self.table, slot);
        if connection.may_move() {
            self.moves.has_movable_talkers = true;
            let destination = self.moves.gathering_core.unwrap_or(connection.home);
            self.send_off(slot, destination);
        }
    }

    /// Sends a connection home if it has outstayed a gathering, and says whether its requests should wait for that.
    ///
    /// A client that streams requests is never between two of them unless they wait. They wait for replies that the
    /// socket has yet to be offered, but not for a client that does not read.
    #[inline]
    pub(super) fn close_if_left_behind(&mut self, slot: ConnectionId) -> bool {
        let connection = occupant(&mut self.table, slot);
        let home = connection.home;
        if home == self.core || self.moves.gathering_core == Some(self.core) || !connection.may_move_once_answered() {
            return false;
        }
        if connection.output.len() > 0 {
            return !connection.output.is_sending();
        }
        self.send_off(slot, home);
        true
    }

    #[inline]
    fn send_off(&mut self, slot: ConnectionId, destination: usize) {
        if destination != self.core {
            occupant(&mut self.table, slot).state = State::Leaving(destination);
            self.moves.leaving.push(slot);
        }
    }
}
