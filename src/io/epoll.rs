//! Sockets on epoll, for where io_uring is denied or too old.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use super::backend::{Backend, Completion, WaitLimit};
use crate::connection::ConnectionId;
use crate::io::fd::adopt;

const EVENT_FD: u64 = u64::MAX;
const EVENTS: usize = 512;
const READ_BYTES: usize = 64 << 10;

struct Socket {
    socket: socket2::Socket,
    is_receiving: bool,
    has_input_ended: bool,
    /// Bytes that did not fit the kernel's buffer, and how many of them have gone.
    sending: Option<(Vec<u8>, usize)>,
    /// The events that epoll watches for.
    interest: u32,
}

pub(crate) struct Epoll {
    epoll: OwnedFd,
    sockets: Vec<Option<Socket>>,
    events: Vec<libc::epoll_event>,
    ready: usize,
    scratch: Box<[u8]>,
    /// Sockets that epoll would not take.
    failed: Vec<ConnectionId>,
}

impl Epoll {
    pub fn new(event_fd: RawFd) -> io::Result<Epoll> {
        // SAFETY: the descriptor is new.
        let epoll = unsafe { adopt(libc::epoll_create1(libc::EPOLL_CLOEXEC)) }?;
        control(&epoll, libc::EPOLL_CTL_ADD, event_fd, (libc::EPOLLIN | libc::EPOLLET) as u32, EVENT_FD)?;
        let events = vec![libc::epoll_event { events: 0, u64: 0 }; EVENTS];
        Ok(Epoll {
            epoll,
            sockets: Vec::new(),
            events,
            ready: 0,
            scratch: vec![0; READ_BYTES].into(),
            failed: Vec::new(),
        })
    }

    /// Has epoll watch for just what the socket waits for.
    fn update_interest(&mut self, slot: ConnectionId) {
        let Some(socket) = &mut self.sockets[slot as usize] else { return };
        let wanted = [(socket.is_receiving, libc::EPOLLIN), (socket.sending.is_some(), libc::EPOLLOUT)];
        let interest = wanted.into_iter().filter(|(is_wanted, _)| *is_wanted).map(|(_, event)| event as u32).sum();
        let operation = match (std::mem::replace(&mut socket.interest, interest), interest) {
            (old, new) if old == new => return,
            (0, _) => libc::EPOLL_CTL_ADD,
            (_, 0) => libc::EPOLL_CTL_DEL,
            _ => libc::EPOLL_CTL_MOD,
        };
        if let Err(error) = control(&self.epoll, operation, socket.socket.as_raw_fd(), interest, slot.into()) {
            tracing::warn!("Cannot watch a connection, and so closing it: {error}");
            let _ = socket.socket.shutdown(std::net::Shutdown::Both);
            self.failed.push(slot);
        }
    }

    fn on_ready(&mut self, slot: ConnectionId, events: u32, report: &mut impl FnMut(Completion)) {
        let Some(socket) = &mut self.sockets[slot as usize] else { return };
        if socket.is_receiving && events != libc::EPOLLOUT as u32 {
            match socket.socket.read(&mut self.scratch) {
                Ok(len @ 1..) => report(Completion::Received(slot, &self.scratch[..len])),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => {
                    socket.is_receiving = false;
                    socket.has_input_ended = true;
                    report(Completion::InputEnded(slot));
                }
            }
        }
        if events != libc::EPOLLIN as u32 {
            socket
                .sending
                .take()
                .and_then(|(bytes, offset)| socket.write(slot, bytes, offset))
                .into_iter()
                .for_each(report);
        }
        self.update_interest(slot);
    }
}

pub(crate) fn control(epoll: &OwnedFd, operation: i32, fd: RawFd, events: u32, tag: u64) -> io::Result<()> {
    let mut event = libc::epoll_event { events, u64: tag };
    // SAFETY: the call only reads the event.
    if unsafe { libc::epoll_ctl(epoll.as_raw_fd(), operation, fd, &raw mut event) } < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

impl Socket {
    /// Sends what fits, and keeps the rest.
    fn write(&mut self, slot: ConnectionId, bytes: Vec<u8>, offset: usize) -> Option<Completion<'static>> {
        let sent = match self.socket.send_with_flags(&bytes[offset..], libc::MSG_NOSIGNAL) {
            Ok(sent) => sent,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            Err(_) => return Some(Completion::Sent(slot, bytes, false)),
        };
        if offset + sent == bytes.len() {
            return Some(Completion::Sent(slot, bytes, true));
        }
        self.sending = Some((bytes, offset + sent));
        None
    }
}

impl Backend for Epoll {
    fn attach(&mut self, slot: ConnectionId, fd: OwnedFd) {
        if self.sockets.len() <= slot as usize {
            self.sockets.resize_with(slot as usize + 1, || None);
        }
        self.sockets[slot as usize] =
            Some(Socket { socket: fd.into(), is_receiving: true, has_input_ended: false, sending: None, interest: 0 });
        self.update_interest(slot);
    }

    fn set_reading(&mut self, slot: ConnectionId, is_reading: bool) {
        if let Some(socket) = &mut self.sockets[slot as usize] {
            socket.is_receiving = is_reading && !socket.has_input_ended;
            self.update_interest(slot);
        }
    }

    fn send(&mut self, slot: ConnectionId, bytes: Vec<u8>) -> Option<Completion<'static>> {
        let done = self.sockets[slot as usize].as_mut()?.write(slot, bytes, 0);
        self.update_interest(slot);
        done
    }

    fn close(&mut self, slot: ConnectionId) -> Option<Completion<'static>> {
        self.sockets[slot as usize].take().map(|_| Completion::Closed(slot))
    }

    fn detach(&mut self, slot: ConnectionId) -> Option<Completion<'static>> {
        self.sockets[slot as usize].as_mut()?.is_receiving = false;
        self.update_interest(slot);
        self.sockets[slot as usize].take().map(|socket| Completion::Detached(slot, socket.socket.into()))
    }

    fn flush(&mut self) {}

    fn has_completions(&mut self) -> bool {
        self.ready > 0
    }

    fn poll(&mut self, patience: WaitLimit) {
        let timeout_ms = match patience {
            WaitLimit::Until { left, .. } if self.failed.is_empty() => left.as_micros().div_ceil(1000).min(1000) as i32,
            _ => 0,
        };
        // SAFETY: there is room for as many events as the call is told.
        let ready =
            unsafe { libc::epoll_wait(self.epoll.as_raw_fd(), self.events.as_mut_ptr(), EVENTS as i32, timeout_ms) };
        self.ready = ready.max(0) as usize;
    }

    fn reap(&mut self, mut report: impl FnMut(Completion)) {
        let ready = std::mem::take(&mut self.ready);
        for index in 0..ready {
            let libc::epoll_event { events, u64: tag } = self.events[index];
            if tag != EVENT_FD {
                self.on_ready(tag as ConnectionId, events, &mut report);
            }
        }
        for slot in std::mem::take(&mut self.failed) {
            self.on_ready(slot, libc::EPOLLHUP as u32, &mut report);
        }
    }
}
