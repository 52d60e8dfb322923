//! The names that a shard's database had at one moment, to be read a few at a time while it changes. `KEYS` does that.
//!
//! A *listing* copies nothing at first. When a key that matches its pattern comes, goes or gets another TTL, the listing
//! notes whether it was there at its moment. The names in a range of hashes are then those in the table, corrected by the
//! notes. So they can be read twice: once to count them, and once to send them.
//!
//! A listing belongs to its database, and so follows `SWAPDB`. A database that is flushed is kept while it has one.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::{Database, Entry, HiddenSlots, Shard, slot_of};
use crate::resp::glob;
use crate::types::hash_bytes;

const KEYS_PER_RANGE: usize = 128;
const NOTES_FREED_AT_ONCE: usize = 256;

/// A listing lasts as long as this does.
pub struct ListingId(Arc<()>);

/// Which keys are listed.
pub struct NameFilter {
    /// `None` matches all.
    pattern: Option<Box<[u8]>>,
    /// A key whose expiry time is before this is left out.
    expiry_time_ms: u64,
    hidden: Option<HiddenSlots>,
}

impl NameFilter {
    pub fn new(pattern: &[u8], expiry_time_ms: u64) -> NameFilter {
        NameFilter { pattern: (pattern != b"*").then(|| pattern.into()), expiry_time_ms, hidden: None }
    }

    pub fn passes(&self, entry: &Entry) -> bool {
        self.is_live(entry) && self.matches(entry.key())
    }

    fn matches(&self, key: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key))
            && self.hidden.as_ref().is_none_or(|hidden| !hidden.contains(slot_of(key)))
    }

    fn is_live(&self, entry: &Entry) -> bool {
        entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= self.expiry_time_ms)
    }
}

struct Listing {
    id: Weak<()>,
    filter: NameFilter,
    /// For each key that has changed, by its hash and name: whether it is listed.
    notes: BTreeMap<(u64, Box<[u8]>), bool>,
}

impl Listing {
    fn is(&self, id: &ListingId) -> bool {
        self.id.as_ptr() == Arc::as_ptr(&id.0)
    }

    fn is_wanted(&self) -> bool {
        self.id.strong_count() > 0
    }
}

/// Those of one database. There is at least one.
#[derive(Default)]
pub(super) struct Listings(Vec<Listing>);

impl Listings {
    /// Comes before a key comes, goes or gets another TTL. `old` is its entry, unless it is new.
    #[cold]
    pub fn note(&mut self, key: &[u8], old: Option<&Entry>) {
        for listing in self.0.iter_mut().filter(|listing| listing.is_wanted() && listing.filter.matches(key)) {
            let is_listed = old.is_some_and(|entry| listing.filter.is_live(entry));
            listing.notes.entry((hash_bytes(key), key.into())).or_insert(is_listed);
        }
    }
}

impl Database {
    /// Frees a slice of a listing that has ended, and says whether there was one.
    fn prune_listings(&mut self) -> bool {
        let Some(Listings(listings)) = self.listings.as_deref_mut() else { return false };
        let Some(at) = listings.iter().position(|listing| !listing.is_wanted()) else { return false };
        if (0..NOTES_FREED_AT_ONCE).any(|_| listings[at].notes.pop_first().is_none()) {
            listings.swap_remove(at);
            self.listings.take_if(|listings| listings.0.is_empty());
        }
        true
    }
}

impl Shard {
    /// Starts a listing of a database as it is now.
    pub fn begin_listing(&mut self, db: u16, filter: NameFilter) -> ListingId {
        let id = ListingId(Arc::new(()));
        let filter = NameFilter { hidden: self.databases[usize::from(db)].hidden_slots().cloned(), ..filter };
        let listing = Listing { id: Arc::downgrade(&id.0), filter, notes: BTreeMap::new() };
        self.databases[usize::from(db)].listings.get_or_insert_default().0.push(listing);
        self.may_have_listings = true;
        id
    }

    /// Visits the names in some ranges of hashes from `first` on, for as long as `goes_on` says so after each range. Returns
    /// the next hash, unless that was all.
    pub fn list<T>(
        &mut self,
        id: &ListingId,
        mut first: u64,
        state: &mut T,
        mut visit: impl FnMut(&mut T, &[u8]),
        mut goes_on: impl FnMut(&T) -> bool,
    ) -> Option<u64> {
        let with_listing = |database| {
            let Database { table, listings, .. }: &Database = database;
            Some((table, listings.as_ref()?.0.iter().find(|listing| listing.is(id))?))
        };
        let found = self.all_databases().map(|database| &*database).find_map(with_listing);
        let (table, Listing { filter, notes, .. }) = found.expect("a listing lasts as long as its id");
        let width = u64::MAX / ((table.len() + notes.len()) / KEYS_PER_RANGE + 1) as u64;
        loop {
            let last = first.saturating_add(width);
            let in_range = notes.range((first, Box::default())..).take_while(|((hash, _), _)| *hash <= last);
            let has_notes = in_range.clone().next().is_some();
            let is_noted = |key: &[u8]| has_notes && notes.contains_key(&(hash_bytes(key), key.into()));
            table.visit(first..=last, &mut |entry| {
                if filter.passes(entry) && !is_noted(entry.key()) {
                    visit(state, entry.key());
                }
            });
            in_range.filter(|(_, is_listed)| **is_listed).for_each(|((_, key), _)| visit(state, key));
            first = last.checked_add(1)?;
            if !goes_on(state) {
                return Some(first);
            }
        }
    }

    /// Frees a slice of the listings that have ended, and says whether there may be more.
    pub fn prune_listings(&mut self) -> bool {
        if !self.may_have_listings {
            return false;
        }
        let has_pruned = self.all_databases().any(Database::prune_listings);
        let has_listings = self.all_databases().any(|database| database.listings.is_some());
        self.may_have_listings = has_listings;
        if let Some(at) = self.listed_databases.iter().position(|(database, _)| database.listings.is_none()) {
            let (database, _exemption) = self.listed_databases.swap_remove(at);
            self.discard_database(database, Default::default());
        }
        has_pruned
    }

    /// Those that have been flushed and are still kept, too.
    fn all_databases(&mut self) -> impl Iterator<Item = &mut Database> {
        let flushed = self.cut.iter_mut().flat_map(|cut| &mut cut.flushed).chain(&mut self.listed_databases);
        self.databases.iter_mut().chain(flushed.map(|(database, _)| database))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::cut::tests::{Collector, DATABASES, disturb};
    use crate::keyspace::{Demand, Keys};
    use crate::memory::Placement;

    /// Reads a listing one range at a time, while the keys change.
    fn read(keys: &mut Keys, id: &ListingId, random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        let mut names = Vec::new();
        let mut next = Some(0);
        while let Some(first) = next {
            (0..random.u16(..600)).for_each(|_| disturb(keys, random));
            keys.shard_mut(0).walk();
            keys.shard_mut(0).prune_listings();
            next = keys.shard_mut(0).list(id, first, &mut names, |names, key| names.push(key.to_vec()), |_| false);
        }
        names.sort();
        names
    }

    #[test]
    fn a_listing_gives_the_names_of_its_moment_twice_whatever_follows_it() {
        let mut keys = Keys::new(1);
        let mut random = fastrand::Rng::with_seed(1);
        keys.hold(Shard::new(0, DATABASES.into(), Placement::default()));
        for round in 0..40 {
            (0..3000).for_each(|_| disturb(&mut keys, &mut random));
            let pattern: &[u8] = if round % 2 == 0 { b"*" } else { b"*[1-6]" };
            let mut expected = Vec::new();
            keys.scan(0, usize::MAX, |entry| {
                expected.extend(glob::matches(pattern, entry.key()).then(|| entry.key().to_vec()))
            });
            expected.sort();
            let filter = NameFilter::new(pattern, keys.now_ms);
            let db = keys.db;
            let id = keys.shard_mut(0).begin_listing(db, filter);
            if round % 3 == 0 {
                keys.shard_mut(0).cut(Box::new(Collector::default()));
            }
            assert!(read(&mut keys, &id, &mut random) == expected && read(&mut keys, &id, &mut random) == expected);
            while keys.shard_mut(0).walk() != Demand::Over {}
        }
        let shard = keys.shard_mut(0);
        while shard.prune_listings() {}
        assert!(shard.listed_databases.is_empty() && !shard.may_have_listings);
    }
}
