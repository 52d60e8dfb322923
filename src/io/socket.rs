//! The host's connections to other servers, for [tasks](super::task). No step blocks, not even finding an address.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::thread;
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite, future};
use socket2::{Domain, Type};

use super::task::{Registration, Timer};
use super::tls::{Session, unless_blocked};
use crate::socket::{Destination, Socket};

/// Looking up a name takes a thread, and cannot be called off. Further look-ups wait.
const MAX_LOOKUPS: usize = 4;

/// Holds an item for each look-up that is running.
static LOOKUPS: LazyLock<(async_channel::Sender<()>, async_channel::Receiver<()>)> =
    LazyLock::new(|| async_channel::bounded(MAX_LOOKUPS));

/// An address of the other host, and the one of this host's to connect from.
type Route = (SocketAddr, Option<IpAddr>);

/// Connects to the first address of the host that answers.
pub async fn connect(destination: Destination) -> io::Result<Box<dyn Socket>> {
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for route in resolve(&destination).await? {
        outcome = within(destination.step_timeout, Tcp::connect(route)).await;
        if outcome.is_ok() {
            break;
        }
    }
    let mut tcp = outcome?;
    let Some(connector) = destination.tls else { return Ok(Box::new(tcp)) };
    let mut session = Session::connect(&connector, Some(&destination.host))?;
    let handshake = future::poll_fn(|context| tcp.poll_io(context, |stream| session.shake_hands(stream)));
    within(destination.step_timeout, handshake).await?;
    Ok(Box::new(TlsStream { tcp, session }))
}

async fn within<T>(timeout: Option<Duration>, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let Some(timeout) = timeout else { return step.await };
    let expiry = async {
        Timer::after(timeout).await;
        Err(io::Error::new(ErrorKind::TimedOut, "connection timed out"))
    };
    future::or(step, expiry).await
}

async fn resolve(destination: &Destination) -> io::Result<Vec<Route>> {
    let is_address = |host: &String| host.parse::<IpAddr>().is_ok();
    if is_address(&destination.host) && destination.source.as_ref().is_none_or(is_address) {
        return find_routes(destination);
    }
    let permit = LookupPermit::take().await;
    let (sender, routes) = async_channel::bounded(1);
    let destination = destination.clone();
    thread::Builder::new().name("lookup".into()).spawn(move || {
        let found = find_routes(&destination);
        drop(permit);
        // The caller may have given up meanwhile.
        let _ = sender.try_send(found);
    })?;
    routes.recv().await.map_err(io::Error::other)?
}

/// It blocks, unless both hosts are IP addresses.
fn find_routes(destination: &Destination) -> io::Result<Vec<Route>> {
    let targets = (destination.host.as_str(), destination.port).to_socket_addrs()?;
    let Some(source) = &destination.source else { return Ok(targets.map(|to| (to, None)).collect()) };
    let sources: Vec<_> = (source.as_str(), 0).to_socket_addrs()?.collect();
    let route = |to: SocketAddr| Some((to, Some(sources.iter().find(|from| from.is_ipv4() == to.is_ipv4())?.ip())));
    Ok(targets.filter_map(route).collect())
}

/// The right to one of the threads that look up names.
struct LookupPermit;

impl LookupPermit {
    async fn take() -> LookupPermit {
        LOOKUPS.0.send(()).await.expect("the channel is never closed");
        LookupPermit
    }
}

impl Drop for LookupPermit {
    fn drop(&mut self) {
        LOOKUPS.1.try_recv().expect("each permit has its item");
    }
}

struct Tcp {
    stream: TcpStream,
    registration: Registration,
}

impl Tcp {
    async fn connect((to, from): Route) -> io::Result<Tcp> {
        let socket = socket2::Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        if let Some(from) = from {
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        match socket.connect(&to.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let mut tcp = Tcp { stream: socket.into(), registration: Registration::default() };
        future::poll_fn(|context| tcp.poll_io(context, finish_connecting)).await?;
        Ok(tcp)
    }

    /// Tries an operation, and has the task woken if it would block.
    fn poll_io<T>(
        &mut self,
        context: &Context,
        operation: impl FnOnce(&mut TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        match operation(&mut self.stream) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.registration.wake_when_ready(self.stream.as_raw_fd(), context.waker())?;
                Poll::Pending
            }
            outcome => Poll::Ready(outcome),
        }
    }
}

fn finish_connecting(stream: &mut TcpStream) -> io::Result<()> {
    if let Some(error) = stream.take_error()? {
        return Err(error);
    }
    match stream.peer_addr() {
        Err(error) if error.kind() == ErrorKind::NotConnected => Err(ErrorKind::WouldBlock.into()),
        outcome => outcome.map(drop),
    }
}

impl AsyncRead for Tcp {
    fn poll_read(mut self: Pin<&mut Tcp>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.poll_io(context, |stream| stream.read(buffer))
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(mut self: Pin<&mut Tcp>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_io(context, |stream| stream.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Tcp>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Tcp>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.stream.shutdown(Shutdown::Write))
    }
}

impl Socket for Tcp {
    fn local_address(&self) -> io::Result<SocketAddr> {
        self.stream.local_addr()
    }

    fn peer_address(&self) -> io::Result<SocketAddr> {
        self.stream.peer_addr()
    }
}

struct TlsStream {
    tcp: Tcp,
    session: Box<Session>,
}

impl AsyncRead for TlsStream {
    fn poll_read(self: Pin<&mut TlsStream>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let TlsStream { tcp, session } = self.get_mut();
        tcp.poll_io(context, |stream| session.read(stream, buffer))
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(self: Pin<&mut TlsStream>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let TlsStream { tcp, session } = self.get_mut();
        tcp.poll_io(context, |stream| {
            let len = session.write(stream, bytes)?;
            session.send(stream).or_else(unless_blocked).map(|()| len)
        })
    }

    fn poll_flush(self: Pin<&mut TlsStream>, context: &mut Context) -> Poll<io::Result<()>> {
        let TlsStream { tcp, session } = self.get_mut();
        tcp.poll_io(context, |stream| session.send(stream))
    }

    fn poll_close(mut self: Pin<&mut TlsStream>, context: &mut Context) -> Poll<io::Result<()>> {
        self.session.seal_closing_notice();
        ready!(self.as_mut().poll_flush(context))?;
        Pin::new(&mut self.tcp).poll_close(context)
    }
}

impl Socket for TlsStream {
    fn local_address(&self) -> io::Result<SocketAddr> {
        self.tcp.local_address()
    }

    fn peer_address(&self) -> io::Result<SocketAddr> {
        self.tcp.peer_address()
    }
}
