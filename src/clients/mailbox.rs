//! Messages to connections, which may be on any core, and the [`Waker`] that ends a core's sleep.
//!
//! A message is never refused. But a core that is kept from its mailbox, as by the scheduler, would get all that was sent
//! meanwhile at once, and close its subscribers for being behind. So a mailbox that holds a few megabytes is *full*, and
//! until it has been emptied the cores hold back the requests that send more.

use std::sync::Arc;
use std::sync::atomic::{self, AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;

use crate::keyspace::ShardSet;
use crate::resp::Replies;
use crate::sync::{AtomicBool, SegQueue, fence};

const FULL_BYTES: usize = 4 << 20;
/// To wake more cores than this, a thread asks for help.
const MAX_WAKES_ALONE: usize = 2;

/// Where a client lives. The number of its connection is used again once it has closed, but never its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClientAddress {
    pub id: u64,
    pub core: u16,
    pub connection: u32,
}

/// A point in the server's one order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub ticket: u64,
    /// As [`Position::unit`](crate::keyspace::Position::unit).
    pub unit: u32,
}

pub enum Message {
    /// A message that the client did not ask for, encoded once for all who get it. If it starts as a
    /// RESP3 push, a RESP2 client gets it as an array. It is sent after the replies up to its moment.
    Push(Moment, Arc<[u8]>),
    /// Tells a cache to drop keys. It is placed as a push is.
    Invalidate(Moment, crate::tracking::Invalidation),
    /// A wait has ended. The pushes that follow must not overtake its [`Message::Resume`].
    Served,
    /// The server has ended a subscription, which may have been the last.
    Unsubscribed,
    /// The next bytes for a replica.
    Stream(Arc<[u8]>),
    /// The reply that a suspended connection waits for.
    Resume(Replies),
    /// The same for a reply that shows data as of that turn, under `min-replicas-to-ack`.
    ResumeOnceConfirmed(u64, Box<Replies>),
    /// Ends a wait for keys, as if it had timed out, or with an error.
    Unblock { error: Option<&'static str> },
    /// A shard has names for the connection's `KEYS`.
    Listed,
    /// Closes the connection once what it has queued is sent.
    Dismiss,
    /// Closes the connection.
    Kill,
    /// A feed has news for its connection. This and the next two are for a core, whatever else the address says.
    Feed(Arc<super::Feed>),
    /// Part of a feed, for the core to plan.
    Chunk(Box<super::Chunk>),
    /// The chunk that ends there, of the feed of that client, may take its tickets.
    Turn { client_id: u64, end: u64 },
}

impl Message {
    /// What it adds to a connection's output, if that did not ask for it.
    pub fn unrequested_bytes(&self) -> usize {
        match self {
            Message::Push(_, bytes) | Message::Stream(bytes) => size_of::<Message>() + bytes.len(),
            Message::Invalidate(_, invalidation) => size_of::<Message>() + invalidation.bytes(),
            _ => 0,
        }
    }

    /// Whether it is a push that belongs before the replies of `moment`.
    #[inline]
    pub fn precedes(&self, moment: Moment) -> bool {
        matches!(self, Message::Push(own, _) | Message::Invalidate(own, _) if *own < moment)
    }
}

/// Wakes a core from its sleep, from any thread.
pub type Waker = Box<dyn Fn() + Send + Sync>;

struct Mailbox {
    messages: SegQueue<(ClientAddress, Message)>,
    /// Of the messages since it was last emptied.
    bytes: AtomicUsize,
    is_full: atomic::AtomicBool,
    parked: AtomicBool,
    waker: Waker,
}

pub struct Mailboxes {
    by_core: Box<[CachePadded<Mailbox>]>,
    fullness_epoch: CachePadded<AtomicU64>,
    /// A bit for each core that is due to be woken, by whoever gets to it first.
    unwoken: CachePadded<[AtomicU64; numa::MAX_SHARDS / 64]>,
}

impl Mailboxes {
    /// Makes a mailbox for each core, given their wakers.
    pub fn new(wakers: impl IntoIterator<Item = Waker>) -> Mailboxes {
        let mailbox = |waker| {
            let (bytes, is_full) = Default::default();
            CachePadded::new(Mailbox {
                messages: SegQueue::new(),
                bytes,
                is_full,
                parked: AtomicBool::new(false),
                waker,
            })
        };
        let by_core = wakers.into_iter().map(mailbox).collect();
        Mailboxes { by_core, fullness_epoch: CachePadded::default(), unwoken: CachePadded::default() }
    }

    pub fn send(&self, to: ClientAddress, message: Message) {
        let mailbox = &self.by_core[usize::from(to.core)];
        let bytes = message.unrequested_bytes();
        // Before the message is in, so that whoever takes it out also finds the mailbox full.
        if mailbox.bytes.fetch_add(bytes, Ordering::Relaxed) + bytes > FULL_BYTES
            && !mailbox.is_full.swap(true, Ordering::AcqRel)
        {
            self.fullness_epoch.fetch_add(1, Ordering::Release);
        }
        mailbox.messages.push((to, message));
        self.wake(to.core.into());
    }

    /// Says that `core` has taken out all the messages that it found.
    pub fn note_emptied(&self, core: usize) {
        let mailbox = &self.by_core[core];
        mailbox.bytes.store(0, Ordering::Relaxed);
        if mailbox.is_full.load(Ordering::Relaxed) && mailbox.is_full.swap(false, Ordering::AcqRel) {
            self.fullness_epoch.fetch_add(1, Ordering::Release);
            self.wake_all();
        }
    }

    /// Changes whenever [`Mailboxes::has_full_mailbox`] may have.
    #[inline]
    pub fn fullness_epoch(&self) -> u64 {
        self.fullness_epoch.load(Ordering::Acquire)
    }

    pub fn has_full_mailbox(&self) -> bool {
        self.by_core.iter().any(|mailbox| mailbox.is_full.load(Ordering::Relaxed))
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<(ClientAddress, Message)> {
        self.has_messages(core).then(|| self.by_core[core].messages.pop())?
    }

    #[inline]
    pub fn has_messages(&self, core: usize) -> bool {
        !self.by_core[core].messages.is_empty()
    }

    /// Makes sure that `core` sees whatever the caller has just published for it.
    #[inline]
    pub fn wake(&self, core: usize) {
        fence(Ordering::SeqCst);
        self.wake_if_parked(core);
    }

    #[inline]
    fn wake_if_parked(&self, core: usize) {
        if self.is_parked(core) && self.by_core[core].parked.swap(false, Ordering::Relaxed) {
            (self.by_core[core].waker)();
        }
    }

    /// As [`Mailboxes::wake`]. Each takes a system call, so if there are several, the cores that are awake help.
    pub fn wake_many(&self, cores: ShardSet) {
        fence(Ordering::SeqCst);
        let parked: ShardSet = cores.iter().filter(|&core| self.is_parked(core)).collect();
        if parked.len() <= MAX_WAKES_ALONE {
            return parked.iter().for_each(|core| self.wake_if_parked(core));
        }
        for (word, bits) in self.unwoken.iter().zip(parked.words()) {
            word.fetch_or(bits, Ordering::AcqRel);
        }
        self.wake_unwoken();
    }

    /// Helps with a [`Mailboxes::wake_many`]. It leaves those that become due meanwhile, or it might never be done.
    #[inline]
    pub fn wake_unwoken(&self) {
        for (index, word) in self.unwoken.iter().enumerate() {
            let mut left = word.load(Ordering::Relaxed);
            while left != 0 {
                let first = left.trailing_zeros() as usize;
                let bit = 1 << first;
                let found = word.fetch_and(!bit, Ordering::AcqRel);
                if found & bit != 0 {
                    self.wake(64 * index + first);
                }
                left &= found & !bit;
            }
        }
    }

    pub fn wake_all(&self) {
        self.wake_many(ShardSet::all(self.by_core.len()));
    }

    #[inline]
    pub fn is_parked(&self, core: usize) -> bool {
        self.by_core[core].parked.load(Ordering::Relaxed)
    }

    /// Says that `core` means to sleep. It must look for work once more before it does: the fences
    /// here and in [`Mailboxes::wake`] ensure that it finds that work, or else that it is woken.
    #[inline]
    pub fn park(&self, core: usize) {
        self.by_core[core].parked.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    #[inline]
    pub fn unpark(&self, core: usize) {
        self.by_core[core].parked.store(false, Ordering::Relaxed);
    }
}
