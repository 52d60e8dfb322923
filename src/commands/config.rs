//! `CONFIG`: reads and changes the settings.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering;

use super::prelude::*;
use super::{help, needs_subcommand};
use crate::config::{self, Config, Coverage, Setting};
use crate::keyspace::Tally;
use crate::log;
use crate::resp::glob;
use crate::server::Tls;

command! {
    /// Reads and changes the settings.
    "CONFIG", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "CONFIG|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the settings that have these names, or that match these patterns.
    "CONFIG|GET parameter [parameter ...]", group = Server, arity = -3, flags = [Admin, NoScript, Loading, Stale],
    run = get
}

fn get(call: &mut Call) -> Outcome {
    // By the name in lower case. A name is returned as it was asked for, so that a client can look it up.
    let mut found = BTreeMap::new();
    for asked in call.args {
        if let Some(setting) = Setting::find(asked) {
            found.entry(asked.to_ascii_lowercase()).or_insert((asked, setting));
            continue;
        }
        for setting in Setting::all().iter().filter(|setting| !setting.is(config::Flag::Hidden)) {
            let names = setting.names.iter().map(|name| name.as_bytes());
            for name in names.filter(|name| glob::matches_ignoring_case(asked, name)) {
                found.entry(name.to_vec()).or_insert((name, setting));
            }
        }
    }
    call.reply.map(found.len());
    for (name, setting) in found.into_values() {
        call.reply.field(name).bulk(setting.get(&call.rules.config));
    }
    Ok(())
}

command! {
    /// Changes settings: all of them, or on any error none.
    "CONFIG|SET parameter value [parameter value ...]", group = Server, arity = -4,
    flags = [Admin, NoScript, Loading, Stale, Exclusive], run = set
}

fn set(call: &mut Call) -> Outcome {
    let old = &call.rules.config;
    let mut new = old.clone();
    for (setting, (name, value)) in changeable_settings(call)?.into_iter().zip(call.args.pairs()) {
        setting.set(&mut new, value).map_err(|why| failure(&name.to_ascii_lowercase(), &why))?;
    }
    new.check(Some(old)).map_err(|(name, why)| failure(name.as_bytes(), why))?;
    let tls = reload_tls(call, &new)?;
    move_listeners(call, old, &new)?;
    adjust_oom_score(call, old, &new).and_then(|()| follow_in_process(call, old, &mut new)).inspect_err(|_| {
        _ = move_listeners(call, &new, old);
        _ = adjust_oom_score(call, &new, old);
    })?;
    let awaits_rewrite = super::aof::follow(call, &new);
    call.server.lock_replication().configure(&new);
    if let Some(node) = call.server.cluster.get() {
        node.configure(&new);
    }
    call.server.saves.is_delay_lifted.store(new.rdb_key_save_delay_us == 0, Ordering::Relaxed);
    call.server.latency.set_threshold(new.latency_monitor_threshold_ms);
    let moment = call.moment();
    call.context.propagator().tracking.limit(new.tracking_table_max_keys, moment, &call.server.mailboxes);
    // The slow log judges this very command by the new settings.
    call.context.slow_ticks = 0;
    let rules = call.amend();
    rules.tls = tls;
    if new.requirepass != old.requirepass {
        rules.users.require_password(new.requirepass.as_deref());
    }
    rules.config = new;
    if !awaits_rewrite {
        call.reply.ok();
    }
    Ok(())
}

/// The settings that a `CONFIG SET` names, if this client may change them all.
fn changeable_settings(call: &Call) -> Result<Vec<&'static Setting>, Error> {
    if !call.args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let may_change_protected = call.rules.config.enable_protected_configs.allows(call.client.endpoints.is_local);
    let mut named = HashSet::new();
    let look_up = |(name, value)| match Setting::find(name) {
        None => Err(Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'")),
        Some(setting) if setting.is(config::Flag::Extra) && setting.get(&call.rules.config) == value => Ok(setting),
        Some(setting) if setting.is(config::Flag::Fixed) => Err(failure(name, "can't set immutable config")),
        Some(setting) if setting.is(config::Flag::Protected) && !may_change_protected => {
            Err(failure(name, "can't set protected config"))
        }
        Some(setting) if setting.is(config::Flag::NotWhileLoading) && call.rules.is_loading => {
            Err(super::saving::LOADING)
        }
        Some(_) if !named.insert(name.to_ascii_lowercase()) => Err(failure(name, "duplicate parameter")),
        Some(setting) => Ok(setting),
    };
    call.args.pairs().map(look_up).collect()
}

/// Naming any TLS setting reads the files again, even with its old value: that is how a renewed certificate is loaded.
fn reload_tls(call: &Call, new: &Config) -> Result<Tls, Error> {
    let mut names = call.args.pairs().map(|(name, _)| name.to_ascii_lowercase());
    let Some(name) = names.find(|name| name.starts_with(b"tls-")) else { return Ok(call.rules.tls.clone()) };
    call.server.environment.load_tls(new).map_err(|why| {
        tracing::warn!("Failed to configure TLS: {why}");
        failure(&name, "Unable to update TLS configuration. Check server logs.")
    })
}

fn move_listeners(call: &Call, from: &Config, to: &Config) -> Outcome {
    if (from.port, &from.bind) == (to.port, &to.bind) || call.server.environment.listen(to) {
        Ok(())
    } else if from.bind == to.bind {
        Err(failure(b"port", "Unable to listen on this port. Check server logs."))
    } else {
        Err(failure(b"bind", "Failed to bind to specified addresses."))
    }
}

fn adjust_oom_score(call: &Call, from: &Config, to: &Config) -> Outcome {
    let terms = |config: &Config| (config.oom_score_adj, config.oom_score_adj_values);
    if terms(from) == terms(to) || call.server.environment.adjust_oom_score(to) {
        return Ok(());
    }
    let name = if from.oom_score_adj == to.oom_score_adj { "oom-score-adj-values" } else { "oom-score-adj" };
    Err(failure(name.as_bytes(), "Failed to set current oom_score_adj. Check server logs."))
}

/// Follows the settings that belong to the process, not to the rules. Whatever can fail comes first.
fn follow_in_process(call: &Call, old: &Config, new: &mut Config) -> Outcome {
    let bad_dir = |error: std::io::Error| failure(b"dir", error.to_string().split(" (os error").next().unwrap_or(""));
    let moves = new.dir != old.dir;
    if moves {
        new.dir = call.server.environment.disk().canonicalize(&new.dir).map_err(bad_dir)?;
    }
    if moves || new.logfile != old.logfile {
        log::check(new).map_err(|why| failure(b"logfile", &why))?;
    }
    if moves {
        call.server.environment.enter_dir(&new.dir).map_err(bad_dir)?;
    }
    log::configure(new);
    new.log_ignored_settings(old);
    Ok(())
}

fn failure(name: &[u8], why: &str) -> Error {
    Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &format!("') - {why}"))
}

command! {
    /// Writes the present settings and users into the file that the server started from.
    "CONFIG|REWRITE", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale, Propagator],
    run = |call| rewrite(call, Coverage::Changes)
}

pub(super) fn rewrite(call: &mut Call, coverage: Coverage) -> Outcome {
    let config = &call.rules.config;
    let path = config.directives.file.as_ref().ok_or(Error::new("ERR The server is running without a config file"))?;
    let disk = call.server.environment.disk();
    config::rewrite(disk, path, config, call.rules.users.config_lines(config), coverage).map_err(|error| {
        tracing::warn!("CONFIG REWRITE failed: {error}");
        format!("ERR Rewriting config file: {error}")
    })?;
    tracing::info!("CONFIG REWRITE executed with success.");
    call.reply.ok();
    Ok(())
}

command! {
    /// Sets the counters in `INFO` back to zero.
    "CONFIG|RESETSTAT", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale, AllShards], run = resetstat
}

fn resetstat(call: &mut Call) -> Outcome {
    call.server.stats.reset();
    call.server.slot_costs.reset(|_| true);
    call.server.saves.history().count = 0;
    call.server.lock_replication().totals = Default::default();
    call.keys.shards_mut().for_each(|shard| shard.tally = Tally::default());
    call.server.budget.reset_stats();
    call.server.scripts.cache.evictions.reset();
    call.server.acl_log.lock().reset_totals();
    call.reply.ok();
    Ok(())
}
