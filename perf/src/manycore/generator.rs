//! A closed loop on many connections, timed by whatever clock it is given.
//!
//! Unlike [`crate::load`], it sleeps on epoll, since it shares a core with the server, and its connections differ.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};
use support::{PATIENCE, Reply};

use super::rows::Group;
use super::tasks::{Numbers, Progress, Tasks};
use crate::frame::frames;

/// After this many connections, it waits for the server to have accepted them, so that its backlog never overflows.
const CONNECTIONS_AT_ONCE: usize = 128;
const EVENTS_AT_ONCE: usize = 256;
const READ_BYTES: usize = 64 << 10;
/// A run of a very slow row ends after this much real time, with the replies that it has by then.
const LONGEST_RUN: Duration = Duration::from_secs(25);
const LONGEST_WAIT: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

pub struct Generator<C> {
    now_ns: C,
    epoll: OwnedFd,
    groups: Vec<Tasks>,
    connections: Vec<Connection>,
    numbers: Numbers,
}

struct Connection {
    socket: TcpStream,
    group: usize,
    progress: Progress,
    /// The start of a reply that has not all come.
    input: Vec<u8>,
    awaited_replies: usize,
    sent_at_ns: u64,
}

pub struct Run {
    /// To every group.
    pub replies: u64,
    /// Of the first group's whole pipelines.
    pub latencies_ns: Histogram<u64>,
}

impl<C: Fn() -> io::Result<u64>> Generator<C> {
    /// Connects to a port on loopback, and sends each connection's first pipeline.
    pub fn start(port: u16, groups: &[Group], digest: &str, now_ns: C) -> io::Result<Generator<C>> {
        let mut generator = Generator {
            now_ns,
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            groups: groups.iter().map(|group| Tasks::new(group, digest)).collect(),
            connections: Vec::new(),
            numbers: Numbers::new(),
        };
        for (index, group) in groups.iter().enumerate() {
            for client in 0..group.connections {
                generator.connect(port, index, Progress::of_client(client as u32))?;
            }
        }
        for index in 0..generator.connections.len() {
            generator.send(index)?;
        }
        Ok(generator)
    }

    /// Keeps every connection busy until so many more replies have come. An error reply is an error.
    pub fn run(&mut self, replies: u64) -> io::Result<Run> {
        let mut run = Run { replies: 0, latencies_ns: Histogram::new(3).expect("a valid precision") };
        let mut events = Vec::with_capacity(EVENTS_AT_ONCE);
        let mut buffer = vec![0; READ_BYTES];
        let started = Instant::now();
        while run.replies < replies && started.elapsed() < LONGEST_RUN {
            rustix::io::retry_on_intr(|| epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&LONGEST_WAIT)))?;
            for event in events.drain(..) {
                self.receive(event.data.u64() as usize, &mut buffer, &mut run)?;
            }
        }
        if run.latencies_ns.is_empty() { Err(io::Error::other("the server answered no pipeline")) } else { Ok(run) }
    }

    fn connect(&mut self, port: u16, group: usize, progress: Progress) -> io::Result<()> {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let index = self.connections.len();
        if (index + 1).is_multiple_of(CONNECTIONS_AT_ONCE) {
            socket.write_all(&support::encode("PING"))?;
            Reply::read(&mut io::BufReader::new(&socket))?;
        }
        epoll::add(&self.epoll, &socket, epoll::EventData::new_u64(index as u64), epoll::EventFlags::IN)?;
        let connection = Connection { socket, group, progress, input: Vec::new(), awaited_replies: 0, sent_at_ns: 0 };
        self.connections.push(connection);
        Ok(())
    }

    fn send(&mut self, index: usize) -> io::Result<()> {
        let connection = &mut self.connections[index];
        let mut output = Vec::new();
        connection.awaited_replies =
            self.groups[connection.group].write_pipeline(&mut connection.progress, &mut self.numbers, &mut output);
        connection.sent_at_ns = (self.now_ns)()?;
        connection.socket.write_all(&output)
    }

    fn receive(&mut self, index: usize, buffer: &mut [u8], run: &mut Run) -> io::Result<()> {
        let connection = &mut self.connections[index];
        let len = connection.socket.read(buffer)?;
        if len == 0 {
            return Err(io::Error::other("the server closed a connection"));
        }
        connection.input.extend_from_slice(&buffer[..len]);
        let replies = take_replies(&mut connection.input)?;
        run.replies += replies as u64;
        let awaited = connection.awaited_replies.checked_sub(replies);
        connection.awaited_replies = awaited.ok_or_else(|| io::Error::other("a reply came for no request"))?;
        if connection.awaited_replies > 0 {
            return Ok(());
        }
        if connection.group == 0 {
            run.latencies_ns += (self.now_ns)()?.saturating_sub(connection.sent_at_ns);
        }
        self.send(index)
    }
}

/// Removes the whole replies that `input` starts with, and counts them.
fn take_replies(input: &mut Vec<u8>) -> io::Result<usize> {
    let (mut replies, mut len) = (0, 0);
    for frame in frames(input) {
        if let [b'-', message @ ..] = frame {
            return Err(io::Error::other(format!("an error reply: {}", message.trim_ascii_end().escape_ascii())));
        }
        replies += 1;
        len += frame.len();
    }
    input.drain(..len);
    Ok(replies)
}

#[cfg(test)]
mod tests {
    use super::take_replies;

    #[test]
    fn a_reply_is_counted_once_it_is_whole() {
        let mut input = b"+OK\r\n$-1\r\n*2\r\n$2\r\nq1\r\n$4\r\n-a".to_vec();
        assert_eq!(take_replies(&mut input).unwrap(), 2);
        assert_eq!(take_replies(&mut input).unwrap(), 0);
        input.extend(b"\r\n\r\n:1");
        assert_eq!(take_replies(&mut input).unwrap(), 1);
        assert_eq!(input, b":1");
    }

    #[test]
    fn an_error_reply_is_an_error() {
        let error = take_replies(&mut b":-1\r\n-NOSCRIPT none\r\n".to_vec()).unwrap_err();
        assert_eq!(error.to_string(), "an error reply: NOSCRIPT none");
    }
}
