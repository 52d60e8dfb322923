//! A blocking connection to another server, plain or over TLS, for threads that serve no shard.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::tls::Session;
use crate::socket::TlsConnector;

/// Connects to the first address of a host that answers. `source` is `bind-source-addr`.
pub fn dial(target: impl ToSocketAddrs, source: Option<&str>, timeout: Duration) -> io::Result<TcpStream> {
    let connect = |address: SocketAddr| -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if let Some(source) = source {
            let local = (source, 0).to_socket_addrs()?.find(|local| local.is_ipv4() == address.is_ipv4());
            socket.bind(&local.ok_or(ErrorKind::AddrNotAvailable)?.into())?;
        }
        socket.connect_timeout(&address.into(), timeout)?;
        socket.set_tcp_nodelay(true)?;
        Ok(socket.into())
    };
    let nowhere = Err(ErrorKind::AddrNotAvailable.into());
    target.to_socket_addrs()?.fold(nowhere, |connected, address| connected.or_else(|_| connect(address)))
}

pub struct BlockingSocket {
    socket: TcpStream,
    tls: Option<Box<Session>>,
}

impl BlockingSocket {
    /// Connects, and shakes hands if there is `tls`. `timeout` limits that, and then each read and write.
    pub fn connect(
        (host, port): (&str, u16),
        source: Option<&str>,
        timeout: Duration,
        tls: Option<&Arc<TlsConnector>>,
    ) -> io::Result<BlockingSocket> {
        let socket = dial((host, port), source, timeout)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        BlockingSocket::over(socket, host, tls)
    }

    /// The same over a socket that is connected to `host`.
    pub fn over(mut socket: TcpStream, host: &str, tls: Option<&Arc<TlsConnector>>) -> io::Result<BlockingSocket> {
        let Some(connector) = tls else { return Ok(BlockingSocket { socket, tls: None }) };
        let mut tls = Session::connect(connector, Some(host))?;
        match tls.shake_hands(&mut socket) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ErrorKind::TimedOut.into()),
            outcome => outcome.map(|()| BlockingSocket { socket, tls: Some(tls) }),
        }
    }

    /// For time-outs, addresses and shutting down. Do not poll it: TLS may hold input that it no longer has.
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }
}

/// A read that times out loses nothing, and may be tried again.
impl Read for BlockingSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => tls.read(&mut self.socket, buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for BlockingSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.write(bytes) };
        let len = tls.write(&mut self.socket, bytes)?;
        self.flush().map(|()| len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.send(&mut self.socket))
    }
}
