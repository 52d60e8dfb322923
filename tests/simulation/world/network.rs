//! Connections in memory. Each is read in fragments and has a bounded buffer, as with TCP.
//!
//! A client's bytes arrive at once, so that the times in a history are tight. A link between servers also delays them,
//! and may break or be cut. A process is known by its port.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use percore::memory::unaccounted;

use super::clock::{self, Timer};
use crate::seeds::{one_in, pick};

const BUFFER_BYTES: usize = 128 << 10;
const FIRST_CLIENT_PORT: u16 = 30_000;
const CONNECT_RETRY: Duration = Duration::from_millis(200);

thread_local! {
    /// Nothing arrives before then.
    static QUIET_UNTIL_US: Cell<u64> = const { Cell::new(u64::MAX) };
    static MOVED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// One direction of a connection.
#[derive(Default)]
struct Pipe {
    bytes: VecDeque<u8>,
    /// How many of those may be read.
    arrived: usize,
    /// When more will arrive, if any are on their way.
    next_arrival_us: Option<u64>,
    is_shut: bool,
    /// While it is, nothing arrives, not even the end.
    is_cut: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

#[derive(Default)]
struct Connection {
    /// From the end that has connected, and back to it.
    pipes: [Pipe; 2],
    /// For a link, the process that writes to each pipe.
    ends: [u16; 2],
    max_delay_us: u64,
    /// Whether either end has closed it, or it has broken. Writes then fail.
    is_closed: bool,
    has_lost_an_end: bool,
    /// How many delayed fragments have arrived, either way.
    arrivals: usize,
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

/// How many of `len` bytes pass in one go.
fn fragment(len: usize) -> usize {
    if one_in(3) { fastrand::usize(1..=len.min(pick(&[40, 400, usize::MAX]))) } else { len }
}

impl Connection {
    fn close(&mut self) {
        self.is_closed = true;
        for pipe in &mut self.pipes {
            pipe.is_shut = true;
            wake(&mut pipe.reader);
            wake(&mut pipe.writer);
        }
    }

    fn follow_cuts(&mut self, cuts: &BTreeSet<(u16, u16)>) {
        for (side, pipe) in self.pipes.iter_mut().enumerate() {
            pipe.is_cut = cuts.contains(&(self.ends[side], self.ends[1 - side]));
            pipe.next_arrival_us.take_if(|_| pipe.is_cut);
            pipe.schedule(self.max_delay_us);
            wake(&mut pipe.reader);
        }
    }

    fn deliver(&mut self) {
        for pipe in &mut self.pipes {
            if pipe.next_arrival_us.take_if(|due_us| *due_us <= clock::now_us()).is_some() {
                pipe.arrived += fragment(pipe.bytes.len() - pipe.arrived);
                self.arrivals += 1;
                wake(&mut pipe.reader);
            }
            pipe.schedule(self.max_delay_us);
        }
    }
}

impl Pipe {
    fn schedule(&mut self, max_delay_us: u64) {
        if max_delay_us == 0 {
            self.arrived = self.bytes.len();
        } else if self.arrived < self.bytes.len() && !self.is_cut {
            let due_us = *self.next_arrival_us.get_or_insert_with(|| clock::now_us() + fastrand::u64(..max_delay_us));
            QUIET_UNTIL_US.set(QUIET_UNTIL_US.get().min(due_us));
        }
    }

    fn is_readable(&self) -> bool {
        self.arrived > 0 || self.is_shut && self.bytes.is_empty() && !self.is_cut
    }
}

/// One end of a connection, which closes when this is dropped.
pub struct Socket {
    connection: Arc<Mutex<Connection>>,
    /// The index of the pipe that it writes to.
    side: usize,
    /// The connection's number in the network.
    pub fd: i32,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

impl Socket {
    pub fn is_readable(&self) -> bool {
        self.connection.lock().pipes[1 - self.side].is_readable()
    }

    pub fn is_writable(&self) -> bool {
        let connection = self.connection.lock();
        connection.is_closed || connection.pipes[self.side].bytes.len() < BUFFER_BYTES
    }

    /// Gives nothing if no bytes have arrived, and zero at their end.
    pub fn try_read(&self, buffer: &mut [u8]) -> Option<usize> {
        let pipe = &mut self.connection.lock().pipes[1 - self.side];
        if pipe.arrived == 0 {
            return pipe.is_readable().then_some(0);
        }
        let len = fragment(pipe.arrived.min(buffer.len()));
        pipe.bytes.read_exact(&mut buffer[..len]).expect("they have arrived");
        pipe.arrived -= len;
        MOVED_BYTES.set(MOVED_BYTES.get() + len);
        wake(&mut pipe.writer);
        Some(len)
    }

    /// Takes as many bytes as there is room for.
    pub fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        let Connection { pipes, max_delay_us, is_closed: false, .. } = &mut *self.connection.lock() else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let pipe = &mut pipes[self.side];
        let len = bytes.len().min(BUFFER_BYTES - pipe.bytes.len());
        unaccounted(|| pipe.bytes.extend(&bytes[..len]));
        MOVED_BYTES.set(MOVED_BYTES.get() + len);
        pipe.schedule(*max_delay_us);
        if pipe.arrived > 0 {
            wake(&mut pipe.reader);
        }
        Ok(len)
    }

    /// Has the other end find the connection closed, as if this one had been dropped.
    pub fn reset(&self) {
        self.connection.lock().close();
    }

    pub fn is_peer_gone(&self) -> bool {
        self.connection.lock().has_lost_an_end
    }

    /// Sends no more, but may still read.
    pub fn shut_down(&self) {
        let pipe = &mut self.connection.lock().pipes[self.side];
        pipe.is_shut = true;
        wake(&mut pipe.reader);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.reset();
        self.connection.lock().has_lost_an_end = true;
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if let Some(len) = self.try_read(buffer) {
            return Poll::Ready(Ok(len));
        }
        self.connection.lock().pipes[1 - self.side].reader = Some(context.waker().clone());
        Poll::Pending
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.is_writable() {
            return Poll::Ready(self.try_write(bytes));
        }
        self.connection.lock().pipes[self.side].writer = Some(context.waker().clone());
        Poll::Pending
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.shut_down();
        Poll::Ready(Ok(()))
    }
}

impl percore::socket::Socket for Socket {
    fn local_address(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_address(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }
}

#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    listening: BTreeSet<u16>,
    unaccepted: VecDeque<Socket>,
    /// By their numbers. The network frees them, so never in a server's account.
    connections: BTreeMap<i32, Arc<Mutex<Connection>>>,
    /// Those of them that are between servers.
    links: Vec<Arc<Mutex<Connection>>>,
    connection_count: i32,
    link_count: usize,
    /// The processes whose bytes do not arrive, each with where.
    cuts: BTreeSet<(u16, u16)>,
}

impl Network {
    pub fn set_listening(&self, port: u16, is_listening: bool) {
        let listening = &mut self.0.lock().listening;
        _ = if is_listening { listening.insert(port) } else { listening.remove(&port) };
    }

    pub fn connect_client(&self, port: u16) -> io::Result<Socket> {
        self.connect(port, 0)
    }

    /// Across a cut it tries again and again, as TCP does.
    pub async fn connect_server(&self, from: u16, port: u16) -> io::Result<Socket> {
        while [(from, port), (port, from)].iter().any(|way| self.0.lock().cuts.contains(way)) {
            Timer::after(CONNECT_RETRY).await;
        }
        unaccounted(|| {
            let socket = self.connect(port, pick(&[20, 300, 5000]))?;
            socket.connection.lock().ends = [from, port];
            let mut state = self.0.lock();
            state.links.push(socket.connection.clone());
            state.link_count += 1;
            Ok(socket)
        })
    }

    /// Holds back all that the first process of each pair sends to the second, and heals every other cut.
    pub fn cut(&self, ways: impl IntoIterator<Item = (u16, u16)>) {
        let state = &mut *self.0.lock();
        state.cuts = ways.into_iter().collect();
        for link in &state.links {
            link.lock().follow_cuts(&state.cuts);
        }
    }

    fn connect(&self, port: u16, max_delay_us: u64) -> io::Result<Socket> {
        let mut state = self.0.lock();
        if !state.listening.contains(&port) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let connection = Arc::new(Mutex::new(Connection { max_delay_us, ..Connection::default() }));
        let fd = state.connection_count;
        state.connection_count += 1;
        let client = SocketAddr::from((Ipv4Addr::LOCALHOST, FIRST_CLIENT_PORT + fd as u16));
        let server = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        state.connections.insert(fd, connection.clone());
        state.unaccepted.push_back(Socket { connection: connection.clone(), side: 1, fd, local: server, peer: client });
        Ok(Socket { connection, side: 0, fd, local: client, peer: server })
    }

    /// The server's end of the next new connection.
    pub fn accept(&self) -> Option<Socket> {
        self.0.lock().unaccepted.pop_front()
    }

    pub fn has_hung_up(&self, fd: i32) -> bool {
        self.0.lock().connections[&fd].lock().pipes[0].is_shut
    }

    /// How many links between servers there have been.
    pub fn link_count(&self) -> usize {
        self.0.lock().link_count
    }

    /// How many fragments have arrived over the newest link.
    pub fn arrivals(&self) -> usize {
        self.0.lock().links.last().map_or(0, |link| link.lock().arrivals)
    }

    /// Breaks the links between servers. What was on its way is lost.
    pub fn break_links(&self) {
        for link in &self.0.lock().links {
            let mut link = link.lock();
            for pipe in &mut link.pipes {
                pipe.bytes.truncate(pipe.arrived);
                pipe.next_arrival_us = None;
            }
            link.close();
        }
    }

    /// Lets the bytes arrive whose time has come.
    pub fn deliver(&self) {
        if clock::now_us() < QUIET_UNTIL_US.get() {
            return;
        }
        let state = &mut *self.0.lock();
        state.forget_closed();
        QUIET_UNTIL_US.set(u64::MAX);
        for link in &state.links {
            link.lock().deliver();
        }
    }

    pub fn next_arrival_us(&self) -> u64 {
        QUIET_UNTIL_US.get()
    }

    /// The bytes that have been sent, plus those that have been read.
    pub fn moved_bytes(&self) -> usize {
        MOVED_BYTES.get()
    }
}

impl State {
    /// Frees the connections that both ends have dropped, which would slow every step of a long history.
    fn forget_closed(&mut self) {
        let has_end = |link: &Arc<Mutex<Connection>>| Arc::strong_count(link) > 2;
        if !self.links.iter().all(has_end) {
            unaccounted(|| {
                self.links.retain(has_end);
                self.connections.retain(|_, connection| Arc::strong_count(connection) > 1);
            });
        }
    }
}
