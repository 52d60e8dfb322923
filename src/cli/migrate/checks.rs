//! What the source has or does that the target would not serve.

use super::node::Node;
use super::report::say;
use crate::cli::session::Info;
use crate::cli::wording::size;

/// What this tool, or a client's library, sends and can do without.
const OPTIONAL_COMMANDS: [&str; 4] = ["hpexpiretime", "client|no-touch", "client|setinfo", "client|capa"];
/// The part of Valkey that it lists as a module.
const VALKEY_SCRIPTING: &str = "lua";

pub struct Findings {
    ignored: Vec<String>,
    is_switching: bool,
    /// The names of the problems that stop this run.
    obstacles: Vec<String>,
}

impl Findings {
    pub fn new(ignored: Vec<String>, is_switching: bool) -> Findings {
        Findings { ignored, is_switching, obstacles: Vec::new() }
    }

    pub fn is_ignored(&self, name: &str) -> bool {
        self.ignored.iter().any(|ignored| ignored.eq_ignore_ascii_case(name))
    }

    pub fn warn(&self, text: String) {
        say(format!("warning: {text}"));
    }

    /// What does no harm to a replica, but would to a master. `name` is for `--ignore`.
    pub fn problem(&mut self, name: &str, text: String) {
        if self.is_ignored(name) {
            say(format!("ignored: {text}"));
        } else if self.is_switching {
            say(format!("problem: {text}"));
            self.obstacles.push(name.to_owned());
        } else {
            say(format!("problem, which would stop --switch: {text}"));
        }
    }

    pub fn verdict(&self) -> Result<(), String> {
        if self.obstacles.is_empty() {
            return Ok(());
        }
        Err(format!(
            "not switching. Mend the problems above, or accept them with --ignore '{}'",
            self.obstacles.join(",")
        ))
    }
}

/// Names the two, and refuses those that cannot take part at all.
pub fn servers(source: &mut Node, target: &mut Node) -> Result<(), String> {
    let mut run_ids = Vec::new();
    for (node, label) in [(source, "Source"), (target, "Target")] {
        let info = node.info("everything")?;
        let products = [("percore", "percore_version"), ("Valkey", "valkey_version"), ("Redis", "redis_version")];
        let (product, field) = products.into_iter().find(|(_, field)| !info.text(field).is_empty()).unwrap_or_default();
        let keys = info.databases().fold(0u64, |sum, (_, keys)| sum.saturating_add(keys));
        let memory = size(info.number("used_memory"));
        say(format!("{label}: {product} {} at {}, with {keys} keys in {memory}.", info.text(field), node.endpoint));
        if info.text("redis_version").split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0) < 7 {
            return Err(format!("{node} is older than Redis 7.0. Move its snapshot instead: see docs/moving.md"));
        }
        if info.number("cluster_enabled") == 1 {
            return Err(format!("{node} is part of a cluster, which moves a node at a time: see docs/cluster.md"));
        }
        run_ids.push(info.text("run_id").to_owned());
    }
    if run_ids[0] == run_ids[1] { Err("--from and --to are the same server".into()) } else { Ok(()) }
}

pub fn databases(source: &mut Node, target: &mut Node) -> Result<(), String> {
    let count = target.numeric_setting("databases")?;
    match source.info("keyspace")?.databases().map(|(db, _)| db).max() {
        Some(db) if db >= count => {
            Err(format!("the source uses database {db}, and the target has {count}. Start it with more 'databases'"))
        }
        _ => Ok(()),
    }
}

/// A module that is only loaded does no harm. One that is used shows in [`commands`], or its data stops the sync.
pub fn modules(source: &mut Node, target: &mut Node, findings: &mut Findings) -> Result<(), String> {
    let names = |node: &mut Node| -> Result<Vec<String>, String> {
        Ok(node.call("MODULE LIST")?.items().iter().map(|module| module.field("name").text()).collect())
    };
    let present = names(target)?;
    for name in names(source)? {
        if !present.contains(&name) && name != VALKEY_SCRIPTING {
            findings.warn(format!("the target lacks the module {name}, so no data of that module can move"));
        }
    }
    Ok(())
}

/// The commands that have run on the source since its statistics were last reset.
pub fn commands(source: &mut Node, target: &mut Node, findings: &mut Findings) -> Result<(), String> {
    for (field, figures) in source.info("commandstats")?.fields() {
        let Some(name) = field.strip_prefix("cmdstat_").filter(|name| !OPTIONAL_COMMANDS.contains(name)) else {
            continue;
        };
        let figure = |name| Info::figure(figures, name).and_then(|text| text.parse().ok()).unwrap_or(0u64);
        let calls = figure("calls").saturating_sub(figure("failed_calls"));
        if calls > 0 && matches!(name, "evalsha" | "evalsha_ro") {
            findings.warn("cached scripts do not move: a client must load its script again on NOSCRIPT".into());
        }
        if calls == 0 || target.has_command(name)? {
            continue;
        }
        let text =
            format!("the target lacks {}, of which the source has run {calls}", name.to_uppercase().replace('|', " "));
        let flags = source.call(&format!("COMMAND INFO {name}"))?.item(0).item(2).clone();
        // No application depends on what operators and `percore top` send.
        if name.starts_with("percore|") || flags.items().iter().any(|flag| flag.bytes() == b"admin") {
            findings.warn(text);
        } else {
            findings.problem(name, text);
        }
    }
    Ok(())
}

pub fn sentinel(source: &mut Node, findings: &mut Findings) -> Result<(), String> {
    if source.ask("PUBSUB NUMSUB __sentinel__:hello")?.is_ok_and(|reply| reply.item(1).count() > 0) {
        findings.problem("sentinel", "Sentinel watches the source, so switch with SENTINEL FAILOVER instead".into());
    }
    Ok(())
}

/// A replica ignores its limit, and would evict or refuse writes as soon as it became the master.
pub fn memory(source: &mut Node, target: &mut Node, findings: &mut Findings) -> Result<(), String> {
    let info = target.info("memory")?;
    let limit = info.number("maxmemory");
    let used = info.number("used_memory");
    if limit == 0 || used <= limit {
        return Ok(());
    }
    let text = format!("the target uses {}, and its maxmemory is {}", size(used), size(limit));
    let is_same_cache = (1..=limit).contains(&source.info("memory")?.number("maxmemory"))
        && source.setting("maxmemory-policy")? != b"noeviction";
    if is_same_cache {
        findings.warn(text);
    } else {
        findings.problem("maxmemory", text);
    }
    Ok(())
}
