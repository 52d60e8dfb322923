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

const MAX_LINE_BYTES: u64 = 4096;
const MAX_DEPTH: usize = 12;

#[derive(Clone, Copy)]
pub struct Limits {
    /// For connecting, and for each read and write.
    pub timeout: Duration,
    /// In one array.
    pub max_items: u64,
    /// The rest of a longer string is skipped.
    pub max_kept_bytes: u64,
}

#[derive(Clone)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
    pub socket: Option<PathBuf>,
    pub tls: Option<Arc<TlsConnector>>,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    pub limits: Limits,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(out, "{}", path.display()),
            None if self.host.contains(':') => write!(out, "[{}]:{}", self.host, self.port),
            None => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

/// What is not of the form asked for reads as empty, or as zero.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Nil,
    Integer(i64),
    Text(Vec<u8>),
    Array(Vec<Reply>),
}

static NOTHING: Reply = Reply::Nil;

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

    pub fn text(&self) -> String {
        printable(self.bytes())
    }

    pub fn items(&self) -> &[Reply] {
        if let Reply::Array(items) = self { items } else { &[] }
    }

    /// The values of these fields alone.
    pub fn only(&self, names: &[&str]) -> Reply {
        Reply::Array(names.iter().map(|name| self.field(name).clone()).collect())
    }

    /// A float as its bits, since servers print one with more or fewer digits, and some drop the sign of a zero.
    pub fn as_bits(&self) -> Reply {
        self.text().parse::<f64>().map_or_else(|_| self.clone(), |float| Reply::Integer((float + 0.0).to_bits() as i64))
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

pub struct Session {
    stream: BufReader<Box<dyn Stream>>,
    limits: Limits,
}

impl Session {
    pub fn open(endpoint: &Endpoint) -> io::Result<Session> {
        let Endpoint { host, port, tls, limits, .. } = endpoint;
        let stream: Box<dyn Stream> = if let Some(path) = &endpoint.socket {
            let socket = UnixStream::connect(path)?;
            socket.set_read_timeout(Some(limits.timeout))?;
            Box::new(socket)
        } else {
            Box::new(BlockingSocket::connect((host, *port), None, limits.timeout, tls.as_ref()).map_err(reworded)?)
        };
        let mut session = Session { stream: BufReader::new(stream), limits: *limits };
        if endpoint.user.is_some() || endpoint.password.is_some() {
            let user = endpoint.user.as_deref().unwrap_or("default");
            let password = endpoint.password.as_deref().unwrap_or_default();
            session.send([[b"AUTH", user.as_bytes(), password]])?;
            session.receive()?.map_err(io::Error::other)?;
        }
        Ok(session)
    }

    /// Sends words that hold no spaces.
    pub fn call(&mut self, request: &str) -> io::Result<Answer<Reply>> {
        self.send([Vec::from_iter(request.split(' '))])?;
        self.receive()
    }

    /// Sends a pipeline, whose replies are then to be [received](Session::receive).
    pub fn send<W: AsRef<[u8]>>(&mut self, requests: impl IntoIterator<Item: AsRef<[W]>>) -> io::Result<()> {
        let mut bytes = Replies::default();
        for words in requests {
            bytes.bulks(words.as_ref());
        }
        self.stream.get_mut().write_all(bytes.flatten()).map_err(reworded)
    }

    pub fn receive(&mut self) -> io::Result<Answer<Reply>> {
        self.read(0).map_err(reworded)
    }

    fn read(&mut self, depth: usize) -> io::Result<Answer<Reply>> {
        let foreign = || io::Error::other("the reply is not in Redis's protocol");
        let closed = || io::Error::other("the server has closed the connection");
        let mut line = Vec::new();
        if (&mut self.stream).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Err(closed());
        }
        let (kind, text) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or_else(foreign)?;
        Ok(Ok(match (kind, integer::parse(text).map(|number| (number, number.unsigned_abs()))) {
            (b'-', _) if depth == 0 => return Ok(Err(printable(text))),
            (b'+', _) => Reply::Text(text.to_vec()),
            (b':', Some((number, _))) => Reply::Integer(number),
            (b'$', Some((0.., len))) => {
                let mut bytes = Vec::new();
                let kept = len.min(self.limits.max_kept_bytes);
                (&mut self.stream).take(kept).read_to_end(&mut bytes)?;
                let rest = len - kept + 2;
                if io::copy(&mut (&mut self.stream).take(rest), &mut io::sink())? < rest {
                    return Err(closed());
                }
                Reply::Text(bytes)
            }
            (b'$' | b'*', Some((-1, _))) => Reply::Nil,
            (b'*', Some((0.., len))) if len <= self.limits.max_items && depth < MAX_DEPTH => {
                let items = (0..len).map(|_| self.read(depth + 1)?.map_err(io::Error::other));
                Reply::Array(items.collect::<io::Result<_>>()?)
            }
            _ => return Err(foreign()),
        }))
    }
}

fn reworded(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::other("the server does not answer"),
        _ => error,
    }
}

/// The reply to `INFO`. A field that is missing reads as empty, or as zero.
pub struct Info(Vec<(String, String)>);

impl Info {
    pub fn parse(reply: &Reply) -> Info {
        let field = |line: &[u8]| {
            let line = printable(line.trim_ascii_end());
            line.split_once(':').map(|(name, value)| (name.to_owned(), value.to_owned()))
        };
        Info(reply.bytes().split(|&byte| byte == b'\n').filter_map(field).collect())
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn text(&self, name: &str) -> &str {
        self.fields().find(|&(field, _)| field == name).unwrap_or_default().1
    }

    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }

    pub fn is_replica(&self) -> bool {
        self.text("role") == "slave"
    }

    /// Each database that has keys, and how many.
    pub fn databases(&self) -> impl Iterator<Item = (u64, u64)> {
        self.fields().filter_map(|(name, figures)| {
            Some((name.strip_prefix("db")?.parse().ok()?, Info::figure(figures, "keys")?.parse().ok()?))
        })
    }

    /// One part of a value such as `keys=3,expires=0`.
    pub fn figure<'a>(figures: &'a str, name: &str) -> Option<&'a str> {
        figures.split(',').find_map(|figure| figure.strip_prefix(name)?.strip_prefix('='))
    }
}

/// A server's prose, with nothing in it that could drive a terminal.
pub fn printable(text: &[u8]) -> String {
    text.iter().map(|&byte| if byte.is_ascii_graphic() || byte == b' ' { byte.into() } else { '?' }).collect()
}
