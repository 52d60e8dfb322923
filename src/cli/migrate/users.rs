//! Compares and copies the users. Passwords travel as the hashes that `ACL LIST` shows.

use std::collections::BTreeMap;

use super::checks::Findings;
use super::node::Node;
use super::report::say;
use crate::cli::session::printable;

type Rules = Vec<Vec<u8>>;

/// What some servers list and others do not, and a user has anyway after `reset`.
const IMPLIED_RULES: [&[u8]; 2] = [b"alldbs", b"sanitize-payload"];

fn list(node: &mut Node) -> Result<BTreeMap<Vec<u8>, Rules>, String> {
    let user = |line: &[u8]| {
        let mut words = line.split(|&byte| byte == b' ').skip(1).filter(|word| !word.is_empty());
        Some((words.next()?.to_vec(), words.filter(|rule| !IMPLIED_RULES.contains(rule)).map(<[u8]>::to_vec).collect()))
    };
    Ok(node.call("ACL LIST")?.items().iter().filter_map(|line| user(line.bytes())).collect())
}

fn has(rules: &Rules, rule: &str) -> bool {
    rules.iter().any(|word| word == rule.as_bytes())
}

/// Servers list the same rules in different orders.
fn sorted(mut rules: Rules) -> Rules {
    rules.retain(|rule| rule != b"resetchannels");
    rules.sort();
    rules
}

pub fn check(source: &mut Node, target: &mut Node, findings: &mut Findings) -> Result<(), String> {
    let mut present = list(target)?;
    for (name, rules) in list(source)? {
        let shown = printable(&name);
        match present.remove(&name) {
            None if has(&rules, "off") => findings.warn(format!("the target lacks the user {shown}, who is off")),
            None => findings.problem(&shown, format!("the target lacks the user {shown}. See --copy-users")),
            Some(old) if has(&old, "on") && has(&old, "nopass") && !has(&rules, "nopass") => {
                findings.warn(format!("the user {shown} needs no password on the target. See --copy-users"));
            }
            Some(old) if sorted(old.clone()) != sorted(rules) => {
                findings.warn(format!("the user {shown} has other passwords or rules on the target"));
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// The target may afterwards refuse the login that it took before.
pub fn copy(source: &mut Node, target: &mut Node, findings: &mut Findings) -> Result<(), String> {
    let present = list(target)?;
    let own_name = target.endpoint.user.clone().unwrap_or("default".into());
    let mut users = Vec::from_iter(list(source)?);
    // Our own user goes last, since it may lose the right to go on.
    users.sort_by_key(|(name, _)| name == own_name.as_bytes());
    for (name, rules) in users {
        let shown = printable(&name);
        let old = present.get(&name);
        if old == Some(&rules) || findings.is_ignored(&shown) {
            continue;
        }
        if has(&rules, "on") && has(&rules, "nopass") && old.is_some_and(|old| !has(old, "nopass")) {
            findings
                .warn(format!("the user {shown} is not copied, since that would take its password on the target away"));
            continue;
        }
        let mut words: Vec<&[u8]> = vec![b"ACL", b"SETUSER", &name, b"reset"];
        words.extend(rules.iter().map(Vec::as_slice));
        match target.ask_words(&words)? {
            Ok(_) => say(format!("Copied the user {shown}.")),
            Err(refusal) => findings.problem(&shown, format!("the target refuses the user {shown}: {refusal}")),
        }
    }
    Ok(())
}

/// Makes the users outlast a restart, if they are kept in a file of their own.
pub fn save(target: &mut Node, findings: &Findings) -> Result<(), String> {
    if !target.setting("aclfile")?.is_empty()
        && let Err(refusal) = target.ask("ACL SAVE")?
    {
        findings.warn(target.refused("ACL SAVE", &refusal));
    }
    Ok(())
}
