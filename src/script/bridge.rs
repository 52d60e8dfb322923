//! The server as a running script meets it: what it may call, and what happens when it runs long.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::{Code, Engine, Invocation};
use super::guess::{Bounds, Guess, STRAYED, Straying};
use super::host::{CallOptions, Host};
use super::needs::is_global;
use super::replay;
use super::watchdog::ScriptWatchdog;
use crate::acl::DenialPlace;
use crate::clients::{Caller, Mode};
use crate::commands::{Call, Command, Flag, Guessed, Request, access, admit_nested, replication, slots, table};
use crate::fiber;
use crate::keyspace::{Destinations, slot_of};
use crate::resp::{Args, Error, Outcome, Protocol, Replies};
use crate::script_store::{Flags, ScriptNeeds, StrayRecord};
use crate::server::Rules;

/// The most that the buffer for replies keeps between runs.
const MAX_IDLE_REPLY_BYTES: usize = 64 << 10;
const STEPS_PER_CALL: usize = 8;

thread_local! {
    static SPARE_REPLY: Cell<Replies> = Cell::default();
}

/// What is about to run.
pub struct Subject<'a> {
    /// The digest of a script, or the name of a function.
    pub name: &'a [u8],
    /// `None` for a script with no `#!` line.
    pub flags: Option<Flags>,
    pub needs: ScriptNeeds,
    /// `None` for a function whose library keeps state, which could not be undone.
    pub strays: Option<&'a StrayRecord>,
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
}

/// Whether a script may need every shard. One without keys does, since nothing else would give it a place in the order.
/// `lua-strict-keys` does not bind a replayed script, so it saves no shard where a script may be one.
#[inline]
pub fn takes_all(needs: ScriptNeeds, key_count: usize, rules: &Rules) -> bool {
    may_touch_all(needs, key_count, rules.config.lua_strict_keys && !rules.is_loading && !rules.is_replica())
}

/// Whether a script that may need every shard had better be tried with those of its keys.
#[inline]
pub fn guess_at(needs: ScriptNeeds, strays: &StrayRecord, key_count: usize, rules: &Rules) -> Option<Guessed> {
    let may_stray = needs != ScriptNeeds::Keys && key_count > 0 && !rules.config.lua_strict_keys;
    (may_stray && strays.is_worth_a_guess()).then(|| Guessed { publishes: strays.is_heard() })
}

#[inline]
fn may_touch_all(needs: ScriptNeeds, key_count: usize, is_strict: bool) -> bool {
    key_count == 0 || needs == ScriptNeeds::Everything || (needs == ScriptNeeds::Unproven && !is_strict)
}

/// Whether a script with these flags is let write.
pub fn may_write(flags: Option<Flags>) -> bool {
    !flags.unwrap_or_default().contains(Flags::NO_WRITES)
}

/// Runs a script or function as the rest of `call`.
#[inline]
pub fn run(call: &mut Call, engine: &mut Engine, code: Code, subject: &Subject) -> Outcome {
    let declared = subject.flags.unwrap_or_default();
    let lacks_memory = !declared.contains(Flags::ALLOW_OOM)
        && (call.context.is_out_of_memory || call.server.budget.is_exhausted(call.rules.maxmemory()));
    let is_replayed = call.is_replayed();
    let is_strict = call.rules.config.lua_strict_keys && !is_replayed;
    let mut watchdog = ScriptWatchdog::new(matches!(code, Code::Function(_)).then_some(subject.name));
    if is_replayed {
        // It was admitted when it first ran. Like a script that has written, it is now neither refused nor killed.
        watchdog.start_writing(call)?;
    } else {
        admit(call, subject.flags, lacks_memory)?;
    }
    if call.keys.journal.audience.monitors {
        call.show_to_monitors(call.args.from(0));
    }
    let Subject { name, keys, arguments, .. } = *subject;
    let invocation = Invocation { name, keys, arguments, limit_bytes: call.rules.config.lua_memory_limit };
    let mut result = std::mem::take(call.reply);
    let may_touch_all = may_touch_all(subject.needs, keys.len(), is_strict);
    let takes_all = may_touch_all && holds_everything(call);
    let may_stray = may_touch_all && !is_strict && !is_replayed && !keys.is_done() && call.keys.shard_count() > 1;
    let strays = subject.strays.filter(|_| may_stray);
    let mut bridge = Bridge {
        bounds: strays.map(|strays| (Bounds::of(keys, call), strays)),
        guess: (strays.is_some() && !takes_all).then(|| Guess::begin(call)),
        caller: Caller {
            mode: (call.caller.mode - Mode::IN_MULTI - Mode::SUBSCRIBED) | Mode::IN_SCRIPT,
            ..*call.caller
        },
        may_write: may_write(subject.flags) && !call.command.is(Flag::ReadOnly),
        takes_all,
        is_strict,
        is_replayed,
        changes_before: call.keys.journal.changes,
        lacks_memory,
        keeps_to_one_slot: subject.flags.is_some() && !declared.contains(Flags::ALLOW_CROSS_SLOT_KEYS),
        slot: None,
        has_failed: false,
        watchdog,
        reply: SPARE_REPLY.take(),
        keys,
        call,
    };
    engine.run(code, &invocation, &mut bridge, &mut result);
    let outcome = bridge.finish();
    *call.reply = result;
    outcome
}

/// Whether a script with these flags may start. One without a `#!` line is stopped only when it comes to write.
#[inline]
fn admit(call: &Call, flags: Option<Flags>, lacks_memory: bool) -> Outcome {
    let declared = flags.unwrap_or_default();
    if declared.contains(Flags::NO_CLUSTER) && call.rules.slots.is_some() {
        return Err(Error::new("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let declares_writes = flags.is_some() && !declared.contains(Flags::NO_WRITES);
    if declares_writes && call.command.is(Flag::ReadOnly) {
        return Err(Error::new("ERR Can not execute a script with write flag using *_ro command."));
    }
    if declares_writes {
        replication::check_writable(call.rules, call.server)?;
    }
    if !declared.contains(Flags::ALLOW_STALE) && replication::is_stale(call.rules, call.server) {
        return Err(replication::MASTER_DOWN);
    }
    if declares_writes && lacks_memory {
        return Err(Error::OUT_OF_MEMORY);
    }
    Ok(())
}

fn holds_everything(call: &Call) -> bool {
    call.context.propagator.is_some() && call.keys.shards().count() == call.keys.shard_count()
}

struct Bridge<'a, 'call> {
    call: &'a mut Call<'call>,
    /// The script's own, so that its `SELECT` ends with it.
    caller: Caller,
    keys: Args<'a>,
    may_write: bool,
    takes_all: bool,
    /// Whether it is held to the keys that it declares.
    is_strict: bool,
    /// Whether it comes from a master or from the AOF.
    is_replayed: bool,
    /// The journal's count when the script began.
    changes_before: u64,
    /// As it was when the script began.
    lacks_memory: bool,
    keeps_to_one_slot: bool,
    /// In a cluster, the slot that it has used so far.
    slot: Option<u16>,
    /// For a script that could run on a guess. It is watched even when it does not, to learn whether it should.
    bounds: Option<(Bounds<'a>, &'a StrayRecord)>,
    guess: Option<Guess>,
    has_failed: bool,
    watchdog: ScriptWatchdog<'a>,
    reply: Replies,
}

impl Bridge<'_, '_> {
    fn finish(self) -> Outcome {
        let Bridge { call, reply, .. } = self;
        let kill_message = self.watchdog.finish(call);
        if reply.capacity() <= MAX_IDLE_REPLY_BYTES {
            SPARE_REPLY.set(reply);
        }
        if let Some((bounds, strays)) = &self.bounds {
            match self.guess {
                Some(guess) if bounds.straying != Straying::None => {
                    guess.roll_back(call);
                    return Err(kill_message.map_or_else(|| bounds.run_again(call, strays), Error::new));
                }
                Some(guess) => guess.commit(call),
                None => {}
            }
            bounds.conclude(call, strays);
        }
        call.stats().commands[call.command.id()].failed.add(self.has_failed.into());
        Ok(())
    }

    /// Whether the script is to be undone, so that nothing more that it does counts.
    #[inline]
    fn is_abandoned(&self) -> bool {
        self.guess.is_some() && self.bounds.as_ref().is_some_and(|(bounds, _)| bounds.straying != Straying::None)
    }

    /// Notes whether the script strays with the command that it is about to call.
    #[inline]
    fn check_bounds(&mut self, command: &'static Command, args: Args) {
        let Some((bounds, strays)) = &mut self.bounds else { return };
        if bounds.straying == Straying::ToAnything || (bounds.straying == Straying::ToFewSlots && self.guess.is_some())
        {
            return;
        }
        // A denial is logged, which cannot be undone.
        let is_denied = || {
            let user = self.call.rules.users.with_id(self.caller.user);
            user.is_some_and(|user| {
                !user.is_unrestricted()
                    && access::check_in(self.caller.db, user, command, args, &self.call.rules.config).is_err()
            })
        };
        bounds.observe(command, args, self.call, strays);
        if is_denied() {
            bounds.straying = Straying::ToAnything;
        }
        if self.guess.as_ref().is_some_and(Guess::is_too_big) {
            strays.note_unfit();
            bounds.straying = Straying::ToAnything;
        }
    }

    /// Whether the script may run a command now.
    #[inline]
    fn check(&mut self, command: &'static Command, args: Args) -> Outcome {
        if !command.takes(args.total()) {
            return Err(Error::new("ERR Wrong number of args calling Redis command from script"));
        }
        self.check_bounds(command, args);
        if self.is_abandoned() {
            return Err(Error::new(STRAYED));
        }
        if command.is(Flag::NoScript) && !self.call.server.scripts.may_call_anything.load(Relaxed) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        let request = Request { command, args, caller: self.caller, client: self.call.client };
        admit_nested(request, DenialPlace::Script, self.call.rules, self.call.server)?;
        if !self.may_write && command.is_any([Flag::Write, Flag::MayReplicate]) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        // A script that has begun to write is let finish.
        if command.is(Flag::Write) && !self.watchdog.has_written() {
            replication::check_writable(self.call.rules, self.call.server)?;
        }
        if self.lacks_memory && command.is(Flag::DenyOom) && !self.watchdog.has_written() {
            return Err(Error::OUT_OF_MEMORY);
        }
        if self.guess.is_none() {
            self.check_needs(command, args)?;
        }
        if self.call.rules.slots.is_some() && !self.is_replayed {
            self.check_slot(command, args)?;
        }
        if command.is(Flag::Write) { self.watchdog.start_writing(self.call) } else { Ok(()) }
    }

    /// Holds a script to its keys, unless it may touch any. For one that is proven, this only checks the proof.
    #[inline]
    fn check_needs(&self, command: &'static Command, args: Args) -> Outcome {
        let Call { rules, server, .. } = &*self.call;
        if !self.takes_all && (is_global(command) || command.takes_all_if.is_some_and(|test| test(args, rules, server)))
        {
            let name = command.lower_name();
            return Err(format!("ERR Script called '{name}', which needs every shard, under lua-strict-keys").into());
        }
        if self.takes_all && !self.is_strict {
            return Ok(());
        }
        let mut undeclared = None;
        command.for_each_key(args, |index, _| {
            let key = args.word(index);
            let is_allowed =
                if self.is_strict { self.keys.clone().any(|own| own == key) } else { self.call.keys.holds(key) };
            if !is_allowed && undeclared.is_none() {
                undeclared = Some(key);
            }
        });
        undeclared
            .map_or(Ok(()), |key| Err(Error::quoting("ERR Script attempted to access undeclared key '", key, "'")))
    }

    /// Holds a script on a cluster node to keys that are served here.
    fn check_slot(&mut self, command: &'static Command, args: Args) -> Outcome {
        let Call { keys, client, rules, server, .. } = &mut *self.call;
        let request = Request { command, args, caller: self.caller, client };
        slots::judge_now(request, keys, rules, server).map_err(|refusal| refusal.error_in_script(command))?;
        if self.keeps_to_one_slot
            && let Ok(Some(slot)) = slots::common_slot([(command, args)])
            && *self.slot.get_or_insert_with(|| self.keys.peek().map_or(slot, slot_of)) != slot
        {
            return Err(Error::new("ERR Script attempted to access keys that do not hash to the same slot"));
        }
        Ok(())
    }

    #[cold]
    fn refuse(&mut self, command: Option<&'static Command>, error: &Error) {
        match &mut self.guess {
            Some(guess) => guess.counts.add_refusal(command, error),
            None => self.call.count_refusal(command, error),
        }
        self.reply.error(error.text());
    }

    /// Tells the feed of a replayed script if the command that it has just called failed for a lack of this server's.
    #[cold]
    fn judge_replayed_call(&mut self, argv: Args) {
        let error = self.reply.flatten().strip_prefix(b"-").map(<[u8]>::trim_ascii_end);
        if let (Some(error), Some(feed)) = (error, &self.call.client.feed)
            && !replay::follows_from_data(error)
        {
            feed.fail(argv.word(0), error);
        }
    }
}

impl Host for Bridge<'_, '_> {
    fn call(&mut self, argv: Args, options: CallOptions) -> &[u8] {
        fiber::steps(STEPS_PER_CALL);
        self.reply.clear();
        self.caller.protocol = if options.resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        match table().find(argv).map(|command| (command, self.check(command, argv))) {
            Ok((command, Ok(()))) => {
                self.call.log.destinations = options.destinations;
                let held = self.guess.as_mut().map(|guess| &mut guess.counts);
                self.call.nest(command, argv, &mut self.caller, &mut self.reply, held);
                self.call.log.destinations = Destinations::all();
            }
            Ok((command, Err(error))) => self.refuse(Some(command), &error),
            Err(_) => self.refuse(None, &Error::new("ERR Unknown Redis command called from script")),
        }
        // Big values are still held by reference, so a reply can be far larger than the memory that it took.
        if self.reply.len() > self.call.rules.config.lua_memory_limit {
            self.reply.clear();
            self.refuse(None, &Error::NOT_ENOUGH_MEMORY);
        }
        if self.is_replayed {
            self.judge_replayed_call(argv);
        }
        self.reply.flatten()
    }

    fn permits(&mut self, argv: Args) -> Result<bool, &'static str> {
        let command = table().find(argv).map_err(|_| "ERR Invalid command passed to redis.acl_check_cmd()")?;
        if self.is_replayed {
            return Ok(true);
        }
        if !command.takes(argv.total()) {
            return Err("ERR Wrong number of args for redis.acl_check_cmd()");
        }
        let Some(user) = self.call.rules.users.with_id(self.caller.user) else { return Ok(false) };
        Ok(access::check_in(self.caller.db, user, command, argv, &self.call.rules.config).is_ok())
    }

    fn replied_with_error(&mut self, text: &[u8], counted: bool) {
        if self.is_abandoned() {
            return;
        }
        self.has_failed = true;
        if !counted {
            self.call.stats().count_error(text);
        }
        // A script that had failed before its first write would not have been written to the AOF.
        if let Some(feed) = &self.call.client.feed
            && (self.call.keys.journal.changes == self.changes_before || replay::shows_a_lack(text))
        {
            feed.fail(self.call.command.name(), text);
        }
    }

    fn reason_to_stop(&mut self) -> Option<&'static str> {
        if self.is_abandoned() { Some(STRAYED) } else { self.watchdog.poll(self.call) }
    }
}
