//! Connections with no socket, which apply the commands of a master or of the append-only file.
//!
//! They are planned as any other, so a stream runs in parallel over the shards, and each of its units stays atomic.

use std::sync::Arc;

use super::state::{Connection, Life};
use super::{ConnectionId, Connections};
use crate::clients::{Caller, Client, ClientAddress, Endpoints, Feed, Mode};

impl Connections {
    /// Takes in what a feed has to offer. Its first letter opens its connection.
    pub(super) fn attend_feed(&mut self, feed: &Arc<Feed>) {
        if feed.progress().is_closed {
            return;
        }
        let known = self.appliers.iter().find(|(id, _)| *id == feed.client_id).map(|(_, slot)| *slot);
        let slot = known.unwrap_or_else(|| self.open_applier(feed));
        let connection = self.table[slot as usize].as_mut().expect("an applier is listed while it lives");
        let (batches, has_ended) = feed.take();
        for batch in batches {
            connection.input.push(&batch, &mut self.buffers);
            connection.has_requests = true;
            connection.activity.last_active_ms = self.now_ms;
            connection.activity.total_input_bytes += batch.len() as u64;
        }
        self.end(slot, if has_ended { Life::InputEnded } else { Life::Open });
    }

    fn open_applier(&mut self, feed: &Arc<Feed>) -> ConnectionId {
        let (slot, epoch) = (self.vacant_slot(), self.dispatcher.refresh());
        let (peer, local) = feed.link.clone().unwrap_or_default();
        let address = ClientAddress { id: feed.client_id, core: self.core as u16, slot };
        let user = self.dispatcher.rules().users.default_user().clone();
        let mut client = Client::new(address, Endpoints { peer, local, ..Endpoints::default() }, user, self.now_ms);
        client.feed = Some(feed.clone());
        let client = Arc::new(client);
        if feed.link.is_some() {
            self.server.clients.admit(&client, usize::MAX);
        }
        let mode = Mode::APPLIER | Mode::AUTHENTICATED | Mode::DEAF | Mode::NO_EVICT;
        let mut connection =
            Connection::new(client, Caller { db: feed.progress().db, mode, ..Caller::default() }, epoch);
        connection.publish();
        self.table[slot as usize] = Some(Box::new(connection));
        self.appliers.push((feed.client_id, slot));
        slot
    }

    /// Ends a stream after what has been offered, so that its offset stays exact when it is killed.
    pub(super) fn end_applier(&mut self, feed: &Arc<Feed>) {
        feed.end();
        self.attend_feed(feed);
    }

    pub(super) fn close_applier(&mut self, slot: ConnectionId, feed: &Feed) {
        self.appliers.retain(|(_, other)| *other != slot);
        self.closed(slot);
        feed.close();
    }
}
