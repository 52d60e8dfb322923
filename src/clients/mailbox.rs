//! Letters to connections, which may be on any core, and the bell that wakes a sleeping core.
//!
//! A letter is never refused. But a core that is kept from its mailbox, as by a long script, would get all that was sent
//! meanwhile at once, and close its subscribers for being behind. So a mailbox that holds a few megabytes is *full*, and
//! until it has been emptied the cores hold back the requests that send more.

use std::sync::Arc;
use std::sync::atomic::{self, AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;

use crate::resp::Replies;
use crate::sync::{AtomicBool, SegQueue, fence};

const FULL_BYTES: usize = 4 << 20;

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
    Invalidate(Moment, crate::tracking::Invalidation),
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
    /// What it adds to a connection's output, if that did not ask for it.
    fn unrequested_bytes(&self) -> usize {
        match self {
            Letter::Push(_, bytes) | Letter::Stream(bytes) => size_of::<Letter>() + bytes.len(),
            Letter::Invalidate(_, invalidation) => size_of::<Letter>() + invalidation.bytes(),
            _ => 0,
        }
    }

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
    /// Of the letters since it was last emptied.
    bytes: AtomicUsize,
    is_full: atomic::AtomicBool,
    parked: AtomicBool,
    bell: Bell,
}

pub struct Post {
    mailboxes: Box<[CachePadded<Mailbox>]>,
    fullness_epoch: CachePadded<AtomicU64>,
}

impl Post {
    /// A mailbox for each bell.
    pub fn new(bells: impl IntoIterator<Item = Bell>) -> Post {
        let mailbox = |bell| {
            let (bytes, is_full) = Default::default();
            CachePadded::new(Mailbox { letters: SegQueue::new(), bytes, is_full, parked: AtomicBool::new(false), bell })
        };
        Post { mailboxes: bells.into_iter().map(mailbox).collect(), fullness_epoch: CachePadded::default() }
    }

    pub fn send(&self, to: Address, letter: Letter) {
        let (mailbox, bytes) = (&self.mailboxes[usize::from(to.core)], letter.unrequested_bytes());
        // Before the letter is in, so that whoever takes it out also finds the mailbox full.
        if mailbox.bytes.fetch_add(bytes, Ordering::Relaxed) + bytes > FULL_BYTES
            && !mailbox.is_full.swap(true, Ordering::AcqRel)
        {
            self.fullness_epoch.fetch_add(1, Ordering::Release);
        }
        mailbox.letters.push((to, letter));
        self.wake(to.core.into());
    }

    /// Says that `core` has taken out all the letters that it found.
    pub fn note_emptied(&self, core: usize) {
        let mailbox = &self.mailboxes[core];
        mailbox.bytes.store(0, Ordering::Relaxed);
        if mailbox.is_full.load(Ordering::Relaxed) && mailbox.is_full.swap(false, Ordering::AcqRel) {
            self.fullness_epoch.fetch_add(1, Ordering::Release);
            self.wake_all();
        }
    }

    /// Changes whenever [`Post::has_full_mailbox`] may have.
    #[inline]
    pub fn fullness_epoch(&self) -> u64 {
        self.fullness_epoch.load(Ordering::Acquire)
    }

    pub fn has_full_mailbox(&self) -> bool {
        self.mailboxes.iter().any(|mailbox| mailbox.is_full.load(Ordering::Relaxed))
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<(Address, Letter)> {
        self.has_letters(core).then(|| self.mailboxes[core].letters.pop())?
    }

    #[inline]
    pub fn has_letters(&self, core: usize) -> bool {
        !self.mailboxes[core].letters.is_empty()
    }

    /// Makes sure that `core` sees whatever the caller has just published for it.
    #[inline]
    pub fn wake(&self, core: usize) {
        fence(Ordering::SeqCst);
        if self.is_parked(core) && self.mailboxes[core].parked.swap(false, Ordering::Relaxed) {
            (self.mailboxes[core].bell)();
        }
    }

    pub fn wake_all(&self) {
        (0..self.mailboxes.len()).for_each(|core| self.wake(core));
    }

    #[inline]
    pub fn is_parked(&self, core: usize) -> bool {
        self.mailboxes[core].parked.load(Ordering::Relaxed)
    }

    /// Says that `core` means to sleep. It must look for work once more before it does: the fences
    /// here and in [`Post::wake`] ensure that it finds that work, or else that its bell is rung.
    #[inline]
    pub fn park(&self, core: usize) {
        self.mailboxes[core].parked.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    #[inline]
    pub fn unpark(&self, core: usize) {
        self.mailboxes[core].parked.store(false, Ordering::Relaxed);
    }
}
