//! As much HTTP as scrapers and probes need: one `GET` or `HEAD` on each connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::net::TcpStream;

/// For all that a client may send.
const MAX_INPUT_BYTES: usize = 8 << 10;
/// For the whole exchange, however the client paces it.
const TIMEOUT: Duration = Duration::from_secs(10);

pub const OK: &str = "200 OK";
const BAD_REQUEST: &str = "400 Bad Request";
pub const FORBIDDEN: &str = "403 Forbidden";
pub const NOT_FOUND: &str = "404 Not Found";
const BAD_METHOD: &str = "405 Method Not Allowed";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";
pub const UNAVAILABLE: &str = "503 Service Unavailable";

#[derive(Clone)]
pub struct Response {
    bytes: Rc<[u8]>,
    head_len: usize,
}

impl Response {
    pub fn text(status: &str, body: &str) -> Response {
        // The version is that of Prometheus's format. To others it is plain text.
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        Response { head_len: head.len(), bytes: (head + body).into_bytes().into() }
    }

    fn without_body(self) -> Response {
        Response { bytes: self.bytes[..self.head_len].into(), ..self }
    }
}

enum Stage {
    Reading,
    Writing {
        response: Response,
        sent: usize,
    },
    /// Closing with input unread would reset the connection, and could take the response with it.
    Lingering,
}

pub struct Exchange {
    socket: TcpStream,
    start: Instant,
    input: Vec<u8>,
    stage: Stage,
}

impl Exchange {
    pub fn new(socket: TcpStream) -> Exchange {
        Exchange { socket, start: Instant::now(), input: Vec::new(), stage: Stage::Reading }
    }

    /// Goes as far as it can without waiting, and says whether there is more to do.
    /// `respond` gets the path, and whether the client is on this host.
    pub fn advance(&mut self, mut respond: impl FnMut(&[u8], bool) -> Response) -> bool {
        while self.start.elapsed() < TIMEOUT {
            if let Err(error) = self.step(&mut respond) {
                return matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            }
        }
        false
    }

    /// The end of the exchange is an error too.
    fn step(&mut self, respond: &mut impl FnMut(&[u8], bool) -> Response) -> io::Result<()> {
        match &mut self.stage {
            Stage::Reading => {
                self.read()?;
                let is_local = self.socket.peer_addr()?.ip().to_canonical().is_loopback();
                if let Some(response) = answer(&self.input, |path| respond(path, is_local)) {
                    self.stage = Stage::Writing { response, sent: 0 };
                }
            }
            Stage::Writing { response, sent } => {
                *sent += self.socket.write(&response.bytes[*sent..])?;
                if *sent == response.bytes.len() {
                    self.socket.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Lingering;
                }
            }
            Stage::Lingering => self.read()?,
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<()> {
        let mut buffer = [0; MAX_INPUT_BYTES];
        let len = self.socket.read(&mut buffer[self.input.len()..])?;
        self.input.extend(&buffer[self.input.len()..][..len]);
        if len == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

/// The response to `input`, unless more of it must come first.
fn answer(input: &[u8], respond: impl FnOnce(&[u8]) -> Response) -> Option<Response> {
    let mut lines = input.split_inclusive(|&byte| byte == b'\n').filter_map(|line| line.strip_suffix(b"\n"));
    let too_large = || (input.len() >= MAX_INPUT_BYTES).then(|| Response::text(TOO_LARGE, "the request is too long\n"));
    let Some(first) = lines.next() else { return too_large() };
    let words: Vec<_> = first.trim_ascii_end().split(|&byte| byte == b' ').collect();
    let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = words[..] else {
        return Some(Response::text(BAD_REQUEST, "this is percore's metrics port, which speaks HTTP/1\n"));
    };
    if !lines.any(|line| line.trim_ascii().is_empty()) {
        return too_large();
    }
    let path = target.split(|&byte| byte == b'?').next().unwrap_or_default();
    Some(match method {
        b"GET" => respond(path),
        b"HEAD" => respond(path).without_body(),
        _ => Response::text(BAD_METHOD, "only GET and HEAD are served\n"),
    })
}
