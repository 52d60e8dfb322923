//! Moves connections to the cores that the [policy](crate::placing) chooses.
//!
//! A connection moves only between two runs, with nothing to send and no subscription, tracking or wait. So no reply and
//! no message can be left behind, but for two kinds that need no consent of the connection's. A kill is also a flag that
//! the next core looks at. Invalidations that are redirected to it [wait for it to arrive](crate::clients::Client::depart).

use super::state::{Connection, Life, State};
use super::{ConnectionId, Connections};
use crate::clients::Mode;

/// A connection on its way to another core. Its socket goes with it.
pub struct MovingConnection {
    connection: Box<Connection>,
    pub destination: usize,
}

/// The event loop's part.
impl Connections {
    /// Has a connection move to `core` before one of its next runs, if it is one that can.
    pub fn move_soon(&mut self, id: ConnectionId, core: usize) {
        self.table[id].destination = (core != self.core).then_some(core);
    }

    /// A connection whose socket is to stop receiving. Call [`Connections::release`] once it has.
    #[inline]
    pub fn next_leaver(&mut self) -> Option<ConnectionId> {
        self.leaving.pop()
    }

    pub fn release(&mut self, id: ConnectionId) -> MovingConnection {
        let mut connection = self.table.remove(id);
        let State::Leaving(destination) = std::mem::take(&mut connection.state) else {
            unreachable!("nothing happens to a connection that is leaving")
        };
        if std::mem::take(&mut connection.is_dirty) {
            self.dirty.retain(|&other| other != id);
        }
        connection.is_ready = false;
        MovingConnection { connection, destination }
    }

    pub fn welcome(&mut self, MovingConnection { mut connection, .. }: MovingConnection) -> ConnectionId {
        let id = self.table.reserve();
        self.counters().connections_moved.add(1);
        connection.is_reading = true;
        let messages = connection.client.arrive(self.core, id);
        let life = if connection.client.is_closing() { Life::Cut } else { Life::Open };
        self.table.insert(id, connection);
        for message in messages {
            self.deliver(id, message);
        }
        self.end(id, life);
        id
    }
}

impl Connection {
    /// For one that is idle and has a destination: starts its move if it can, and says whether its requests are to wait.
    ///
    /// A client that streams requests is never between two of them unless they wait. They wait for replies that the
    /// socket has yet to be offered, but not for a client that does not read.
    #[cold]
    pub(super) fn try_to_leave(&mut self, id: ConnectionId, leaving: &mut Vec<ConnectionId>) -> bool {
        let is_bound_here = self.caller.mode.intersects(Mode::LISTENING | Mode::REPLICA | Mode::APPLIER);
        let may_move = self.life == Life::Open && self.hold.is_none() && !is_bound_here;
        if may_move && self.output.len() > 0 {
            return !self.output.is_sending();
        }
        let Some(destination) = self.destination.take().filter(|_| may_move && self.client.depart()) else {
            return false;
        };
        self.state = State::Leaving(destination);
        leaving.push(id);
        true
    }
}
