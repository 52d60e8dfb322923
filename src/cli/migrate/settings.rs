//! Compares and copies the settings that clients would notice. percore's own table says which those are.

use super::checks::Findings;
use super::node::Node;
use super::report::say;
use crate::cli::wording::shown;
use crate::config::{Config, Flag, Setting, State};

/// Sections of the table, and single settings, that describe a host or a server's place among others.
const OWN_SECTIONS: [&str; 4] = ["Cores and memory placement", "TLS", "Process and log", "Cluster"];
const OWN_SETTINGS: [&str; 24] = [
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "bind-source-addr",
    "dbfilename",
    "enable-debug-command",
    "enable-module-command",
    "enable-protected-configs",
    "masteruser",
    "metrics-port",
    "port",
    "protected-mode",
    "replica-announce-ip",
    "replica-announce-port",
    "replica-announced",
    "replica-ignore-maxmemory",
    "replica-priority",
    "replica-read-only",
    "replicaof",
    "tcp-backlog",
    "unixsocket",
    "unixsocketgroup",
    "unixsocketperm",
];

fn is_portable(setting: &Setting) -> bool {
    let is_own = OWN_SECTIONS.contains(&setting.section) || OWN_SETTINGS.contains(&setting.name());
    !is_own && !setting.is(Flag::Secret) && !setting.is(Flag::Protected) && setting.state != State::NoEffect
}

/// Servers spell the same value in several ways.
fn normalised(setting: &Setting, value: &[u8]) -> Vec<u8> {
    let mut config = Config::default();
    setting.set(&mut config, value).map_or_else(|_| value.to_vec(), |()| setting.get(&config))
}

/// Whether the target would lose data that the source keeps.
fn loses_data(name: &str, on_source: &[u8], on_target: &[u8]) -> bool {
    match name {
        "appendonly" => on_source == b"yes",
        "maxmemory-policy" => on_source == b"noeviction",
        "save" => on_target.is_empty(),
        _ => false,
    }
}

pub fn check(source: &mut Node, target: &mut Node, copies: bool, findings: &mut Findings) -> Result<(), String> {
    let wanted = source.settings()?;
    let present = target.settings()?;
    let is_percore = !target.info("everything")?.text("percore_version").is_empty();
    for setting in Setting::all().iter().filter(|setting| is_portable(setting)) {
        let Some(value) = setting.names.iter().find_map(|&name| wanted.get(name)) else { continue };
        let is_default = normalised(setting, value) == setting.get(&Config::default());
        let found = setting.names.iter().find_map(|&name| Some((name, present.get(name)?)));
        let Some((name, old)) = found.filter(|_| !is_percore || setting.state == State::Works) else {
            if !is_default {
                findings.warn(format!("the target lacks {}, which is {} on the source", setting.name(), quoted(value)));
            }
            continue;
        };
        if normalised(setting, value) == normalised(setting, old) {
            continue;
        }
        let difference = format!("{name} is {} on the source and {} on the target", quoted(value), quoted(old));
        if setting.is(Flag::Fixed) {
            findings.warn(format!("{difference}, which reads it only at start"));
        } else if copies && !findings.is_ignored(name) {
            match target.ask_words(&[b"CONFIG", b"SET", name.as_bytes(), value])? {
                Ok(_) => say(format!("Copied the setting {name} {}.", quoted(value))),
                Err(refusal) => findings.problem(name, format!("{difference}, which refuses to change it: {refusal}")),
            }
        } else if loses_data(name, value, old)
            && (name != "save" || present.get("appendonly").is_none_or(|on| on != b"yes"))
        {
            findings.problem(name, format!("{difference}, which could lose data. See --copy-settings"));
        } else {
            findings.warn(difference);
        }
    }
    if source.setting("replica-read-only")? == b"no" {
        let text =
            "with replica-read-only no, the source would take writes after the switch, which the target never sees";
        findings.problem("replica-read-only", text.into());
    }
    Ok(())
}

fn quoted(value: &[u8]) -> String {
    if value.is_empty() { "\"\"".into() } else { shown(value) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_stays_behind_is_named_as_in_the_table() {
        for name in OWN_SETTINGS {
            assert_eq!(Setting::find(name.as_bytes()).map(Setting::name), Some(name));
        }
        for section in OWN_SECTIONS {
            assert!(Setting::all().iter().any(|setting| setting.section == section), "{section}");
        }
    }
}
