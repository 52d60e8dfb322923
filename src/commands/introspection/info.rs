//! One command's entry in `COMMAND INFO`.

use super::tips;
use crate::commands::key_spec::{Begin, Extent, KeyFlags, KeySpec};
use crate::commands::{Command, Flag, table};
use crate::resp::Replies;

/// The flags that Redis shows, in its order.
const FLAG_NAMES: [(Flag, &str); 18] = [
    (Flag::Write, "write"),
    (Flag::ReadOnly, "readonly"),
    (Flag::DenyOom, "denyoom"),
    (Flag::Admin, "admin"),
    (Flag::PubSub, "pubsub"),
    (Flag::NoScript, "noscript"),
    (Flag::Blocking, "blocking"),
    (Flag::Loading, "loading"),
    (Flag::Stale, "stale"),
    (Flag::SkipMonitor, "skip_monitor"),
    (Flag::SkipSlowlog, "skip_slowlog"),
    (Flag::Asking, "asking"),
    (Flag::Fast, "fast"),
    (Flag::NoAuth, "no_auth"),
    (Flag::NoMandatoryKeys, "no_mandatory_keys"),
    (Flag::NoAsyncLoading, "no_async_loading"),
    (Flag::NoMulti, "no_multi"),
    (Flag::AllowBusy, "allow_busy"),
];

pub(super) fn reply(reply: &mut Replies, command: &Command) {
    let range = KeyRange::of(command);
    // `SHUTDOWN` suspends its connection too, but to a client the flag means waiting for data.
    let is_shown = |flag| command.is(flag) && !(flag == Flag::Blocking && command.is(Flag::Admin));
    let flags = FLAG_NAMES.iter().filter(|(flag, _)| is_shown(*flag)).map(|(_, name)| *name);
    reply.array(10);
    reply.bulk(command.lower_name());
    reply.integer(command.arity.into());
    reply_statuses(reply, flags.chain(range.misses_keys.then_some("movablekeys")));
    for number in [range.first, range.last, range.step] {
        reply.integer(number);
    }
    reply_statuses(reply, command.categories().names().map(|name| format!("@{name}")));
    let tips = tips::of(command);
    reply.set(tips.len());
    tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.keys.len());
    command.keys.iter().for_each(|spec| reply_key_spec(reply, spec));
    match &table().subcommands(command)[..] {
        [] => reply.set(0),
        subcommands => {
            reply.array(subcommands.len());
            subcommands.iter().for_each(|subcommand| self::reply(reply, subcommand));
        }
    }
}

pub(super) fn reply_statuses<S: AsRef<[u8]>>(reply: &mut Replies, items: impl IntoIterator<Item = S>) {
    let items: Vec<S> = items.into_iter().collect();
    reply.set(items.len());
    for item in items {
        reply.status(item);
    }
}

pub(super) fn reply_key_flags(reply: &mut Replies, flags: KeyFlags) {
    let spell = |(name, _): (&str, _)| if name.len() == 2 { name.into() } else { name.to_ascii_lowercase() };
    reply_statuses(reply, flags.iter_names().map(spell));
}

fn reply_key_spec(reply: &mut Replies, spec: &KeySpec) {
    reply.map(3);
    reply_key_flags(reply.field("flags"), spec.flags);
    reply.bulk("begin_search");
    match spec.begin {
        Begin::Index(index) => reply_search(reply, "index", 1).field("index").count(index),
        Begin::Keyword(keyword, from) => {
            reply_search(reply, "keyword", 2).field("keyword").bulk(keyword);
            reply.field("startfrom").integer(from as i64);
        }
    }
    let (kind, numbers) = match spec.extent {
        Extent::Range { last, step, limit } => {
            ("range", [("lastkey", last as i64), ("keystep", step as i64), ("limit", limit as i64)])
        }
        Extent::Counted { step } => ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)]),
    };
    reply_search(reply.field("find_keys"), kind, numbers.len());
    for (name, number) in numbers {
        reply.field(name).integer(number);
    }
}

/// Opens a step of the search for keys, whose `pairs` details follow.
fn reply_search<'a>(reply: &'a mut Replies, kind: &str, pairs: usize) -> &'a mut Replies {
    reply.map(2);
    reply.field("type").bulk(kind);
    reply.field("spec").map(pairs);
    reply
}

/// The keys at fixed positions, as the one range that older clients go by.
#[derive(Default)]
struct KeyRange {
    first: i64,
    last: i64,
    step: i64,
    /// There may be keys outside it, so a client must ask `COMMAND GETKEYS`.
    misses_keys: bool,
}

impl KeyRange {
    fn of(command: &Command) -> Self {
        let mut range = Self { misses_keys: command.has_unspecified_keys(), ..Self::default() };
        for spec in command.keys {
            range.misses_keys |= !range.extend(spec) || spec.flags.contains(KeyFlags::INCOMPLETE);
        }
        range
    }

    /// Takes in a spec's keys if they carry the range on, and says whether they did.
    fn extend(&mut self, spec: &KeySpec) -> bool {
        let (Begin::Index(first), Extent::Range { last, step, limit: 0 }) = (spec.begin, spec.extent) else {
            return false;
        };
        let first = first as i64;
        let last = last as i64;
        let step = step as i64;
        if self.step == 0 {
            self.first = first;
            self.step = step;
        } else if (first, step, self.step) != (self.last + 1, 1, 1) {
            return false;
        }
        self.last = if last < 0 { last } else { first + last };
        true
    }
}
