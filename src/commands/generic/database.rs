//! Commands on a whole database.

use std::ops::Range;

use super::object::type_name;
use crate::commands::long_reads::{ShardNames, Source};
use crate::commands::prelude::*;
use crate::commands::scanning::{Scan, parse_cursor, reply_page};
use crate::commands::slots::refuse_in_cluster;
use crate::commands::{Report, Scope, Survey, Surveyed, cluster, saving};
use crate::keyspace::{Cursor, Entry, Expiry, Keys, NameFilter, Reach, Shard};
use crate::resp::{Words, integer};
use crate::types::hash_bytes;

/// Takes the number of a database, which may not exist.
pub fn parse_database_number(args: &mut Args) -> Result<i32, Error> {
    i32::try_from(args.parse::<i64>()?)
        .map_err(|_| Error::new("ERR value is out of range, value must between -2147483648 and 2147483647"))
}

/// Takes the number of a database that exists.
pub fn parse_database(call: &mut Call) -> Result<u16, Error> {
    let number = parse_database_number(&mut call.args)?;
    existing(call, number)
}

fn existing(call: &Call, number: i32) -> Result<u16, Error> {
    u16::try_from(number).ok().filter(|&db| usize::from(db) < call.keys.database_count()).ok_or(Error::BAD_DB)
}

command! {
    /// Returns the number of keys in the database.
    "DBSIZE", group = Server, arity = 1, flags = [ReadOnly, Fast, AllShards], acl = [KEYSPACE], run = dbsize,
    survey = Survey::new(|_| Scope::of(Surveyed::All), |call| Box::new(call.keys.count_shown()))
}

fn dbsize(call: &mut Call) -> Outcome {
    let total = call.reports::<usize>().into_iter().sum();
    call.reply.count(total);
    Ok(())
}

command! {
    /// Returns a key at random.
    "RANDOMKEY", group = Generic, arity = 1, flags = [ReadOnly, AllShards], run = randomkey
}

fn randomkey(call: &mut Call) -> Outcome {
    let key = browse(call, Keys::random_key);
    call.reply.bulk_or_null(key);
    Ok(())
}

command! {
    /// Returns every key that matches a pattern.
    "KEYS pattern", group = Generic, arity = 2, flags = [ReadOnly, AllShards], acl = [DANGEROUS], run = keys,
    survey = Survey::new(|_| Scope::of(Surveyed::All), list_shards)
}

/// A shard with few keys reports their names. Any other starts a listing.
fn list_shards(call: &mut Call) -> Report {
    let db = call.keys.db;
    let expiry_time_ms = if call.keys.expiry == Expiry::Ignore { 0 } else { call.keys.expiry_time_ms() };
    let list = |shard: &mut Shard| {
        let filter = NameFilter::new(call.args.word(1), expiry_time_ms);
        if !call.context.is_quick(Effort::of(shard.databases()[usize::from(db)].keys(), 0).with_searching()) {
            let bytes = shard.slabs.used_bytes();
            return ShardNames::Listed { shard: shard.index, listing: shard.begin_listing(db, filter), bytes };
        }
        let mut names = Replies::default();
        let mut count = 0;
        shard.visit(db, 0..=u64::MAX, |entry| {
            if filter.passes(entry) {
                names.bulk(entry.key());
                count += 1;
            }
        });
        ShardNames::Ready(count, names)
    };
    Box::new(call.keys.shards_mut().map(list).collect::<Vec<_>>())
}

fn keys(call: &mut Call) -> Outcome {
    let shards: Vec<_> = call.reports::<Vec<ShardNames>>().into_iter().flatten().collect();
    let mut total = 0;
    let mut listed = Vec::new();
    for names in &shards {
        match names {
            ShardNames::Ready(count, _) => total += count,
            ShardNames::Listed { bytes, .. } => listed.push(Effort::of(0, *bytes)),
        }
    }
    if !listed.is_empty() {
        return call.context.postpone(listed.into_iter().sum(), Source::Names(shards));
    }
    call.reply.array(total);
    for names in shards {
        if let ShardNames::Ready(_, mut names) = names {
            call.reply.encoded(names.flatten());
        }
    }
    Ok(())
}

command! {
    /// Returns some keys and the cursor to go on from. A whole scan returns each key that lasts through it once.
    "SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]", group = Generic, arity = -2, flags = [ReadOnly, AllShards],
    run = scan, survey = Survey::new(scan_scope, scan_shards)
}

/// What some shards have for a page of `SCAN`.
#[derive(Default)]
struct Scanned {
    /// How many keys they hold.
    total: usize,
    reached: Reach,
    /// The keys that pass the filters, and the hash of each.
    keys: Words,
    hashes: Vec<u64>,
}

fn parse_scan(mut args: Args) -> Result<(Cursor, Scan), Error> {
    let cursor = Cursor::new(parse_cursor(args.parse()?)?);
    Ok((cursor, Scan::parse(args, None)?))
}

fn scan_scope(args: Args) -> Scope {
    // Its handler refuses a request that is malformed.
    Scope::of(parse_scan(args).map_or(Surveyed::None, |(_, scan)| scan.slot().map_or(Surveyed::All, Surveyed::OfSlot)))
}

fn scan_shards(call: &mut Call) -> Report {
    let (cursor, scan) = parse_scan(call.args).expect("a request that is malformed asks no shard");
    let total = call.keys.count();
    let shares = if scan.slot().is_some() { 1 } else { call.keys.shard_count() / call.keys.shards().count() };
    let mut scanned =
        Scanned { total, reached: cursor.reach_in_share(scan.count, total, shares), ..Scanned::default() };
    let hashes = cursor.hashes(scanned.reached);
    let gather = |entry: &Entry| {
        let is_of_type = scan.type_name.is_none_or(|name| name.eq_ignore_ascii_case(type_name(entry).as_bytes()));
        if is_of_type {
            scanned.keys.push(entry.key());
            scanned.hashes.push(hash_bytes(entry.key()));
        }
    };
    browse(call, |keys| keys.visit_and_reclaim(hashes, |key| scan.matches(key), gather));
    Box::new(scanned)
}

fn scan(call: &mut Call) -> Outcome {
    let (cursor, scan) = parse_scan(call.args)?;
    let reports = call.reports::<Scanned>();
    let total = reports.iter().map(|scanned| scanned.total).sum();
    let reached = reports.iter().map(|scanned| scanned.reached).min().expect("some shard has reported");
    let end = cursor.end_of_page(scan.count, total, reached);
    let hashes = cursor.hashes(end);
    reply_page(call.reply, |reply| {
        let mut found = 0;
        for (key, hash) in reports.iter().flat_map(|scanned| scanned.keys.args().zip(&scanned.hashes)) {
            if hashes.contains(hash) {
                reply.bulk(key);
                found += 1;
            }
        }
        (Cursor::number_at(end, total), found)
    });
    Ok(())
}

command! {
    /// Deletes every key of the database. In either mode, the memory is freed between requests.
    "FLUSHDB [ASYNC | SYNC]", group = Server, arity = -1, flags = [Write, AllShards], acl = [KEYSPACE, DANGEROUS],
    run = |call| flush(call, call.keys.db.into()..usize::from(call.keys.db) + 1)
}

command! {
    /// Deletes every key of every database. In either mode, the memory is freed between requests.
    "FLUSHALL [ASYNC | SYNC]", group = Server, arity = -1, flags = [Write, AllShards], acl = [KEYSPACE, DANGEROUS],
    run = |call| flush(call, 0..call.keys.database_count()).map(|()| saving::forget_flushed(call))
}

fn flush(call: &mut Call, databases: Range<usize>) -> Outcome {
    let is_async = call.args.keyword("ASYNC");
    let _ = is_async || call.args.keyword("SYNC");
    call.args.end()?;
    let tallies = Vec::from_iter(call.keys.shards().map(|shard| shard.tally.freed_later));
    databases.for_each(|db| call.keys.flush(db as u16));
    // Only here does Redis free in the foreground. So what the first slice has freed is left out of `lazyfreed_objects`.
    if call.context.is_nested && !is_async {
        call.keys.shards_mut().zip(tallies).for_each(|(shard, tally)| shard.tally.freed_later = tally);
    }
    cluster::cancel_migration(call);
    call.reply.ok();
    Ok(())
}

command! {
    /// Exchanges the keys of two databases.
    "SWAPDB index1 index2", group = Server, arity = 3, flags = [Write, Fast, AllShards], acl = [KEYSPACE, DANGEROUS],
    run = swapdb
}

fn swapdb(call: &mut Call) -> Outcome {
    refuse_in_cluster(call, "SWAPDB")?;
    let number = |index| integer::parse(call.args.word(index)).and_then(|number| i32::try_from(number).ok());
    let first = number(1).ok_or(Error::new("ERR invalid first DB index"))?;
    let second = number(2).ok_or(Error::new("ERR invalid second DB index"))?;
    let first = existing(call, first)?;
    let second = existing(call, second)?;
    call.keys.swap(first, second);
    call.reply.ok();
    Ok(())
}

/// Runs work that comes across expired keys by chance. They are unrelated, so their deletions are propagated one by one,
/// as the server's own, rather than as a transaction. Inside one, a setting may have them left in place.
fn browse<T>(call: &mut Call, work: impl FnOnce(&mut Keys) -> T) -> T {
    let expiry = call.keys.expiry;
    if !call.context.is_nested {
        call.keys.journal.client = 0;
    } else if expiry == Expiry::Delete && !call.rules.config.lazyexpire_nested_arbitrary_keys {
        call.keys.expiry = Expiry::Hide;
    }
    let result = work(call.keys);
    call.keys.expiry = expiry;
    result
}
