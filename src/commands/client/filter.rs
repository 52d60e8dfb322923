//! The filters of `CLIENT LIST` and `CLIENT KILL`: Redis's, and those that Valkey adds.

use std::collections::{BTreeMap, BTreeSet};

use super::listing::flags;
use crate::acl::UserId;
use crate::clients::{Client, Mode, Profile};
use crate::commands::prelude::*;
use crate::resp::integer;

/// Valkey's letters. No connection here has the last few.
const KNOWN_FLAGS: &[u8] = b"OSMPxbtRBdcUreTNuAIiE";

/// The kinds of connection that `TYPE` tells apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Subscriber,
    Replica,
    Master,
}

impl Class {
    fn named(name: &[u8]) -> Result<Class, Error> {
        match Keyword::new(name).as_str() {
            "NORMAL" => Ok(Class::Normal),
            "PUBSUB" => Ok(Class::Subscriber),
            "REPLICA" | "SLAVE" => Ok(Class::Replica),
            "MASTER" => Ok(Class::Master),
            _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(mode: Mode) -> Class {
        match mode {
            _ if mode.contains(Mode::APPLIER) => Class::Master,
            _ if mode.contains(Mode::REPLICA) => Class::Replica,
            _ if mode.contains(Mode::SUBSCRIBED) => Class::Subscriber,
            _ => Class::Normal,
        }
    }
}

enum Test<'a> {
    Ids(BTreeSet<u64>),
    Class(Class),
    User(UserId),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Db(u16),
    /// It has all of these.
    Flags(BTreeSet<u8>),
    Capabilities(Mode),
    LeastAgeSecs(u64),
    LeastIdleSecs(u64),
}

impl<'a> Test<'a> {
    /// `option` is the filter's name, and `name` the same without any `NOT-`.
    fn parse(call: &mut Call<'a>, option: &str, name: &str) -> Result<Test<'a>, Error> {
        let is_negated = option != name;
        let value: &[u8] = call.args.next().ok_or(Error::SYNTAX)?;
        let unknown = |what: &str| {
            let filter = if is_negated { option } else { "provided" };
            Error::quoting(&format!("ERR Unknown {what} found in the {filter} filter: "), value, "")
        };
        Ok(match name {
            "ID" => Test::Ids(parse_ids(value, &mut call.args)?),
            "TYPE" => Test::Class(Class::named(value)?),
            "USER" => {
                let user = call.rules.users.get(value);
                Test::User(user.ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?.id())
            }
            "ADDR" => Test::Peer(value),
            "LADDR" => Test::Local(value),
            "IP" => Test::Ip(value),
            "NAME" => Test::Name(value),
            "LIB-NAME" => Test::LibraryName(value),
            "LIB-VER" => Test::LibraryVersion(value),
            "DB" => Test::Db(parse_db(option, value, call.rules.config.databases)?),
            "FLAGS" if value.iter().all(|flag| KNOWN_FLAGS.contains(flag)) => {
                Test::Flags(value.iter().copied().collect())
            }
            "FLAGS" => return Err(unknown("flags")),
            "CAPA" if value.is_empty() => Test::Capabilities(Mode::empty()),
            "CAPA" if value.iter().all(|&letter| letter == b'r') => Test::Capabilities(Mode::REDIRECTABLE),
            "CAPA" => return Err(unknown("capa")),
            "MAXAGE" if !is_negated => Test::LeastAgeSecs(parse_seconds("maxage", value)?),
            "IDLE" if !is_negated => Test::LeastIdleSecs(parse_seconds("idle", value)?),
            _ => return Err(Error::SYNTAX),
        })
    }

    fn holds(&self, client: &Client, profile: &Profile, now_ms: u64) -> bool {
        let mode = profile.caller.mode;
        let secs_since = |then_ms: u64| now_ms.saturating_sub(then_ms) / 1000;
        // What a client has not set equals nothing, not even an empty word.
        let is_set_to = |own: &[u8], wanted: &[u8]| !own.is_empty() && own == wanted;
        match self {
            Test::Ids(ids) => ids.contains(&client.id()),
            Test::Class(class) => *class == Class::of(mode),
            Test::User(user) => *user == profile.user.id(),
            Test::Peer(peer) => *peer == client.endpoints.peer.as_bytes(),
            Test::Local(local) => *local == client.endpoints.local.as_bytes(),
            Test::Ip(ip) => {
                let host = client.endpoints.peer.rsplit_once(':').filter(|_| !client.endpoints.is_unix);
                host.is_some_and(|(host, _)| host.trim_matches(['[', ']']).as_bytes() == *ip)
            }
            Test::Name(name) => is_set_to(&profile.name, name),
            Test::LibraryName(name) => is_set_to(&profile.library_name, name),
            Test::LibraryVersion(version) => is_set_to(&profile.library_version, version),
            Test::Db(db) => *db == profile.caller.db,
            Test::Flags(wanted) => wanted.is_subset(&flags(client, profile, mode).bytes().collect()),
            Test::Capabilities(wanted) => mode.contains(*wanted),
            Test::LeastAgeSecs(secs) => secs_since(client.connected_ms) >= *secs,
            Test::LeastIdleSecs(secs) => secs_since(profile.activity.last_active_ms) >= *secs,
        }
    }
}

/// `first`, and all the integers that follow it.
fn parse_ids(first: &[u8], args: &mut Args) -> Result<BTreeSet<u64>, Error> {
    let positive = |id: Option<i64>| match id {
        Some(id @ 1..) => Ok(id.cast_unsigned()),
        _ => Err(Error::new("ERR client-id should be greater than 0")),
    };
    let mut ids = BTreeSet::from([positive(integer::parse(first))?]);
    while let Some(id) = args.peek().and_then(integer::parse) {
        args.next();
        ids.insert(positive(Some(id))?);
    }
    Ok(ids)
}

fn parse_db(option: &str, word: &[u8], databases: usize) -> Result<u16, Error> {
    let db = integer::parse(word).ok_or_else(|| format!("ERR {option} is not an integer or out of range"))?;
    let db = u16::try_from(db).ok().filter(|&db| usize::from(db) < databases);
    db.ok_or_else(|| format!("ERR {option} number should be between 0 and {}", databases - 1).into())
}

fn parse_seconds(name: &str, word: &[u8]) -> Result<u64, Error> {
    match integer::parse(word) {
        Some(secs @ 1..) => Ok(secs.cast_unsigned()),
        Some(_) => Err(format!("ERR {name} should be greater than 0").into()),
        None => Err(format!("ERR {name} is not an integer or out of range").into()),
    }
}

#[derive(Default)]
pub(super) struct Filter<'a> {
    /// Each under its option, with the outcome that passes. An option that is given again replaces the earlier.
    tests: BTreeMap<String, (Test<'a>, bool)>,
    /// These add up, so that a repeated `NOT-ID` never kills a client that it has named.
    spared_ids: BTreeSet<u64>,
}

impl<'a> Filter<'a> {
    pub fn of_address(peer: &'a [u8]) -> Filter<'a> {
        Filter { tests: BTreeMap::from([("ADDR".into(), (Test::Peer(peer), true))]), ..Filter::default() }
    }

    /// `skips_caller` holds unless there is a `SKIPME`.
    pub fn parse(call: &mut Call<'a>, mut skips_caller: bool) -> Result<Filter<'a>, Error> {
        let mut filter = Filter::default();
        while let Some(option) = call.args.option() {
            let option = option.as_str();
            if option == "SKIPME" {
                skips_caller = match call.args.option().as_ref().map(Keyword::as_str) {
                    Some("YES") => true,
                    Some("NO") => false,
                    _ => return Err(Error::SYNTAX),
                };
                continue;
            }
            let name = option.strip_prefix("NOT-").unwrap_or(option);
            match (Test::parse(call, option, name)?, option == name) {
                (Test::Ids(ids), false) => filter.spared_ids.extend(ids),
                test => _ = filter.tests.insert(option.into(), test),
            }
        }
        filter.spared_ids.extend(skips_caller.then_some(call.client.id()));
        Ok(filter)
    }

    pub fn passes(&self, client: &Client, now_ms: u64) -> bool {
        let profile = client.profile();
        !self.spared_ids.contains(&client.id())
            && self.tests.values().all(|(test, wanted)| test.holds(client, &profile, now_ms) == *wanted)
    }
}
