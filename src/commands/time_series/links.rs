//! What requests need because of compaction rules. [`SeriesLinks`](crate::keyspace::SeriesLinks) has the reasoning.

use super::compactions::{default_names, suffix};
use super::options::Options;
use crate::commands::prelude::*;
use crate::config::Config;
use crate::keyspace::{Expiry, Keys, slot_of};
use crate::rdb::ModuleId;
use crate::script_store::SeriesUse;
use crate::server::{Rules, Server};
use crate::types::custom::CustomType;
use crate::types::time_series::TimeSeries;

/// A script is planned before it is known what it calls.
const UNFORESEEN: Error = Error::new(
    "ERR TSDB: a script that makes a compaction rule, or renames a series with one, must spell the command in its \
    source, and get the keys in KEYS",
);

pub fn always(_: Args) -> bool {
    true
}

pub fn wants_latest(request: Args) -> bool {
    Options(request.from(2)).has("LATEST")
}

/// In a cluster no key can be renamed out of its slot, so a rule within one needs no link.
fn are_linked(one: Key, other: Key, rules: &Rules, server: &Server) -> bool {
    server.series_links.has(one, other) || (rules.config.cluster_enabled && slot_of(one) == slot_of(other))
}

pub fn lacks_link(request: Args, rules: &Rules, server: &Server) -> bool {
    !are_linked(request.word(1), request.word(2), rules, server)
}

/// For a request whose first key gets the compactions of `ts-compaction-policy` if it is new.
pub fn may_create_defaults(request: Args, rules: &Rules, server: &Server) -> bool {
    let key = request.word(1);
    default_names(key, &rules.config).any(|(name, _)| !are_linked(key, &name, rules, server))
}

pub fn may_rename_linked(request: Args, _: &Rules, server: &Server) -> bool {
    server.series_links.peer_shards(request.word(1)).is_some()
}

pub fn may_restore_rules(request: Args, rules: &Rules, _: &Server) -> bool {
    !rules.config.cluster_enabled && ModuleId::tag_in(request.word(3)) == Some(TimeSeries::FORMATS[0].tag)
}

/// For a script with these keys. `uses` looks it up, which few requests need.
pub fn script_may_link(keys: Args, rules: &Rules, server: &Server, uses: impl FnOnce() -> Option<SeriesUse>) -> bool {
    let has_defaults = !rules.config.ts_compaction_policy.is_empty();
    let Some(uses) = (keys.len() >= 2 || has_defaults).then(uses).flatten() else { return false };
    let has_linked_key = || { keys }.any(|key| server.series_links.peer_shards(key).is_some());
    uses.contains(SeriesUse::RULES)
        || (uses.contains(SeriesUse::SAMPLES) && has_defaults)
        || (uses.contains(SeriesUse::RENAMES) && has_linked_key())
}

/// Comes before rules are made between `key` and each of `peers`.
pub(super) fn link<'a>(call: &mut Call, key: Key, peers: impl Iterator<Item = Key<'a>> + Clone) -> Outcome {
    /// Twice the keys that a link can add, so that those out of use do not pile up.
    const CHECKS_PER_LINK: usize = 4;
    let links = &call.server.series_links;
    if peers.clone().all(|peer| are_linked(key, peer, call.rules, call.server)) {
        return Ok(());
    }
    if !call.context.is_exclusive {
        return Err(UNFORESEEN);
    }
    let config = &call.rules.config;
    let keys = &mut *call.keys;
    let expiry = std::mem::replace(&mut keys.expiry, Expiry::Ignore);
    links.prune(CHECKS_PER_LINK * peers.clone().count(), |name| {
        (0..keys.database_count()).any(|db| keys.in_db(db as u16, |keys| is_in_use(keys, name, config)))
    });
    keys.expiry = expiry;
    peers.for_each(|peer| links.add(key, peer));
    Ok(())
}

/// Under a policy, every series stays listed, and so do the names of its destinations even if it has none. Otherwise each
/// of its samples would be exclusive.
fn is_in_use(keys: &Keys, name: Key, config: &Config) -> bool {
    let mut sources =
        config.ts_compaction_policy.iter().filter_map(|policy| name.strip_suffix(suffix(policy).as_bytes()));
    let is_listed = |series: &TimeSeries| !config.ts_compaction_policy.is_empty() || series.peers().next().is_some();
    keys.peek_custom::<TimeSeries>(name).is_some_and(is_listed)
        || sources.any(|source| keys.peek_custom::<TimeSeries>(source).is_some())
}
