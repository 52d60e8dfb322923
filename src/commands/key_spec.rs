//! Which words of a request are keys, and what it does to them. Routing, ACL and `COMMAND` all read this.

use crate::acl;
use crate::resp::{Args, integer};

bitflags::bitflags! {
    /// Redis's key-spec flags.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel: it has a slot, but is no key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// Looks at the key's type, size or TTL, but not its contents.
pub const LOOK: KeyFlags = KeyFlags::RO;
/// Returns or copies the contents.
pub const READ: KeyFlags = LOOK.reading();
/// Adds to the value, and changes nothing that is in it.
pub const INSERT: KeyFlags = KeyFlags::RW.union(KeyFlags::INSERT);
/// May change what is in the value.
pub const UPDATE: KeyFlags = KeyFlags::RW.union(KeyFlags::UPDATE);
/// Deletes from the value.
pub const DELETE: KeyFlags = KeyFlags::RW.union(KeyFlags::DELETE);
/// Overwrites the key.
pub const REPLACE: KeyFlags = KeyFlags::OW.union(KeyFlags::UPDATE);
/// Sets the key if it does not exist.
pub const CREATE: KeyFlags = KeyFlags::OW.union(KeyFlags::INSERT);
/// Deletes the key.
pub const REMOVE: KeyFlags = KeyFlags::RM.union(KeyFlags::DELETE);

impl KeyFlags {
    /// For a write that also returns or copies contents: `LPOP` is `DELETE.reading()`.
    #[must_use]
    pub const fn reading(self) -> KeyFlags {
        self.union(KeyFlags::ACCESS)
    }

    /// The rights that this use takes.
    pub fn rights(self) -> acl::KeyUse {
        let mut rights = acl::KeyUse::empty();
        rights.set(acl::KeyUse::READ, self.contains(KeyFlags::ACCESS));
        rights.set(acl::KeyUse::WRITE, self.intersects(KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE));
        rights
    }
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub begin: Begin,
    pub extent: Extent,
    pub flags: KeyFlags,
}

#[derive(Clone, Copy, Debug)]
pub enum Begin {
    Index(usize),
    /// After this keyword, which is looked for from that index on or, if that is negative, back from the end.
    Keyword(&'static str, isize),
}

#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// Up to `last`, which counts from the first key or, if negative, from the end. With a `limit` of
    /// 2, only the first half of the remaining words.
    Range { last: isize, step: usize, limit: usize },
    /// A count, and then that many keys, one in each `step` words.
    Counted { step: usize },
}

/// Finds the keys of a request that specs cannot describe exactly. It must name every key that the handler touches.
pub type KeyFinder = fn(Args, &mut dyn FnMut(usize, KeyFlags));

pub const fn key_at(index: usize, flags: KeyFlags) -> KeySpec {
    keys_from(index, 0, 1, flags)
}

/// See [`Extent::Range`]: `MSET` is `keys_from(1, -1, 2, REPLACE)`.
pub const fn keys_from(index: usize, last: isize, step: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { begin: Begin::Index(index), extent: Extent::Range { last, step, limit: 0 }, flags }
}

/// Keys whose number is at `index`.
pub const fn keys_counted(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { begin: Begin::Index(index), extent: Extent::Counted { step: 1 }, flags }
}

/// Keys that each have a value after them, and whose number is at `index`.
pub const fn pairs_counted(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec { begin: Begin::Index(index), extent: Extent::Counted { step: 2 }, flags }
}

pub const fn key_after(keyword: &'static str, from: isize, flags: KeyFlags) -> KeySpec {
    KeySpec { begin: Begin::Keyword(keyword, from), ..key_at(0, flags) }
}

/// The first half of the words after a keyword, as `XREAD` has them.
pub const fn half_after(keyword: &'static str, from: isize, flags: KeyFlags) -> KeySpec {
    KeySpec { extent: Extent::Range { last: -1, step: 1, limit: 2 }, ..key_after(keyword, from, flags) }
}

impl KeySpec {
    /// The indices of the keys. A malformed request has none, and its handler refuses it.
    #[inline]
    pub fn find(&self, args: Args) -> impl Iterator<Item = usize> + use<> {
        let (first, end, step) = self.bounds(args).filter(|&(_, end, _)| end <= args.total()).unwrap_or((0, 0, 1));
        (first..end).step_by(step)
    }

    #[inline]
    fn bounds(&self, args: Args) -> Option<(usize, usize, usize)> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword(keyword, from) => {
                let is_keyword = |&index: &usize| args.word(index).eq_ignore_ascii_case(keyword.as_bytes());
                1 + match usize::try_from(from) {
                    Ok(from) => (from..args.total()).find(is_keyword)?,
                    Err(_) => (1..=args.total().checked_add_signed(from)?).rfind(is_keyword)?,
                }
            }
        };
        match self.extent {
            Extent::Range { last: last @ 0.., step, .. } => Some((first, first + last.unsigned_abs() + 1, step)),
            Extent::Range { last, step, limit } => {
                let end = first + args.total().checked_sub(first)? / limit.max(1);
                Some((first, (end + 1).checked_add_signed(last)?, step))
            }
            Extent::Counted { step } => {
                let count = usize::try_from(integer::parse(args.get(first)?)?).ok()?;
                Some((first + 1, count.checked_mul(step)?.checked_add(first + 1)?, step))
            }
        }
    }
}
