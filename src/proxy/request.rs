//! What a command becomes: parts for nodes, and a way to make one reply of their answers.

use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use smallvec::{SmallVec, smallvec};

use super::routes::{Node, Routes};
use super::{frame, info, scan};
use crate::commands::slots::common_slot;
use crate::commands::{self, Command, Flag, Group, Role};
use crate::keyspace::slot_of;
use crate::resp::{Args, Error, Replies};

pub(super) const CROSS_SLOT: Error = Error::new("CROSSSLOT Keys in request don't hash to the same slot");

/// What a part may be in flight beside, and on which kind of link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// It names one key, which has this hash.
    Key(u64),
    /// It names several keys, or is a transaction.
    Keys,
    Keyless,
    Blocking,
    Watch,
    /// A transaction that must run where its keys are watched.
    Watched,
}

impl Kind {
    /// Whether it runs after all that came before it on its connection, and before anything further is planned.
    pub fn is_solitary(self) -> bool {
        matches!(self, Kind::Blocking | Kind::Watch | Kind::Watched)
    }
}

#[derive(Clone)]
pub(super) enum Target {
    Owner(u16),
    /// The node that is importing the slot.
    Importer(u16, Rc<Node>),
    Node(Rc<Node>),
}

impl Target {
    pub fn slot(&self) -> Option<u16> {
        match *self {
            Target::Owner(slot) | Target::Importer(slot, _) => Some(slot),
            Target::Node(_) => None,
        }
    }
}

/// What goes to one node in one piece, and is run or refused whole.
pub(super) struct Part {
    pub target: Target,
    pub kind: Kind,
    pub bytes: Vec<u8>,
    pub commands: usize,
    /// Whether running it twice does no harm.
    pub is_read: bool,
}

impl Part {
    fn new(command: &Command, words: Vec<u8>, target: Target, kind: Kind) -> Part {
        Part { target, kind, bytes: words, commands: 1, is_read: command.is(Flag::ReadOnly) }
    }
}

/// How the answers to a request's parts make its reply. As a rule, the first error among them does.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Join {
    First,
    Sum,
    /// The part whose array holds each key's value.
    ByKey(Vec<usize>),
    Concatenation,
    /// Arrays of flags, of which each must be set in all.
    Conjunction,
    /// Each master's `RANDOMKEY` and `DBSIZE`.
    RandomKey,
    Info,
    Page(scan::Cursor),
    Review(Box<scan::Review>),
}

impl Join {
    pub fn write(&self, answers: &[Vec<u8>], out: &mut Replies) {
        let essential = match self {
            Join::Info => &answers[..1],
            Join::Review(_) => &[],
            _ => answers,
        };
        let is_plain = !matches!(self, Join::Info | Join::Page(_) | Join::Review(_));
        match (answers, essential.iter().find(|answer| frame::error_text(answer).is_some())) {
            (_, Some(error)) => out.raw(error),
            ([only], _) if is_plain => out.raw(only),
            _ if self.merge(answers, out).is_some() => {}
            _ => out.error(b"ERR The proxy cannot join the replies of the nodes"),
        }
    }

    /// Writes nothing unless every answer has the right shape.
    fn merge(&self, answers: &[Vec<u8>], out: &mut Replies) -> Option<()> {
        let arrays = || answers.iter().map(|answer| frame::items(answer)).collect::<Option<Vec<_>>>();
        let items: Vec<&[u8]> = match self {
            Join::First => return answers.first().map(|first| out.raw(first)),
            Join::RandomKey => return random_key(answers).map(|key| out.raw(key)),
            Join::Info => return info::write(answers, out),
            Join::Page(cursor) => return cursor.write_page(&answers[0], out),
            Join::Review(review) => return review.write_page(answers, out),
            Join::Sum => {
                let sum = answers.iter().try_fold(0i64, |sum, answer| sum.checked_add(frame::number(answer)?));
                return sum.map(|sum| out.integer(sum));
            }
            Join::ByKey(parts) => {
                let mut arrays: Vec<_> = arrays()?.into_iter().map(Vec::into_iter).collect();
                parts.iter().map(|&part| arrays[part].next()).collect::<Option<_>>()?
            }
            Join::Concatenation => arrays()?.concat(),
            Join::Conjunction => {
                arrays()?.into_iter().reduce(|all, next| all.into_iter().zip(next).map(|(a, b)| a.min(b)).collect())?
            }
        };
        out.array(items.len());
        items.iter().for_each(|item| out.raw(item));
        Some(())
    }
}

/// Each key is as likely as any other, however many its master has.
fn random_key(answers: &[Vec<u8>]) -> Option<&[u8]> {
    let mut chosen = &answers[0];
    let mut total = 0u64;
    for [key, size] in answers.as_chunks().0.iter().filter(|[key, _]| frame::text(key).is_some()) {
        let size = u64::try_from(frame::number(size)?).ok()?.max(1);
        total = total.checked_add(size)?;
        if fastrand::u64(..total) < size {
            chosen = key;
        }
    }
    Some(chosen)
}

pub(super) struct ProxiedRequest {
    pub parts: SmallVec<[Part; 1]>,
    pub join: Join,
}

impl From<Part> for ProxiedRequest {
    fn from(part: Part) -> ProxiedRequest {
        ProxiedRequest { parts: smallvec![part], join: Join::First }
    }
}

/// Where a command can be sent.
#[derive(PartialEq, Eq)]
pub(super) enum Scope {
    /// To the owner of its keys, and to any master if it has none.
    Keys,
    ThisNode,
    Masters(Join),
    Scan,
}

impl Scope {
    /// Nothing is forwarded that would change a link which others share, or tell of one node as if it were all.
    pub fn of(command: &Command) -> Result<Scope, Error> {
        Ok(match command.name() {
            "DBSIZE" => Scope::Masters(Join::Sum),
            "KEYS" => Scope::Masters(Join::Concatenation),
            "RANDOMKEY" => Scope::Masters(Join::RandomKey),
            "SCAN" => Scope::Scan,
            "CONFIG|GET" => Scope::ThisNode,
            "SCRIPT|EXISTS" => Scope::Masters(Join::Conjunction),
            "FLUSHALL" | "FLUSHDB" | "SCRIPT|LOAD" | "SCRIPT|FLUSH" => Scope::Masters(Join::First),
            "FUNCTION|LOAD" | "FUNCTION|DELETE" | "FUNCTION|FLUSH" | "FUNCTION|RESTORE" => Scope::Masters(Join::First),
            "FUNCTION|LIST" | "FUNCTION|DUMP" | "WATCH" => Scope::Keys,
            "PUBLISH" | "INFO" | "TIME" | "LOLWUT" | "ACL|WHOAMI" | "CLUSTER|KEYSLOT" => Scope::ThisNode,
            "MIGRATE" => return Err(unsupported(command)),
            _ if command.is_any([Flag::Session, Flag::Admin]) => return Err(unsupported(command)),
            _ if !command.keys.is_empty() => Scope::Keys,
            name if name.starts_with("COMMAND") || name.ends_with("|HELP") => Scope::ThisNode,
            _ => return Err(unsupported(command)),
        })
    }
}

fn unsupported(command: &Command) -> Error {
    format!("ERR '{}' is not available on the proxy port: send it to a node's own port", command.lower_name()).into()
}

impl ProxiedRequest {
    /// For a command that has the right number of words.
    pub fn plan(command: &Command, args: Args, routes: &Routes) -> Result<ProxiedRequest, Error> {
        let whole = |target, kind| Part::new(command, encode(args), target, kind);
        let keyless = |node: &Rc<Node>| whole(Target::Node(node.clone()), Kind::Keyless);
        let asking = |node: &Rc<Node>, words: &[&[u8]]| Part { bytes: encode(words.iter().copied()), ..keyless(node) };
        match Scope::of(command)? {
            Scope::Scan => scan::plan(args, routes),
            Scope::ThisNode if command.name() == "INFO" => {
                let masters = routes.masters.iter().filter(|_| info::has_keyspace(args));
                let parts = masters.map(|master| asking(master, &[args.word(0), b"keyspace"]));
                Ok(ProxiedRequest {
                    parts: [keyless(routes.myself())].into_iter().chain(parts).collect(),
                    join: Join::Info,
                })
            }
            Scope::Masters(join @ Join::RandomKey) => {
                let parts = routes.masters.iter().flat_map(|master| [keyless(master), asking(master, &[b"DBSIZE"])]);
                any_master(routes).map(|_| ProxiedRequest { parts: parts.collect(), join })
            }
            Scope::ThisNode => Ok(keyless(routes.myself()).into()),
            Scope::Masters(join) => {
                any_master(routes).map(|_| ProxiedRequest { parts: routes.masters.iter().map(keyless).collect(), join })
            }
            Scope::Keys => match common_slot([(command, args)]) {
                Ok(Some(slot)) => Ok(whole(Target::Owner(slot), kind_of(command, args)).into()),
                Ok(None) => Ok(keyless(any_master(routes)?).into()),
                Err(_) => split(command, args),
            },
        }
    }
}

/// This node if it is one.
pub(super) fn any_master(routes: &Routes) -> Result<&Rc<Node>, Error> {
    let masters = &routes.masters;
    let found = masters.iter().find(|master| *master == routes.myself()).or(masters.first());
    found.ok_or(Error::new("CLUSTERDOWN No node serves any slot"))
}

fn kind_of(command: &Command, args: Args) -> Kind {
    let is_stream = command.group == Group::Stream;
    match command.sole_key {
        _ if command.is(Flag::Blocking)
            && (!is_stream || args.from(1).any(|word| word.eq_ignore_ascii_case(b"BLOCK"))) =>
        {
            Kind::Blocking
        }
        _ if command.role == Role::Watch => Kind::Watch,
        Some(index) => one_key(args.word(index.into())),
        None => {
            let mut count = 0;
            let mut last = 0;
            command.for_each_key(args, |index, _| (count, last) = (count + 1, index));
            if count == 1 { one_key(args.word(last)) } else { Kind::Keys }
        }
    }
}

fn one_key(key: &[u8]) -> Kind {
    Kind::Key(FixedState::default().hash_one(key))
}

/// Makes a part for each slot of a command that treats each key alone.
fn split(command: &Command, args: Args) -> Result<ProxiedRequest, Error> {
    let (step, join) = command.words_per_key().zip(command.join).ok_or(CROSS_SLOT)?;
    if !(args.total() - 1).is_multiple_of(step) {
        return Err(Error::arity(command.name()));
    }
    let mut groups = Vec::<(u16, Vec<&[u8]>)>::new();
    let mut group_of_slot = HashMap::default();
    let place = |index: usize| {
        let slot = slot_of(args.word(index));
        let group = *group_of_slot.entry(slot).or_insert_with(|| {
            groups.push((slot, vec![args.word(0)]));
            groups.len() - 1
        });
        groups[group].1.extend(args.from(index).take(step));
        group
    };
    let places = (1..args.total()).step_by(step).map(place).collect();
    let part = |(slot, words): (u16, Vec<&[u8]>)| {
        let kind = if words.len() == 1 + step { one_key(words[1]) } else { Kind::Keys };
        Part::new(command, encode(words.iter().copied()), Target::Owner(slot), kind)
    };
    let join = match join {
        commands::Join::Array => Join::ByKey(places),
        commands::Join::Sum => Join::Sum,
        commands::Join::Ok => Join::First,
    };
    Ok(ProxiedRequest { parts: groups.into_iter().map(part).collect(), join })
}

/// A node gets only what the proxy has itself framed, so the two cannot disagree on where a request ends.
pub(super) fn encode<'a>(words: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    const FRAMING_BYTES: usize = 16;
    let mut request = Replies::default();
    request.provide(|| Vec::with_capacity(words.clone().map(|word| word.len() + FRAMING_BYTES).sum()));
    request.bulks(words);
    request.take_plain().expect("nothing is held by reference")
}
