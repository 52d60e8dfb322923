//! One connection of the bus, the proxy or `MIGRATE`, plain or over TLS, which never blocks.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use socket2::{Domain, Socket, Type};

/// The most that is read from one connection in a turn, so that all get theirs.
const READ_BYTES: usize = 256 << 10;
const MESSAGES_PER_WRITE: usize = 128;

pub struct PeerSocket {
    socket: TcpStream,
    tls: Option<Box<rustls::Connection>>,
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
    pub fn dial(to: SocketAddr, from: Option<IpAddr>, tls: Option<&Arc<ClientConfig>>) -> io::Result<PeerSocket> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
        if let Some(from) = from.filter(|from| from.is_ipv4() == to.is_ipv4()) {
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        match socket.connect(&to.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let name = ServerName::from(to.ip());
        let tls = tls.map(|config| ClientConnection::new(config.clone(), name)).transpose();
        Ok(PeerSocket { is_dialing: true, ..PeerSocket::over(socket, tls.map_err(io::Error::other)?.map(Into::into))? })
    }

    pub fn accept(socket: Socket, tls: Option<&Arc<ServerConfig>>) -> io::Result<PeerSocket> {
        let tls = tls.map(|config| ServerConnection::new(config.clone())).transpose();
        PeerSocket::over(socket, tls.map_err(io::Error::other)?.map(Into::into))
    }

    fn over(socket: Socket, tls: Option<rustls::Connection>) -> io::Result<PeerSocket> {
        socket.set_tcp_nodelay(true)?;
        Ok(PeerSocket {
            socket: socket.into(),
            tls: tls.map(Box::new),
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
        let mut read_bytes = 0;
        while read_bytes < READ_BYTES {
            match tls.read_tls(&mut self.socket)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => read_bytes += len,
            }
            tls.process_new_packets().map_err(io::Error::other)?;
            tls.reader().read_to_end(&mut self.input).map(drop).or_else(unless_blocked)?;
        }
        Ok(())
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
            while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
                tls.write_tls(&mut self.socket)?;
            }
            if self.queue.is_empty() || self.is_handshaking() {
                return Ok(());
            }
            let mut pieces: Vec<_> = self.queue.iter().take(MESSAGES_PER_WRITE).map(|it| IoSlice::new(it)).collect();
            pieces[0].advance(self.sent_bytes);
            let len = match &mut self.tls {
                Some(tls) => tls.writer().write_vectored(&pieces)?,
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

fn unless_blocked(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) { Ok(()) } else { Err(error) }
}
