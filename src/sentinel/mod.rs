//! A Sentinel: it watches masters and their replicas, and agrees with other Sentinels on when to promote a replica.
//!
//! [`Sentinel`] is a state machine. It is told the time, what happens on its links and what clients ask, and
//! [`Sentinel::take_actions`] says what to do. `drivers::sentinel` drives it, or a simulation does, in this loop:
//!
//! 1. [`Sentinel::sense`] the time, and pass on what has happened. [`Sentinel::tick`] every [`TICK_MS`].
//! 2. If [`Sentinel::is_unsaved`], store [`Sentinel::rewrite`]'s file, and say so with [`Sentinel::stored`].
//! 3. Take the actions, and send the replies to clients.
//!
//! The protocol is Redis's, so stock Sentinels count in the same quorum. Each master, with its replicas, is a *group*.
//! A Sentinel that gets no answer from the master holds it *subjectively* down, and *objectively* down once a quorum
//! agrees. It then stands for election in a new epoch, in which each Sentinel votes once. The winner promotes a
//! replica, and announces the new master under that epoch. Wherever two announcements meet, the higher epoch wins.

mod address;
mod choice;
mod commands;
mod context;
mod election;
mod failover;
mod fencing;
mod file;
mod group;
mod hello;
mod link;
mod peers;
mod pulse;
mod reply;
mod report;
mod scripts;
mod server;
mod settings;

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;

pub use address::Address;
pub use commands::{Answer, Figures, GroupFigures};
pub use context::{Action, Event};
pub use link::LinkId;
pub use scripts::{Exit, ScriptId};

use context::Context;
use group::Group;
use link::Owner;
use peers::Peers;

use crate::config::LogLevel;

/// How often [`Sentinel::tick`] is to be called.
pub const TICK_MS: u64 = 100;

/// Names a Sentinel for life.
pub type Id = crate::cluster::NodeId;

/// What a Sentinel is told of the process that it runs in.
#[derive(Clone, Copy)]
pub struct Process {
    /// Where the other Sentinels reach it, unless `announce-port` says otherwise.
    pub port: u16,
    /// Whether there is a script at a path.
    pub is_executable: fn(&str) -> bool,
    pub log_level: LogLevel,
}

pub struct Sentinel {
    groups: BTreeMap<String, Group>,
    peers: Peers,
    context: Context,
}

/// Driving it.
impl Sentinel {
    /// One that watches nothing yet. The time is on a clock that never steps back.
    pub fn new(process: Process, now_ms: u64, seed: u64) -> Sentinel {
        Sentinel { groups: BTreeMap::new(), peers: Peers::default(), context: Context::new(process, now_ms, seed) }
    }

    /// Call it before anything else, whenever time may have passed.
    ///
    /// A Sentinel that has been held up would blame the others for their silence, and act on old news. So it enters
    /// TILT, in which it listens and votes but decides nothing.
    pub fn sense(&mut self, now_ms: u64) {
        let context = &mut self.context;
        let gap_ms = now_ms.checked_sub(mem::replace(&mut context.now_ms, now_ms));
        if gap_ms.is_none_or(|gap_ms| gap_ms > context.timing.tilt_trigger_ms) {
            context.tilted_ms = Some(now_ms);
            context.tilts += 1;
            context.emit(LogLevel::Warning, "+tilt", "#tilt mode entered".into());
        }
    }

    pub fn tick(&mut self) {
        let context = &mut self.context;
        if context.tilted_ms.is_some_and(|then_ms| context.since_ms(then_ms) >= context.timing.tilt_period_ms) {
            context.tilted_ms = None;
            context.emit(LogLevel::Warning, "-tilt", "#tilt mode exited".into());
        }
        self.peers.tend(&self.groups, context);
        for group in self.groups.values_mut() {
            group.tend_servers(context);
            group.advance(&mut self.peers, context);
            group.announce(&mut self.peers, context);
        }
        context.names.forget_unused(context.now_ms);
        scripts::tend(context);
    }

    /// A dial has succeeded, from this address of ours.
    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr) {
        let context = &mut self.context;
        match context.owners.get(&link).cloned() {
            Some(Owner::Group(name)) => owning(&mut self.groups, &name).connected(link, local_ip, context),
            Some(Owner::Peer(id)) => self.peers[id].connected(local_ip, context),
            None => {}
        }
    }

    /// A dial has failed, or a link has broken.
    pub fn disconnected(&mut self, link: LinkId) {
        let context = &mut self.context;
        match context.owners.remove(&link) {
            Some(Owner::Group(name)) => owning(&mut self.groups, &name).disconnected(link, context),
            Some(Owner::Peer(id)) => self.peers[id].hang_up(context),
            None => {}
        }
    }

    /// Takes what has come on a link, in RESP2 and in pieces of any size.
    pub fn receive(&mut self, link: LinkId, bytes: &[u8]) {
        let context = &mut self.context;
        match context.owners.get(&link).cloned() {
            Some(Owner::Group(name)) => {
                let group = owning(&mut self.groups, &name);
                let hellos = group.receive(link, bytes, context);
                group.advance(&mut self.peers, context);
                for hello in hellos {
                    self.hear_hello(&hello);
                }
            }
            Some(Owner::Peer(id)) => {
                for (question, reply) in self.peers[id].receive(bytes, context) {
                    if let Some(group) = self.groups.get_mut(&question.group) {
                        group.hear_opinion(id, &question.master, &reply, context);
                        group.advance(&mut self.peers, context);
                    }
                }
            }
            None => {}
        }
    }

    /// The answer to an [`Action::Resolve`].
    pub fn resolved(&mut self, name: &str, ip: Option<IpAddr>) {
        if self.context.names.learn(name, ip) {
            // A master may have listed a replica by that name.
            for group in self.groups.values_mut() {
                group.servers[group::MASTER].hasten_report();
            }
        }
    }

    /// The script of an [`Action::Run`] has become this process.
    pub fn script_started(&mut self, script: ScriptId, pid: u32) {
        scripts::started(script, pid, &mut self.context);
    }

    pub fn script_ended(&mut self, script: ScriptId, exit: Exit) {
        scripts::ended(script, exit, &mut self.context);
    }

    /// Whether the file has to be stored again. Until it has been, this Sentinel neither gives a vote nor asks for one.
    pub fn is_unsaved(&self) -> bool {
        self.context.is_unsaved
    }

    /// The file is durable, as [`Sentinel::rewrite`] has just given it.
    pub fn stored(&mut self) {
        self.context.is_unsaved = false;
        for group in self.groups.values_mut() {
            group.canvass(&mut self.peers, &mut self.context);
        }
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        mem::take(&mut self.context.actions)
    }
}

/// Reading it.
impl Sentinel {
    pub fn id(&self) -> Id {
        self.context.id
    }

    pub fn log_level(&self) -> LogLevel {
        self.context.process.log_level
    }

    /// Where clients are told that a group's master is.
    pub fn master(&self, name: &str) -> Option<&Address> {
        self.groups.get(name).map(|group| &group.servers[group.acting_master()].address)
    }
}

fn owning<'a>(groups: &'a mut BTreeMap<String, Group>, name: &str) -> &'a mut Group {
    groups.get_mut(name).expect("a group closes its links before it goes")
}
