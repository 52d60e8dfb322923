//! Moves connections between cores: to the one where local clients are gathered, and home again.
//!
//! A connection moves only between two requests, with nothing to send and nothing that could be sent to it. So no reply
//! and no message can be left behind. The one exception is a kill, which is also a flag that the next core looks at.

use super::ConnectionId;
use super::state::{Connection, Life, State};
use crate::clients::Mode;
use crate::resp::Protocol;

/// By then a client or a replica has said what it is, and one that connects for each command is gone.
const SETTLING_REQUESTS: u64 = 8;

/// A connection on its way to another core. Its socket goes with it.
pub struct MovingConnection {
    connection: Box<Connection>,
    pub destination: usize,
}

impl MovingConnection {
    pub(super) fn depart(mut connection: Box<Connection>) -> MovingConnection {
        let State::Leaving(destination) = std::mem::take(&mut connection.state) else {
            unreachable!("nothing happens to a connection that is leaving")
        };
        connection.is_ready = false;
        connection.is_dirty = false;
        MovingConnection { connection, destination }
    }

    pub(super) fn arrive(mut self, core: usize, id: ConnectionId) -> Box<Connection> {
        self.connection.is_reading = true;
        self.connection.client.move_to(core, id);
        self.connection
    }
}

/// Decides which of a core's connections leave it.
pub(super) struct Moves {
    core: usize,
    pub gathering_core: Option<usize>,
    pub has_movable_talkers: bool,
    /// The connections whose sockets are to be given up.
    pub leaving: Vec<ConnectionId>,
}

impl Moves {
    pub fn new(core: usize) -> Moves {
        Moves { core, gathering_core: None, has_movable_talkers: false, leaving: Vec::new() }
    }

    /// For a connection that has just been answered.
    #[inline]
    pub fn follow_gathering(&mut self, id: ConnectionId, connection: &mut Connection) {
        if connection.output.len() == 0 && may_move_once_answered(connection) {
            self.has_movable_talkers = true;
            self.send(id, connection, self.gathering_core.unwrap_or(connection.home));
        }
    }

    /// Sends a connection home if it has outstayed a gathering, and says whether its requests should wait for that.
    ///
    /// A client that streams requests is never between two of them unless they wait. They wait for replies that the
    /// socket has yet to be offered, but not for a client that does not read.
    #[inline]
    pub fn send_home_if_left_behind(&mut self, id: ConnectionId, connection: &mut Connection) -> bool {
        let belongs_here = connection.home == self.core || self.gathering_core == Some(self.core);
        if belongs_here || !may_move_once_answered(connection) {
            return false;
        }
        if connection.output.len() > 0 {
            return !connection.output.is_sending();
        }
        self.send(id, connection, connection.home);
        true
    }

    #[inline]
    fn send(&mut self, id: ConnectionId, connection: &mut Connection, destination: usize) {
        if destination != self.core {
            connection.state = State::Leaving(destination);
            self.leaving.push(id);
        }
    }
}

#[inline]
fn may_move_once_answered(connection: &Connection) -> bool {
    let Connection { client, caller, .. } = connection;
    let is_at_rest = connection.is_idle() && connection.life == Life::Open && !connection.is_held;
    // Any RESP3 client can be named in a `REDIRECT`, and be sent invalidations from then on.
    let may_get_messages = || {
        caller.protocol != Protocol::Resp2 || caller.mode.intersects(Mode::LISTENING | Mode::REPLICA | Mode::APPLIER)
    };
    is_at_rest
        && client.endpoints.is_local
        && !client.endpoints.is_tls
        && connection.activity.total_commands >= SETTLING_REQUESTS
        && !may_get_messages()
}
