//! Checks a request against its user's rights.

use smallvec::SmallVec;

use super::databases;
use crate::acl::{Access, AccessRequest, Denial, DenialPlace, Incident, KeyUse, Reason, User};
use crate::clients::Mode;
use crate::commands::client::describe;
use crate::commands::key_spec::KeyFlags;
use crate::commands::{COMMANDS, Call, Command, Flag, Request, Role};
use crate::config::Config;
use crate::resp::{Args, Error, Outcome};
use crate::server::{Rules, Server};

type Accesses<'a> = SmallVec<[Access<'a>; 8]>;

/// The right that a user lacks for a request.
pub struct Refusal {
    reason: Reason,
    /// The command, key, channel or database.
    object: Vec<u8>,
}

impl Refusal {
    /// Names the key or channel, as the reply to a refused request does not.
    pub fn explain(&self, user: &User) -> Vec<u8> {
        if self.reason == Reason::Database {
            return [b"User ", user.name(), b" has no permissions to access database ", &self.object].concat();
        }
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let before = format!(" has no permissions to {verb} the '");
        let after = format!("' {}", self.reason.as_str());
        [b"User ", user.name(), before.as_bytes(), &self.object, after.as_bytes()].concat()
    }

    fn error(&self, user: &User, context: DenialPlace) -> Error {
        let cause = match (context, self.reason) {
            (DenialPlace::Multi, Reason::Command) => "no permission to execute the command or subcommand".into(),
            (DenialPlace::Multi, Reason::Key) => "no permission to touch the specified keys".into(),
            (DenialPlace::Multi, Reason::Database) => "no permission to access the database".into(),
            (DenialPlace::Multi, _) => "no permission to access one of the channels used as arguments".into(),
            (_, Reason::Command) => self.explain(user),
            (_, Reason::Database) => "No permissions to access database".into(),
            (_, reason) => format!("No permissions to access a {}", reason.as_str()).into(),
        };
        let opening = match context {
            DenialPlace::TopLevel => "NOPERM ",
            DenialPlace::Script => "ERR ACL failure in script: ",
            DenialPlace::Multi => {
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                 This command is no longer allowed for the following reason: "
            }
        };
        [opening.as_bytes(), &cause].concat().into()
    }
}

/// Whether `user` may make this request, which has the right number of words, in database `db`. `ACL LOG` gets no entry.
pub fn check_in(db: u16, user: &User, command: &Command, args: Args, config: &Config) -> Result<(), Refusal> {
    judge(user, command, args, &accesses_in(db, user, command, args, config))
}

fn judge(user: &User, command: &Command, args: Args, accesses: &[Access]) -> Result<(), Refusal> {
    if command.is(Flag::NoAuth) {
        return Ok(());
    }
    let refused = match user.check(&AccessRequest { command: command.id(), first_arg: args.get(1), accesses }) {
        Ok(()) => return Ok(()),
        Err(Denial::Command) => return Err(Refusal { reason: Reason::Command, object: command.lower_name().into() }),
        Err(Denial::Database(db)) => Access::Database(db),
        Err(Denial::Access(at)) => accesses[at],
    };
    Err(match refused {
        Access::Database(db) => Refusal { reason: Reason::Database, object: db.to_string().into() },
        Access::Key(key, _) => Refusal { reason: Reason::Key, object: key.into() },
        Access::AnyKey(_) => Refusal { reason: Reason::Key, object: b"*".into() },
        Access::Channel(name) | Access::ChannelPattern(name) => {
            Refusal { reason: Reason::Channel, object: name.into() }
        }
    })
}

/// For a command that goes on to read a key which it does not name, or with `None` any key. The selector that allows
/// the command must allow that too.
pub fn may_read(call: &Call, key: Option<&[u8]>) -> bool {
    let Some(user) = call.rules.users.with_id(call.caller.user) else { return false };
    let mut accesses = accesses_in(call.caller.db, user, call.command, call.args, &call.rules.config);
    accesses.push(key.map_or(Access::AnyKey(KeyUse::READ), |key| Access::Key(key, KeyUse::READ)));
    let request = AccessRequest { command: call.command.id(), first_arg: call.args.get(1), accesses: &accesses };
    user.check(&request).is_ok()
}

fn accesses_in<'a>(db: u16, user: &User, command: &Command, args: Args<'a>, config: &Config) -> Accesses<'a> {
    let mut accesses = accesses(command, args);
    if !user.has_all_databases() {
        let mut used = Accesses::new();
        databases::for_each(command, args, db, config, |db| used.push(Access::Database(db)));
        accesses.insert_from_slice(0, &used);
    }
    accesses
}

fn accesses<'a>(command: &Command, args: Args<'a>) -> Accesses<'a> {
    let mut accesses = Accesses::new();
    command.for_each_key(args, |index, flags| {
        if !flags.contains(KeyFlags::NOT_KEY) {
            accesses.push(Access::Key(args.word(index), flags.rights()));
        }
    });
    // Anyone may unsubscribe, and `PUBSUB` needs only the right to run it.
    if command.is(Flag::PubSub) {
        match command.name() {
            "PUBLISH" | "SPUBLISH" => accesses.push(Access::Channel(args.word(1))),
            "SUBSCRIBE" | "SSUBSCRIBE" => accesses.extend(args.from(1).map(Access::Channel)),
            "PSUBSCRIBE" => accesses.extend(args.from(1).map(Access::ChannelPattern)),
            _ => {}
        }
    }
    accesses
}

/// Turns a lack of rights into an entry in `ACL LOG` and an error.
#[inline(never)]
pub fn enforce(request: Request, context: DenialPlace, rules: &Rules, server: &Server) -> Result<(), Error> {
    let Request { command, args, caller, .. } = request;
    let Some(user) = rules.users.with_id(caller.user) else {
        // The connection is being closed, and this request was already on its way.
        return Err(Error::new("NOPERM The user of this connection was deleted"));
    };
    check_in(caller.db, user, command, args, &rules.config).map_err(|refusal| {
        let error = refusal.error(user, context);
        let Refusal { reason, object } = refusal;
        record(Incident { reason, context, object, username: user.name().into() }, request, rules, server);
        error
    })
}

/// A transaction is checked before it runs. This has its later commands checked again, by the rights as they are then.
pub(super) fn note_change_of_rights(call: &mut Call) {
    if call.context.is_nested {
        call.caller.mode.insert(Mode::RIGHTS_CHANGED);
    }
}

/// Refuses a command that its own transaction has taken away the right to. A script checks its commands itself.
pub fn recheck(call: &Call) -> Outcome {
    let mode = call.caller.mode;
    if !mode.contains(Mode::RIGHTS_CHANGED) || mode.contains(Mode::IN_SCRIPT) || call.command.is(Flag::Unqueued) {
        return Ok(());
    }
    let request = Request { command: call.command, args: call.args.from(0), caller: *call.caller, client: call.client };
    enforce(request, DenialPlace::Multi, call.rules, call.server)
}

#[cold]
pub(super) fn record(mut incident: Incident, request: Request, rules: &Rules, server: &Server) {
    let now_ms = server.environment.unix_micros() / 1000;
    let client_info = describe_client(request, incident.context, now_ms.saturating_add_signed(-rules.clock_step_ms));
    if incident.context == DenialPlace::TopLevel && request.caller.mode.contains(Mode::IN_MULTI) {
        incident.context = DenialPlace::Multi;
    }
    server.acl_log.lock().record(incident, client_info, now_ms, rules.config.acllog_max_len);
}

/// The refused client's line of `CLIENT LIST`, which names the command that it sent itself.
fn describe_client(request: Request, context: DenialPlace, now_ms: u64) -> Vec<u8> {
    let Request { command, args, caller, client } = request;
    let sent = match context {
        DenialPlace::TopLevel => Some(command),
        DenialPlace::Multi => COMMANDS.iter().find(|command| command.role == Role::Exec),
        DenialPlace::Script => None,
    };
    describe(client, sent.map(|command| (command, args, caller)), now_ms)
}
