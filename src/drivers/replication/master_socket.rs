//! The socket to a master. Its waits give up once the master has been silent for too long, or is no longer followed.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_lite::io::BufReader;
use futures_lite::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::sleep_until_or;
use crate::clients::Endpoints;
use crate::config::Master;
use crate::drivers::task;
use crate::order::Order;
use crate::replication::{KEEP_ALIVE_PERIOD_MS, LockedReplication};
use crate::socket::{Destination, Socket};

const BUFFER_BYTES: usize = 256 << 10;
const MAX_LINE_BYTES: u64 = 4096;

/// The time for which one master is followed. See [`LinkState::term`](crate::replication::LinkState::term).
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub order: &'a Order,
    pub number: u64,
}

impl<'a> Term<'a> {
    /// The state of replication, unless the term is over.
    pub fn lock(self) -> io::Result<LockedReplication<'a>> {
        let replication = self.order.server.lock_replication();
        let is_on = replication.link.term == self.number && !self.order.server.is_stopping();
        if is_on { Ok(replication) } else { Err(io::Error::other("the master is no longer followed")) }
    }

    /// The outcome of `work`, unless it takes too long or the term ends first.
    async fn within<T>(self, timeout_ms: u64, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let bounded = task::within(&self.order.server, Duration::from_millis(timeout_ms), work);
        let outcome = task::unless(self.ended(), bounded).await.flatten();
        outcome.unwrap_or_else(|| Err(io::Error::new(ErrorKind::TimedOut, "connection timed out")))
    }

    async fn ended(self) {
        loop {
            let changed = self.order.server.replication.changed();
            if self.lock().is_err() {
                return;
            }
            changed.await;
        }
    }
}

pub(super) struct MasterSocket<'a> {
    pub term: Term<'a>,
    reader: BufReader<Box<dyn Socket>>,
    /// Ends when it is time to look again whether to give up. It outlasts a read, so that most reads set no timer.
    alarm: Option<Pin<Box<dyn Future<Output = ()> + 'a>>>,
}

impl<'a> MasterSocket<'a> {
    /// Each address gets `timeout_ms`. All of them together, with the look-up of the name, get `repl-timeout`.
    pub async fn connect(term: Term<'a>, master: &Master, timeout_ms: u64) -> io::Result<MasterSocket<'a>> {
        let rules = term.order.rules();
        let destination = Destination {
            host: master.host.clone(),
            port: master.port,
            source: rules.config.bind_source_addr.clone(),
            tls: rules.tls.outgoing.clone().filter(|_| rules.config.tls_replication),
            step_timeout: Some(Duration::from_millis(timeout_ms)),
        };
        let total_ms = term.lock()?.timeout_ms();
        let socket = term.within(total_ms, term.order.server.environment.connect(destination)).await?;
        Ok(MasterSocket { term, reader: BufReader::with_capacity(BUFFER_BYTES, socket), alarm: None })
    }

    pub fn endpoints(&self) -> io::Result<Endpoints> {
        let socket = self.reader.get_ref();
        let peer = socket.peer_address()?.to_string();
        let local = socket.local_address()?.to_string();
        Ok(Endpoints { peer, local, ..Endpoints::default() })
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let timeout_ms = self.term.lock()?.timeout_ms();
        let socket = self.reader.get_mut();
        let write = async {
            socket.write_all(bytes).await?;
            socket.flush().await
        };
        self.term.within(timeout_ms, write).await
    }

    /// Tells the master that the replica lives, while it is too busy to acknowledge. It never ends.
    pub async fn keep_alive(&mut self) {
        loop {
            task::sleep(&self.term.order.server, Duration::from_millis(KEEP_ALIVE_PERIOD_MS)).await;
            // A link that has failed is noticed at the next read.
            let _ = self.send(b"\n").await;
        }
    }

    /// The next line that is not empty, without its ending. A master sends empty ones while it is busy.
    pub async fn line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let mut line = Vec::new();
            self.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await?;
            if !line.ends_with(b"\n") {
                return Err(io::Error::other("the master sent an endless line"));
            }
            if !line.trim_ascii().is_empty() {
                return Ok(line.trim_ascii().to_vec());
            }
        }
    }

    /// Reads into the buffer, which is empty.
    fn poll_receive(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.reader).poll_fill_buf(context)? {
            Poll::Ready([]) => {
                Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, "the master closed the connection")))
            }
            Poll::Ready(bytes) => {
                self.term.lock()?.note_master_input(bytes.len());
                Poll::Ready(Ok(()))
            }
            Poll::Pending => self.poll_alarm(context),
        }
    }

    /// It is pending until the wait for the master is given up.
    fn poll_alarm(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let server = &self.term.order.server;
        loop {
            if let Some(alarm) = &mut self.alarm {
                ready!(alarm.as_mut().poll(context));
                self.alarm = None;
            }
            let changed = server.replication.changed();
            let deadline_ms = self.term.lock()?.master_deadline_ms().map_err(io::Error::other)?;
            self.alarm = Some(Box::pin(sleep_until_or(server, deadline_ms, changed)));
        }
    }
}

impl AsyncBufRead for MasterSocket<'_> {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<&[u8]>> {
        let socket = self.get_mut();
        if socket.reader.buffer().is_empty() {
            ready!(socket.poll_receive(context))?;
        }
        Poll::Ready(Ok(socket.reader.buffer()))
    }

    fn consume(mut self: Pin<&mut Self>, len: usize) {
        Pin::new(&mut self.reader).consume(len);
    }
}

impl AsyncRead for MasterSocket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut bytes = ready!(self.as_mut().poll_fill_buf(context))?;
        let len = io::Read::read(&mut bytes, buffer)?;
        self.consume(len);
        Poll::Ready(Ok(len))
    }
}
