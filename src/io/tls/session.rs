//! One connection's TLS state, apart from its socket.
//!
//! OpenSSL reads and writes only buffers here. So a session can change threads, can sit on io_uring, and never has
//! to repeat a write that a full socket has cut short. A core's backend fills and empties the buffers itself. Everyone
//! else lends a socket to the methods that take one, which fail with `WouldBlock` when it does, and can then be called
//! again.

use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::ssl::{self, ErrorCode, ShutdownState, Ssl, SslContext, SslStream, SslVerifyMode};
use openssl::x509::X509VerifyResult;

use crate::config::CertificateUser;
use crate::socket::TlsConnector;

/// The most plain text that a record holds.
pub(crate) const RECORD_BYTES: usize = 16 << 10;
/// How much is sealed at a time, so that a big message is neither held twice nor a stall.
pub(crate) const PIECE_BYTES: usize = 64 << 10;
/// The biggest buffer that an idle connection keeps.
pub(super) const KEPT_BYTES: usize = 2 << 10;
/// All that the peer may send before the handshake ends: several times a long chain of certificates.
const HANDSHAKE_LIMIT_BYTES: usize = 64 << 10;
/// What TLS itself may owe a peer that keeps asking, as for a renegotiation, while it is sent nothing else.
const ANSWER_LIMIT_BYTES: usize = 4 << 10;

pub(crate) struct Session {
    stream: SslStream<Buffers>,
    /// What has come for the handshake, until that is over.
    handshake_bytes: Option<usize>,
    answer_bytes: usize,
}

/// Records, as they are on the wire.
#[derive(Default)]
struct Buffers {
    input: Vec<u8>,
    taken_bytes: usize,
    /// Whether OpenSSL has asked for more input than there is.
    is_starved: bool,
    output: Vec<u8>,
    sent_bytes: usize,
}

impl Session {
    pub fn accept(context: &SslContext) -> io::Result<Box<Session>> {
        let mut ssl = Ssl::new(context)?;
        ssl.set_accept_state();
        Session::new(ssl)
    }

    /// The server is told `host`, if that is a name.
    pub fn connect(connector: &TlsConnector, host: Option<&str>) -> io::Result<Box<Session>> {
        let mut ssl = Ssl::new(&connector.context)?;
        ssl.set_connect_state();
        let name = connector.server_name.as_deref().or(host.filter(|host| host.parse::<IpAddr>().is_err()));
        if let Some(name) = name.filter(|name| !name.contains('\0')) {
            ssl.set_hostname(name)?;
        }
        if connector.trusts_anyone {
            ssl.set_verify(SslVerifyMode::NONE);
        }
        let mut session = Session::new(ssl)?;
        // This leaves the greeting in the output.
        session.step_handshake().or_else(unless_blocked)?;
        Ok(session)
    }

    fn new(ssl: Ssl) -> io::Result<Box<Session>> {
        let stream = SslStream::new(ssl, Buffers::default())?;
        Ok(Box::new(Session { stream, handshake_bytes: Some(0), answer_bytes: 0 }))
    }

    pub fn is_handshaking(&self) -> bool {
        self.handshake_bytes.is_some()
    }

    pub fn wants_write(&self) -> bool {
        !self.stream.get_ref().output.is_empty()
    }

    /// The names of users in the peer's certificate, which the handshake has verified.
    pub fn peer_names(&self, field: CertificateUser) -> Vec<Vec<u8>> {
        let Some(certificate) = self.stream.ssl().peer_certificate() else { return Vec::new() };
        match field {
            CertificateUser::Off => Vec::new(),
            CertificateUser::CommonName => {
                let first = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
                // The bytes as they are: a conversion would end the name at a zero.
                Vec::from_iter(first.map(|name| name.data().as_slice().to_vec()))
            }
            CertificateUser::Uri => {
                let names = certificate.subject_alt_names().into_iter().flatten();
                names.filter_map(|name| name.uri().map(Vec::from)).collect()
            }
        }
    }

    /// Adds bytes that have come from the peer.
    pub fn feed(&mut self, records: &[u8]) {
        self.stream.get_mut().input.extend_from_slice(records);
    }

    /// Gives plain text out of what has been fed, or zero once the peer has said that it is closing. What TLS itself
    /// answers waits in the output.
    pub fn open(&mut self, plain: &mut [u8]) -> io::Result<usize> {
        if plain.is_empty() {
            return Ok(0);
        }
        if self.stream.get_ref().input.is_empty() && self.stream.ssl().pending() == 0 {
            let has_closed = self.stream.get_shutdown().contains(ShutdownState::RECEIVED);
            return if has_closed { Ok(0) } else { Err(ErrorKind::WouldBlock.into()) };
        }
        let output_bytes = self.stream.get_ref().output.len();
        self.stream.get_mut().is_starved = false;
        let outcome = self.stream.ssl_read(plain);
        self.answer_bytes += self.stream.get_ref().output.len() - output_bytes;
        if self.answer_bytes > ANSWER_LIMIT_BYTES {
            return Err(io::Error::other("the peer asks too much of TLS"));
        }
        match outcome {
            Err(error) if error.code() == ErrorCode::ZERO_RETURN => Ok(0),
            outcome => outcome.map_err(|error| self.explain(&error)),
        }
    }

    /// Adds records to the output.
    pub fn seal(&mut self, mut plain: &[u8]) -> io::Result<()> {
        self.answer_bytes = 0;
        self.stream.get_mut().is_starved = false;
        while !plain.is_empty() {
            plain = &plain[self.stream.ssl_write(plain).map_err(|error| self.explain(&error))?..];
        }
        Ok(())
    }

    /// Adds the notice that lets the peer tell the end from a cut.
    pub fn seal_closing_notice(&mut self) {
        if !self.stream.get_shutdown().contains(ShutdownState::SENT) {
            let _ = self.stream.shutdown();
        }
    }

    /// Exchanges the output for an empty buffer.
    pub fn swap_output(&mut self, empty: &mut Vec<u8>) {
        std::mem::swap(&mut self.stream.get_mut().output, empty);
    }

    /// Goes on until the handshake is over and all of it sent.
    pub fn shake_hands(&mut self, socket: &mut (impl Read + Write)) -> io::Result<()> {
        loop {
            let sent = self.send(socket);
            let Some(input_bytes) = self.handshake_bytes else { return sent };
            // It reads even if the socket is full, so that `WouldBlock` in a handshake means that the input is drained.
            sent.or_else(unless_blocked)?;
            if input_bytes > HANDSHAKE_LIMIT_BYTES {
                return Err(io::Error::other("the handshake is too long"));
            }
            self.handshake_bytes = Some(input_bytes + self.receive(socket)?);
            match self.step_handshake() {
                Ok(()) => self.handshake_bytes = None,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => {
                    // The alert tells the peer why.
                    let _ = self.send(socket);
                    return Err(error);
                }
            }
        }
    }

    fn step_handshake(&mut self) -> io::Result<()> {
        self.stream.get_mut().is_starved = false;
        self.stream.do_handshake().map_err(|error| self.explain(&error))
    }

    /// Like [`Session::open`], but takes from the socket what it lacks.
    pub fn read(&mut self, socket: &mut impl Read, plain: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.open(plain) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.receive(socket)?,
                outcome => return outcome,
            };
        }
    }

    /// Feeds it one read of the socket, and says how much that was.
    pub fn receive(&mut self, socket: &mut impl Read) -> io::Result<usize> {
        let mut records = [0; RECORD_BYTES];
        loop {
            match socket.read(&mut records) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => {
                    self.feed(&records[..len]);
                    return Ok(len);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends the output, and then seals a piece of `plain`, which it is for the caller to send. Says how much it took.
    pub fn write(&mut self, socket: &mut impl Write, plain: &[u8]) -> io::Result<usize> {
        self.send(socket)?;
        let piece = &plain[..plain.len().min(PIECE_BYTES)];
        self.seal(piece).map(|()| piece.len())
    }

    /// Sends all of the output.
    pub fn send(&mut self, socket: &mut impl Write) -> io::Result<()> {
        let Buffers { output, sent_bytes, .. } = self.stream.get_mut();
        while *sent_bytes < output.len() {
            match socket.write(&output[*sent_bytes..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(len) => *sent_bytes += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        *sent_bytes = 0;
        empty(output);
        Ok(())
    }

    /// The error's own code is no guide to `WouldBlock`: it depends on what other work has left in the thread's queue
    /// of OpenSSL's errors.
    fn explain(&self, error: &ssl::Error) -> io::Error {
        if self.stream.get_ref().is_starved {
            return ErrorKind::WouldBlock.into();
        }
        let reason = error.ssl_error().map_or_else(|| error.to_string(), reason);
        match self.stream.ssl().verify_result() {
            verdict if verdict == X509VerifyResult::OK || !self.is_handshaking() => io::Error::other(reason),
            verdict => io::Error::other(format!("{reason}: {verdict}")),
        }
    }
}

impl Drop for Session {
    /// OpenSSL would take a session out of the cache because its connection has ended without a notice.
    fn drop(&mut self) {
        self.stream.set_shutdown(ShutdownState::SENT);
    }
}

/// The cause of a failure, without OpenSSL's codes and lines of source.
pub(super) fn reason(errors: &ErrorStack) -> String {
    errors.errors().iter().find_map(|error| error.reason()).unwrap_or("OpenSSL gives no reason").into()
}

/// For the outcome of a step that can be tried again later.
pub(crate) fn unless_blocked(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) { Ok(()) } else { Err(error) }
}

fn empty(buffer: &mut Vec<u8>) {
    buffer.clear();
    if buffer.capacity() > KEPT_BYTES {
        *buffer = Vec::new();
    }
}

impl Read for Buffers {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() {
            self.is_starved = true;
            return Err(ErrorKind::WouldBlock.into());
        }
        let len = (&self.input[self.taken_bytes..]).read(into)?;
        self.taken_bytes += len;
        if self.taken_bytes == self.input.len() {
            self.taken_bytes = 0;
            empty(&mut self.input);
        }
        Ok(len)
    }
}

impl Write for Buffers {
    fn write(&mut self, records: &[u8]) -> io::Result<usize> {
        self.output.write(records)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
