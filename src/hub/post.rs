//! Letters to connections, which may be on any core, and the bell that wakes a sleeping core.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

use crate::resp::Replies;
use crate::sync::{AtomicBool, SegQueue, fence};

/// Where a connection lives. Its slot is used again once it has closed, but never its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address {
    pub id: u64,
    pub core: u16,
    pub slot: u32,
}

/// A point in the server's one order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub ticket: u64,
    /// As [`Position::unit`](crate::keyspace::Position::unit).
    pub unit: u32,
}

pub enum Letter {
    /// A message that the client did not ask for, encoded once for all who get it. If it starts as a
    /// RESP3 push, a RESP2 client gets it as an array. It is sent after the replies up to its moment.
    Push(Moment, Arc<[u8]>),
    /// Tells a cache to drop keys. It is placed as a push is.
    Invalidate(Moment, super::Invalidation),
    /// A caching client's wait has ended. The pushes that follow must not overtake its [`Letter::Resume`].
    Served,
    /// The server has ended a subscription, which may have been the last.
    Unsubscribed,
    /// The next bytes for a replica.
    Stream(Arc<[u8]>),
    /// The reply that a suspended connection waits for.
    Resume(Replies),
    /// Ends a wait for keys, as if it had timed out, or with an error.
    Unblock { error: Option<&'static str> },
    /// Closes the connection once what it has queued is sent.
    Dismiss,
    /// Closes the connection.
    Kill,
    /// There is news in a feed. It is for a core, whatever else its address says.
    Feed(Arc<super::Feed>),
}

impl Letter {
    /// Whether it is a push that belongs before the replies of `moment`.
    #[inline]
    pub fn precedes(&self, moment: Moment) -> bool {
        matches!(self, Letter::Push(own, _) | Letter::Invalidate(own, _) if *own < moment)
    }
}

/// Wakes a core from its sleep, from any thread.
pub type Bell = Box<dyn Fn() + Send + Sync>;

struct Mailbox {
    letters: SegQueue<(Address, Letter)>,
    parked: AtomicBool,
    bell: Bell,
}

pub struct Post(Box<[CachePadded<Mailbox>]>);

impl Post {
    /// A mailbox for each bell.
    pub fn new(bells: impl IntoIterator<Item = Bell>) -> Post {
        let mailbox = |bell| Mailbox { letters: SegQueue::new(), parked: AtomicBool::new(false), bell };
        Post(bells.into_iter().map(mailbox).map(CachePadded::new).collect())
    }

    pub fn send(&self, to: Address, letter: Letter) {
        self.0[usize::from(to.core)].letters.push((to, letter));
        self.wake(to.core.into());
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<(Address, Letter)> {
        self.has_letters(core).then(|| self.0[core].letters.pop())?
    }

    #[inline]
    pub fn has_letters(&self, core: usize) -> bool {
        !self.0[core].letters.is_empty()
    }

    /// Makes sure that `core` sees whatever the caller has just published for it.
    #[inline]
    pub fn wake(&self, core: usize) {
        fence(Ordering::SeqCst);
        if self.is_parked(core) && self.0[core].parked.swap(false, Ordering::Relaxed) {
            (self.0[core].bell)();
        }
    }

    pub fn wake_all(&self) {
        (0..self.0.len()).for_each(|core| self.wake(core));
    }

    #[inline]
    pub fn is_parked(&self, core: usize) -> bool {
        self.0[core].parked.load(Ordering::Relaxed)
    }

    /// Says that `core` means to sleep. It must look for work once more before it does: the fences
    /// here and in [`Post::wake`] ensure that it finds that work, or else that its bell is rung.
    #[inline]
    pub fn park(&self, core: usize) {
        self.0[core].parked.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    #[inline]
    pub fn unpark(&self, core: usize) {
        self.0[core].parked.store(false, Ordering::Relaxed);
    }
}
