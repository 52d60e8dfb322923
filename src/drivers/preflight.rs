//! What a start reads and checks before it takes a port or writes a file. `percore check` runs the same.

use std::env;

use super::{cluster, proxy};
use crate::acl::Users;
use crate::commands;
use crate::config::Config;
use crate::io::disk::HostDisk;
use crate::io::tls;
use crate::server::Tls;

/// Makes `dir` the working directory, from which other settings' paths start.
pub fn enter_dir(config: &mut Config) -> Result<(), String> {
    config.dir = env::set_current_dir(&config.dir)
        .and_then(|()| env::current_dir())
        .map_err(|error| format!("can't enter 'dir' {}: {error}", config.dir.display()))?;
    Ok(())
}

/// Renames the commands, and loads the users and the certificates. The error has each reason not to start.
pub fn run(config: &mut Config) -> Result<(Users, Tls), Vec<String>> {
    fit_databases(config);
    if config.directives.is_sentinel {
        commands::table::become_sentinel();
    }
    let renamed = commands::rename(&config.directives.renames);
    let users = Users::from_config(&HostDisk, config, commands::catalog());
    let tls = tls::load(config).map_err(|why| format!("Failed to configure TLS: {why}"));
    let others = [renamed, proxy::check(config).map_err(String::from), cluster::check(config)];
    let problems: Vec<_> = others.into_iter().filter_map(Result::err).collect();
    match (users, tls) {
        (Ok(users), Ok(tls)) if problems.is_empty() => Ok((users, tls)),
        (users, tls) => Err(problems.into_iter().chain(users.err()).chain(tls.err()).collect()),
    }
}

fn fit_databases(config: &mut Config) {
    let databases = config.databases;
    if config.cluster_enabled && databases > 1 {
        tracing::warn!("WARNING: Changing databases number from {databases} to 1 since we are in cluster mode");
        config.databases = 1;
    }
}
