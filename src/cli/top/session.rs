//! A blocking RESP2 connection. Whatever answers may be no percore, so nothing that it says is trusted.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::io::blocking_socket::BlockingSocket;
use crate::resp::{Replies, integer};
use crate::socket::TlsConnector;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_LINE_BYTES: u64 = 4096;
const MAX_DEPTH: usize = 8;
const MAX_ITEMS: u64 = 10_000;
/// The rest of a longer string is skipped.
const MAX_KEPT_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Target {
    pub host: String,
    pub port: u16,
    pub socket: Option<PathBuf>,
    pub tls: Option<Arc<TlsConnector>>,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(out, "{}", path.display()),
            None => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

/// What is not of the form asked for reads as empty, or as zero.
pub enum Reply {
    Integer(i64),
    Text(Vec<u8>),
    Array(Vec<Reply>),
}

static NOTHING: Reply = Reply::Text(Vec::new());

impl Reply {
    pub fn integer(&self) -> i64 {
        if let Reply::Integer(number) = self { *number } else { 0 }
    }

    pub fn count(&self) -> u64 {
        self.integer().try_into().unwrap_or(0)
    }

    pub fn bytes(&self) -> &[u8] {
        if let Reply::Text(bytes) = self { bytes } else { &[] }
    }

    pub fn items(&self) -> &[Reply] {
        if let Reply::Array(items) = self { items } else { &[] }
    }

    pub fn item(&self, index: usize) -> &Reply {
        self.items().get(index).unwrap_or(&NOTHING)
    }

    pub fn field(&self, name: &str) -> &Reply {
        let mut pairs = self.items().chunks_exact(2);
        pairs.find(|pair| pair[0].bytes() == name.as_bytes()).map_or(&NOTHING, |pair| &pair[1])
    }
}

/// What was asked for, or the server's refusal as printable text.
pub type Answer<T> = Result<T, String>;

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

pub struct Session(BufReader<Box<dyn Stream>>);

impl Session {
    pub fn open(target: &Target) -> io::Result<Session> {
        let stream: Box<dyn Stream> = if let Some(path) = &target.socket {
            let socket = UnixStream::connect(path)?;
            socket.set_read_timeout(Some(TIMEOUT))?;
            Box::new(socket)
        } else {
            Box::new(BlockingSocket::connect((&target.host, target.port), None, TIMEOUT, target.tls.as_ref())?)
        };
        let mut session = Session(BufReader::new(stream));
        if target.user.is_some() || target.password.is_some() {
            let user = target.user.as_deref().unwrap_or("default");
            let password = target.password.as_deref();
            session.send(&[b"AUTH", user.as_bytes(), password.unwrap_or_default()])?.map_err(io::Error::other)?;
        }
        Ok(session)
    }

    /// Sends words that hold no spaces.
    pub fn call(&mut self, request: &str) -> io::Result<Answer<Reply>> {
        self.send(&Vec::from_iter(request.split(' ').map(str::as_bytes)))
    }

    fn send(&mut self, words: &[&[u8]]) -> io::Result<Answer<Reply>> {
        let mut request = Replies::default();
        request.bulks(words);
        self.0.get_mut().write_all(request.flatten())?;
        self.read(0).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::other("the server does not answer"),
            _ => error,
        })
    }

    fn read(&mut self, depth: usize) -> io::Result<Answer<Reply>> {
        let foreign = || io::Error::other("the reply is not percore's");
        let mut line = Vec::new();
        if (&mut self.0).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::other("the server has closed the connection"));
        }
        let (kind, text) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or_else(foreign)?;
        Ok(Ok(match (kind, integer::parse(text).map(|number| (number, number.unsigned_abs()))) {
            (b'-', _) if depth == 0 => return Ok(Err(printable(text))),
            (b'+', _) => Reply::Text(text.to_vec()),
            (b':', Some((number, _))) => Reply::Integer(number),
            (b'$', Some((0.., len))) => {
                let mut bytes = Vec::new();
                let kept = len.min(MAX_KEPT_BYTES);
                (&mut self.0).take(kept).read_to_end(&mut bytes)?;
                io::copy(&mut (&mut self.0).take(len - kept + 2), &mut io::sink())?;
                Reply::Text(bytes)
            }
            (b'*', Some((0.., len @ ..=MAX_ITEMS))) if depth < MAX_DEPTH => {
                let items = (0..len).map(|_| self.read(depth + 1)?.map_err(io::Error::other));
                Reply::Array(items.collect::<io::Result<_>>()?)
            }
            _ => return Err(foreign()),
        }))
    }
}

/// A server's prose, with nothing in it that could drive a terminal.
pub fn printable(text: &[u8]) -> String {
    text.iter().map(|&byte| if byte.is_ascii_graphic() || byte == b' ' { byte.into() } else { '?' }).collect()
}
