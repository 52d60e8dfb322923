//! One master or replica, and the two links to it: one for commands, and one that is subscribed to hellos.

use std::net::IpAddr;

use super::address::Address;
use super::context::Context;
use super::link::{Link, LinkId, Owner};
use super::pulse::Pulse;
use super::report::{Acks, Following, Role};
use super::settings::GroupSettings;
use super::{Id, hello};

/// A server that owes so many replies is sent no more hellos.
const MAX_UNANSWERED: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Ping,
    /// With the server's `generation` when it was sent.
    Info(u64),
    /// With the epoch.
    Fence(u64),
    /// The `EXEC` of a change of role.
    Order,
}

pub(super) struct Server {
    pub address: Address,
    pub link: Link<Request>,
    pub subscription: Link<()>,
    pub is_subscribed: bool,
    pub pulse: Pulse,
    /// Since when it has been subjectively down, and when it last stopped being so.
    pub down_ms: Option<u64>,
    pub recovered_ms: Option<u64>,
    /// When it was seen to have restarted, until it answers `PONG`.
    pub rebooted_ms: Option<u64>,
    pub is_told_to_kill_script: bool,

    /// Counts the times that its report has been outdated.
    pub generation: u64,
    /// Whether the last report was asked for since then.
    pub is_fresh: bool,
    asked_ms: Option<u64>,
    /// The last `INFO`, and when it came.
    pub info: Option<(Vec<u8>, u64)>,
    pub run_id: Option<Id>,
    pub role: Role,
    /// When its role, and its master, last changed.
    pub role_ms: u64,
    pub master_ms: u64,
    /// It stays as it was while the server is a master.
    pub following: Following,
    pub acks: Acks,
}

impl Server {
    pub fn new(address: Address, role: Role, now_ms: u64) -> Server {
        Server {
            address,
            link: Link::default(),
            subscription: Link::default(),
            is_subscribed: false,
            pulse: Pulse::new(now_ms),
            down_ms: None,
            recovered_ms: None,
            rebooted_ms: None,
            is_told_to_kill_script: false,
            generation: 0,
            is_fresh: false,
            asked_ms: None,
            info: None,
            run_id: None,
            role,
            role_ms: now_ms,
            master_ms: now_ms,
            following: Following::default(),
            acks: Acks::default(),
        }
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.link.is(link) || self.subscription.is(link)
    }

    pub fn has_room(&self) -> bool {
        self.link.is_up() && self.link.unanswered() < MAX_UNANSWERED
    }

    /// Whether it can be expected to take an order now.
    pub fn is_reachable(&self, settings: &GroupSettings, context: &Context) -> bool {
        let patience_ms = settings.down_after_ms.min(5 * context.timing.ping_period_ms);
        self.link.is_up() && self.info.is_some() && self.pulse.silence_ms(context) <= patience_ms
    }

    pub fn report_age_ms(&self, context: &Context) -> Option<u64> {
        self.info.as_ref().map(|(_, then_ms)| context.since_ms(*then_ms))
    }

    pub fn follows(&self, master: &Address, context: &Context) -> bool {
        self.role == Role::Replica && self.following.master.as_ref().is_some_and(|its| context.is_same(its, master))
    }

    /// Keeps the links up, and asks what is due.
    pub fn tend(&mut self, group: &str, settings: &GroupSettings, info_period_ms: u64, context: &mut Context) {
        let patience_ms = settings.down_after_ms / 2;
        if self.pulse.silence_ms(context) > patience_ms && self.link.is_silent(patience_ms, context) {
            self.drop_link(context);
        }
        // This Sentinel's own hellos come there, if no others do.
        if self.subscription.is_silent(3 * context.timing.publish_period_ms, context) {
            self.drop_subscription(context);
        }
        let period_ms = settings.ping_period_ms(&context.timing);
        self.link.keep_up(&self.address, period_ms, || Owner::Group(group.into()), context);
        self.subscription.keep_up(&self.address, period_ms, || Owner::Group(group.into()), context);

        let is_asking = self.link.awaits(|request| matches!(request, Request::Info(_)));
        if !is_asking && context.is_due(self.asked_ms, info_period_ms) {
            self.ask_for_report(settings, context);
        }
        self.ping(period_ms, settings, context);
    }

    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr, settings: &GroupSettings, context: &mut Context) {
        if self.link.is(link) {
            self.link.connected(local_ip, context);
            self.link.introduce(&settings.login, "cmd", |name| settings.spell(name), context);
            // In this order, the `PONG` of a server that has restarted comes after the news of that.
            self.ask_for_report(settings, context);
            self.ping(0, settings, context);
        } else {
            self.subscription.connected(local_ip, context);
            self.subscription.introduce(&settings.login, "pubsub", |name| settings.spell(name), context);
            self.subscription.ask(&[settings.spell("SUBSCRIBE"), hello::CHANNEL], (), context);
        }
    }

    pub fn drop_link(&mut self, context: &mut Context) {
        self.link.close(context);
        self.pulse.lose_link(context.now_ms);
    }

    pub fn drop_subscription(&mut self, context: &mut Context) {
        self.subscription.close(context);
        self.is_subscribed = false;
    }

    pub fn hang_up(&mut self, context: &mut Context) {
        self.drop_link(context);
        self.drop_subscription(context);
    }

    fn ping(&mut self, period_ms: u64, settings: &GroupSettings, context: &mut Context) {
        if self.link.is_up() && self.pulse.take_turn(period_ms, context) {
            self.link.ask(&[settings.spell("PING")], Request::Ping, context);
        }
    }

    /// Has the next tick ask for a report.
    pub fn hasten_report(&mut self) {
        self.asked_ms = None;
    }

    /// Asks for a report at once. Those that are on their way are not fresh.
    pub fn refresh(&mut self, settings: &GroupSettings, context: &mut Context) {
        self.generation += 1;
        self.is_fresh = false;
        self.hasten_report();
        if self.has_room() {
            self.ask_for_report(settings, context);
        }
    }

    fn ask_for_report(&mut self, settings: &GroupSettings, context: &mut Context) {
        self.asked_ms = Some(context.now_ms);
        self.link.ask(&[settings.spell("INFO")], Request::Info(self.generation), context);
    }

    pub fn is_under_orders(&self) -> bool {
        self.link.awaits(|request| *request == Request::Order)
    }

    pub fn follow(&mut self, master: &Address, settings: &GroupSettings, context: &mut Context) {
        let Address { host, port } = context.announced(master);
        self.change_role(&[settings.spell("SLAVEOF"), host.as_bytes(), port.to_string().as_bytes()], settings, context);
    }

    /// The server also records its new role, and closes its clients' connections, so that they ask a Sentinel again.
    pub fn change_role(&mut self, order: &[&[u8]], settings: &GroupSettings, context: &mut Context) {
        self.link.tell(&[settings.spell("MULTI")], context);
        self.link.tell(order, context);
        self.link.tell(&[settings.spell("CONFIG"), b"REWRITE"], context);
        self.link.tell(&[settings.spell("CLIENT"), b"KILL", b"TYPE", b"normal"], context);
        self.link.tell(&[settings.spell("CLIENT"), b"KILL", b"TYPE", b"pubsub"], context);
        self.link.ask(&[settings.spell("EXEC")], Request::Order, context);
        self.refresh(settings, context);
    }
}
