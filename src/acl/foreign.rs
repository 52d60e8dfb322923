//! The commands and categories that Redis, Valkey or their modules have, and percore lacks.
//!
//! A rule that names one changes no right here, but is kept as it was given, so that the same users load on both sides
//! of a move. A name that no server has is still refused: `-flushal` must not pass for a ban.

const CATEGORIES: [&str; 2] = ["ratelimit", "search"];

/// A command stands for its subcommands too.
const COMMANDS: &[&str] = &[
    "client|import-source",
    "cluster|cancelslotmigrations",
    "cluster|flushslot",
    "cluster|getslotmigrations",
    "cluster|migrateslots",
    "clusterscan",
    "gcra",
    "host:",
    "module|load",
    "module|loadex",
    "module|unload",
    "post",
    "script|show",
    "sentinel",
    "sflush",
    "stralgo",
];

/// Whether the target of a rule, in lower case, is one of those.
pub(super) fn is_foreign(target: &[u8]) -> bool {
    let is_among = |names: &[&str], name: &[u8]| names.iter().any(|known| known.as_bytes() == name);
    if let Some(category) = target.strip_prefix(b"@") {
        return is_among(&CATEGORIES, category);
    }
    let command = target.split(|&byte| byte == b'|').next().unwrap_or(target);
    // Modules name their commands as in `json.get`.
    let is_known = command.contains(&b'.') || is_among(COMMANDS, command) || is_among(COMMANDS, target);
    // Any other byte might not read back from a file as part of the same rule.
    is_known && target.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-:|".contains(byte))
}
