//! A backend whose sockets may carry TLS. The loop above it sees plain text alone.

use std::io::{BufRead, ErrorKind, Write};
use std::os::fd::OwnedFd;

use rustls::ServerConnection;

use crate::connection::ConnectionId;
use crate::io::backend::{Backend, Completion, WaitLimit};

/// How much is sealed at a time, so that a big reply is neither held twice nor a stall.
const PIECE_BYTES: usize = 64 << 10;
/// The biggest buffer for records that a connection keeps between replies.
const KEPT_BYTES: usize = 2 << 10;

pub(crate) struct TlsBackend<B> {
    backend: B,
    /// Indexed by connection. It is empty on a core that has had no TLS connection, which then pays one comparison for each event.
    sessions: Vec<Option<Box<TlsSession>>>,
    /// Sessions that the next `reap` must look at, though their sockets may have no events.
    due: Vec<ConnectionId>,
}

struct TlsSession {
    tls: Box<ServerConnection>,
    has_input_ended: bool,
    /// The plain text that is being sent, and how much of it has been sealed.
    sending: Option<(Vec<u8>, usize)>,
    /// The buffer for records, unless the backend has it.
    records: Option<Vec<u8>>,
}

impl<B: Backend> TlsBackend<B> {
    pub fn new(backend: B) -> TlsBackend<B> {
        TlsBackend { backend, sessions: Vec::new(), due: Vec::new() }
    }

    /// Attaches a socket, which speaks TLS if it has a session. Its first requests may have come with the end of the handshake.
    pub fn attach_with(&mut self, id: ConnectionId, socket: OwnedFd, session: Option<Box<ServerConnection>>) {
        self.attach(id, socket);
        let Some(mut tls) = session else { return };
        if self.sessions.len() <= id as usize {
            self.sessions.resize_with(id as usize + 1, || None);
        }
        tls.set_buffer_limit(None);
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
            // It takes nothing once its keys are worn out.
            if session.tls.writer().write_all(piece).is_err() || !drain(&mut session.tls, &mut records) {
                return session.sent(id, records, false);
            }
            let Completion::Sent(_, records, succeeded) = self.backend.send(id, records)? else { return None };
            if let Some(done) = session.sent(id, records, succeeded) {
                return Some(done);
            }
        }
    }

    #[inline(never)]
    fn reap_with_sessions(&mut self, report: &mut dyn FnMut(Completion)) {
        let TlsBackend { backend, sessions, due } = self;
        backend.reap(|completion| match (session_in(sessions, completion.id()), completion) {
            (Some(session), Completion::Received(id, records)) => session.open(id, records, report),
            (Some(session), Completion::InputEnded(id)) => {
                session.open(id, &[], report);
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
                session.open(id, &[], report);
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

/// Moves the records that are ready into `records`, and says whether there are any.
fn drain(tls: &mut ServerConnection, records: &mut Vec<u8>) -> bool {
    while tls.wants_write() && tls.write_tls(records).is_ok() {}
    !records.is_empty()
}

impl TlsSession {
    /// Reports the plain text that these bytes complete. What TLS itself answers goes out with the next reply.
    fn open(&mut self, id: ConnectionId, mut records: &[u8], report: &mut dyn FnMut(Completion)) {
        while !self.has_input_ended {
            let mut reader = self.tls.reader();
            let goes_on = match reader.fill_buf() {
                Ok([]) => false,
                Ok(plain) => {
                    let len = plain.len();
                    report(Completion::Received(id, plain));
                    reader.consume(len);
                    true
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => false,
                Err(_) if records.is_empty() => return,
                Err(_) => self.take_in(&mut records),
            };
            if !goes_on {
                self.end_input(id, report);
            }
        }
    }

    /// Opens some of the records, and says whether they were sound.
    fn take_in(&mut self, records: &mut &[u8]) -> bool {
        matches!(self.tls.read_tls(records), Ok(1..))
            && self
                .tls
                .process_new_packets()
                .inspect_err(|error| tracing::debug!("Reading from client: {error}"))
                .is_ok()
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
        self.records = Some(if done.is_some() && records.capacity() > KEPT_BYTES { Vec::new() } else { records });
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
            tls.send_close_notify();
            if drain(&mut tls, &mut records) {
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
