//! The subcommands that only read. Some clients go by a field's position, so the order is Redis's.

use super::{Answer, Outcome};
use crate::resp::{Args, Replies};
use crate::sentinel::address::Address;
use crate::sentinel::context::Context;
use crate::sentinel::failover::{Cause, Progress, Stage};
use crate::sentinel::group::{Group, MASTER};
use crate::sentinel::peers::Peer;
use crate::sentinel::pulse::Pulse;
use crate::sentinel::server::Server;
use crate::sentinel::{Id, Sentinel, scripts};

/// Names and values, all of them strings.
#[derive(Default)]
struct Fields(Vec<(&'static str, String)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn add_some(&mut self, name: &'static str, value: Option<impl ToString>) {
        self.0.extend(value.map(|value| (name, value.to_string())));
    }

    fn add_identity(&mut self, name: impl ToString, address: Address, run_id: Option<Id>, flags: &[(&str, bool)]) {
        self.add("name", name);
        self.add("ip", address.host);
        self.add("port", address.port);
        self.add("runid", run_id.map(|id| id.to_string()).unwrap_or_default());
        self.add(
            "flags",
            flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| *flag).collect::<Vec<_>>().join(","),
        );
    }

    fn add_pulse(&mut self, pulse: &Pulse, down_ms: Option<u64>, context: &Context) {
        self.add("last-ping-sent", pulse.silence_ms(context));
        self.add("last-ok-ping-reply", context.since_ms(pulse.alive_ms));
        self.add("last-ping-reply", context.since_ms(pulse.answered_ms));
        self.add_some("s-down-time", down_ms.map(|then_ms| context.since_ms(then_ms)));
    }

    fn reply(&self, reply: &mut Replies) {
        reply.map(self.0.len());
        for (name, value) in &self.0 {
            reply.field(name).bulk(value);
        }
    }
}

fn reply_all(all: impl Iterator<Item = Fields>, reply: &mut Replies) -> Outcome {
    let start = reply.mark();
    let count = all.map(|fields| fields.reply(reply)).count();
    reply.prepend(start, |reply| reply.array(count));
    Ok(Answer::Now)
}

fn server_flags(group: &Group, at: usize) -> [(&'static str, bool); 13] {
    let server = &group.servers[at];
    let is_master = at == MASTER;
    let failover = group.failover.as_ref();
    let (chosen, progress) = match failover.map(|failover| &failover.stage).filter(|_| !is_master) {
        Some(Stage::Promoting { chosen, .. }) => (Some(*chosen), None),
        Some(Stage::Reconfiguring { promoted, progress }) => {
            (Some(*promoted), progress.get(at).filter(|_| at != *promoted))
        }
        _ => (None, None),
    };
    [
        ("s_down", server.down_ms.is_some()),
        ("o_down", is_master && group.condemned_ms.is_some()),
        ("master", is_master),
        ("slave", !is_master),
        ("disconnected", !server.link.is_up() || !server.is_subscribed),
        ("failover_in_progress", is_master && failover.is_some()),
        ("promoted", chosen == Some(at)),
        ("reconf_sent", matches!(progress, Some(Progress::Told { .. }))),
        ("reconf_inprog", progress == Some(&Progress::Syncing)),
        ("reconf_done", progress == Some(&Progress::Done)),
        ("force_failover", is_master && failover.is_some_and(|failover| failover.cause != Cause::Failure)),
        ("script_kill_sent", server.is_told_to_kill_script),
        ("master_reboot", is_master && server.rebooted_ms.is_some() && group.settings.reboot_down_after_ms > 0),
    ]
}

fn server_fields(group: &Group, at: usize, context: &Context) -> Fields {
    let server = &group.servers[at];
    let address = context.announced(&server.address);
    let name = if at == MASTER { group.name.clone() } else { address.to_string() };
    let stage = group.failover.as_ref().filter(|_| at == MASTER).map(|failover| match failover.stage {
        Stage::Storing | Stage::Electing => "wait_start",
        Stage::Surveying | Stage::Fencing(_) => "select_slave",
        Stage::Promoting { told_ms: None, .. } => "send_slaveof_noone",
        Stage::Promoting { .. } => "wait_promotion",
        Stage::Reconfiguring { .. } => "reconf_slaves",
    });
    let mut fields = Fields::default();
    fields.add_identity(name, address, server.run_id, &server_flags(group, at));
    fields.add("link-pending-commands", server.link.unanswered());
    fields.add("link-refcount", 1);
    fields.add_some("failover-state", stage);
    fields.add_pulse(&server.pulse, server.down_ms, context);
    fields
        .add_some("o-down-time", group.condemned_ms.filter(|_| at == MASTER).map(|then_ms| context.since_ms(then_ms)));
    fields.add("down-after-milliseconds", group.settings.down_after_ms);
    fields.add("info-refresh", server.report_age_ms(context).unwrap_or(0));
    fields.add("role-reported", server.role.as_str());
    fields.add("role-reported-time", context.since_ms(server.role_ms));
    fields
}

fn master_fields(group: &Group, context: &Context) -> Fields {
    let settings = &group.settings;
    let mut fields = server_fields(group, MASTER, context);
    fields.add("config-epoch", group.config_epoch);
    fields.add("num-slaves", group.servers.len() - 1);
    fields.add("num-other-sentinels", group.colleagues.len());
    fields.add("quorum", settings.quorum);
    fields.add("failover-timeout", settings.failover_timeout_ms);
    fields.add("parallel-syncs", settings.parallel_syncs);
    fields.add_some("notification-script", settings.notification_script.as_ref());
    fields.add_some("client-reconfig-script", settings.reconfig_script.as_ref());
    fields.add_some("min-replicas-to-ack", group.min_replicas());
    fields
}

fn replica_fields(group: &Group, at: usize, context: &Context) -> Fields {
    let following = &group.servers[at].following;
    let mut fields = server_fields(group, at, context);
    fields.add("master-link-down-time", following.unlinked_secs.saturating_mul(1000));
    fields.add("master-link-status", if following.is_linked { "ok" } else { "err" });
    fields.add("master-host", following.master.as_ref().map_or("?", |master| &master.host));
    fields.add("master-port", following.master.as_ref().map_or(0, |master| master.port));
    fields.add("slave-priority", following.priority);
    fields.add("slave-repl-offset", following.offset);
    fields.add("replica-announced", u8::from(following.is_announced));
    fields
}

fn sentinel_fields(group: &Group, id: Id, peer: &Peer, context: &Context) -> Fields {
    let colleague = &group.colleagues[&id];
    let flags = [
        ("s_down", colleague.down_ms.is_some()),
        ("sentinel", true),
        ("disconnected", !peer.link.is_up()),
        ("master_down", colleague.agrees(context)),
    ];
    let mut fields = Fields::default();
    fields.add_identity(id, context.announced(&peer.address), Some(id), &flags);
    fields.add("link-pending-commands", peer.link.unanswered());
    fields.add("link-refcount", peer.groups);
    fields.add_pulse(&peer.pulse, colleague.down_ms, context);
    fields.add("down-after-milliseconds", group.settings.down_after_ms);
    fields.add("last-hello-message", context.since_ms(colleague.hello_ms));
    fields.add("voted-leader", colleague.vote.leader.map_or("?".into(), |leader| leader.to_string()));
    fields.add("voted-leader-epoch", colleague.vote.epoch);
    fields
}

pub fn master(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    master_fields(sentinel.group(args.parse()?)?, &sentinel.context).reply(reply);
    Ok(Answer::Now)
}

pub fn masters(sentinel: &mut Sentinel, _: Args, reply: &mut Replies) -> Outcome {
    reply_all(sentinel.groups.values().map(|group| master_fields(group, &sentinel.context)), reply)
}

pub fn replicas(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = sentinel.group(args.parse()?)?;
    let announced = (MASTER + 1..group.servers.len()).filter(|&at| group.servers[at].following.is_announced);
    reply_all(announced.map(|at| replica_fields(group, at, &sentinel.context)), reply)
}

pub fn sentinels(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = sentinel.group(args.parse()?)?;
    let describe = |&id: &Id| sentinel_fields(group, id, &sentinel.peers[id], &sentinel.context);
    reply_all(group.colleagues.keys().map(describe), reply)
}

pub fn master_address(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    match sentinel.group(args.parse()?) {
        Ok(group) => {
            let Address { host, port } = sentinel.context.announced(&group.servers[group.acting_master()].address);
            reply.bulks([host, port.to_string()]);
        }
        Err(_) => reply.null_array(),
    }
    Ok(Answer::Now)
}

pub fn my_id(sentinel: &mut Sentinel, _: Args, reply: &mut Replies) -> Outcome {
    reply.bulk(sentinel.context.id.as_bytes());
    Ok(Answer::Now)
}

impl Group {
    /// This one included.
    fn usable_sentinels(&self) -> usize {
        1 + self.colleagues.values().filter(|colleague| colleague.down_ms.is_none()).count()
    }
}

pub fn check_quorum(sentinel: &mut Sentinel, mut args: Args, reply: &mut Replies) -> Outcome {
    let group = sentinel.group(args.parse()?)?;
    let usable = group.usable_sentinels();
    let goals = [
        (group.settings.quorum, "the specified quorum for this master"),
        (group.majority(), "the majority and authorize a failover"),
    ];
    let missed = goals.iter().filter(|(needed, _)| usable < *needed);
    let complaints: Vec<_> =
        missed.map(|(_, goal)| format!("Not enough available Sentinels to reach {goal}")).collect();
    if !complaints.is_empty() {
        return Err(format!("NOQUORUM {usable} usable Sentinels. {}", complaints.join(". ")).into());
    }
    reply.status(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached"));
    Ok(Answer::Now)
}

pub fn info_cache(sentinel: &mut Sentinel, names: Args, reply: &mut Replies) -> Outcome {
    let mut groups: Vec<_> = names.filter_map(|name| sentinel.group(name).ok()).collect();
    groups.sort_by_key(|group| &group.name);
    groups.dedup_by_key(|group| &group.name);
    reply.array(2 * groups.len());
    for group in groups {
        reply.field(&group.name).array(group.servers.len());
        for server in &group.servers {
            reply.array(2);
            reply.integer(server.report_age_ms(&sentinel.context).unwrap_or(0).cast_signed());
            reply.bulk_or_null(server.info.as_ref().map(|(text, _)| text));
        }
    }
    Ok(Answer::Now)
}

pub fn pending_scripts(Sentinel { context, .. }: &mut Sentinel, _: Args, reply: &mut Replies) -> Outcome {
    reply.array(context.scripts.queue.len());
    for script in context.scripts.queue.values() {
        let (flag, pid, time_name, time_ms) = match script.stage {
            scripts::Stage::Running { pid, started_ms, .. } => {
                ("running", pid, "run-time", context.since_ms(started_ms))
            }
            scripts::Stage::Scheduled { due_ms } => {
                ("scheduled", 0, "run-delay", due_ms.saturating_sub(context.now_ms))
            }
        };
        reply.map(5);
        reply.field("argv").bulks(&script.words);
        reply.field("flags").bulk(flag);
        reply.field("pid").bulk_integer(pid);
        reply.field(time_name).bulk_integer(time_ms);
        reply.field("retry-num").bulk_integer(script.runs);
    }
    Ok(Answer::Now)
}

/// For `INFO` and the metrics.
pub struct Figures<'a> {
    pub epoch: u64,
    /// For how long it has been in TILT, if it is.
    pub tilt_ms: Option<u64>,
    pub tilts: u64,
    pub running_scripts: usize,
    pub queued_scripts: usize,
    pub simulated_failures: u8,
    pub groups: Vec<GroupFigures<'a>>,
}

pub struct GroupFigures<'a> {
    pub name: &'a str,
    pub master: Address,
    pub is_subjectively_down: bool,
    pub is_objectively_down: bool,
    pub is_failing_over: bool,
    pub config_epoch: u64,
    pub switches: u64,
    pub replicas: usize,
    pub usable_replicas: usize,
    /// These counts include this Sentinel.
    pub sentinels: usize,
    pub usable_sentinels: usize,
    pub needed_sentinels: usize,
}

impl Sentinel {
    pub fn figures(&self) -> Figures<'_> {
        let context = &self.context;
        Figures {
            epoch: context.epoch,
            tilt_ms: context.tilted_ms.map(|then_ms| context.since_ms(then_ms)),
            tilts: context.tilts,
            running_scripts: context.scripts.running(),
            queued_scripts: context.scripts.queue.len(),
            simulated_failures: u8::from(context.crashes.after_election)
                | u8::from(context.crashes.after_promotion) << 1,
            groups: self.groups.values().map(|group| group.figures(context)).collect(),
        }
    }
}

impl Group {
    fn figures(&self, context: &Context) -> GroupFigures<'_> {
        let (master, replicas) = (&self.servers[MASTER], &self.servers[MASTER + 1..]);
        GroupFigures {
            name: &self.name,
            master: context.announced(&master.address),
            is_subjectively_down: master.down_ms.is_some(),
            is_objectively_down: self.condemned_ms.is_some(),
            is_failing_over: self.failover.is_some(),
            config_epoch: self.config_epoch,
            switches: self.switches,
            replicas: replicas.len(),
            usable_replicas: replicas.iter().filter(|replica: &&Server| replica.down_ms.is_none()).count(),
            sentinels: 1 + self.colleagues.len(),
            usable_sentinels: self.usable_sentinels(),
            needed_sentinels: self.majority().max(self.settings.quorum),
        }
    }
}
