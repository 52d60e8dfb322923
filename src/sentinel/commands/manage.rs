//! The subcommands that change something.

use std::collections::BTreeMap;

use super::{Answer, NO_MASTER, Outcome};
use crate::config::LogLevel;
use crate::resp::{Args, Error, Replies, glob};
use crate::sentinel::address::{Address, Lookup};
use crate::sentinel::context::{Context, Crashes};
use crate::sentinel::election::Vote;
use crate::sentinel::failover::Cause;
use crate::sentinel::group::{Group, MASTER, Subject};
use crate::sentinel::settings::{self, GroupSettings, Refusal, Settings, Timing};
use crate::sentinel::{Id, Sentinel};

const MAX_GROUPS: usize = 4096;
const LOG_LEVELS: [LogLevel; 5] =
    [LogLevel::Debug, LogLevel::Verbose, LogLevel::Notice, LogLevel::Warning, LogLevel::Nothing];
const SCRIPTS_DENIED: Error = Error::new(
    "ERR Reconfiguration of scripts path is denied for security reasons. Check the deny-scripts-reconfig \
     configuration directive in your Sentinel configuration",
);

fn group_mut<'a>(groups: &'a mut BTreeMap<String, Group>, name: &[u8]) -> Result<&'a mut Group, Error> {
    str::from_utf8(name).ok().and_then(|name| groups.get_mut(name)).ok_or(NO_MASTER)
}

/// Replies `OK` to a change that the file must have.
fn changed(context: &mut Context, reply: &mut Replies) -> Outcome {
    context.is_unsaved = true;
    reply.ok();
    Ok(Answer::OnceStored)
}

/// A client's word in an error.
fn shown(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).into_owned()
}

impl Sentinel {
    pub(in crate::sentinel) fn monitor(
        &mut self,
        name: &[u8],
        master: Address,
        quorum: usize,
    ) -> Result<&Group, &'static str> {
        let name = settings::text(name).map_err(|refusal| match refusal {
            Refusal::ControlCharacters => "Master name must not contain control characters",
            _ => "Master name must be UTF-8, and at most 4096 bytes",
        })?;
        if self.groups.contains_key(&name) {
            return Err("Duplicate master name.");
        }
        if self.groups.len() >= MAX_GROUPS {
            return Err("A Sentinel watches at most 4096 masters");
        }
        let settings = GroupSettings::new(quorum, &self.context.timing);
        Ok(self.groups.entry(name.clone()).or_insert(Group::new(name, master, settings, self.context.now_ms)))
    }
}

impl Group {
    pub(in crate::sentinel) fn announce_monitoring(&self, context: &mut Context) {
        self.warn("+monitor", Subject::Server(MASTER), &format!(" quorum {}", self.settings.quorum), context);
    }
}

pub fn monitor(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    const BAD_HOST: Error = Error::new("ERR Invalid IP address or hostname specified");
    let (name, host, port): (&[u8], &[u8], &[u8]) = args.parse()?;
    let quorum = settings::number::<i64>(args.parse()?).ok_or(Error::new("ERR Invalid quorum"))?;
    let quorum = usize::try_from(quorum).ok().filter(|&quorum| quorum > 0);
    let quorum = quorum.ok_or(Error::new("ERR Quorum must be 1 or greater."))?;
    let port = settings::number(port).ok_or(Error::new("ERR Invalid port number."))?;
    let host = Address::parse_host(host).ok_or(BAD_HOST)?;
    match sentinel.context.look_up(&host, false) {
        Lookup::Pending => return Ok(Answer::Later),
        Lookup::Failed => return Err(BAD_HOST),
        Lookup::Found(_) => {}
    }
    let name = sentinel.monitor(name, Address { host, port }, quorum).map_err(|why| format!("ERR {why}"))?.name.clone();
    sentinel.groups[&name].announce_monitoring(&mut sentinel.context);
    changed(&mut sentinel.context, reply)
}

pub fn remove(Sentinel { groups, peers, context }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = group_mut(groups, args.parse()?)?;
    group.warn("-monitor", Subject::Server(MASTER), "", context);
    group.reset(peers, context);
    let name = group.name.clone();
    groups.remove(&name);
    changed(context, reply)
}

pub fn reset(Sentinel { groups, peers, context }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let pattern = args.parse()?;
    let mut count = 0;
    for group in groups.values_mut().filter(|group| glob::matches(pattern, group.name.as_bytes())) {
        group.reset(peers, context);
        group.warn("+reset-master", Subject::Server(MASTER), "", context);
        count += 1;
    }
    reply.count(count);
    Ok(Answer::OnceStored)
}

pub fn flush_config(sentinel: &mut Sentinel, _: Args, reply: &mut Replies) -> Outcome {
    changed(&mut sentinel.context, reply)
}

pub fn fail_over(Sentinel { groups, context, .. }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = group_mut(groups, args.parse()?)?;
    let cause = if args.keyword("FORCE") { Cause::Force } else { Cause::Operator };
    if !args.is_done() {
        return Err(Error::new("ERR Unknown failover option specified"));
    }
    if group.failover.is_some() {
        return Err(Error::new("INPROG Failover already in progress"));
    }
    if !group.can_fail_over(cause, context) {
        return Err(Error::new(match group.can_fail_over(Cause::Force, context) {
            true => {
                "NOGOODSLAVE Too few servers answer to be sure that no acknowledged write is lost. FORCE accepts that"
            }
            false => "NOGOODSLAVE No suitable replica to promote",
        }));
    }
    tracing::info!("Executing user requested FAILOVER of '{}'", group.name);
    group.stand(cause, context);
    changed(context, reply)
}

pub fn give_opinion(Sentinel { groups, context, .. }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let (host, port, epoch): (&[u8], i64, i64) = args.parse()?;
    let candidate = Id::parse(args.parse()?);
    let address = Address::parse_host(host).zip(u16::try_from(port).ok()).map(|(host, port)| Address { host, port });
    let is_it =
        |group: &&mut Group| address.as_ref().is_some_and(|it| context.is_same(it, &group.servers[MASTER].address));
    let mut is_down = false;
    let mut vote = Vote::default();
    if let Some(group) = groups.values_mut().find(is_it) {
        is_down = group.servers[MASTER].down_ms.is_some() && !context.is_tilted();
        if let (Some(candidate), Ok(epoch)) = (candidate, u64::try_from(epoch)) {
            group.consider_vote(candidate, epoch, context);
            vote = group.vote;
        }
    }
    reply.array(3);
    reply.flag(is_down);
    reply.bulk(vote.leader.map_or("*".into(), |leader| leader.to_string()));
    reply.integer(vote.epoch.cast_signed());
    Ok(if vote.leader.is_some() { Answer::OnceStored } else { Answer::Now })
}

pub fn set(Sentinel { groups, context, .. }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = group_mut(groups, args.parse()?)?;
    let mut settings = group.settings.clone();
    let mut changes = Vec::new();
    while let Some(option) = args.next() {
        changes.push(set_option(&mut settings, option, &mut args, context)?);
    }
    if settings.login != group.settings.login {
        for server in &mut group.servers {
            server.hang_up(context);
        }
    }
    group.settings = settings;
    for change in changes {
        group.warn("+set", Subject::Server(MASTER), &change, context);
    }
    changed(context, reply)
}

/// Returns what the event says of it.
fn set_option(
    settings: &mut GroupSettings,
    option: &[u8],
    args: &mut Args,
    context: &Context,
) -> Result<String, Error> {
    let name = shown(option);
    let unknown = || Error::from(format!("ERR Unknown option or number of arguments for SENTINEL SET '{name}'"));
    let value = args.next().ok_or_else(unknown)?;
    let refuse = |what: &str, refusal| match refusal {
        Refusal::ControlCharacters => format!("ERR {what} must not contain control characters"),
        Refusal::NoScript if what.starts_with('n') => {
            "ERR Notification script seems non existing or non executable".into()
        }
        Refusal::NoScript => "ERR Client reconfiguration script seems non existing or non executable".into(),
        Refusal::Invalid(_) => format!("ERR Invalid argument '{}' for SENTINEL SET '{name}'", shown(value)),
    };
    if option.eq_ignore_ascii_case(b"rename-command") {
        let new = args.next().ok_or_else(unknown)?;
        settings.rename(value, new).map_err(|refusal| refuse("rename-command arguments", refusal))?;
        return Ok(format!(" {name} {} {}", shown(value), shown(new)));
    }
    let row = settings::find(GroupSettings::ROWS, option).ok_or_else(unknown)?;
    if row.name.ends_with("-script") && context.settings.denies_scripts_reconfig {
        return Err(SCRIPTS_DENIED);
    }
    (row.set)(settings, value, &context.process).map_err(|refusal| refuse(row.name, refusal))?;
    Ok(format!(" {name} {}", if row.name == "auth-pass" { "******".into() } else { shown(value) }))
}

pub fn config(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    if args.keyword("GET") {
        get_config(&sentinel.context, args, reply)
    } else if args.keyword("SET") && args.len() >= 2 {
        set_config(sentinel, args, reply)
    } else {
        Err(Error::new(
            "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> [<param> <value> ...] \
             are supported.",
        ))
    }
}

fn get_config(context: &Context, patterns: Args, reply: &mut Replies) -> Outcome {
    let rows = Settings::MUTABLE_ROWS.iter().map(|row| (row.name, (row.get)(&context.settings)));
    let mut unmatched: Vec<_> = rows.chain([("loglevel", context.process.log_level.as_str().into())]).collect();
    let mut matched = Vec::new();
    for pattern in patterns {
        matched.extend(unmatched.extract_if(.., |(name, _)| glob::matches_ignoring_case(pattern, name.as_bytes())));
    }
    reply.map(matched.len());
    for (name, value) in matched {
        reply.field(name).bulk(value);
    }
    Ok(Answer::Now)
}

fn set_config(Sentinel { peers, context, .. }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let mut settings = context.settings.clone();
    let mut log_level = context.process.log_level;
    let mut seen = Vec::new();
    while let Some(option) = args.next() {
        let name = shown(option);
        let row = settings::find(Settings::MUTABLE_ROWS, option);
        if row.is_none() && !option.eq_ignore_ascii_case(b"loglevel") {
            return Err(format!("ERR Invalid argument '{name}' to SENTINEL CONFIG SET").into());
        }
        if seen.iter().any(|earlier: &&[u8]| earlier.eq_ignore_ascii_case(option)) {
            return Err(format!("ERR Duplicate argument '{name}' to SENTINEL CONFIG SET").into());
        }
        seen.push(option);
        let value = args.next().ok_or_else(|| format!("ERR Missing argument '{name}' value"))?;
        let invalid = || format!("ERR Invalid value '{}' to SENTINEL CONFIG SET '{name}'", shown(value));
        match row {
            Some(row) => (row.set)(&mut settings, value, &context.process).map_err(|refusal| match refusal {
                Refusal::ControlCharacters => format!("ERR '{name}' must not contain control characters"),
                _ => invalid(),
            })?,
            None => {
                let is_given = |level: &LogLevel| level.as_str().as_bytes().eq_ignore_ascii_case(value);
                log_level = LOG_LEVELS.into_iter().find(is_given).ok_or_else(invalid)?;
            }
        }
    }
    if settings.login != context.settings.login {
        for peer in peers.0.values_mut() {
            peer.hang_up(context);
        }
    }
    context.settings = settings;
    context.process.log_level = log_level;
    changed(context, reply)
}

pub fn debug(Sentinel { context, .. }: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    if args.is_done() {
        reply.map(Timing::ROWS.len());
        for row in Timing::ROWS {
            reply.field(row.name).bulk((row.get)(&context.timing));
        }
        return Ok(Answer::Now);
    }
    let mut timing = context.timing.clone();
    while let Some(option) = args.next() {
        let name = shown(option);
        let unknown = || format!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'");
        let (row, value) = settings::find(Timing::ROWS, option).zip(args.next()).ok_or_else(unknown)?;
        let invalid = |_| format!("ERR Invalid argument '{}' for SENTINEL DEBUG '{name}'", shown(value));
        (row.set)(&mut timing, value, &context.process).map_err(invalid)?;
    }
    context.timing = timing;
    reply.ok();
    Ok(Answer::Now)
}

pub fn simulate_failure(Sentinel { context, .. }: &mut Sentinel, args: Args, reply: &mut Replies) -> Outcome {
    let mut crashes = Crashes::default();
    for mode in args {
        match &mode.to_ascii_lowercase()[..] {
            b"crash-after-election" => crashes.after_election = true,
            b"crash-after-promotion" => crashes.after_promotion = true,
            b"help" => {
                context.crashes = Crashes::default();
                reply.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(Answer::Now);
            }
            _ => return Err(Error::new("ERR Unknown failure simulation specified")),
        }
    }
    tracing::warn!("Failure simulation: this Sentinel will crash in the next failover that it leads");
    context.crashes = crashes;
    reply.ok();
    Ok(Answer::Now)
}
