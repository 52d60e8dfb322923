//! Transactions. A connection queues its own commands (see `connection::transaction`), so what is left to
//! these handlers is the watching of keys.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::prelude::*;
use crate::clients::{Caller, Client, Mode};
use crate::keyspace::Keys;
use crate::types::hash_bytes;

/// About what a watch takes in its shard and in its client, besides the name of its key in each.
const BYTES_PER_WATCH: usize = 200;

command! {
    /// Starts to queue commands for a transaction.
    "MULTI", group = Transactions, arity = 1, flags = [NoScript, Loading, Stale, Fast, AllowBusy, Unqueued], run = multi,
    role = Role::Multi
}

fn multi(call: &mut Call) -> Outcome {
    call.reply.ok();
    Ok(())
}

command! {
    /// Runs the queued commands as one, unless a watched key has changed.
    "EXEC", group = Transactions, arity = 1, flags = [NoScript, Loading, Stale, SkipSlowlog, Unqueued, Watched], run = exec,
    role = Role::Exec
}

/// Runs after the queued commands, whose replies are its own.
fn exec(call: &mut Call) -> Outcome {
    call.caller.mode.remove(Mode::RIGHTS_CHANGED);
    forget_watches(call);
    Ok(())
}

command! {
    /// Drops the queued commands, and stops watching keys.
    "DISCARD", group = Transactions, arity = 1, flags = [NoScript, Loading, Stale, Fast, AllowBusy, Unqueued, Watched],
    run = unwatch, role = Role::Discard
}

command! {
    /// Makes the next transaction depend on these keys staying as they are.
    "WATCH key [key ...]", group = Transactions, arity = -2,
    flags = [NoScript, Loading, Stale, Fast, AllowBusy, Unqueued, Session], keys = [keys_from(1, -1, 1, LOOK)], run = watch,
    role = Role::Watch
}

fn watch(call: &mut Call) -> Outcome {
    let db = call.caller.db;
    let watch = &call.client.watch;
    for key in call.args {
        // A key that has expired goes first, so that its going is not a change.
        call.keys.contains(key);
        call.keys.owner(key).interests.update(db, key, |interest| {
            if !interest.watches.iter().any(|other| Arc::ptr_eq(other, watch)) {
                interest.watches.push(watch.clone());
                let mut profile = call.client.profile();
                profile.watched.push((db, key.into()));
                profile.watched_bytes += BYTES_PER_WATCH + 2 * key.len();
            }
        });
    }
    call.caller.mode.insert(Mode::WATCHING);
    call.reply.ok();
    Ok(())
}

command! {
    /// Stops watching keys.
    "UNWATCH", group = Transactions, arity = 1, flags = [NoScript, Loading, Stale, Fast, AllowBusy, Watched], run = unwatch
}

fn unwatch(call: &mut Call) -> Outcome {
    forget_watches(call);
    call.reply.ok();
    Ok(())
}

/// For a command that is flagged `Watched`.
#[inline]
pub(super) fn forget_watches(call: &mut Call) {
    if call.caller.mode.contains(Mode::WATCHING) {
        call.caller.mode.remove(Mode::WATCHING);
        drop_watches(call.keys, call.client);
    }
}

/// Takes a client's watches off its keys, whose shards are in hand.
pub fn drop_watches(keys: &mut Keys, client: &Client) {
    let watched = std::mem::take(&mut client.profile().watched);
    client.profile().watched_bytes = 0;
    for (db, key) in watched {
        let leave = |interest: &mut crate::keyspace::Interest| {
            interest.watches.retain(|other| !Arc::ptr_eq(other, &client.watch))
        };
        keys.owner(&key).interests.update(db, &key, leave);
    }
    client.watch.store(false, Ordering::Relaxed);
}

/// Whether a key that the client watches has changed or expired.
#[inline]
pub fn is_spoiled(keys: &mut Keys, client: &Client, caller: Caller) -> bool {
    caller.mode.contains(Mode::WATCHING) && {
        for (db, key) in &client.profile().watched {
            keys.in_db(*db, |keys| keys.contains(key));
            if keys.journal.audience.log {
                keys.journal.touch(hash_bytes(key), false);
            }
        }
        client.watch.load(Ordering::Relaxed)
    }
}
