//! Hashes.
//!
//! A field whose TTL has run out stays until something meets it. So each command but `HDEL` first reclaims the
//! expired ones among the fields that it names, and one that lists a hash leaves them out.

mod deadlines;
mod options;
mod read;
mod write;

use super::prelude::*;
use crate::keyspace::{Entry, Expiry, Keys, Write};
use crate::memory::Burst;
use crate::types::Stored;
use crate::types::hash::{Hash, Limits};

#[inline]
fn limits(call: &Call) -> Limits {
    Limits::from(&call.rules.config)
}

/// For the commands whose third word is a field.
fn prefetch_field(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    if let (Kind::Hash, Some(name)) = (entry.kind(), args.get(2)) {
        Hash(entry.stored()).prefetch(name, stage, burst);
    }
}

/// The time by which fields have expired. None has for an applier, since the AOF and the replication stream hold their
/// own deletions.
#[inline]
pub(super) fn horizon_ms(keys: &Keys) -> u64 {
    if keys.expiry == Expiry::Ignore { 0 } else { keys.expiry_time_ms() }
}

/// Opens a hash for writing, without those of the named fields that have expired.
#[inline]
fn open<'a, 'n>(
    keys: &'a mut Keys,
    key: Key<'a>,
    names: impl IntoIterator<Item = &'n [u8]>,
) -> Result<Hash<Write<'a>>, Error> {
    open_with(keys, key, names, |_| true)
}

/// As [`open`], but the key outlasts its last field with no `del` and no `new`, as for Redis's `HSETEX`. One with a TTL
/// does not, since a replica, which is sent an `HDEL`, loses that.
fn open_to_refill<'a, 'n>(
    keys: &'a mut Keys,
    key: Key<'a>,
    names: impl IntoIterator<Item = &'n [u8]>,
) -> Result<Hash<Write<'a>>, Error> {
    open_with(keys, key, names, |entry| entry.deadline_ms().is_some())
}

/// `starts_over` says whether a key that has lost its last field is to count as deleted, and then as new.
#[inline]
fn open_with<'a, 'n>(
    keys: &'a mut Keys,
    key: Key<'a>,
    names: impl IntoIterator<Item = &'n [u8]>,
    starts_over: impl FnOnce(&Entry) -> bool,
) -> Result<Hash<Write<'a>>, Error> {
    let now_ms = horizon_ms(keys);
    let mut hash = keys.write_or_create::<Hash>(key)?;
    if hash.has_expired(now_ms) {
        reclaim(&mut hash, names, now_ms);
        if hash.is_empty() && starts_over(hash.0.entry()) {
            hash.start_over();
        }
    }
    Ok(hash)
}

#[cold]
fn reclaim<'n>(hash: &mut Hash<Write>, names: impl IntoIterator<Item = &'n [u8]>, now_ms: u64) {
    let expired = remove_expired(hash, names, now_ms);
    hash.expired_fields(&expired);
}

#[cold]
fn remove_expired<'n>(hash: &mut Hash<Write>, names: impl IntoIterator<Item = &'n [u8]>, now_ms: u64) -> Vec<&'n [u8]> {
    let mut expired: Vec<_> = names.into_iter().collect();
    expired.retain(|name| hash.get(name).is_some_and(|field| field.is_expired(now_ms)) && hash.remove(name));
    expired
}

/// Shows `visit` the live value of each named field, and then reclaims those that it found expired.
#[inline]
pub(super) fn read_values<'n>(
    keys: &mut Keys,
    key: Key,
    names: impl IntoIterator<Item = &'n [u8]> + Clone,
    mut visit: impl FnMut(Option<&[u8]>),
) -> Outcome {
    let now_ms = horizon_ms(keys);
    let mut met_expired = false;
    let hash = or_empty(keys.read::<Hash>(key)?);
    for name in names.clone() {
        let field = hash.get(name);
        let is_expired = field.is_some_and(|field| field.is_expired(now_ms));
        met_expired |= is_expired;
        visit(field.filter(|_| !is_expired).map(|field| field.value));
    }
    if met_expired
        && keys.expiry == Expiry::Delete
        && let Some(mut hash) = keys.write::<Hash>(key)?
    {
        let expired = remove_expired(&mut hash, names, now_ms);
        // Of the field that a read finds to be the last, Redis announces only the key's `del`.
        let (announced, last) = expired.split_at(expired.len() - usize::from(hash.is_empty()));
        hash.expired_fields(announced);
        hash.expired_fields_as(Event::NONE, last);
    }
    Ok(())
}

#[inline]
fn or_empty(hash: Option<Hash<Stored>>) -> Hash<Stored> {
    hash.unwrap_or(Hash(Stored::Packed(&[])))
}
