//! A blocking client, with access to the exact bytes.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::{PATIENCE, Reply, Request, encode, wait_until};

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
}

/// The fields of an `INFO` reply.
#[derive(Debug)]
pub struct Info(pub BTreeMap<String, String>);

impl Client {
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Client> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Client::over(socket))
    }

    pub fn connect_unix(path: impl AsRef<Path>) -> io::Result<Client> {
        let socket = UnixStream::connect(path)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Client::over(socket))
    }

    /// A client over any stream, such as a TLS session or a socket with options of its own.
    pub fn over(stream: impl Read + Write + Send + 'static) -> Client {
        Client { stream: BufReader::new(Box::new(stream)) }
    }

    #[track_caller]
    pub fn call(&mut self, request: impl Request) -> Reply {
        self.send(request);
        self.read()
    }

    pub fn try_call(&mut self, request: impl Request) -> io::Result<Reply> {
        self.try_send_bytes(&encode(request))?;
        self.try_read()
    }

    /// Asserts that the reply prints as `wanted`. See [`Client::check_next`].
    #[track_caller]
    pub fn check(&mut self, request: impl Request, wanted: &str) {
        self.send(request);
        self.check_next(wanted);
    }

    /// Asserts that the next reply prints as `wanted`, or starts so if `wanted` ends in `...`.
    #[track_caller]
    pub fn check_next(&mut self, wanted: &str) {
        let got = self.read().to_string();
        if !wanted.strip_suffix("...").is_some_and(|start| got.starts_with(start)) {
            assert_eq!(got, wanted);
        }
    }

    /// Sends the requests in one write, and then reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item: Request>) -> Vec<Reply> {
        let requests: Vec<_> = requests.into_iter().map(encode).collect();
        self.send_bytes(&requests.concat());
        requests.iter().map(|_| self.read()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Request) {
        self.send_bytes(&encode(request));
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.try_send_bytes(bytes).expect("the server takes the request");
    }

    pub fn try_send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    #[track_caller]
    pub fn read_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).expect("enough bytes");
        bytes
    }

    /// Asserts that exactly these bytes come next.
    #[track_caller]
    pub fn check_bytes(&mut self, wanted: &[u8]) {
        assert_eq!(self.read_bytes(wanted.len()).escape_ascii().to_string(), wanted.escape_ascii().to_string());
    }

    /// Waits for the server to close the connection, and returns what it sent until then.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "the connection stayed open");
        }
        bytes
    }

    #[track_caller]
    pub fn info(&mut self, section: &str) -> Info {
        let text = self.call(["INFO", section]).text();
        Info(
            text.lines()
                .filter_map(|line| line.split_once(':'))
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }

    /// Sends the requests in one write, and asserts that none is answered with an error.
    #[track_caller]
    pub fn run_all(&mut self, requests: impl IntoIterator<Item: Request>) {
        assert_eq!(self.pipeline(requests).into_iter().find(Reply::is_error), None);
    }

    #[track_caller]
    pub fn used_memory(&mut self) -> u64 {
        self.info("memory").number("used_memory")
    }

    /// How many of the server's clients wait in a command such as `BLPOP`.
    #[track_caller]
    pub fn blocked_clients(&mut self) -> u64 {
        self.info("clients").number("blocked_clients")
    }

    #[track_caller]
    pub fn wait_for_blocked(&mut self, count: u64) {
        wait_until(&format!("{count} clients are blocked"), || self.blocked_clients() == count);
    }

    /// Waits until no rewrite of the append-only file runs or is scheduled.
    #[track_caller]
    pub fn wait_for_rewrite(&mut self) {
        wait_until("the rewrite is done", || {
            let info = self.info("persistence");
            info.number("aof_rewrite_in_progress") + info.number("aof_rewrite_scheduled") == 0
        });
    }
}

impl Info {
    #[track_caller]
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or_else(|_| panic!("{name} is not a count in {self:?}"))
    }
}
