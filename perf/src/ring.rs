//! Sockets on an io_uring: multishot receives into provided buffers, and one system call for each turn.

use std::io;
use std::mem::{self, ManuallyDrop};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use io_uring::types::{BufRingEntry, CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

const BUFFERS: u16 = 1024;
const BUFFER_BYTES: usize = 16 * 1024;
const BUFFER_GROUP: u16 = 0;

/// The low bits of a completion's tag. The rest are its link's index.
const ACCEPT: u64 = 0;
const RECEIVE: u64 = 1;
const SEND: u64 = 2;

/// What a ring's owner does with its connections, which are numbered from 0.
pub trait Handler {
    /// Handles a prefix of `input`, and returns its length.
    fn receive(&mut self, link: usize, input: &[u8], output: &mut Vec<u8>) -> io::Result<usize>;

    fn closed(&mut self) -> io::Result<()>;
}

#[repr(C, align(65536))]
struct BufferPool {
    entries: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; BUFFER_BYTES]; BUFFERS as usize],
}

#[derive(Default)]
struct Link {
    socket: Option<TcpStream>,
    input: Vec<u8>,
    output: Vec<u8>,
    /// The kernel reads these bytes until their send completes.
    sending: Vec<u8>,
}

pub struct Ring {
    uring: IoUring,
    /// The kernel writes to the pool, so it is only reached through this pointer.
    pool: NonNull<BufferPool>,
    pool_tail: u16,
    links: ManuallyDrop<Vec<Link>>,
    listener: Option<TcpListener>,
    touched: Vec<usize>,
    completions: Vec<cqueue::Entry>,
}

impl Ring {
    pub fn new() -> io::Result<Ring> {
        let uring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().setup_cqsize(8192).build(1024);
        let uring = uring.map_err(|error| io::Error::other(format!("io_uring of Linux 6.1 is needed: {error}")))?;
        let pool = NonNull::from(Box::leak(Box::<BufferPool>::new_zeroed())).cast::<BufferPool>();
        let (links, touched, completions) = Default::default();
        let mut ring = Ring { uring, pool, pool_tail: 0, links, listener: None, touched, completions };
        // SAFETY: the pool starts with its entries, is aligned to any page size, and outlives every receive.
        unsafe { ring.uring.submitter().register_buf_ring_with_flags(pool.as_ptr() as u64, BUFFERS, BUFFER_GROUP, 0) }?;
        (0..BUFFERS).for_each(|buffer| ring.provide(buffer));
        Ok(ring)
    }

    pub fn listen(&mut self, listener: TcpListener) -> io::Result<()> {
        let accept = opcode::AcceptMulti::new(Fd(listener.as_raw_fd())).build();
        self.listener = Some(listener);
        self.push(accept, 0, ACCEPT)
    }

    pub fn add(&mut self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let vacant = self.links.iter().position(|link| link.socket.is_none() && link.sending.is_empty());
        let index = vacant.unwrap_or_else(|| {
            self.links.push(Link::default());
            self.links.len() - 1
        });
        self.links[index] = Link { socket: Some(socket), ..Link::default() };
        self.start_receiving(index)
    }

    /// What is written here is sent in the next turn.
    pub fn output(&mut self, link: usize) -> &mut Vec<u8> {
        self.touched.push(link);
        &mut self.links[link].output
    }

    /// Sends what is due, waits up to `patience` for anything to complete, and handles all that has.
    pub fn turn(&mut self, patience: Duration, handler: &mut impl Handler) -> io::Result<()> {
        while let Some(index) = self.touched.pop() {
            self.start_sending(index)?;
        }
        match self.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(patience))) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => return Err(error),
            _ => {}
        }
        let mut completions = mem::take(&mut self.completions);
        completions.extend(self.uring.completion());
        completions.drain(..).try_for_each(|completion| self.complete(&completion, handler))?;
        self.completions = completions;
        Ok(())
    }

    fn complete(&mut self, completion: &cqueue::Entry, handler: &mut impl Handler) -> io::Result<()> {
        let index = (completion.user_data() >> 2) as usize;
        let result = completion.result();
        match completion.user_data() & 3 {
            ACCEPT if result < 0 => return Err(io::Error::from_raw_os_error(-result)),
            // SAFETY: an accept returns a new descriptor, which nothing else owns.
            ACCEPT => return self.add(unsafe { TcpStream::from_raw_fd(result) }),
            // A send that fails has lost its connection, which the receive reports.
            SEND => self.links[index].sending.clear(),
            _ if result <= 0 && result != -libc::ENOBUFS => {
                self.links[index].socket = None;
                return handler.closed();
            }
            _ => {
                if let Some(buffer) = cqueue::buffer_select(completion.flags()) {
                    self.deliver(index, buffer, result as usize, handler)?;
                }
                if !cqueue::more(completion.flags()) {
                    self.start_receiving(index)?;
                }
            }
        }
        self.touched.push(index);
        Ok(())
    }

    fn deliver(&mut self, index: usize, buffer: u16, len: usize, handler: &mut impl Handler) -> io::Result<()> {
        // SAFETY: the kernel leaves a buffer alone from its completion until it is provided again.
        let received = &unsafe { &(*self.pool.as_ptr()).buffers[usize::from(buffer)] }[..len];
        let Link { input, output, .. } = &mut self.links[index];
        if input.is_empty() {
            input.extend_from_slice(&received[handler.receive(index, received, output)?..]);
        } else {
            input.extend_from_slice(received);
            input.drain(..handler.receive(index, input, output)?);
        }
        self.provide(buffer);
        Ok(())
    }

    fn provide(&mut self, buffer: u16) {
        let pool = self.pool.as_ptr();
        let slot = usize::from(self.pool_tail % BUFFERS);
        self.pool_tail = self.pool_tail.wrapping_add(1);
        // SAFETY: there are as many entries as buffers, so the kernel has finished with the one at the tail,
        // and it reads that again only after the release of the new tail.
        unsafe {
            let entry = &mut (*pool).entries[slot];
            entry.set_addr(&raw const (*pool).buffers[usize::from(buffer)] as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(buffer);
            AtomicU16::from_ptr(BufRingEntry::tail(pool.cast()).cast_mut()).store(self.pool_tail, Ordering::Release);
        }
    }

    fn start_receiving(&mut self, index: usize) -> io::Result<()> {
        let Some(socket) = &self.links[index].socket else { return Ok(()) };
        self.push(opcode::RecvMulti::new(Fd(socket.as_raw_fd()), BUFFER_GROUP).build(), index, RECEIVE)
    }

    fn start_sending(&mut self, index: usize) -> io::Result<()> {
        let Link { socket: Some(socket), output, sending, .. } = &mut self.links[index] else { return Ok(()) };
        if output.is_empty() || !sending.is_empty() {
            return Ok(());
        }
        mem::swap(output, sending);
        let len = i32::try_from(sending.len()).map_err(|_| io::Error::other("2 GB of output has piled up"))?;
        let send = opcode::Send::new(Fd(socket.as_raw_fd()), sending.as_ptr(), len as u32);
        self.push(send.flags(libc::MSG_WAITALL | libc::MSG_NOSIGNAL).build(), index, SEND)
    }

    fn push(&mut self, entry: squeue::Entry, index: usize, operation: u64) -> io::Result<()> {
        let entry = entry.user_data((index as u64) << 2 | operation);
        // SAFETY: an entry points only at a link's `sending`, which stays until its completion or the ring's drop.
        while unsafe { self.uring.submission().push(&entry) }.is_err() {
            self.uring.submit()?;
        }
        Ok(())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        for socket in self.links.iter().filter_map(|link| link.socket.as_ref()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        let cancelled = self.uring.submitter().register_sync_cancel(None, CancelBuilder::any());
        // If the kernel may still use the buffers, they are leaked.
        if cancelled.err().is_none_or(|error| error.kind() == io::ErrorKind::NotFound) {
            // SAFETY: no operation is in flight, the pool came from a box, and neither is used again.
            unsafe {
                drop(Box::from_raw(self.pool.as_ptr()));
                ManuallyDrop::drop(&mut self.links);
            }
        }
    }
}
