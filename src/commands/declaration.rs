//! What the server knows of a command without running it.

use std::sync::LazyLock;

use super::key_spec::{Begin, Extent, KeyFinder, KeyFlags, KeySpec};
use super::module::Module;
use super::{Call, Survey};
use crate::acl::Categories;
use crate::keyspace::{Entry, ShardSet, Topic};
use crate::memory::Burst;
use crate::resp::{Args, Error, Outcome};
use crate::server::{Rules, Server};
use crate::stats::joint::Holder;

/// Every command and subcommand, gathered by the linker from wherever it is declared.
#[linkme::distributed_slice]
pub static COMMANDS: [Command];

/// Declares a command. This is the one source for dispatch, routing, ACL, `COMMAND` and the manual.
///
/// The comment is its summary, and the string its syntax, which starts with its name: `CONFIG|GET` for
/// a subcommand. What follows the flags is any of [`Command`]'s builder methods.
#[macro_export]
macro_rules! command {
    (
        $(#[doc = $summary:literal])+
        $syntax:literal, group = $group:ident, arity = $arity:literal, flags = [$($flag:ident),*]
        $(, keys = [$($key:expr),+ $(,)?])? $(, acl = [$($category:ident),+])?
        , run = $run:expr $(, $method:ident = $value:expr)* $(,)?
    ) => {
        const _: () = {
            #[allow(unused_imports)]
            use $crate::commands::{Command, Flag, Group, Join, Role, key_spec::*};

            #[linkme::distributed_slice($crate::commands::COMMANDS)]
            static DECLARED: Command = Command::new($syntax, concat!($($summary),+), Group::$group, $arity, $run)
                $(.flag(Flag::$flag))*
                $(.keys(&[$($key),+]))?
                $($(.category($crate::acl::Categories::$category))+)?
                $(.$method($value))*;
        };
    };
}

/// Says whether a request is to run on a guess.
pub type Guesser = fn(Args, &Rules, &Server) -> Option<Guessed>;

/// What a request is guessed to need besides the shards of its keys.
#[derive(Clone, Copy)]
pub struct Guessed {
    pub publishes: bool,
}

/// Names the script or function that a request calls, if the server has it.
pub type ScriptNamer = fn(Args, &Rules, &Server) -> Option<Holder>;

pub type Handler = fn(&mut Call) -> Outcome;

/// Says what the handler will read, given what is probably the entry of its first key. It is
/// called for stage 0 and then 1, each for a whole batch of requests, so that their cache misses overlap.
pub type Prefetch = fn(&Entry, Args, usize, &mut Burst);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    Write,
    ReadOnly,
    DenyOom,
    Admin,
    PubSub,
    NoScript,
    /// May suspend its connection, so nothing that follows it runs until it is done.
    Blocking,
    Loading,
    Stale,
    SkipMonitor,
    SkipSlowlog,
    Asking,
    Fast,
    NoAuth,
    MayReplicate,
    NoMandatoryKeys,
    Protected,
    NoAsyncLoading,
    NoMulti,
    /// Runs even while a script is busy. It must then need no shard.
    AllowBusy,

    // The rest are not Redis's. They say what a command needs besides the shards of its keys.
    /// Has subcommands, named by its first argument.
    Container,
    /// Changes its [`Caller`](crate::clients::Caller).
    Session,
    /// Takes every shard.
    AllShards,
    /// Takes the propagator.
    Propagator,
    /// Sends a message on the channel in word 1. It needs that channel's shard, and its round then passes through the propagator.
    Publishes,
    /// Has [`Command::follows_links_if`] or [`Command::exclusive_if`], which set this.
    Linked,
    /// Takes the shards of the keys that its client watches.
    Watched,
    /// May change the rules. It takes everything, and no other request is admitted meanwhile.
    Exclusive,
    /// Runs at once inside `MULTI`, rather than being queued.
    Unqueued,
    /// A RESP2 client may send it while it is subscribed.
    WhileSubscribed,
    /// A subcommand of `CLIENT` that uses up a `CLIENT CACHING`, as other commands do.
    EndsCaching,
}

/// The few commands that the connection code, or admission, must tell from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Ordinary,
    Multi,
    Exec,
    Discard,
    Watch,
    Reset,
    Asking,
    Select,
    Ping,
    Replconf,
    Migrate,
    SyncSlots,
    ShardUnsubscribe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Generic,
    String,
    Bitmap,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
    Array,
    Geo,
    HyperLogLog,
    Json,
    Bloom,
    Cuckoo,
    CountMin,
    TopK,
    TDigest,
    TimeSeries,
    VectorSet,
    Connection,
    Transactions,
    PubSub,
    Scripting,
    Server,
    Cluster,
    /// Served only by a Sentinel, in place of any other command of its name.
    Sentinel,
}

impl Group {
    /// The module that has these commands in Redis.
    pub fn module(self) -> Option<Module> {
        match self {
            Group::Json => Some(Module::JSON),
            Group::Bloom | Group::Cuckoo | Group::CountMin | Group::TopK | Group::TDigest => Some(Module::BLOOM),
            Group::TimeSeries => Some(Module::TIME_SERIES),
            Group::VectorSet => Some(Module::VECTOR_SET),
            _ => None,
        }
    }
}

/// How to join the replies of a command that treats each key alone. Declaring one lets the server run
/// the handler once for each key, on that key's own core, with the command's name and that key's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Join {
    /// Each reply is an array of one.
    Array,
    Sum,
    /// Each reply is `OK`.
    Ok,
}

pub struct Command {
    pub syntax: &'static str,
    name: &'static str,
    summary: &'static str,
    pub is_subcommand: bool,
    pub group: Group,
    pub role: Role,
    /// The number of words, the name included. If negative, the least number.
    pub arity: i32,
    flags: u32,
    pub keys: &'static [KeySpec],
    /// The index of the one key that every request has, if it is that simple.
    pub sole_key: Option<u8>,
    extra_categories: Categories,
    pub run: Handler,
    pub find_keys: Option<KeyFinder>,
    pub takes_all_if: Option<fn(Args, &Rules, &Server) -> bool>,
    pub guesses_if: Option<Guesser>,
    follows_links_if: Option<fn(Args) -> bool>,
    exclusive_if: Option<fn(Args, &Rules, &Server) -> bool>,
    writes_if: Option<fn(Args, &Rules, &Server) -> bool>,
    pub script: Option<ScriptNamer>,
    pub join: Option<Join>,
    pub survey: Option<Survey>,
    pub topic: Option<Topic>,
    pub string_at: Option<u8>,
    pub prefetch: Option<Prefetch>,
}

/// What `command!` calls.
impl Command {
    pub const fn new(syntax: &'static str, summary: &'static str, group: Group, arity: i32, run: Handler) -> Command {
        let text = syntax.as_bytes();
        let mut name_end = 0;
        let mut is_subcommand = false;
        while name_end < text.len() && text[name_end] != b' ' {
            is_subcommand |= text[name_end] == b'|';
            name_end += 1;
        }
        Command {
            syntax,
            summary,
            name: syntax.split_at(name_end).0,
            is_subcommand,
            group,
            arity,
            role: Role::Ordinary,
            flags: 0,
            keys: &[],
            sole_key: None,
            extra_categories: Categories::empty(),
            run,
            find_keys: None,
            takes_all_if: None,
            guesses_if: None,
            follows_links_if: None,
            exclusive_if: None,
            writes_if: None,
            script: None,
            join: None,
            survey: None,
            topic: None,
            string_at: None,
            prefetch: None,
        }
    }

    pub const fn flag(self, flag: Flag) -> Command {
        Command { flags: self.flags | 1 << flag as u32, ..self }
    }

    pub const fn keys(self, keys: &'static [KeySpec]) -> Command {
        let sole_key = match keys {
            &[KeySpec { begin: Begin::Index(index), extent: Extent::Range { last: 0, .. }, flags }]
                if index < self.arity.unsigned_abs() as usize && !flags.contains(KeyFlags::NOT_KEY) =>
            {
                Some(index as u8)
            }
            _ => None,
        };
        Command { keys, sole_key, ..self }
    }

    /// An ACL category that does not follow from the group and the flags.
    pub const fn category(self, category: Categories) -> Command {
        Command { extra_categories: self.extra_categories.union(category), ..self }
    }

    /// Finds the keys in place of the specs, which then only describe them.
    pub const fn find_keys(self, find: KeyFinder) -> Command {
        let finds_only_flags = matches!(self.keys, [only] if only.flags.contains(KeyFlags::VARIABLE_FLAGS));
        Command { find_keys: Some(find), sole_key: if finds_only_flags { self.sole_key } else { None }, ..self }
    }

    /// Takes every shard and the propagator for the requests that may touch keys which they do not name.
    pub const fn takes_all_if(self, test: fn(Args, &Rules, &Server) -> bool) -> Command {
        Command { takes_all_if: Some(test), ..self }
    }

    /// Lets some of those be tried with the shards of their keys alone, where their connection can plan them again.
    pub const fn guesses_if(self, test: Guesser) -> Command {
        Command { guesses_if: Some(test), ..self }
    }

    /// Also takes the shards of the series that compaction rules [link](crate::keyspace::SeriesLinks) to its keys, for
    /// the requests that may touch those.
    pub const fn follows_links_if(self, test: fn(Args) -> bool) -> Command {
        Command { follows_links_if: Some(test), ..self }.flag(Flag::Linked)
    }

    /// Runs the requests that may make such a link in an exclusive round, unless there is only one shard.
    pub const fn exclusive_if(self, test: fn(Args, &Rules, &Server) -> bool) -> Command {
        Command { exclusive_if: Some(test), ..self }.flag(Flag::Linked)
    }

    /// Narrows `MayReplicate` to some requests.
    pub const fn writes_if(self, test: fn(Args, &Rules, &Server) -> bool) -> Command {
        Command { writes_if: Some(test), ..self }
    }

    /// Has `INFO jointstats` show its requests under the names of their scripts too.
    pub const fn script(self, name: ScriptNamer) -> Command {
        Command { script: Some(name), ..self }
    }

    pub const fn role(self, role: Role) -> Command {
        Command { role, ..self }
    }

    pub const fn join(self, join: Join) -> Command {
        Command { join: Some(join), ..self }
    }

    /// Lets a command ask its shards one by one. Its flags then say what it takes in a transaction or a script.
    pub const fn survey(self, survey: Survey) -> Command {
        Command { survey: Some(survey), ..self }
    }

    /// Takes the homes of the subscriptions that a request names, or with no names of all that its client has of this kind.
    pub const fn topic(self, topic: Topic) -> Command {
        Command { topic: Some(topic), ..self }
    }

    /// Says that the handler does nothing with word `index` but store it as the string of the key in word 1. A big one is
    /// then handed over in [`CallContext::big_string`](super::CallContext::big_string), and the word is no longer whole.
    pub const fn string_at(self, index: u8) -> Command {
        Command { string_at: Some(index), ..self }
    }

    pub const fn prefetch(self, prefetch: Prefetch) -> Command {
        Command { prefetch: Some(prefetch), ..self }
    }
}

impl Command {
    /// Its index in [`COMMANDS`], which holds for one build.
    #[inline]
    pub fn id(&self) -> usize {
        // Each use of the slice itself checks the linker's work again.
        static FIRST: LazyLock<usize> = LazyLock::new(|| COMMANDS.as_ptr().addr());
        (std::ptr::from_ref(self).addr() - *FIRST) / size_of::<Command>()
    }

    /// In upper case, and a subcommand's as in `CONFIG|GET`.
    #[inline]
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The error for a wrong number of arguments. Redis spells the commands of vector sets there in upper case.
    #[cold]
    pub fn wrong_arity(&self) -> Error {
        if self.group == Group::VectorSet { Error::arity_as_spelled(self.name) } else { Error::arity(self.name) }
    }

    /// The name as Redis reports it.
    pub fn lower_name(&self) -> String {
        self.name().to_ascii_lowercase()
    }

    pub fn summary(&self) -> &'static str {
        self.summary.trim()
    }

    #[inline]
    pub fn is(&self, flag: Flag) -> bool {
        self.is_any([flag])
    }

    #[inline]
    pub fn is_any<const N: usize>(&self, flags: [Flag; N]) -> bool {
        self.flags & flags.into_iter().fold(0, |bits, flag| bits | 1 << flag as u32) != 0
    }

    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        words == arity || (self.arity < 0 && words > arity)
    }

    /// Whether a request, which has the right number of words, could add to the AOF or the replication stream.
    pub fn may_write(&self, args: Args, rules: &Rules, server: &Server) -> bool {
        self.is(Flag::Write)
            || self.is(Flag::MayReplicate) && self.writes_if.is_none_or(|test| test(args, rules, server))
    }

    /// Whether it makes a key out of others, as `COPY` does, so that a short request can take any amount of memory.
    #[inline]
    pub fn may_outgrow_request(&self) -> bool {
        self.is(Flag::DenyOom) && self.sole_key.is_none() && self.join.is_none()
    }

    /// For a command that can be split by key, how many words each key has, itself included.
    #[inline]
    pub fn words_per_key(&self) -> Option<usize> {
        match (self.join, self.keys) {
            (Some(_), [KeySpec { extent: Extent::Range { step, .. }, .. }]) => Some(*step),
            _ => None,
        }
    }

    /// Whether a request may have keys that the specs do not describe. A finder that only tells flags finds none.
    pub fn has_unspecified_keys(&self) -> bool {
        self.find_keys.is_some() && !self.keys.iter().any(|spec| spec.flags.contains(KeyFlags::VARIABLE_FLAGS))
    }

    #[inline]
    pub fn follows_links(&self, args: Args) -> bool {
        self.follows_links_if.is_some_and(|test| test(args))
    }

    /// The shards of the series in other slots that a request may reach from its keys. It must hold them whole.
    #[inline]
    pub fn linked_shards(&self, args: Args, server: &Server) -> ShardSet {
        let mut shards = ShardSet::default();
        if self.is(Flag::Linked) && !server.series_links.is_empty() && self.follows_links(args) {
            self.for_each_key(args, |index, _| {
                shards = shards.union(server.series_links.peer_shards(args.word(index)).unwrap_or_default());
            });
        }
        shards
    }

    /// Whether a request must be exclusive, so that it may link series.
    #[inline]
    pub fn may_link(&self, args: Args, rules: &Rules, server: &Server) -> bool {
        self.is(Flag::Linked)
            && server.shard_count() > 1
            && self.exclusive_if.is_some_and(|test| test(args, rules, server))
    }

    /// Whether none of its requests may, under these rules. A sample links only by `ts-compaction-policy`.
    #[inline]
    pub fn never_links(&self, rules: &Rules) -> bool {
        self.exclusive_if.is_none()
            || (self.group == Group::TimeSeries
                && self.sole_key.is_some()
                && rules.config.ts_compaction_policy.is_empty())
    }

    /// Visits the index of each key in a request, and of each shard channel.
    #[inline]
    pub fn for_each_key(&self, args: Args, mut visit: impl FnMut(usize, KeyFlags)) {
        match self.find_keys {
            Some(find) => find(args, &mut visit),
            None => self.keys.iter().for_each(|spec| spec.find(args).for_each(|index| visit(index, spec.flags))),
        }
    }

    pub fn categories(&self) -> Categories {
        let of_group = match self.group {
            Group::Generic => Categories::KEYSPACE,
            Group::String => Categories::STRING,
            Group::Bitmap => Categories::BITMAP,
            Group::Hash => Categories::HASH,
            Group::List => Categories::LIST,
            Group::Set => Categories::SET,
            Group::SortedSet => Categories::SORTEDSET,
            Group::Stream => Categories::STREAM,
            Group::Array => Categories::ARRAY,
            Group::Geo => Categories::GEO,
            Group::HyperLogLog => Categories::HYPERLOGLOG,
            Group::Json => Categories::JSON,
            Group::Bloom => Categories::BLOOM,
            Group::Cuckoo => Categories::CUCKOO,
            Group::CountMin => Categories::CMS,
            Group::TopK => Categories::TOPK,
            Group::TDigest => Categories::TDIGEST,
            Group::TimeSeries => Categories::TIMESERIES,
            Group::Connection => Categories::CONNECTION,
            Group::Transactions => Categories::TRANSACTION,
            Group::Scripting => Categories::SCRIPTING,
            Group::VectorSet | Group::PubSub | Group::Server | Group::Cluster | Group::Sentinel => Categories::empty(),
        };
        let implied = [
            (!self.is(Flag::Container), of_group),
            (self.is(Flag::Write), Categories::WRITE),
            (self.is(Flag::ReadOnly) && self.group != Group::Scripting, Categories::READ),
            (self.is(Flag::Admin), Categories::ADMIN | Categories::DANGEROUS),
            (self.is(Flag::PubSub), Categories::PUBSUB),
            (self.is(Flag::Blocking) && !self.is(Flag::Admin), Categories::BLOCKING),
            (self.is(Flag::Fast), Categories::FAST),
            (!self.is(Flag::Fast), Categories::SLOW),
        ];
        implied.into_iter().filter(|&(holds, _)| holds).fold(self.extra_categories, |all, (_, more)| all | more)
    }
}
