//! Sockets on io_uring: one multishot receive for each, provided buffers, and one system call for each turn.

mod buffers;

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use io_uring::types::{Fd, Timespec};
use io_uring::{EnterFlags, IoUring, Probe, cqueue, opcode, squeue};

use super::backend::{Backend, Completion, WaitLimit};
use crate::connection::ConnectionId;
use buffers::Buffers;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;

// What a completion is of, in the low bits of its tag. The rest is a connection, or a time.
const RECEIVE: u64 = 0;
const SEND: u64 = 1;
const EVENT_FD: u64 = 2;
const ALARM: u64 = 3;
const CANCELLATION: u64 = 4;
const KIND_BITS: u32 = 3;

const fn tag(subject: u64, kind: u64) -> u64 {
    subject << KIND_BITS | kind
}

struct UringSocket {
    fd: OwnedFd,
    /// Whether the kernel has a receive for it.
    is_receiving: bool,
    /// Whether it should have one, unless the input has ended.
    is_reading: bool,
    has_input_ended: bool,
    /// The bytes that the kernel is reading, and how many of them it has sent before.
    sending: Option<(Vec<u8>, usize)>,
    /// What becomes of it once its operations are over, if it is on its way out.
    ending: Option<SocketEnd>,
}

#[derive(Clone, Copy)]
enum SocketEnd {
    Close,
    Detach,
}

/// Once a socket is attached it must never be dropped, since the kernel may be using its buffers.
pub(crate) struct Uring {
    ring: IoUring,
    buffers: Buffers,
    sockets: Vec<Option<UringSocket>>,
    event_fd: RawFd,
    enter_flags: EnterFlags,
    /// The earliest time that an alarm is set for. Setting one costs, so one that is early enough is kept.
    alarm_ms: u64,
    completions: Vec<cqueue::Entry>,
}

impl Uring {
    /// A ring for the calling thread alone.
    pub fn new(event_fd: RawFd) -> io::Result<Uring> {
        let mut builder = IoUring::builder();
        builder
            .setup_single_issuer()
            .setup_coop_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS);
        // Deferring the kernel's share of each receive until we ask for it needs Linux 6.1.
        let ring = builder.clone().setup_defer_taskrun().build(SUBMISSIONS).or_else(|_| builder.build(SUBMISSIONS))?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::SendZc::CODE) {
            return Err(io::Error::other("multishot receive needs Linux 6.0"));
        }
        let buffers = Buffers::register(&ring)?;
        let mut enter_flags = EnterFlags::GETEVENTS;
        // Otherwise the kernel takes a wait for requests for a wait for the disk. The flag needs Linux 6.15.
        enter_flags.set(EnterFlags::NO_IOWAIT, ring.params().is_feature_no_iowait());
        let mut uring = Uring {
            ring,
            buffers,
            sockets: Vec::new(),
            event_fd,
            enter_flags,
            alarm_ms: u64::MAX,
            completions: Vec::new(),
        };
        uring.watch_event_fd();
        Ok(uring)
    }

    /// # Safety
    /// Whatever `entry` points to stays in place for as long as its kind of operation reads it.
    #[inline]
    unsafe fn push(&mut self, entry: squeue::Entry, subject: u64, kind: u64) {
        let entry = entry.user_data(tag(subject, kind));
        // SAFETY: as the caller promises.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(0);
        }
    }

    /// Submits what is queued, has the kernel finish the receives that are ready, and waits for `wanted` completions.
    fn enter(&mut self, wanted: u32) {
        let queued = self.ring.submission().len() as u32;
        // SAFETY: no argument is passed.
        let entered = unsafe { self.ring.submitter().enter::<()>(queued, wanted, self.enter_flags.bits(), None) };
        if let Err(error) = entered {
            let is_passing =
                matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM));
            assert!(is_passing, "io_uring_enter failed: {error}");
            self.completions.extend(self.ring.completion());
        }
    }

    fn watch_event_fd(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.event_fd), libc::POLLIN as u32).multi(true);
        // SAFETY: it points to nothing.
        unsafe { self.push(poll.build(), 0, EVENT_FD) };
    }

    #[inline]
    fn socket(&mut self, id: ConnectionId) -> &mut UringSocket {
        self.sockets[id as usize].as_mut().expect("a socket stays until its operations are over")
    }

    fn start_receiving(&mut self, id: ConnectionId) {
        self.socket(id).is_receiving = true;
        let receive = opcode::RecvMulti::new(Fd(self.socket(id).fd.as_raw_fd()), buffers::GROUP);
        // SAFETY: it points to nothing but the provided buffers, which live as long as the ring.
        unsafe { self.push(receive.build(), id.into(), RECEIVE) };
    }

    /// Cancels the receive of a socket that is no longer read. If that misses, this is called again.
    fn stop_receiving(&mut self, id: ConnectionId) {
        if let Some(UringSocket { is_receiving: true, is_reading: false, .. }) = self.sockets[id as usize] {
            let cancel = opcode::AsyncCancel::new(tag(id.into(), RECEIVE));
            // SAFETY: it points to nothing.
            unsafe { self.push(cancel.build(), id.into(), CANCELLATION) };
        }
    }

    #[inline]
    fn start_sending(&mut self, id: ConnectionId, bytes: Vec<u8>, offset: usize) {
        let socket = self.socket(id);
        let rest = &socket.sending.insert((bytes, offset)).0[offset..];
        let send = opcode::Send::new(Fd(socket.fd.as_raw_fd()), rest.as_ptr(), rest.len().min(1 << 30) as u32);
        // SAFETY: the socket holds the bytes, untouched, until the send's completion.
        unsafe { self.push(send.flags(libc::MSG_NOSIGNAL).build(), id.into(), SEND) };
    }

    #[inline]
    fn on_receive(&mut self, id: ConnectionId, done: &cqueue::Entry, report: &mut impl FnMut(Completion)) {
        if let Some(buffer) = cqueue::buffer_select(done.flags()) {
            self.buffers
                .consume(buffer, done.result().max(0) as usize, |bytes| report(Completion::Received(id, bytes)));
        }
        if cqueue::more(done.flags()) {
            return;
        }
        let socket = self.socket(id);
        socket.is_receiving = false;
        socket.has_input_ended = done.result() <= 0 && ![-libc::ENOBUFS, -libc::ECANCELED].contains(&done.result());
        if socket.ending.is_some() {
            if let Some(completion) = self.release_if_idle(id) {
                report(completion);
            }
        } else if socket.has_input_ended {
            report(Completion::InputEnded(id));
        } else if socket.is_reading {
            self.start_receiving(id);
        }
    }

    #[inline]
    fn on_send(&mut self, id: ConnectionId, result: i32, report: &mut impl FnMut(Completion)) {
        let socket = self.socket(id);
        let (bytes, offset) = socket.sending.take().expect("a send completes once");
        let offset = offset + result.max(0) as usize;
        if socket.ending.is_some() {
            if let Some(completion) = self.release_if_idle(id) {
                report(completion);
            }
        } else if result > 0 && offset < bytes.len() {
            self.start_sending(id, bytes, offset);
        } else {
            report(Completion::Sent(id, bytes, result > 0));
        }
    }

    fn release_if_idle(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        let ending = self.socket(id).ending?;
        let socket = self.sockets[id as usize].take_if(|socket| !socket.is_receiving && socket.sending.is_none())?;
        Some(match ending {
            SocketEnd::Close => Completion::Closed(id),
            SocketEnd::Detach => Completion::Detached(id, socket.fd, None),
        })
    }
}

impl Backend for Uring {
    fn attach(&mut self, id: ConnectionId, fd: OwnedFd) {
        if self.sockets.len() <= id as usize {
            self.sockets.resize_with(id as usize + 1, || None);
        }
        self.sockets[id as usize] = Some(UringSocket {
            fd,
            is_receiving: false,
            is_reading: true,
            has_input_ended: false,
            sending: None,
            ending: None,
        });
        self.start_receiving(id);
    }

    fn set_reading(&mut self, id: ConnectionId, is_reading: bool) {
        let socket = self.socket(id);
        socket.is_reading = is_reading;
        if !is_reading {
            self.stop_receiving(id);
        } else if !socket.is_receiving && !socket.has_input_ended {
            self.start_receiving(id);
        }
    }

    #[inline]
    fn send(&mut self, id: ConnectionId, bytes: Vec<u8>) -> Option<Completion<'static>> {
        self.start_sending(id, bytes, 0);
        None
    }

    fn close(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        let socket = self.socket(id);
        socket.ending = Some(SocketEnd::Close);
        // This ends the receive and any send. The descriptor is closed once both have said so.
        let _ = socket2::SockRef::from(&socket.fd).shutdown(std::net::Shutdown::Both);
        self.release_if_idle(id)
    }

    fn detach(&mut self, id: ConnectionId) -> Option<Completion<'static>> {
        self.socket(id).ending = Some(SocketEnd::Detach);
        self.set_reading(id, false);
        self.release_if_idle(id)
    }

    #[inline]
    fn flush(&mut self) {
        let submissions = self.ring.submission();
        let is_needed = submissions.taskrun() || !submissions.is_empty() || submissions.cq_overflow();
        drop(submissions);
        if is_needed {
            self.enter(0);
        }
    }

    #[inline]
    fn has_completions(&mut self) -> bool {
        !self.completions.is_empty() || !self.ring.completion().is_empty()
    }

    #[inline]
    fn poll(&mut self, limit: WaitLimit) {
        match limit {
            WaitLimit::None => self.flush(),
            WaitLimit::Until { .. } if !self.completions.is_empty() => self.flush(),
            WaitLimit::Until { wake_ms, .. } if wake_ms >= self.alarm_ms => self.enter(1),
            WaitLimit::Until { wake_ms, left } => {
                let left = Timespec::from(left);
                self.alarm_ms = wake_ms;
                // SAFETY: the time is read as the entry is submitted, which the loop below sees to.
                unsafe { self.push(opcode::Timeout::new(&raw const left).build(), wake_ms, ALARM) };
                while !self.ring.submission().is_empty() {
                    self.enter(1);
                }
            }
        }
    }

    #[inline]
    fn reap(&mut self, mut report: impl FnMut(Completion)) {
        let mut completions = std::mem::take(&mut self.completions);
        completions.extend(self.ring.completion());
        for done in completions.drain(..) {
            let subject = done.user_data() >> KIND_BITS;
            match done.user_data() % (1 << KIND_BITS) {
                RECEIVE => self.on_receive(subject as ConnectionId, &done, &mut report),
                SEND => self.on_send(subject as ConnectionId, done.result(), &mut report),
                CANCELLATION if done.result() < 0 => self.stop_receiving(subject as ConnectionId),
                EVENT_FD if !cqueue::more(done.flags()) => self.watch_event_fd(),
                ALARM if subject == self.alarm_ms => self.alarm_ms = u64::MAX,
                _ => {}
            }
        }
        if self.completions.is_empty() {
            self.completions = completions;
        }
    }
}
