//! A core's connections, by a number that the event loop also knows their sockets by.

use std::ops::{Index, IndexMut};

use super::state::Connection;

/// Names a connection on its core, from [`Connections::open`](super::Connections::open) to
/// [`Connections::closed`](super::Connections::closed). It is then used again, unlike a client's id.
pub type ConnectionId = u32;

#[derive(Default)]
pub(super) struct ConnectionTable {
    connections: Vec<Option<Box<Connection>>>,
    vacant: Vec<ConnectionId>,
}

impl ConnectionTable {
    /// An id for [`ConnectionTable::insert`].
    pub fn reserve(&mut self) -> ConnectionId {
        self.vacant.pop().unwrap_or_else(|| {
            self.connections.push(None);
            self.connections.len() as ConnectionId - 1
        })
    }

    pub fn insert(&mut self, id: ConnectionId, connection: Box<Connection>) {
        self.connections[id as usize] = Some(connection);
    }

    pub fn remove(&mut self, id: ConnectionId) -> Box<Connection> {
        self.vacant.push(id);
        self.connections[id as usize].take().expect("a connection is removed once")
    }

    /// For an id that was put on a list, and whose connection may have gone since.
    #[inline]
    pub fn get(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections[id as usize].as_deref_mut()
    }

    /// Every id is below this.
    pub fn id_bound(&self) -> usize {
        self.connections.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        (0..).zip(&self.connections).filter_map(|(id, connection)| Some((id, connection.as_deref()?)))
    }
}

impl Index<ConnectionId> for ConnectionTable {
    type Output = Connection;

    #[inline]
    fn index(&self, id: ConnectionId) -> &Connection {
        self.connections[id as usize].as_ref().expect("an id is used only while its connection lives")
    }
}

impl IndexMut<ConnectionId> for ConnectionTable {
    #[inline]
    fn index_mut(&mut self, id: ConnectionId) -> &mut Connection {
        self.get(id).expect("an id is used only while its connection lives")
    }
}
