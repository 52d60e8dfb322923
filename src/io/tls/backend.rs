//! A backend whose sockets may carry TLS. The loop above it sees plain text alone.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;

use super::session::{KEPT_BYTES, PIECE_BYTES, RECORD_BYTES, Session};
use crate::connection::ConnectionId;
use crate::io::backend::{Backend, Completion, WaitLimit};

pub(crate) struct TlsBackend<B> {
    backend: B,
    /// Indexed by connection. It is empty on a core that has had no TLS connection, which then pays one comparison for each event.
    sessions: Vec<Option<Box<TlsSession>>>,
    /// Sessions that the next `reap` must look at, though their sockets may have no events.
    due: Vec<ConnectionId>,
    /// Where each record is opened. It is empty until there is a session.
    plain: Vec<u8>,
}

struct TlsSession {
    tls: Box<Session>,
    has_input_ended: bool,
    /// The plain text that is being sent, and how much of it has been sealed.
    sending: Option<(Vec<u8>, usize)>,
    /// The buffer for records, unless the backend has it.
    records: Option<Vec<u8>>,
}

impl<B: Backend> TlsBackend<B> {
    pub fn new(backend: B) -> TlsBackend<B> {
        TlsBackend { backend, sessions: Vec::new(), due: Vec::new(), plain: Vec::new() }
    }

    /// Attaches a socket, which speaks TLS if it has a session. Its first requests may have come with the end of the handshake.
    pub fn attach_with(&mut self, id: ConnectionId, socket: OwnedFd, session: Option<Box<Session>>) {
        self.attach(id, socket);
        let Some(tls) = session else { return };
        if self.sessions.len() <= id as usize {
            self.sessions.resize_with(id as usize + 1, || None);
        }
        self.plain.resize(RECORD_BYTES, 0);
        let session = TlsSession { tls, has_input_ended: false, sending: None, records: Some(Vec::new()) };
        self.sessions[id as usize] = Some(Box::new(session));
        self.due.push(id);
    }

    /// Seals and sends pieces until the backend is busy with one, or the send is over.
    #[inline(never)]
    fn pump(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        let session = session_in(&mut self.sessions, id)?;
        loop {
            let (plain, sealed) = session.sending.as_mut()?;
            let mut records = session.records.take()?;
            let piece = &plain[*sealed..plain.len().min(*sealed + PIECE_BYTES)];
            *sealed += piece.len();
            if session.tls.seal(piece).is_err() || !session.tls.wants_write() {
                return session.sent(id, records, false);
            }
            session.tls.swap_output(&mut records);
            let Completion::Sent(_, records, succeeded) = self.backend.send(id, records)? else { return None };
            if let Some(done) = session.sent(id, records, succeeded) {
                return Some(done);
            }
        }
    }

    #[inline(never)]
    fn reap_with_sessions(&mut self, report: &mut dyn FnMut(Completion)) {
        let TlsBackend { backend, sessions, due, plain } = self;
        backend.reap(|completion| match (session_in(sessions, completion.id()), completion) {
            (Some(session), Completion::Received(id, records)) => session.open(id, records, plain, report),
            (Some(session), Completion::InputEnded(id)) => {
                session.open(id, &[], plain, report);
                session.end_input(id, report);
            }
            (Some(session), Completion::Sent(id, records, succeeded)) => match session.sent(id, records, succeeded) {
                Some(completion) => report(completion),
                None => due.push(id),
            },
            (_, completion) => report(add_session_if_detached(sessions, completion)),
        });
        while let Some(id) = self.due.pop() {
            if let Some(session) = session_in(&mut self.sessions, id) {
                session.open(id, &[], &mut self.plain, report);
            }
            if let Some(completion) = self.pump(id) {
                report(completion);
            }
        }
    }
}

#[inline]
fn session_in(sessions: &mut [Option<Box<TlsSession>>], id: ConnectionId) -> Option<&mut TlsSession> {
    sessions.get_mut(id as usize)?.as_deref_mut()
}

/// A socket that is detached has no send, so all that is left of its session is the TLS state. That holds any part of a
/// record that has come.
fn add_session_if_detached<'a>(sessions: &mut [Option<Box<TlsSession>>], completion: Completion<'a>) -> Completion<'a> {
    let Completion::Detached(id, socket, _) = completion else { return completion };
    let session = sessions.get_mut(id as usize).and_then(Option::take);
    Completion::Detached(id, socket, session.map(|session| session.tls))
}

impl TlsSession {
    /// Reports the plain text that these bytes complete. What TLS itself answers goes out with the next reply.
    fn open(&mut self, id: ConnectionId, records: &[u8], plain: &mut [u8], report: &mut dyn FnMut(Completion)) {
        if self.has_input_ended {
            return;
        }
        self.tls.feed(records);
        loop {
            match self.tls.open(plain) {
                Ok(0) => return self.end_input(id, report),
                Ok(len) => report(Completion::Received(id, &plain[..len])),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    tracing::debug!("Reading from client: {error}");
                    return self.end_input(id, report);
                }
            }
        }
    }

    fn end_input(&mut self, id: ConnectionId, report: &mut dyn FnMut(Completion)) {
        if !std::mem::replace(&mut self.has_input_ended, true) {
            report(Completion::InputEnded(id));
        }
    }

    /// Takes back the buffer of a piece, and ends the send if that piece was its last or has failed.
    fn sent(&mut self, id: ConnectionId, mut records: Vec<u8>, succeeded: bool) -> Option<Completion<'static>> {
        let done = self.sending.take_if(|(plain, sealed)| !succeeded || *sealed == plain.len());
        records.clear();
        if (done.is_some() || self.tls.wants_write()) && records.capacity() > KEPT_BYTES {
            records = Vec::new();
        }
        // The session gets it back to seal into, so that one buffer serves both.
        if !self.tls.wants_write() {
            self.tls.swap_output(&mut records);
        }
        self.records = Some(records);
        done.map(|(plain, _)| Completion::Sent(id, plain, succeeded))
    }
}

impl<B: Backend> Backend for TlsBackend<B> {
    fn attach(&mut self, id: ConnectionId, socket: OwnedFd) {
        self.backend.attach(id, socket);
    }

    fn set_reading(&mut self, id: ConnectionId, is_reading: bool) {
        self.backend.set_reading(id, is_reading);
    }

    #[inline]
    fn send(&mut self, id: ConnectionId, bytes: Vec<u8>) -> Option<Completion<'static>> {
        let Some(session) = session_in(&mut self.sessions, id) else { return self.backend.send(id, bytes) };
        session.sending = Some((bytes, 0));
        self.pump(id)
    }

    fn close(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        // The notice lets the client tell the end from a cut. It goes only if the socket takes it at once.
        if let Some(session) = self.sessions.get_mut(id as usize).and_then(Option::take)
            && let TlsSession { mut tls, records: Some(mut records), .. } = *session
        {
            tls.seal_closing_notice();
            tls.swap_output(&mut records);
            if !records.is_empty() {
                self.backend.send(id, records);
                self.backend.flush();
            }
        }
        self.backend.close(id)
    }

    fn detach(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        self.backend.detach(id).map(|completion| add_session_if_detached(&mut self.sessions, completion))
    }

    #[inline]
    fn flush(&mut self) {
        self.backend.flush();
    }

    #[inline]
    fn has_completions(&mut self) -> bool {
        self.backend.has_completions()
    }

    #[inline]
    fn poll(&mut self, limit: WaitLimit) {
        self.backend.poll(limit);
    }

    #[inline]
    fn reap(&mut self, mut report: impl FnMut(Completion)) {
        if self.sessions.is_empty() { self.backend.reap(report) } else { self.reap_with_sessions(&mut report) }
    }
}
