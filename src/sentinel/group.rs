//! A master with its replicas: what is heard of them, who is down, and who follows the wrong master.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Id;
use super::address::Address;
use super::context::Context;
use super::election::Vote;
use super::failover::Failover;
use super::link::LinkId;
use super::peers::Peers;
use super::pulse::is_pong;
use super::reply::Reply;
use super::report::{Report, Role};
use super::server::{Request, Server};
use super::settings::GroupSettings;
use crate::config::LogLevel;

/// The master's place among a group's servers.
pub(super) const MASTER: usize = 0;
const MAX_REPLICAS: usize = 1024;
/// How often a server is asked for a report while something is amiss.
const URGENT_INFO_PERIOD_MS: u64 = 1000;

/// Another Sentinel, as one group sees it.
pub(super) struct Colleague {
    pub hello_ms: u64,
    /// Since when it has been subjectively down.
    pub down_ms: Option<u64>,
    pub asked_ms: Option<u64>,
    /// When it last said that the master is down, unless it has denied that since.
    pub agreed_ms: Option<u64>,
    pub vote: Vote,
}

impl Colleague {
    pub fn new(now_ms: u64) -> Colleague {
        Colleague { hello_ms: now_ms, down_ms: None, asked_ms: None, agreed_ms: None, vote: Vote::default() }
    }
}

/// What an event is about.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Server(usize),
    Sentinel(Id, &'a Peers),
}

pub(super) struct Group {
    pub name: String,
    pub settings: GroupSettings,
    /// The master, and then every replica that has ever been heard of.
    pub servers: Vec<Server>,
    pub colleagues: BTreeMap<Id, Colleague>,
    /// The epoch of the failover that chose the master.
    pub config_epoch: u64,
    pub announced_ms: Option<u64>,

    /// Since when the master has been objectively down.
    pub condemned_ms: Option<u64>,
    pub vote: Vote,
    /// This Sentinel does not stand for election before then.
    pub next_attempt_ms: u64,
    /// Whether its last attempt found no replica to promote. It then tries again as soon as there is one.
    pub lacks_replica: bool,
    pub failover: Option<Failover>,
    pub switches: u64,
}

impl Group {
    pub fn new(name: String, master: Address, settings: GroupSettings, now_ms: u64) -> Group {
        Group {
            name,
            settings,
            servers: vec![Server::new(master, Role::Master, now_ms)],
            colleagues: BTreeMap::new(),
            config_epoch: 0,
            announced_ms: None,
            condemned_ms: None,
            vote: Vote::default(),
            next_attempt_ms: 0,
            lacks_replica: false,
            failover: None,
            switches: 0,
        }
    }

    /// The master, or the server that this Sentinel has just promoted.
    pub fn acting_master(&self) -> usize {
        self.failover.as_ref().and_then(Failover::promoted).unwrap_or(MASTER)
    }

    fn position(&self, address: &Address, context: &Context) -> Option<usize> {
        self.servers.iter().position(|server| context.is_same(&server.address, address))
    }

    /// Says whether it is new.
    pub fn add_replica(&mut self, address: Address, context: &mut Context) -> bool {
        let is_new = self.servers.len() <= MAX_REPLICAS && self.position(&address, context).is_none();
        if is_new {
            self.servers.push(Server::new(address, Role::Replica, context.now_ms));
            context.is_unsaved = true;
        }
        is_new
    }

    /// Forgets all but the master's address, the settings and the epochs, and closes every link.
    pub fn reset(&mut self, peers: &mut Peers, context: &mut Context) {
        for server in &mut self.servers {
            server.hang_up(context);
        }
        for &id in self.colleagues.keys() {
            peers.release(id, context);
        }
        let master = self.servers[self.acting_master()].address.clone();
        let fresh = Group::new(self.name.clone(), master, self.settings.clone(), context.now_ms);
        *self = Group { config_epoch: self.config_epoch, vote: self.vote, switches: self.switches, ..fresh };
        context.is_unsaved = true;
    }

    /// The old master stays as a replica, which it is made when it comes back.
    pub fn switch_master(&mut self, new: &Address, context: &mut Context) {
        let old = context.words_for(&self.servers[MASTER].address);
        self.alert("+switch-master", format!("{} {old} {}", self.name, context.words_for(new)), context);
        let at = self.position(new, context).unwrap_or_else(|| {
            self.servers.push(Server::new(new.clone(), Role::Master, context.now_ms));
            self.servers.len() - 1
        });
        self.servers.swap(MASTER, at);
        if self.servers.len() > 1 + MAX_REPLICAS {
            self.servers.swap_remove(at).hang_up(context);
        }
        self.switches += 1;
        for at in MASTER..self.servers.len() {
            // Whoever is down is announced again, in its new role.
            self.servers[at].down_ms = None;
            if at != MASTER {
                self.note("+slave", Subject::Server(at), "", context);
            }
        }
        self.condemned_ms = None;
        self.start_afresh(context);
    }

    /// Drops what was concluded under an earlier configuration.
    pub fn start_afresh(&mut self, context: &mut Context) {
        for server in &mut self.servers {
            server.role_ms = context.now_ms;
            server.master_ms = context.now_ms;
            server.refresh(&self.settings, context);
        }
        self.servers[MASTER].acks.needs_election = false;
        for colleague in self.colleagues.values_mut() {
            colleague.agreed_ms = None;
        }
        self.failover = None;
        self.next_attempt_ms = 0;
        self.lacks_replica = false;
        self.announced_ms = None;
        context.is_unsaved = true;
    }
}

/// Its links.
impl Group {
    pub fn tend_servers(&mut self, context: &mut Context) {
        let master = self.servers[MASTER].address.clone();
        let is_unsettled = self.failover.is_some() || self.servers[MASTER].down_ms.is_some();
        for (at, server) in self.servers.iter_mut().enumerate() {
            let is_in_step = server.follows(&master, context) && server.following.is_linked;
            // Only its report shows that a master waits for an election.
            let is_urgent = is_unsettled || if at == MASTER { server.acks.min_replicas > 0 } else { !is_in_step };
            let period_ms = context.timing.info_period_ms;
            let period_ms = if is_urgent { period_ms.min(URGENT_INFO_PERIOD_MS) } else { period_ms };
            server.tend(&self.name, &self.settings, period_ms, context);
        }
    }

    fn owner_of(&self, link: LinkId) -> usize {
        self.servers.iter().position(|server| server.owns(link)).expect("a server closes its links before it goes")
    }

    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr, context: &mut Context) {
        let at = self.owner_of(link);
        self.servers[at].connected(link, local_ip, &self.settings, context);
    }

    pub fn disconnected(&mut self, link: LinkId, context: &mut Context) {
        let at = self.owner_of(link);
        let server = &mut self.servers[at];
        let kind = if server.link.is(link) {
            server.drop_link(context);
            "-cmd-link-reconnection"
        } else {
            server.drop_subscription(context);
            "-pubsub-link-reconnection"
        };
        let text = format!("{} #connection lost", self.describe(Subject::Server(at), context));
        context.emit(LogLevel::Debug, kind, text);
    }

    /// Returns the hellos that have come.
    pub fn receive(&mut self, link: LinkId, bytes: &[u8], context: &mut Context) -> Vec<Vec<u8>> {
        let at = self.owner_of(link);
        if self.servers[at].subscription.is(link) {
            return take_hellos(&mut self.servers[at], bytes, context);
        }
        let replies = self.servers[at].link.receive(bytes, context);
        // The server's password may be the right one by the next time.
        let mut is_useless = replies.is_none();
        for (request, reply) in replies.unwrap_or_default() {
            is_useless |= reply.is_error("NOAUTH");
            match (request, reply) {
                (Some(Request::Ping), reply) => self.hear_ping(at, &reply, context),
                (Some(Request::Info(generation)), Reply::Text(text)) => self.hear_report(at, generation, text, context),
                (Some(Request::Fence(epoch)), reply) => self.hear_fenced(at, epoch, &reply, context),
                (Some(Request::Order), reply) => log_refusal(&self.servers[at].address, &reply),
                _ => {}
            }
        }
        if is_useless {
            self.servers[at].drop_link(context);
        }
        Vec::new()
    }

    fn hear_ping(&mut self, at: usize, reply: &Reply, context: &mut Context) {
        let server = &mut self.servers[at];
        server.pulse.hear(reply, context.now_ms);
        if is_pong(reply) {
            server.rebooted_ms = None;
        }
        // A script that has not written yet can be stopped, which spares a failover.
        if reply.is_error("BUSY") && server.down_ms.is_some() && !server.is_told_to_kill_script {
            server.is_told_to_kill_script = true;
            server.link.tell(&[self.settings.spell("SCRIPT"), b"KILL"], context);
        }
    }

    fn hear_report(&mut self, at: usize, generation: u64, text: Vec<u8>, context: &mut Context) {
        let Report { run_id, role: Some(role), following, acks, replicas, .. } = Report::parse(&text) else { return };
        if self.servers[at].run_id.is_some_and(|earlier| Some(earlier) != run_id) {
            self.servers[at].rebooted_ms = Some(context.now_ms);
            self.note("+reboot", Subject::Server(at), "", context);
        }
        if self.servers[at].role != role {
            self.servers[at].role_ms = context.now_ms;
            let kind = if (at == MASTER) == (role == Role::Master) { "+role-change" } else { "-role-change" };
            let subject = self.describe(Subject::Server(at), context);
            context.emit(LogLevel::Verbose, kind, format!("{subject} new reported role is {}", role.as_str()));
        }
        let server = &mut self.servers[at];
        if role == Role::Replica {
            if server.following.master != following.master {
                server.master_ms = context.now_ms;
            }
            if let Some(master) = &following.master {
                context.look_up(&master.host, false);
            }
            server.following = following;
        }
        server.run_id = run_id;
        server.role = role;
        server.acks = acks;
        server.info = Some((text, context.now_ms));
        server.is_fresh = generation == server.generation;
        // The next election must be above it, though every Sentinel be new.
        context.hear_epoch(acks.promised_epoch);

        if at != MASTER {
            return self.bring_into_line(at, context);
        }
        for address in replicas {
            if context.can_place(&address) && self.add_replica(address, context) {
                self.note("+slave", Subject::Server(self.servers.len() - 1), "", context);
            }
        }
    }

    /// Points a replica at the master, if it says that it is a master itself or follows another.
    ///
    /// That is also how a failover looks to a Sentinel which has yet to hear of it. So the master must be in good
    /// order, and the replica must have been reachable and astray for long enough that hellos would have come.
    fn bring_into_line(&mut self, at: usize, context: &mut Context) {
        let (master, server) = (&self.servers[MASTER], &self.servers[at]);
        let timing = &context.timing;
        let is_master_sound = master.role == Role::Master
            && master.down_ms.is_none()
            && master.report_age_ms(context).is_some_and(|age_ms| age_ms < 2 * timing.info_period_ms);
        let hellos_ms = 4 * timing.publish_period_ms;
        let (kind, astray_ms, patience_ms) = match server.role {
            Role::Master => ("+convert-to-slave", server.role_ms, hellos_ms),
            // The master may be unable to take writes without it.
            Role::Replica if server.acks.min_replicas > 0 => ("+fix-slave-config", server.master_ms, hellos_ms),
            // The leader of a failover has this long to move the replicas, a few at a time.
            Role::Replica => ("+fix-slave-config", server.master_ms, self.settings.failover_timeout_ms),
        };
        let has_waited = server.down_ms.is_none()
            && context.is_due(server.recovered_ms, patience_ms)
            && context.since_ms(astray_ms.max(server.role_ms)) > patience_ms;
        let is_free = self.failover.is_none() && !context.is_tilted() && server.is_fresh;
        if is_free && is_master_sound && has_waited && !server.follows(&master.address, context) {
            let master = master.address.clone();
            self.note(kind, Subject::Server(at), "", context);
            // One that refuses is told again after another wait.
            self.servers[at].recovered_ms = Some(context.now_ms);
            self.servers[at].follow(&master, &self.settings, context);
        }
    }
}

fn take_hellos(server: &mut Server, bytes: &[u8], context: &mut Context) -> Vec<Vec<u8>> {
    let replies = server.subscription.receive(bytes, context);
    let mut is_useless = replies.is_none();
    let mut hellos = Vec::new();
    for (request, reply) in replies.unwrap_or_default() {
        match (request, reply) {
            (Some(()), Reply::Array(_)) => server.is_subscribed = true,
            (Some(()), _) => is_useless = true,
            (None, Reply::Array(mut items)) => {
                if let [Reply::Text(kind), _, Reply::Text(hello)] = &mut items[..]
                    && kind == b"message"
                {
                    hellos.push(std::mem::take(hello));
                }
            }
            (None, _) => {}
        }
    }
    if is_useless {
        server.drop_subscription(context);
    }
    hellos
}

/// Only the first command of the transaction matters: a server that has no file cannot rewrite it.
fn log_refusal(server: &Address, reply: &Reply) {
    let first = if let Reply::Array(items) = reply { items.first() } else { Some(reply) };
    if let Some(Reply::Error(why)) = first {
        tracing::warn!("{server} has refused a change of role: {}", String::from_utf8_lossy(why));
    }
}

/// Its conclusions.
impl Group {
    /// Acts on all that has been heard.
    pub fn advance(&mut self, peers: &mut Peers, context: &mut Context) {
        if context.is_tilted() {
            return;
        }
        self.judge_servers(context);
        self.judge_colleagues(peers, context);
        self.judge_master(context);
        self.consider_standing(context);
        self.ask_colleagues(peers, context);
        while self.step_failover(context) {}
    }

    fn judge_servers(&mut self, context: &mut Context) {
        for at in MASTER..self.servers.len() {
            let is_down = self.is_down(at, context);
            let server = &mut self.servers[at];
            if is_down == server.down_ms.is_some() {
                continue;
            }
            server.down_ms = is_down.then_some(context.now_ms);
            if !is_down {
                server.recovered_ms = Some(context.now_ms);
                server.is_told_to_kill_script = false;
            }
            self.warn(if is_down { "+sdown" } else { "-sdown" }, Subject::Server(at), "", context);
        }
    }

    pub fn is_down(&self, at: usize, context: &Context) -> bool {
        let server = &self.servers[at];
        let GroupSettings { down_after_ms, reboot_down_after_ms, .. } = self.settings;
        let has_abdicated = server.role == Role::Replica
            && context.since_ms(server.role_ms) > down_after_ms + 2 * context.timing.info_period_ms;
        let is_slow_to_load = reboot_down_after_ms > 0
            && server.rebooted_ms.is_some_and(|then_ms| context.since_ms(then_ms) > reboot_down_after_ms);
        let is_no_master = has_abdicated || is_slow_to_load || (server.is_fresh && server.acks.needs_election);
        server.pulse.silence_ms(context) > down_after_ms || (at == MASTER && is_no_master)
    }

    fn judge_colleagues(&mut self, peers: &Peers, context: &mut Context) {
        let mut changes = Vec::new();
        for (&id, colleague) in &mut self.colleagues {
            let is_down = peers[id].pulse.silence_ms(context) > self.settings.down_after_ms;
            if is_down != colleague.down_ms.is_some() {
                colleague.down_ms = is_down.then_some(context.now_ms);
                changes.push((id, if is_down { "+sdown" } else { "-sdown" }));
            }
        }
        for (id, kind) in changes {
            self.warn(kind, Subject::Sentinel(id, peers), "", context);
        }
    }
}

/// Its events.
impl Group {
    pub fn describe(&self, subject: Subject, context: &Context) -> String {
        let master = format!("{} {}", self.name, context.words_for(&self.servers[MASTER].address));
        match subject {
            Subject::Server(MASTER) => format!("master {master}"),
            Subject::Server(at) => {
                let address = &self.servers[at].address;
                format!("slave {} {} @ {master}", context.announced(address), context.words_for(address))
            }
            Subject::Sentinel(id, peers) => {
                format!("sentinel {id} {} @ {master}", context.words_for(&peers[id].address))
            }
        }
    }

    pub fn note(&self, kind: &'static str, subject: Subject, detail: &str, context: &mut Context) {
        let text = self.describe(subject, context) + detail;
        context.emit(LogLevel::Notice, kind, text);
    }

    pub fn warn(&self, kind: &'static str, subject: Subject, detail: &str, context: &mut Context) {
        let text = self.describe(subject, context) + detail;
        self.alert(kind, text, context);
    }

    /// A warning also goes to the `notification-script`.
    pub fn alert(&self, kind: &'static str, text: String, context: &mut Context) {
        if let Some(path) = &self.settings.notification_script {
            context.scripts.schedule(vec![path.clone(), kind.into(), text.clone()]);
        }
        context.emit(LogLevel::Warning, kind, text);
    }

    /// `part` is this Sentinel's in the failover.
    pub fn call_reconfig_script(&self, part: &str, new: &Address, context: &mut Context) {
        let Some(path) = &self.settings.reconfig_script else { return };
        let mut words = vec![path.clone(), self.name.clone(), part.into(), "start".into()];
        for Address { host, port } in [context.announced(&self.servers[MASTER].address), context.announced(new)] {
            words.extend([host, port.to_string()]);
        }
        context.scripts.schedule(words);
    }
}
