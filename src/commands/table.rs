//! Finds a command by the name that a client sends.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, OnceLock};

use super::{COMMANDS, Call, Command, Flag, Group};
use crate::acl::{Catalog, Categories, CommandEntry};
use crate::config::Rename;
use crate::resp::{Args, Error, Outcome, head};

const BUCKETS: usize = 2048;
const MAX_NAME_BYTES: usize = 128;

static TABLE: OnceLock<Table> = OnceLock::new();

static IS_SENTINEL: AtomicBool = AtomicBool::new(false);

/// The server's commands that a Sentinel has too, with their subcommands.
const SENTINELS_TOO: [&str; 12] = [
    "ACL",
    "AUTH",
    "CLIENT",
    "COMMAND",
    "HELLO",
    "PING",
    "PSUBSCRIBE",
    "PUNSUBSCRIBE",
    "QUIT",
    "RESET",
    "SUBSCRIBE",
    "UNSUBSCRIBE",
];
const NEVER_SENTINELS: [&str; 2] = ["CLIENT|CAPA", "CLIENT|NO-TOUCH"];

/// A command that is not served is in no category. A rule may still name one of the server's on a Sentinel, so that both can
/// have the same users. Otherwise its name stays in upper case, which no rule matches.
static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let entry = |command: &Command| {
        let has_twin = || COMMANDS.iter().any(|other| other.name() == command.name() && is_served(other));
        match is_served(command) {
            true => CommandEntry { name: command.lower_name(), categories: command.categories() },
            false if command.group == Group::Sentinel || has_twin() => {
                CommandEntry { name: command.name().into(), categories: Categories::empty() }
            }
            false => CommandEntry { name: command.lower_name(), categories: Categories::empty() },
        }
    };
    Catalog(COMMANDS.iter().map(entry).collect())
});

/// Gives this process a Sentinel's commands, before anything is looked up.
pub fn become_sentinel() {
    IS_SENTINEL.store(true, Ordering::Relaxed);
}

fn is_served(command: &Command) -> bool {
    let is_shared = || {
        let container = command.name().split('|').next().unwrap_or_default();
        SENTINELS_TOO.contains(&container) && !NEVER_SENTINELS.contains(&command.name())
    };
    match IS_SENTINEL.load(Ordering::Relaxed) {
        true => command.group == Group::Sentinel || is_shared(),
        false => command.group != Group::Sentinel,
    }
}

/// The commands as ACL sees them, by id.
pub fn catalog() -> &'static Catalog {
    &CATALOG
}

/// The commands under the names that this process serves them by.
#[inline]
pub fn table() -> &'static Table {
    TABLE.get_or_init(|| Table::new(&[]).expect("nothing is renamed"))
}

/// Applies `rename-command`, before anything is looked up.
pub fn rename(renames: &[Rename]) -> Result<(), String> {
    TABLE.set(Table::new(renames)?).map_err(|_| "commands are renamed before any is used".into())
}

struct Named {
    /// In lower case.
    name: Vec<u8>,
    command: &'static Command,
    subcommands: Vec<Named>,
}

pub struct Table {
    /// Sorted by name.
    named: Vec<Named>,
    /// Open-addressed, by the first eight bytes of a name.
    buckets: Box<[Option<Bucket>; BUCKETS]>,
}

/// Enough to recognise most names in one comparison.
#[derive(Clone, Copy)]
struct Bucket {
    /// As [`Args::name_head`], in lower case, and the bits of it that only tell a letter's case.
    head: u64,
    case_bits: u64,
    command: &'static Command,
    len: u32,
    index: u32,
}

#[inline]
fn home(head: u64) -> usize {
    ((head | u64::from_ne_bytes([0x20; 8])).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2())) as usize
}

/// The commands whose names are `prefix` and one word more.
fn family(prefix: &str) -> Vec<Named> {
    let member = |command: &'static Command| {
        let name = command.name().strip_prefix(prefix).filter(|name| !name.contains('|'))?;
        let subcommands = if command.is(Flag::Container) { family(&format!("{name}|")) } else { Vec::new() };
        Some(Named { name: name.to_ascii_lowercase().into(), command, subcommands })
    };
    let mut members: Vec<Named> = COMMANDS.iter().filter(|command| is_served(command)).filter_map(member).collect();
    members.sort_by(|a, b| a.name.cmp(&b.name));
    members
}

impl Table {
    fn new(renames: &[Rename]) -> Result<Table, String> {
        let mut named = family("");
        for Rename { place, from, to } in renames {
            let position = |name: &[u8]| named.iter().position(|known| known.name.eq_ignore_ascii_case(name));
            let index = position(from).ok_or_else(|| format!("{place}: No such command in rename-command"))?;
            if position(to).is_some_and(|other| other != index) || to.len() > MAX_NAME_BYTES {
                return Err(format!("{place}: Target command name already exists, or is too long"));
            }
            named[index].name = to.to_ascii_lowercase();
            named.retain(|known| !known.name.is_empty());
        }
        let mut buckets = Box::new([None; BUCKETS]);
        for (index, &Named { ref name, command, .. }) in named.iter().enumerate() {
            let (head, upper_head) = (head(name), head(&name.to_ascii_uppercase()));
            let bucket =
                Bucket { head, case_bits: head ^ upper_head, command, len: name.len() as u32, index: index as u32 };
            let vacant = (home(head)..).map(|at| at % BUCKETS).find(|&at| buckets[at].is_none());
            buckets[vacant.expect("the table is never full")] = Some(bucket);
        }
        Ok(Table { named, buckets })
    }

    /// The command or subcommand that a request names. Its number of words is not checked.
    #[inline(always)]
    pub fn find(&self, args: Args) -> Result<&'static Command, Error> {
        let name = args.word(0);
        let head = args.name_head();
        let mut at = home(head);
        while let Some(bucket) = &self.buckets[at % BUCKETS] {
            let known = || &self.named[bucket.index as usize];
            if head | bucket.case_bits == bucket.head
                && name.len() == bucket.len as usize
                && (name.len() <= 8 || name.eq_ignore_ascii_case(&known().name))
            {
                let has_subcommand = bucket.command.is(Flag::Container) && args.total() > 1;
                return if has_subcommand { Table::find_subcommand(known(), args) } else { Ok(bucket.command) };
            }
            at += 1;
        }
        Err(unknown_command(args))
    }

    fn find_subcommand(known: &Named, args: Args) -> Result<&'static Command, Error> {
        let found = known.subcommands.iter().find(|sub| sub.name.eq_ignore_ascii_case(args.word(1)));
        found.map(|sub| sub.command).ok_or_else(|| subcommand_error("ERR unknown subcommand '", args))
    }

    /// The commands that are served, without their subcommands, each with its name in lower case.
    pub fn commands(&self) -> impl ExactSizeIterator<Item = (&[u8], &'static Command)> {
        self.named.iter().map(|known| (&known.name[..], known.command))
    }

    /// In order of name.
    pub fn subcommands(&self, container: &Command) -> Vec<&'static Command> {
        let known = self.named.iter().find(|known| known.command.id() == container.id());
        known.into_iter().flat_map(|known| &known.subcommands).map(|sub| sub.command).collect()
    }
}

/// At most `limit` bytes of a word, and none after a zero.
fn clip(word: &[u8], limit: usize) -> &[u8] {
    let word = &word[..word.len().min(limit)];
    &word[..memchr::memchr(0, word).unwrap_or(word.len())]
}

#[cold]
fn unknown_command(args: Args) -> Error {
    let mut quoted = Vec::new();
    for word in args.from(1) {
        let Some(room @ 1..) = MAX_NAME_BYTES.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", clip(word, room), b"' "].concat());
    }
    let preface: &[u8] = if quoted.is_empty() { b"" } else { b", with args beginning with: " };
    [b"ERR unknown command '", clip(args.word(0), MAX_NAME_BYTES), b"'", preface, &quoted].concat().into()
}

/// Whether an unknown command is a line of HTTP, by which a web page could be trying to reach the server.
pub fn is_http(args: Args) -> bool {
    args.word(0).eq_ignore_ascii_case(b"POST") || args.word(0).eq_ignore_ascii_case(b"Host:")
}

/// The error for a subcommand with words that it does not take.
#[cold]
pub fn bad_subcommand(args: Args) -> Error {
    subcommand_error("ERR unknown subcommand or wrong number of arguments for '", args)
}

#[cold]
fn subcommand_error(complaint: &str, args: Args) -> Error {
    let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(args.word(0)).to_ascii_uppercase());
    Error::quoting(complaint, clip(args.word(1), MAX_NAME_BYTES), &advice)
}

/// The handler of a container that does nothing by itself.
pub fn needs_subcommand(call: &mut Call) -> Outcome {
    Err(Error::arity(call.command.name()))
}

/// The handler of every `HELP` subcommand. It lists its siblings from their declarations.
pub fn help(call: &mut Call) -> Outcome {
    let (container, _) = call.command.name().split_once('|').unwrap_or_default();
    let siblings = family(&format!("{container}|"));
    call.reply.array(1 + 2 * siblings.len());
    call.reply.status(format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    let (help, others): (Vec<_>, Vec<_>) = siblings.iter().partition(|sibling| sibling.name == b"help");
    for Named { command, .. } in others.into_iter().chain(help) {
        call.reply.status(&command.syntax[container.len() + 1..]);
        call.reply.status(format!("    {}", command.summary()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Words;

    #[test]
    fn every_command_is_declared_once_and_found_by_its_name() {
        for command in COMMANDS.iter().filter(|command| is_served(command)) {
            let words: Words = command.name().split('|').collect();
            assert_eq!(table().find(words.args()).map(Command::id), Ok(command.id()), "{}", command.name());
        }
    }
}
