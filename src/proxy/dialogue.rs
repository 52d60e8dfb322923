//! What a client's commands mean to the proxy: it checks each, answers those about the connection, and plans the rest.

use std::rc::Rc;
use std::sync::Arc;

use super::line::{Line, Watch};
use super::links::{Lane, Login};
use super::request::{CROSS_SLOT, ProxiedRequest};
use super::subscriptions::{self, Subscriptions};
use super::transaction::Transaction;
use super::{Network, SessionEnvironment, encode_error};
use crate::acl::{self, User};
use crate::clients::{Caller, Client, Mode};
use crate::commands::access::{authenticate, credentials};
use crate::commands::connection::{Hello, checked_name};
use crate::commands::slots::common_slot;
use crate::commands::{self, Command, Flag, Request, Role};
use crate::resp::{Args, Error, Keyword, Outcome, Protocol, Replies};

pub(super) struct Dialogue {
    /// It is for the ACL log and the proxy's own `CLIENT LIST` to describe.
    pub client: Arc<Client>,
    pub caller: Caller,
    pub transaction: Option<Transaction>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub line: Line,
}

impl Dialogue {
    /// Whether a command changes whom parts are sent for, or is answered apart from the line, and so must wait until
    /// no part is left.
    pub fn needs_empty_line(command: &Command) -> bool {
        command.is(Flag::NoAuth) || command.topic.is_some()
    }

    pub fn has_room(&self) -> bool {
        self.line.has_room() && !self.subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_changing())
    }

    pub fn take(&mut self, command: &'static Command, args: Args, context: &mut SessionEnvironment) {
        self.caller.mode.set(Mode::IN_MULTI, self.transaction.is_some());
        let mut profile = self.client.profile();
        profile.activity.last_command = Some(command.id());
        profile.activity.total_commands += 1;
        drop(profile);
        let rules = context.rules;
        let server = context.server;
        let authorized = commands::authorize(self.request(command, args), acl::DenialPlace::TopLevel, rules, server);
        if let Err(error) = authorized.and_then(|()| commands::admit_from_listener(command, self.caller)) {
            if command.role == Role::Exec && self.transaction.take().is_some() {
                self.line.unwatch(context.network);
            }
            return self.refuse(&error);
        }
        let mut reply = Replies::new(self.caller.protocol);
        let outcome = match self.transaction.as_mut().filter(|_| !command.is(Flag::Unqueued)) {
            Some(transaction) => {
                let queued = transaction.queue(command, args).inspect_err(|_| transaction.is_doomed = true);
                queued.map(|()| reply.status("QUEUED"))
            }
            None if command.group == commands::Group::Transactions => self.transact(command, args, &mut reply, context),
            None if command.group == commands::Group::Connection => self.converse(command, args, &mut reply, context),
            None => match command.topic.and_then(|_| subscriptions::meaning(command.name())) {
                Some(change) => {
                    let subscriptions =
                        self.subscriptions.get_or_insert_with(|| Subscriptions::new(self.line.session).into());
                    subscriptions.begin(change, args.from(1), context.deadline_ms());
                    Ok(())
                }
                None => self.forward(command, args, context),
            },
        };
        match outcome {
            Ok(()) if reply.is_empty() => {}
            Ok(()) => self.line.say(reply.to_vec()),
            Err(error) => self.line.say(encode_error(&error)),
        }
    }

    /// Answers a request that cannot even be queued.
    pub fn refuse(&mut self, error: &Error) {
        if let Some(transaction) = &mut self.transaction {
            transaction.is_doomed = true;
        }
        self.line.say(encode_error(error));
    }

    fn request<'a>(&'a self, command: &'static Command, args: Args<'a>) -> Request<'a> {
        Request { command, args, caller: self.caller, client: &self.client }
    }

    fn forward(&mut self, command: &Command, args: Args, context: &SessionEnvironment) -> Outcome {
        self.line.push(ProxiedRequest::plan(command, args, &context.network.routes)?, context.deadline_ms());
        Ok(())
    }

    fn transact(
        &mut self,
        command: &Command,
        args: Args,
        reply: &mut Replies,
        context: &mut SessionEnvironment,
    ) -> Outcome {
        match (command.name(), self.transaction.is_some()) {
            ("MULTI", true) => return Err(Error::new("ERR MULTI calls can not be nested")),
            ("WATCH", true) => return Err(Error::new("ERR WATCH inside MULTI is not allowed")),
            (name @ ("EXEC" | "DISCARD"), false) => return Err(format!("ERR {name} without MULTI").into()),
            ("MULTI", _) => self.transaction = Some(Transaction::begin(args, &self.line.watch)),
            ("WATCH", _) => {
                return match &self.line.watch {
                    Watch::On(_, target) if common_slot([(command, args)]) != Ok(target.slot()) => Err(CROSS_SLOT),
                    _ => self.forward(command, args, context),
                };
            }
            ("EXEC", _) => {
                let transaction = self.transaction.take().expect("there is one");
                let part = transaction.end(args, &self.line.watch, &context.network.routes);
                let part = part.inspect_err(|_| self.line.unwatch(context.network))?;
                self.line.push(part.into(), context.deadline_ms());
                return Ok(());
            }
            _ => self.end_transaction(context),
        }
        reply.ok();
        Ok(())
    }

    fn end_transaction(&mut self, context: &mut SessionEnvironment) {
        self.transaction = None;
        self.line.unwatch(context.network);
    }
}

/// Subscriptions.
impl Dialogue {
    /// Says whether a command on them has just been answered.
    pub fn advance_subscriptions(&mut self, network: &mut Network, out: &mut Replies) -> bool {
        let Some(subscriptions) = &mut self.subscriptions else { return false };
        let was_changing = subscriptions.is_changing();
        out.protocol = self.caller.protocol;
        subscriptions.advance(&self.line.login, network, out);
        let has_answered = was_changing && !subscriptions.is_changing();
        if has_answered {
            self.client.profile().subscriptions = subscriptions.counts();
            self.caller.mode.set(Mode::SUBSCRIBED, !subscriptions.is_empty());
        }
        has_answered
    }

    /// Lets their links go if there are none left, and says whether they have something to do.
    pub fn tend_subscriptions(&mut self, network: &mut Network) -> bool {
        if self.subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_empty()) {
            self.end_subscriptions(network);
        }
        self.subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_due(&network.routes, network.now_ms))
    }

    fn end_subscriptions(&mut self, network: &mut Network) {
        self.subscriptions = None;
        self.client.profile().subscriptions = [0; 3];
        network.links.release(Lane::Listening(self.line.session));
    }
}

/// The commands about the connection itself.
impl Dialogue {
    fn converse(
        &mut self,
        command: &'static Command,
        args: Args,
        reply: &mut Replies,
        cx: &mut SessionEnvironment,
    ) -> Outcome {
        match (command.name(), args.total()) {
            ("PING", ..=2) if self.caller.mode.contains(Mode::SUBSCRIBED) && !reply.is_resp3() => {
                reply.bulks([b"pong", args.get(1).unwrap_or_default()]);
            }
            ("PING", 1) => reply.status("PONG"),
            ("PING" | "ECHO", 2) => reply.bulk(args.word(1)),
            ("PING", _) => return Err(Error::arity("ping")),
            ("SELECT", _) if args.from(1).parse::<i64>()? == 0 => reply.ok(),
            ("SELECT", _) => return Err(Error::new("ERR SELECT is not allowed in cluster mode")),
            ("CLIENT|ID", _) => reply.integer(self.client.id().cast_signed()),
            ("CLIENT|GETNAME", _) => reply.bulk_or_null(Some(&self.client.profile().name).filter(|it| !it.is_empty())),
            ("CLIENT|SETNAME", _) => {
                self.client.profile().name = checked_name(args.word(2))?.into();
                reply.ok();
            }
            ("CLIENT|SETINFO", _) => commands::set_library(&self.client, args.from(2)).map(|()| reply.ok())?,
            ("CLIENT|INFO", _) => reply.verbatim(self.describe([&self.client], command, args, cx)),
            ("CLIENT|LIST", 2) => reply.verbatim(self.describe(&cx.clients.all(), command, args, cx)),
            // The proxy evicts no client, follows every redirection itself, and tracks nothing.
            ("CLIENT|CAPA", _) => reply.ok(),
            ("CLIENT|NO-EVICT", _) if ["ON", "OFF"].contains(&Keyword::new(args.word(2)).as_str()) => reply.ok(),
            ("CLIENT|NO-TOUCH" | "CLIENT|TRACKING", 3) if args.from(2).keyword("OFF") => reply.ok(),
            ("CLIENT|REPLY", _) if args.from(2).keyword("ON") => reply.ok(),
            ("CLIENT|GETREDIR", _) => reply.integer(-1),
            ("AUTH", _) => self.log_in(command, args, credentials(args.from(1), cx.rules)?, cx).map(|()| reply.ok())?,
            ("HELLO", _) => self.hello(command, args, reply, cx)?,
            ("QUIT", _) => {
                self.caller.mode.insert(Mode::QUITTING);
                reply.ok();
            }
            ("RESET", _) => {
                self.end_transaction(cx);
                self.end_subscriptions(cx.network);
                self.caller = Caller::new(&cx.rules.users);
                self.line.login = Rc::default();
                self.become_user(cx.rules.users.default_user());
                self.client.profile().name.clear();
                reply.status("RESET");
            }
            _ => self.forward(command, args, cx)?,
        }
        Ok(())
    }

    fn describe<'c>(
        &self,
        clients: impl IntoIterator<Item = &'c Arc<Client>>,
        command: &Command,
        args: Args,
        context: &SessionEnvironment,
    ) -> Vec<u8> {
        let mut text = Vec::new();
        for client in clients {
            let running = Arc::ptr_eq(client, &self.client).then_some((command, args, self.caller));
            text.extend(commands::describe_client(client, running, context.network.now_ms));
            text.push(b'\n');
        }
        text
    }

    fn hello(
        &mut self,
        command: &'static Command,
        args: Args,
        reply: &mut Replies,
        context: &SessionEnvironment,
    ) -> Outcome {
        let hello = Hello::parse(args.from(1), self.caller.protocol)?;
        hello.credentials.map(|credentials| self.log_in(command, args, credentials, context)).transpose()?;
        hello.apply(&mut self.caller, &self.client, reply, ["standalone", "master"], None)?;
        let is_resp3 = self.caller.protocol == Protocol::Resp3;
        self.change_login(Login { is_resp3, ..Login::clone(&self.line.login) });
        Ok(())
    }

    /// The password is checked here, and is kept for each node to check again.
    fn log_in(
        &mut self,
        command: &'static Command,
        args: Args,
        given: (&[u8], &[u8]),
        context: &SessionEnvironment,
    ) -> Outcome {
        self.become_user(authenticate(self.request(command, args), given, context.rules, context.server)?);
        self.caller.mode.insert(Mode::AUTHENTICATED);
        let credentials = Some((given.0.to_vec(), given.1.to_vec()));
        self.change_login(Login { credentials, is_resp3: self.line.login.is_resp3 });
        Ok(())
    }

    fn become_user(&mut self, user: &Arc<User>) {
        self.caller.user = user.id();
        self.client.profile().user = user.clone();
    }

    fn change_login(&mut self, login: Login) {
        // The link that holds the watches speaks for the old one.
        if *self.line.login != login && !matches!(self.line.watch, Watch::None) {
            self.line.watch = Watch::Spoiled;
        }
        self.line.login = Rc::new(login);
    }
}
