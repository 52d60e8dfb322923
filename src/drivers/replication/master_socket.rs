//! The socket to a master. Its reads give up once the master has been silent for too long, or is no longer wanted.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use super::NEWLINE_PERIOD;
use crate::clients::Endpoints;
use crate::config::Master;
use crate::io::blocking_socket::BlockingSocket;
use crate::order::Order;
use crate::replication::LockedReplication;

const BUFFER_BYTES: usize = 256 << 10;
const MAX_LINE_BYTES: u64 = 4096;
/// How long one read of the socket may block.
const POLL: Duration = Duration::from_millis(50);
/// A host that drops packets is tried afresh this often, whatever `repl-timeout` is.
const MAX_CONNECT_TIME: Duration = Duration::from_secs(5);

/// One spell of following one master.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub order: &'a Order,
    pub number: u64,
}

impl<'a> Term<'a> {
    /// The replication state, unless the term is over.
    pub fn lock_replication(self) -> io::Result<LockedReplication<'a>> {
        let replication = self.order.server.lock_replication();
        let is_on = replication.link.term == self.number && !self.order.server.is_stopping();
        if is_on { Ok(replication) } else { Err(io::Error::other("the master is no longer followed")) }
    }

    pub fn timeout(self) -> Duration {
        Duration::from_secs(self.order.rules().config.repl_timeout_secs.into())
    }
}

pub(super) struct Uplink<'a> {
    pub term: Term<'a>,
    reader: BufReader<BlockingSocket>,
    heard: Instant,
    spoke: Instant,
}

impl<'a> Uplink<'a> {
    pub fn connect(term: Term<'a>, master: &Master) -> io::Result<Uplink<'a>> {
        let rules = term.order.rules();
        let tls = rules.tls.outgoing.as_ref().filter(|_| rules.config.tls_replication);
        let source = rules.config.bind_source_addr.as_deref();
        let link =
            BlockingSocket::connect((&master.host, master.port), source, term.timeout().min(MAX_CONNECT_TIME), tls)?;
        link.socket().set_read_timeout(Some(POLL))?;
        link.socket().set_write_timeout(Some(term.timeout()))?;
        let now = Instant::now();
        Ok(Uplink { term, reader: BufReader::with_capacity(BUFFER_BYTES, link), heard: now, spoke: now })
    }

    pub fn endpoints(&self) -> io::Result<Endpoints> {
        let socket = self.reader.get_ref().socket();
        let (peer, local) = (socket.peer_addr()?.to_string(), socket.local_addr()?.to_string());
        Ok(Endpoints { peer, local, ..Endpoints::default() })
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.spoke = Instant::now();
        self.reader.get_mut().write_all(bytes)
    }

    /// Tells the master that the replica lives, while it is too busy to acknowledge.
    pub fn keep_alive(&mut self) {
        if self.spoke.elapsed() >= NEWLINE_PERIOD {
            // A link that has failed is noticed at the next read.
            let _ = self.send(b"\n");
        }
    }

    /// What has come, after a short wait at most. It may be nothing.
    pub fn poll(&mut self) -> io::Result<&[u8]> {
        if !self.reader.buffer().is_empty() {
            return Ok(self.reader.buffer());
        }
        let len = match self.reader.fill_buf() {
            Ok([]) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the master closed the connection")),
            Ok(bytes) => bytes.len() as u64,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            Err(error) => return Err(error),
        };
        if len == 0 && self.heard.elapsed() > self.term.timeout() {
            return Err(io::Error::new(ErrorKind::TimedOut, "MASTER timeout: no data nor PING received"));
        }
        let mut replication = self.term.lock_replication()?;
        if len > 0 {
            (self.heard, replication.link.heard_ms) = (Instant::now(), replication.now_ms);
            replication.link.read_bytes += len;
            replication.totals.input_bytes += len;
        }
        Ok(self.reader.buffer())
    }

    /// The next line that is not empty, without its ending. A master sends empty ones while it is busy.
    pub fn line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let mut line = Vec::new();
            self.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
            if !line.ends_with(b"\n") {
                return Err(io::Error::other("the master sent an endless line"));
            }
            if !line.trim_ascii().is_empty() {
                return Ok(line.trim_ascii().to_vec());
            }
        }
    }
}

impl BufRead for Uplink<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.poll()?.is_empty() {}
        Ok(self.reader.buffer())
    }

    fn consume(&mut self, len: usize) {
        self.reader.consume(len);
    }
}

impl Read for Uplink<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
