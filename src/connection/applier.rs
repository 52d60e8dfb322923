//! Appliers: connections with no socket, which apply the commands of a master or of the AOF.
//!
//! They are planned as any other, so a stream runs in parallel over the shards, and each of its units stays atomic.
//! What one core would not keep up with is planned by all, in [`chunks`](super::chunks).

use std::sync::Arc;

use super::state::Connection;
use super::table::{ConnectionId, ConnectionTable};
use crate::clients::{Caller, Client, ClientAddress, Endpoints, Feed, Mode};
use crate::server::{Rules, Server};

/// The client id and the connection of each of a core's appliers.
#[derive(Default)]
pub(super) struct Appliers(Vec<(u64, ConnectionId)>);

impl Appliers {
    pub fn find(&self, feed: &Feed) -> Option<ConnectionId> {
        self.0.iter().find(|(client_id, _)| *client_id == feed.client_id).map(|(_, id)| *id)
    }

    pub fn contains(&self, id: ConnectionId) -> bool {
        self.0.iter().any(|(_, other)| *other == id)
    }

    /// `client` is from [`client_of`]. Only a master's is listed for `CLIENT LIST` and `CLIENT KILL`.
    pub fn open(&mut self, feed: &Feed, client: Arc<Client>, epoch: u64, server: &Server) -> Box<Connection> {
        if feed.link.is_some() {
            server.clients.admit(&client, usize::MAX);
        }
        self.0.push((feed.client_id, client.address().connection));
        let caller = Caller { db: feed.progress().db, ..caller() };
        let mut connection = Box::new(Connection::new(client, caller, epoch));
        connection.publish();
        connection
    }

    pub fn close(&mut self, id: ConnectionId, feed: &Arc<Feed>, table: &mut ConnectionTable, server: &Server) {
        self.0.retain(|(_, other)| *other != id);
        table.remove(id);
        feed.close(&server.mailboxes);
    }
}

impl Connection {
    /// Has `CLIENT LIST` show the chunks that were applied on an applier's behalf.
    pub(super) fn count_chunks(&mut self, now_ms: u64) {
        if let Some((bytes @ 1.., commands)) = self.client.feed.as_ref().map(|feed| feed.take_uncounted()) {
            self.activity.last_active_ms = now_ms;
            self.activity.total_input_bytes += bytes;
            self.activity.total_commands += commands;
        }
    }
}

pub(super) fn caller() -> Caller {
    Caller { mode: Mode::APPLIER | Mode::AUTHENTICATED | Mode::DEAF | Mode::NO_EVICT, ..Caller::default() }
}

pub(super) fn client_of(feed: &Arc<Feed>, core: usize, id: ConnectionId, rules: &Rules, now_ms: u64) -> Arc<Client> {
    let (peer, local) = feed.link.clone().unwrap_or_default();
    let endpoints = Endpoints { peer, local, ..Endpoints::default() };
    let address = ClientAddress { id: feed.client_id, core: core as u16, connection: id };
    let mut client = Client::new(address, endpoints, rules.users.default_user().clone(), now_ms);
    client.feed = Some(feed.clone());
    Arc::new(client)
}
