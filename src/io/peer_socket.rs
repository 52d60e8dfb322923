//! One connection of the bus, the proxy, a Sentinel or `MIGRATE`, plain or over TLS, which never blocks.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::Arc;

use openssl::ssl::SslContext;
use rustix::event::{PollFd, PollFlags};
use socket2::{Domain, Socket, Type};

use super::tls::{PIECE_BYTES, RECORD_BYTES, Session, unless_blocked};
use crate::config::CertificateUser;
use crate::socket::TlsConnector;

/// The most that is read from one connection in a turn, so that all get theirs.
const READ_BYTES: usize = 256 << 10;
const MESSAGES_PER_WRITE: usize = 128;

pub struct PeerSocket {
    socket: TcpStream,
    tls: Option<Box<Session>>,
    pub is_dialing: bool,
    /// Whether the last receive left nothing in the socket. If it did not, no edge may come for the rest.
    pub is_drained: bool,
    /// What has come and has not been taken.
    pub input: Vec<u8>,
    /// A broadcast is one allocation, whatever the number of queues that it is in.
    queue: VecDeque<Arc<Vec<u8>>>,
    /// How much of the first in the queue has gone.
    sent_bytes: usize,
    pub unsent_bytes: usize,
}

impl PeerSocket {
    pub fn dial(to: SocketAddr, from: Option<IpAddr>, tls: Option<&Arc<TlsConnector>>) -> io::Result<PeerSocket> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
        if let Some(from) = from.filter(|from| from.is_ipv4() == to.is_ipv4()) {
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        match socket.connect(&to.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let tls = tls.map(|connector| Session::connect(connector, None)).transpose()?;
        Ok(PeerSocket { is_dialing: true, ..PeerSocket::over(socket, tls)? })
    }

    pub fn accept(socket: Socket, tls: Option<&SslContext>) -> io::Result<PeerSocket> {
        PeerSocket::over(socket, tls.map(Session::accept).transpose()?)
    }

    fn over(socket: Socket, tls: Option<Box<Session>>) -> io::Result<PeerSocket> {
        if socket.domain()? != Domain::UNIX {
            socket.set_tcp_nodelay(true)?;
        }
        Ok(PeerSocket {
            socket: socket.into(),
            tls,
            is_dialing: false,
            is_drained: true,
            input: Vec::new(),
            queue: VecDeque::new(),
            sent_bytes: 0,
            unsent_bytes: 0,
        })
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Whether it waits for the socket to become writable.
    pub fn wants_write(&self) -> bool {
        self.is_dialing || self.tls.as_ref().map_or(self.unsent_bytes > 0, |tls| tls.wants_write())
    }

    /// What to [`poll`](super::fd::poll) it for.
    pub fn interest(&self) -> PollFd<'_> {
        PollFd::new(&self.socket, if self.wants_write() { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN })
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// The names of users in the peer's certificate, once the handshake is over.
    pub fn peer_names(&self, field: CertificateUser) -> Vec<Vec<u8>> {
        self.tls.as_ref().map(|tls| tls.peer_names(field)).unwrap_or_default()
    }

    /// For a socket that was being dialed, and is ready.
    pub fn finish_dialing(&mut self) -> io::Result<()> {
        self.is_dialing = false;
        self.socket.take_error()?.map_or(Ok(()), Err)
    }

    /// Adds to the input. What came before an error is there too.
    pub fn receive(&mut self) -> io::Result<()> {
        let outcome = self.read_up_to_limit();
        self.is_drained = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        outcome.or_else(unless_blocked)
    }

    fn read_up_to_limit(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            return match (&self.socket).take(READ_BYTES as u64).read_to_end(&mut self.input)? {
                READ_BYTES => Ok(()),
                _ => Err(ErrorKind::UnexpectedEof.into()),
            };
        };
        if tls.is_handshaking() {
            // The end of a handshake may be unsent while the peer's first messages have come.
            tls.shake_hands(&mut self.socket)
                .or_else(|error| if tls.is_handshaking() { Err(error) } else { unless_blocked(error) })?;
        }
        let mut plain = [0; RECORD_BYTES];
        let mut read_bytes = 0;
        loop {
            match tls.open(&mut plain) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => self.input.extend_from_slice(&plain[..len]),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                // Only now may it stop: nothing would announce what the session still held.
                Err(_) if read_bytes >= READ_BYTES => return Ok(()),
                Err(_) => read_bytes += tls.receive(&mut self.socket)?,
            }
        }
    }

    pub fn push(&mut self, message: Arc<Vec<u8>>) {
        self.unsent_bytes += message.len();
        self.queue.push_back(message);
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.is_dialing { Ok(()) } else { self.write_all().or_else(unless_blocked) }
    }

    fn write_all(&mut self) -> io::Result<()> {
        loop {
            if let Some(tls) = &mut self.tls {
                tls.send(&mut self.socket)?;
            }
            if self.queue.is_empty() || self.is_handshaking() {
                return Ok(());
            }
            let mut pieces: Vec<_> = self.queue.iter().take(MESSAGES_PER_WRITE).map(|it| IoSlice::new(it)).collect();
            pieces[0].advance(self.sent_bytes);
            let len = match &mut self.tls {
                Some(tls) => tls.write(&mut self.socket, &gather(&pieces))?,
                None => self.socket.write_vectored(&pieces)?,
            };
            if len == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            self.unsent_bytes -= len;
            self.sent_bytes += len;
            while let Some(len) = self.queue.front().map(|first| first.len()).filter(|&len| len <= self.sent_bytes) {
                self.queue.pop_front();
                self.sent_bytes -= len;
            }
        }
    }

    /// Gives back the room that a burst has taken.
    pub fn trim(&mut self) {
        self.input.shrink_to(2 * self.input.len());
        self.queue.shrink_to(2 * self.queue.len());
    }
}

/// Joins as much as is sealed at a time, so that small messages share a record.
fn gather(pieces: &[IoSlice]) -> Vec<u8> {
    let mut joined = Vec::new();
    for piece in pieces {
        joined.extend_from_slice(&piece[..piece.len().min(PIECE_BYTES - joined.len())]);
    }
    joined
}
