//! Runs a background task on a thread: the host's side of [`drivers::task`](crate::drivers::task).
//!
//! Each task has a thread to itself, so a slow disk delays only the task that uses it. Between polls the thread sleeps
//! until it is woken or its next timer is due. Most tasks have no socket, so a thread gets an epoll instance only when
//! it first waits for one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Events, Interest, Token};

/// The other tokens are file descriptors.
const WAKE_UP: Token = Token(usize::MAX);
const EVENTS_PER_TURN: usize = 256;
/// A longer timer is as good as one that never ends.
const LONGEST_TIMER: Duration = Duration::from_secs(1 << 32);

thread_local! {
    static REACTOR: RefCell<Reactor> = RefCell::new(Reactor::new());
}

/// Runs a future to its end on the calling thread. One that yields also offers the core to other threads.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    let unparker = REACTOR.with_borrow(|reactor| reactor.unparker.clone());
    let waker = Waker::from(unparker.clone());
    loop {
        unparker.is_woken.swap(false, Ordering::SeqCst);
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        if unparker.is_woken.load(Ordering::SeqCst) {
            super::yielding::offer_core();
        }
        REACTOR.with_borrow_mut(Reactor::wait);
    }
}

/// Ends the sleep of one thread.
struct Unparker {
    is_woken: AtomicBool,
    thread: Thread,
    /// There once the thread sleeps in epoll.
    event_fd: OnceLock<mio::Waker>,
}

impl Wake for Unparker {
    fn wake(self: Arc<Unparker>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Unparker>) {
        if self.is_woken.swap(true, Ordering::SeqCst) || thread::current().id() == self.thread.id() {
            return;
        }
        match self.event_fd.get() {
            Some(event_fd) => event_fd.wake().expect("an eventfd takes a write"),
            None => self.thread.unpark(),
        }
    }
}

/// What one thread waits for.
struct Reactor {
    unparker: Arc<Unparker>,
    timers: BTreeMap<TimerKey, Waker>,
    last_timer: u64,
    epoll: Option<(mio::Poll, Events)>,
    sockets: HashMap<RawFd, Waker>,
}

/// When a timer is due, and a number that tells it from others.
type TimerKey = (Instant, u64);

impl Reactor {
    fn new() -> Reactor {
        let unparker =
            Unparker { is_woken: AtomicBool::new(false), thread: thread::current(), event_fd: OnceLock::new() };
        Reactor {
            unparker: Arc::new(unparker),
            timers: BTreeMap::new(),
            last_timer: 0,
            epoll: None,
            sockets: HashMap::default(),
        }
    }

    /// Sleeps, unless the thread has been woken already, and then wakes whatever has become ready.
    fn wait(&mut self) {
        let timeout = match self.timers.first_key_value() {
            _ if self.unparker.is_woken.load(Ordering::SeqCst) => Some(Duration::ZERO),
            Some(((due, _), _)) => Some(due.saturating_duration_since(Instant::now())),
            None => None,
        };
        match (&mut self.epoll, timeout) {
            (Some((poll, events)), _) => {
                match poll.poll(events, timeout) {
                    Err(error) if error.kind() != ErrorKind::Interrupted => panic!("cannot wait for sockets: {error}"),
                    _ => {}
                }
                let ready = events.iter().filter(|event| event.token() != WAKE_UP);
                ready.filter_map(|event| self.sockets.remove(&(event.token().0 as RawFd))).for_each(Waker::wake);
            }
            (None, Some(timeout)) => thread::park_timeout(timeout),
            (None, None) => thread::park(),
        }
        let now = Instant::now();
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
        }
    }

    fn watch(&mut self, fd: RawFd) -> io::Result<()> {
        let (poll, _) = match &mut self.epoll {
            Some(epoll) => epoll,
            None => {
                let poll = mio::Poll::new()?;
                let event_fd = mio::Waker::new(poll.registry(), WAKE_UP)?;
                self.unparker.event_fd.get_or_init(|| event_fd);
                // Either a waker sees the eventfd, or this thread sees that it has been woken.
                std::sync::atomic::fence(Ordering::SeqCst);
                self.epoll.insert((poll, Events::with_capacity(EVENTS_PER_TURN)))
            }
        };
        let token = Token(fd as usize);
        let interest = Interest::READABLE | Interest::WRITABLE;
        match poll.registry().register(&mut SourceFd(&fd), token, interest) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                poll.registry().reregister(&mut SourceFd(&fd), token, interest)
            }
            outcome => outcome,
        }
    }
}

/// A socket's place in the epoll instance of the thread that last waited for it.
#[derive(Default)]
pub(super) struct Registration(Option<thread::ThreadId>);

impl Registration {
    /// Has `waker` woken when the socket, which has just said that it would block, is next ready in either direction.
    pub fn wake_when_ready(&mut self, fd: RawFd, waker: &Waker) -> io::Result<()> {
        REACTOR.with_borrow_mut(|reactor| {
            let thread = reactor.unparker.thread.id();
            if self.0 != Some(thread) {
                reactor.watch(fd)?;
                self.0 = Some(thread);
            }
            reactor.sockets.insert(fd, waker.clone());
            Ok(())
        })
    }
}

/// Ends after a span of time. It stays on the thread that made it.
pub struct Timer(TimerKey);

impl Timer {
    pub fn after(duration: Duration) -> Timer {
        REACTOR.with_borrow_mut(|reactor| {
            reactor.last_timer += 1;
            Timer((Instant::now() + duration.min(LONGEST_TIMER), reactor.last_timer))
        })
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Timer>, context: &mut Context) -> Poll<()> {
        if Instant::now() >= self.0.0 {
            return Poll::Ready(());
        }
        REACTOR.with_borrow_mut(|reactor| reactor.timers.insert(self.0, context.waker().clone()));
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        REACTOR.with_borrow_mut(|reactor| reactor.timers.remove(&self.0));
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future;

    use super::*;

    #[test]
    fn the_earlier_timer_ends_first_and_the_other_leaves_nothing_behind() {
        let after = |duration, name| async move {
            Timer::after(duration).await;
            name
        };
        let first = block_on(future::or(after(Duration::MAX, "late"), after(Duration::from_millis(2), "early")));
        assert_eq!(first, "early");
        assert!(REACTOR.with_borrow(|reactor| reactor.timers.is_empty()));
    }

    #[test]
    fn no_wake_up_from_another_thread_is_lost() {
        let (there, arrivals) = async_channel::bounded(1);
        let (back, returns) = async_channel::bounded(1);
        let echo = thread::spawn(move || {
            block_on(async {
                while let Ok(number) = arrivals.recv().await {
                    back.send(number).await.unwrap();
                }
            });
        });
        for number in 0..2000 {
            block_on(there.send(number)).unwrap();
            assert_eq!(block_on(returns.recv()), Ok(number));
        }
        drop(there);
        echo.join().unwrap();
    }
}
