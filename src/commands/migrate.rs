//! `MIGRATE`. It only starts the move: see [`crate::migrate`].

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use super::key_spec::{DELETE, KeyFlags};
use super::prelude::*;
use super::{Command, Flag, Group};
use crate::migrate::{OutgoingKeys, Requester, TransferOutcome, TransferPlan};
use crate::resp::integer;
use crate::server::{Rules, Server};
use crate::socket::Destination;

const USE: KeyFlags = DELETE.reading();
const DEFAULT_TIMEOUT_MS: u64 = 1000;

command! {
    /// Moves keys to another server.
    "MIGRATE host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] \
     [KEYS key [key ...]]", group = Generic, arity = -6, flags = [Write, Exclusive],
    keys = [
        key_at(3, USE),
        KeySpec { begin: Begin::Keyword("KEYS", -2), ..keys_from(0, -1, 1, USE.union(KeyFlags::INCOMPLETE)) },
    ],
    acl = [DANGEROUS], run = migrate,
    find_keys = |args, found| Options::parse(args).map_or(3..4, |options| options.keys).for_each(|at| found(at, USE)),
    role = Role::Migrate
}

struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: Vec<&'a [u8]>,
    /// The words that are keys.
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(request: Args<'a>) -> Result<Options<'a>, Error> {
        let mut options = Options { copies: false, replaces: false, login: Vec::new(), keys: 3..4 };
        let mut args = request.from(6);
        while let Some(option) = args.option() {
            match option.as_str() {
                "COPY" => options.copies = true,
                "REPLACE" => options.replaces = true,
                "AUTH" => options.login = args.split_off(1).ok_or(Error::SYNTAX)?.collect(),
                "AUTH2" => options.login = args.split_off(2).ok_or(Error::SYNTAX)?.collect(),
                "KEYS" if request.word(3).is_empty() => {
                    return Ok(Options { keys: args.index()..args.total(), ..options });
                }
                "KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn migrate(call: &mut Call) -> Outcome {
    let plan = read_plan(call)?;
    if plan.entries.is_empty() {
        call.reply.status("NOKEY");
        return Ok(());
    }
    let Some(address) = call.defer() else { return migrate_at_once(call, plan) };
    let outgoing = Arc::new(OutgoingKeys {
        client: call.client.clone(),
        address,
        command_id: call.command.id(),
        db: call.caller.db,
        keys: plan.entries.iter().map(|(key, _)| Arc::from(&**key)).collect(),
        is_from_replica: call.rules.is_replica(),
        passed_over: Default::default(),
    });
    call.amend().migrating.insert(&outgoing);
    call.server.migrations.start(plan, Requester::Suspended(outgoing));
    Ok(())
}

fn read_plan(call: &mut Call) -> Result<TransferPlan, Error> {
    let request = call.args;
    let options = Options::parse(request)?;
    let (db, timeout_ms): (i64, i64) = request.from(4).parse()?;
    let port = integer::parse(request.word(2)).and_then(|port| u16::try_from(port).ok()).unwrap_or(0);
    let entry = |key: Key| Some((key.into(), Contents::of(call.keys.read_any(key)?)));
    Ok(TransferPlan {
        entries: options.keys.map(|at| request.word(at)).filter_map(entry).collect(),
        destination: Destination {
            host: String::from_utf8_lossy(request.word(1)).into_owned(),
            port,
            source: call.rules.config.bind_source_addr.clone(),
            tls: call.rules.cluster_tls().cloned(),
            step_timeout: None,
        },
        login: options.login.into_iter().collect(),
        timeout_ms: if timeout_ms > 0 { timeout_ms as u64 } else { DEFAULT_TIMEOUT_MS },
        copies: options.copies,
        replaces: options.replaces,
        is_in_cluster: call.rules.slots.is_some(),
        compresses: call.rules.config.rdbcompression,
        read_ms: call.keys.now_ms,
        db,
    })
}

/// A transaction or script cannot be suspended, so there the whole server waits for the target, as Redis does.
fn migrate_at_once(call: &mut Call, plan: TransferPlan) -> Outcome {
    let (sender, receiver) = async_channel::bounded(1);
    call.server.migrations.start(plan, Requester::Blocking(call.client.clone(), sender));
    let mut received = None;
    call.server.environment.block_on(pin!(async { received = receiver.recv().await.ok() }));
    let TransferOutcome { moved, outcome } = received.unwrap_or_else(TransferOutcome::unconnected);
    if !moved.is_empty() {
        for key in moved.args() {
            call.keys.delete(key);
        }
        call.log.instead(|words| words.push(b"DEL").all(moved.args()));
    }
    outcome.map(|()| call.reply.ok())
}

/// The `MIGRATE` that a request must wait for, as it may write one of its keys.
pub fn migration_before<'a>(
    command: &Command,
    args: Args,
    rules: &'a Rules,
    server: &Server,
) -> Option<&'a OutgoingKeys> {
    if rules.migrating.is_empty() || command.group == Group::PubSub || !command.may_write(args, rules, server) {
        return None;
    }
    let names_no_keys = command.is(Flag::AllShards) || command.keys.is_empty();
    if names_no_keys || command.takes_all_if.is_some_and(|test| test(args, rules, server)) {
        return rules.migrating.any();
    }
    let mut found = None;
    command.for_each_key(args, |index, _| found = found.or_else(|| rules.migrating.of(args.word(index))));
    found
}
