//! One key and its value, in one allocation.
//!
//! ```text
//! header: 6 bytes | lengths: 2 x u32, if long | expiry time: u64, if any | key | packed value, or boxed pointer
//!
//! header bits: kind 3 | boxed | has TTL | edited | mark | key length 8 | value length 9 | access 24
//! ```
//!
//! A key length of 255 means that both lengths follow the header.

use std::ops::{Deref, DerefMut, Range};
use std::ptr::{self, NonNull};

use crate::memory::{Burst, Slabs};
use crate::types::{Holder, Kind, Object, Stored, StoredMut};

const HEADER_BYTES: usize = 6;
const KINDS: [Kind; 8] =
    [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream, Kind::Custom, Kind::Array];
const KIND: u64 = 0b111;
const BOXED: u64 = 1 << 3;
const HAS_DEADLINE: u64 = 1 << 4;
const EDITED: u64 = 1 << 5;
const MARK: u64 = 1 << 6;
const KEY_LEN_SHIFT: u32 = 7;
const VALUE_LEN_SHIFT: u32 = 15;
const LENGTHS: u64 = 0x1_ffff << KEY_LEN_SHIFT;
const ACCESS_SHIFT: u32 = 24;
const LONG: usize = 0xff;
const MAX_SHORT_VALUE: usize = 0x1ff;
const POINTER_BYTES: usize = size_of::<*mut dyn Object>();

/// An entry. The type has no size: a reference to it is the entry's address, and a borrow of all its bytes.
pub struct Entry([u8; 0]);

/// An entry that is in no table. It must be put in one, or freed to the slabs that it came from.
#[must_use]
pub(super) struct Loose(NonNull<Entry>);

/// The sizes that place an entry's parts.
#[derive(Clone, Copy)]
struct Shape {
    has_deadline: bool,
    key_len: usize,
    value_len: usize,
}

impl Shape {
    #[inline]
    fn is_long(self) -> bool {
        self.key_len >= LONG || self.value_len > MAX_SHORT_VALUE
    }

    #[inline]
    fn deadline_at(self) -> usize {
        if self.is_long() { HEADER_BYTES + 8 } else { HEADER_BYTES }
    }

    #[inline]
    fn key_at(self) -> usize {
        self.deadline_at() + 8 * usize::from(self.has_deadline)
    }

    #[inline]
    fn value_at(self) -> usize {
        self.key_at() + self.key_len
    }

    #[inline]
    fn size(self) -> usize {
        self.value_at() + self.value_len
    }
}

impl Entry {
    /// # Safety
    /// `address` is that of a live entry, which nobody changes for `'a`.
    #[inline]
    pub(super) unsafe fn at<'a>(address: usize) -> &'a Entry {
        // SAFETY: the address is not null, and the type asks for no size or alignment.
        unsafe { &*ptr::with_exposed_provenance(address) }
    }

    /// An entry's size is not known until it is read, but most keys with a short string end within this of their start.
    pub const USUAL_SPAN_BYTES: usize = 55;

    /// Asks for the entry at `address`.
    #[inline]
    pub fn prefetch(address: usize, burst: &mut Burst) {
        burst.add_span(ptr::without_provenance::<u8>(address), Entry::USUAL_SPAN_BYTES);
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(ptr::from_ref(self).addr())
    }

    #[inline]
    fn bytes(&self, at: usize, len: usize) -> &[u8] {
        // SAFETY: callers take `at` and `len` from the entry's own shape, whose bytes are all written.
        unsafe { std::slice::from_raw_parts(self.start().add(at), len) }
    }

    #[inline]
    fn bytes_mut(&mut self, at: usize, len: usize) -> &mut [u8] {
        // SAFETY: as for `bytes`, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.start().add(at), len) }
    }

    #[inline]
    fn array<const N: usize>(&self, at: usize) -> [u8; N] {
        self.bytes(at, N).try_into().expect("N bytes")
    }

    #[inline]
    fn header(&self) -> u64 {
        u64::from(u32::from_le_bytes(self.array(0))) | u64::from(u16::from_le_bytes(self.array(4))) << 32
    }

    #[inline]
    fn set_header(&mut self, mask: u64, bits: u64) {
        let header = self.header() & !mask | bits;
        // In the same two pieces as it is read, so that the processor can forward them.
        self.bytes_mut(0, 4).copy_from_slice(&(header as u32).to_le_bytes());
        self.bytes_mut(4, 2).copy_from_slice(&((header >> 32) as u16).to_le_bytes());
    }

    #[inline]
    fn shape(&self) -> Shape {
        let header = self.header();
        let (key_len, value_len) = match (header >> KEY_LEN_SHIFT) as usize & LONG {
            LONG => (u32::from_le_bytes(self.array(6)) as usize, u32::from_le_bytes(self.array(10)) as usize),
            short => (short, (header >> VALUE_LEN_SHIFT) as usize & MAX_SHORT_VALUE),
        };
        Shape { has_deadline: header & HAS_DEADLINE != 0, key_len, value_len }
    }

    #[inline]
    fn set_shape(&mut self, shape: Shape) {
        let mut lengths = (shape.key_len as u64) << KEY_LEN_SHIFT | (shape.value_len as u64) << VALUE_LEN_SHIFT;
        if shape.is_long() {
            lengths = (LONG as u64) << KEY_LEN_SHIFT;
            for (at, len) in [(6, shape.key_len), (10, shape.value_len)] {
                self.bytes_mut(at, 4).copy_from_slice(&u32::try_from(len).expect("under 4 GB").to_le_bytes());
            }
        }
        self.set_header(LENGTHS | HAS_DEADLINE, lengths | if shape.has_deadline { HAS_DEADLINE } else { 0 });
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        self.bytes(shape.key_at(), shape.key_len)
    }

    /// Compares a key of the usual length in two overlapping loads, which costs less than a call.
    #[inline(always)]
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
            (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
        }
        let own = self.key();
        own.len() == key.len()
            && match key.len() {
                8..=16 => ends_match::<8>(own, key),
                17..=32 => ends_match::<16>(own, key),
                _ => own == key,
            }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        KINDS[(self.header() & KIND) as usize]
    }

    /// The last Unix millisecond in which the key exists.
    #[inline]
    pub fn deadline_ms(&self) -> Option<u64> {
        (self.header() & HAS_DEADLINE != 0).then(|| u64::from_le_bytes(self.array(self.shape().deadline_at())))
    }

    /// The earliest expiry time of the key or, if it is a hash, of any of its fields.
    #[inline]
    pub(super) fn due_ms(&self) -> Option<u64> {
        self.due_ms_given(self.field_deadline_ms())
    }

    /// As [`Entry::due_ms`], for a caller that already has [`Entry::field_deadline_ms`].
    #[inline]
    pub(super) fn due_ms_given(&self, field_deadline_ms: Option<u64>) -> Option<u64> {
        match field_deadline_ms {
            Some(field_ms) => Some(self.deadline_ms().map_or(field_ms, |own_ms| own_ms.min(field_ms))),
            None if self.header() & (KIND | BOXED) == Kind::Stream as u64 | BOXED => self.stream_due_ms(),
            None => self.deadline_ms(),
        }
    }

    /// The records of a stream's producers expire too.
    #[inline(never)]
    fn stream_due_ms(&self) -> Option<u64> {
        let Stored::Boxed(object) = self.stored() else { return self.deadline_ms() };
        self.deadline_ms().into_iter().chain(object.next_deadline_ms()).min()
    }

    /// The earliest expiry time among the fields, if it is a hash.
    #[inline]
    pub(super) fn field_deadline_ms(&self) -> Option<u64> {
        let is_boxed_hash = self.header() & (KIND | BOXED) == Kind::Hash as u64 | BOXED;
        match is_boxed_hash.then(|| self.stored())? {
            Stored::Boxed(object) => object.next_deadline_ms(),
            Stored::Packed(_) => None,
        }
    }

    /// Whether a packed value was changed in part since it was last set whole. Redis calls such a string `raw`.
    pub fn is_edited(&self) -> bool {
        self.header() & EDITED != 0
    }

    /// Whether the running snapshot has no more use for the entry.
    #[inline]
    pub(super) fn is_marked(&self) -> bool {
        self.header() & MARK != 0
    }

    pub(super) fn set_marked(&mut self, marked: bool) {
        self.set_header(MARK, if marked { MARK } else { 0 });
    }

    /// Twenty-four bits about when or how often the key is used.
    #[inline]
    pub fn access(&self) -> u32 {
        (self.header() >> ACCESS_SHIFT) as u32
    }

    /// The bytes of the entry's own block, and of its object.
    pub fn memory(&self) -> usize {
        let block_bytes = Slabs::block_bytes(self.shape().size());
        if let Stored::Boxed(object) = self.stored() { block_bytes + object.memory() } else { block_bytes }
    }

    #[inline]
    fn object(&self) -> Option<*mut dyn Object> {
        let pointer = || self.start().wrapping_add(self.shape().value_at()).cast::<*mut dyn Object>();
        // SAFETY: a boxed entry's value is the pointer that `set_object` wrote.
        (self.header() & BOXED != 0).then(|| unsafe { pointer().read_unaligned() })
    }

    #[inline]
    pub(super) fn stored_mut(&mut self) -> StoredMut<'_> {
        let shape = self.shape();
        match self.object() {
            // SAFETY: the entry owns its object, and is borrowed uniquely.
            Some(object) => StoredMut::Boxed(unsafe { &mut *object }),
            None => StoredMut::Packed(self.bytes_mut(shape.value_at(), shape.value_len)),
        }
    }

    /// Takes the object out, if there is one, leaving packed bytes that mean nothing.
    #[inline]
    pub(super) fn take_object(&mut self) -> Option<Box<dyn Object>> {
        let object = self.object()?;
        self.set_header(BOXED, 0);
        self.bytes_mut(self.shape().value_at(), POINTER_BYTES).fill(0);
        // SAFETY: the pointer came from a box, and the entry has just forgotten it.
        Some(unsafe { Box::from_raw(object) })
    }

    #[inline]
    pub(super) fn set_kind(&mut self, kind: Kind) {
        self.set_header(KIND, kind as u64);
    }

    #[inline]
    pub(super) fn set_edited(&mut self, edited: bool) {
        self.set_header(EDITED, if edited { EDITED } else { 0 });
    }

    #[inline]
    pub(super) fn set_access(&mut self, access: u32) {
        self.set_header(0xff_ffff << ACCESS_SHIFT, u64::from(access & 0xff_ffff) << ACCESS_SHIFT);
    }
}

impl Holder for Entry {
    #[inline]
    fn stored(&self) -> Stored<'_> {
        let shape = self.shape();
        match self.object() {
            // SAFETY: the entry owns its object, which lives while the entry is borrowed.
            Some(object) => Stored::Boxed(unsafe { &*object }),
            None => Stored::Packed(self.bytes(shape.value_at(), shape.value_len)),
        }
    }
}

impl Loose {
    #[inline]
    pub fn new(slabs: &mut Slabs, kind: Kind, key: &[u8], packed: &[u8], deadline_ms: Option<u64>) -> Loose {
        let shape = Shape { has_deadline: deadline_ms.is_some(), key_len: key.len(), value_len: packed.len() };
        Loose::assemble(slabs, kind as u64, shape, deadline_ms, key, [packed, &[]])
    }

    /// A new entry whose value starts with `ends[0]`, ends with `ends[1]`, and has zeros between.
    #[inline]
    fn assemble(
        slabs: &mut Slabs,
        header: u64,
        shape: Shape,
        deadline_ms: Option<u64>,
        key: &[u8],
        ends: [&[u8]; 2],
    ) -> Loose {
        let gap = shape.value_len.checked_sub(ends[0].len() + ends[1].len()).expect("the ends fit the value");
        let block = slabs.allocate(shape.size());
        let address = block.expose_provenance().get();
        assert!(address >> 48 == 0, "an entry's address fits in 48 bits");
        // SAFETY: the block is new and holds `shape.size()` bytes, each of which is written here, in order.
        unsafe {
            block.cast::<[u8; HEADER_BYTES]>().write(*header.to_le_bytes().first_chunk().expect("six of eight"));
            let put =
                |at: usize, bytes: &[u8]| block.add(at).as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            if shape.is_long() {
                put(HEADER_BYTES, &[0; 8]);
            }
            if let Some(deadline_ms) = deadline_ms {
                put(shape.deadline_at(), &deadline_ms.to_le_bytes());
            }
            put(shape.key_at(), key);
            put(shape.value_at(), ends[0]);
            if shape.value_len > ends[0].len() {
                block.add(shape.value_at() + ends[0].len()).write_bytes(0, gap);
                put(shape.size() - ends[1].len(), ends[1]);
            }
        }
        let mut entry = Loose(block.cast());
        entry.set_shape(shape);
        entry
    }

    /// # Safety
    /// `address` came from [`Loose::into_address`], and nothing else uses it until it does so again.
    #[inline]
    pub unsafe fn from_address(address: usize) -> Loose {
        // SAFETY: an entry's address is not null.
        Loose(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(address)) })
    }

    #[inline]
    pub fn into_address(self) -> usize {
        self.0.addr().get()
    }

    /// Replaces `range` of the packed value with `len` bytes of no particular content. The entry may move.
    #[inline]
    pub fn splice(mut self, slabs: &mut Slabs, range: Range<usize>, len: usize) -> Loose {
        let old = self.shape();
        assert!(self.object().is_none() && range.start <= range.end && range.end <= old.value_len);
        if range.len() == len {
            return self;
        }
        let new = Shape { value_len: old.value_len - range.len() + len, ..old };
        if new.is_long() != old.is_long() || Slabs::block_bytes(new.size()) != Slabs::block_bytes(old.size()) {
            let value = self.bytes(old.value_at(), old.value_len);
            let ends = [&value[..range.start], &value[range.end..]];
            let moved = Loose::assemble(slabs, self.header(), new, self.deadline_ms(), self.key(), ends);
            self.free_block(slabs);
            return moved;
        }
        // SAFETY: both shapes fit the block. Bytes that the value gains are written before anyone can read them.
        unsafe {
            let value = self.start().add(old.value_at());
            value.add(old.value_len).write_bytes(0, new.value_len.saturating_sub(old.value_len));
            value.add(range.start + len).copy_from(value.add(range.end), old.value_len - range.end);
        }
        self.set_shape(new);
        self
    }

    /// Replaces a packed value with an object.
    pub fn set_object(self, slabs: &mut Slabs, object: Box<dyn Object>) -> Loose {
        let whole = 0..self.shape().value_len;
        let mut entry = self.splice(slabs, whole, POINTER_BYTES);
        let value = entry.start().wrapping_add(entry.shape().value_at());
        // SAFETY: the value has just been given a pointer's size.
        unsafe { value.cast::<*mut dyn Object>().write_unaligned(Box::into_raw(object)) };
        entry.set_header(BOXED, BOXED);
        entry
    }

    #[inline]
    pub fn set_deadline(mut self, slabs: &mut Slabs, deadline_ms: Option<u64>) -> Loose {
        let old = self.shape();
        if old.has_deadline == deadline_ms.is_some() {
            if let Some(ms) = deadline_ms {
                self.bytes_mut(old.deadline_at(), 8).copy_from_slice(&ms.to_le_bytes());
            }
            return self;
        }
        let object = self.take_object();
        let new = Shape { has_deadline: !old.has_deadline, ..old };
        let value = self.bytes(old.value_at(), old.value_len);
        let moved = Loose::assemble(slabs, self.header(), new, deadline_ms, self.key(), [value, &[]]);
        self.free_block(slabs);
        match object {
            Some(object) => moved.set_object(slabs, object),
            None => moved,
        }
    }

    /// Moves the entry if its page is being emptied, and says whether it did.
    pub fn leave_condemned_page(self, slabs: &mut Slabs) -> (Loose, bool) {
        let block = self.0.cast::<u8>();
        let size = self.shape().size();
        // SAFETY: the entry's block is from these slabs, and has that size.
        if !unsafe { slabs.is_condemned(block, size) } {
            return (self, false);
        }
        let moved = slabs.allocate(size);
        moved.expose_provenance();
        // SAFETY: the new block is as big, and an entry holds no address of itself. Its object goes with the copy.
        unsafe { moved.as_ptr().copy_from_nonoverlapping(self.start(), size) };
        self.free_block(slabs);
        (Loose(moved.cast()), true)
    }

    /// Frees the entry, and returns its object for the caller to dispose of.
    #[inline]
    pub fn free(mut self, slabs: &mut Slabs) -> Option<Box<dyn Object>> {
        let object = self.take_object();
        self.free_block(slabs);
        object
    }

    #[inline]
    fn free_block(self, slabs: &mut Slabs) {
        // SAFETY: a shard's entries come from its own slabs, the shape gives the block's size, and `self` is gone.
        unsafe { slabs.free(NonNull::new_unchecked(self.start()), self.shape().size()) }
    }
}

impl Deref for Loose {
    type Target = Entry;

    #[inline]
    fn deref(&self) -> &Entry {
        // SAFETY: a loose entry is live, and owned by `self`.
        unsafe { self.0.as_ref() }
    }
}

impl DerefMut for Loose {
    #[inline]
    fn deref_mut(&mut self) -> &mut Entry {
        // SAFETY: as for `deref`.
        unsafe { self.0.as_mut() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Placement;

    #[test]
    fn an_entry_follows_a_plain_model_through_every_shape() {
        let mut slabs = Slabs::new(Placement::default());
        let mut random = fastrand::Rng::with_seed(1);
        for key_len in [0, 16, 254, 255, 2000] {
            let key = vec![b'k'; key_len];
            let mut value = Vec::new();
            let mut deadline_ms = None;
            let mut entry = Loose::new(&mut slabs, Kind::Hash, &key, &value, deadline_ms);
            entry.set_access(0xab_cdef);
            for _ in 0..2000 {
                let start = random.usize(..=value.len());
                let range = start..random.usize(start..=value.len());
                let len = random.usize(..400);
                let fill = random.u8(..);
                value.splice(range.clone(), vec![fill; len]);
                entry = entry.splice(&mut slabs, range, len);
                let StoredMut::Packed(bytes) = entry.stored_mut() else { panic!("packed") };
                bytes[start..][..len].fill(fill);
                if random.u8(..8) == 0 {
                    deadline_ms = random.bool().then(|| random.u64(..));
                    entry = entry.set_deadline(&mut slabs, deadline_ms);
                }
                assert!(matches!(entry.stored(), Stored::Packed(bytes) if bytes == value));
                assert_eq!((entry.key(), entry.deadline_ms()), (&key[..], deadline_ms));
                assert_eq!((entry.kind(), entry.access()), (Kind::Hash, 0xab_cdef));
            }
            assert!(entry.free(&mut slabs).is_none());
        }
        assert_eq!(slabs.used_bytes(), 0);
    }
}
