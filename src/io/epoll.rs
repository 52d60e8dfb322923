//! Sockets on epoll, for where io_uring is denied or too old.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};

use super::backend::{Backend, Completion, WaitLimit};
use crate::connection::ConnectionId;

const EVENT_FD: u64 = u64::MAX;
const EVENTS: usize = 512;
const READ_BYTES: usize = 64 << 10;

struct EpollSocket {
    socket: socket2::Socket,
    is_receiving: bool,
    has_input_ended: bool,
    /// Bytes that did not fit the kernel's buffer, and how many of them have gone.
    sending: Option<(Vec<u8>, usize)>,
    /// The events that epoll watches for.
    interest: EventFlags,
}

pub(crate) struct Epoll {
    epoll: OwnedFd,
    sockets: Vec<Option<EpollSocket>>,
    /// What the last poll found.
    events: Vec<Event>,
    scratch: Box<[u8]>,
    /// Sockets that epoll would not take.
    failed: Vec<ConnectionId>,
}

impl Epoll {
    pub fn new(event_fd: impl AsFd) -> io::Result<Epoll> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, event_fd, EventData::new_u64(EVENT_FD), EventFlags::IN | EventFlags::ET)?;
        Ok(Epoll {
            epoll,
            sockets: Vec::new(),
            events: Vec::with_capacity(EVENTS),
            scratch: vec![0; READ_BYTES].into(),
            failed: Vec::new(),
        })
    }

    /// Has epoll watch for just what the socket waits for.
    fn update_interest(&mut self, id: ConnectionId) {
        let Some(socket) = &mut self.sockets[id as usize] else { return };
        let mut interest = EventFlags::empty();
        interest.set(EventFlags::IN, socket.is_receiving);
        interest.set(EventFlags::OUT, socket.sending.is_some());
        let data = EventData::new_u64(id.into());
        let updated = match std::mem::replace(&mut socket.interest, interest) {
            old if old == interest => return,
            old if old.is_empty() => epoll::add(&self.epoll, &socket.socket, data, interest),
            _ if interest.is_empty() => epoll::delete(&self.epoll, &socket.socket),
            _ => epoll::modify(&self.epoll, &socket.socket, data, interest),
        };
        if let Err(error) = updated {
            tracing::warn!("Cannot watch a connection, and so closing it: {error}");
            let _ = socket.socket.shutdown(std::net::Shutdown::Both);
            self.failed.push(id);
        }
    }

    fn on_ready(&mut self, id: ConnectionId, events: EventFlags, report: &mut impl FnMut(Completion)) {
        let Some(socket) = &mut self.sockets[id as usize] else { return };
        if socket.is_receiving && events != EventFlags::OUT {
            match socket.socket.read(&mut self.scratch) {
                Ok(len @ 1..) => report(Completion::Received(id, &self.scratch[..len])),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => {
                    socket.is_receiving = false;
                    socket.has_input_ended = true;
                    report(Completion::InputEnded(id));
                }
            }
        }
        if events != EventFlags::IN
            && let Some((bytes, offset)) = socket.sending.take()
            && let Some(completion) = socket.write(id, bytes, offset)
        {
            report(completion);
        }
        self.update_interest(id);
    }
}

impl EpollSocket {
    /// Sends what fits, and keeps the rest.
    fn write(&mut self, id: ConnectionId, bytes: Vec<u8>, offset: usize) -> Option<Completion<'static>> {
        let sent = match self.socket.send_with_flags(&bytes[offset..], libc::MSG_NOSIGNAL) {
            Ok(sent) => sent,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            Err(_) => return Some(Completion::Sent(id, bytes, false)),
        };
        if offset + sent == bytes.len() {
            return Some(Completion::Sent(id, bytes, true));
        }
        self.sending = Some((bytes, offset + sent));
        None
    }
}

impl Backend for Epoll {
    fn attach(&mut self, id: ConnectionId, fd: OwnedFd) {
        if self.sockets.len() <= id as usize {
            self.sockets.resize_with(id as usize + 1, || None);
        }
        self.sockets[id as usize] = Some(EpollSocket {
            socket: fd.into(),
            is_receiving: true,
            has_input_ended: false,
            sending: None,
            interest: EventFlags::empty(),
        });
        self.update_interest(id);
    }

    fn set_reading(&mut self, id: ConnectionId, is_reading: bool) {
        if let Some(socket) = &mut self.sockets[id as usize] {
            socket.is_receiving = is_reading && !socket.has_input_ended;
            self.update_interest(id);
        }
    }

    fn send(&mut self, id: ConnectionId, bytes: Vec<u8>) -> Option<Completion<'static>> {
        let done = self.sockets[id as usize].as_mut()?.write(id, bytes, 0);
        self.update_interest(id);
        done
    }

    fn close(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        self.sockets[id as usize].take().map(|_| Completion::Closed(id))
    }

    fn detach(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        self.sockets[id as usize].as_mut()?.is_receiving = false;
        self.update_interest(id);
        self.sockets[id as usize].take().map(|socket| Completion::Detached(id, socket.socket.into(), None))
    }

    fn flush(&mut self) {}

    fn has_completions(&mut self) -> bool {
        !self.events.is_empty()
    }

    fn poll(&mut self, limit: WaitLimit) {
        let timeout_ms = match limit {
            WaitLimit::Until { left, .. } if self.failed.is_empty() => left.as_micros().div_ceil(1000).min(1000) as i64,
            _ => 0,
        };
        let timeout = Timespec { tv_sec: timeout_ms / 1000, tv_nsec: timeout_ms % 1000 * 1_000_000 };
        self.events.clear();
        // A wait that is interrupted has no events.
        let _ = epoll::wait(&self.epoll, spare_capacity(&mut self.events), Some(&timeout));
    }

    fn reap(&mut self, mut report: impl FnMut(Completion)) {
        for index in 0..self.events.len() {
            let Event { flags, data, .. } = self.events[index];
            if data.u64() != EVENT_FD {
                self.on_ready(data.u64() as ConnectionId, flags, &mut report);
            }
        }
        self.events.clear();
        for id in std::mem::take(&mut self.failed) {
            self.on_ready(id, EventFlags::HUP, &mut report);
        }
    }
}
