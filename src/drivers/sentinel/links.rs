//! The sockets of the state machine's links.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use mio::Registry;

use super::Source;
use crate::io::peer_socket::PeerSocket;
use crate::resp::request;
use crate::sentinel::{LinkId, Sentinel};
use crate::server::Rules;

/// The state machine stops asking long before a peer is this far behind.
const MAX_UNSENT_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Links {
    sockets: HashMap<LinkId, PeerSocket>,
    unflushed: BTreeSet<LinkId>,
}

impl Links {
    pub fn count(&self) -> usize {
        self.sockets.len()
    }

    pub fn dial(&mut self, link: LinkId, to: SocketAddr, rules: &Rules, sentinel: &mut Sentinel, registry: &Registry) {
        let source = rules.config.bind_source_addr.as_ref().and_then(|source| source.parse().ok());
        let tls = rules.tls.outgoing.as_ref().filter(|_| rules.config.tls_replication);
        let watched = |socket: PeerSocket| Source::Link(link).watch(socket.socket(), registry).map(|()| socket);
        match PeerSocket::dial(to, source, tls).and_then(watched) {
            Ok(socket) => _ = self.sockets.insert(link, socket),
            Err(error) => self.fail(link, &error, sentinel),
        }
    }

    pub fn send(&mut self, link: LinkId, words: &[Vec<u8>]) {
        if let Some(socket) = self.sockets.get_mut(&link) {
            let mut bytes = Vec::new();
            request::write(&mut bytes, words).expect("a vector takes all that is written");
            socket.push(Arc::new(bytes));
            self.unflushed.insert(link);
        }
    }

    pub fn close(&mut self, link: LinkId) {
        self.sockets.remove(&link);
    }

    pub fn flush(&mut self, sentinel: &mut Sentinel) {
        for link in std::mem::take(&mut self.unflushed) {
            let Some(socket) = self.sockets.get_mut(&link) else { continue };
            match socket.flush() {
                Err(error) => self.fail(link, &error, sentinel),
                Ok(()) if socket.unsent_bytes > MAX_UNSENT_BYTES => {
                    self.fail(link, &io::Error::other("the peer does not read"), sentinel);
                }
                Ok(()) => {}
            }
        }
    }

    /// For a socket that is ready.
    pub fn serve(&mut self, link: LinkId, sentinel: &mut Sentinel, registry: &Registry) {
        let Some(socket) = self.sockets.get_mut(&link) else { return };
        if let Err(error) = exchange(link, socket, sentinel, registry) {
            self.fail(link, &error, sentinel);
        }
    }

    fn fail(&mut self, link: LinkId, error: &io::Error, sentinel: &mut Sentinel) {
        tracing::trace!("A link has failed: {error}");
        self.sockets.remove(&link);
        sentinel.disconnected(link);
    }
}

fn exchange(link: LinkId, socket: &mut PeerSocket, sentinel: &mut Sentinel, registry: &Registry) -> io::Result<()> {
    if socket.is_dialing {
        socket.finish_dialing()?;
        sentinel.connected(link, socket.socket().local_addr()?.ip());
    }
    let received = socket.receive();
    if !socket.input.is_empty() {
        sentinel.receive(link, &std::mem::take(&mut socket.input));
    }
    received?;
    if !socket.is_drained {
        Source::Link(link).watch_again(socket.socket(), registry)?;
    }
    socket.flush()
}
