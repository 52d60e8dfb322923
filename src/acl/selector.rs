//! A selector: one set of databases, commands, keys and channels. A request must fit inside a single selector.

use super::catalog::Catalog;
use super::command_rights::CommandRights;
use super::databases::Databases;
use super::rule_list::{Name, RuleList};
use super::user::RuleError;
use crate::config::ChannelDefault;
use crate::resp::glob;

bitflags::bitflags! {
    /// What a request does with a key's contents. Empty for one, such as `EXISTS`, that only looks at its outside.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyUse: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access<'a> {
    Database(u32),
    Key(&'a [u8], KeyUse),
    /// Keys that are only known as the command runs, as with `SORT ... BY`.
    AnyKey(KeyUse),
    Channel(&'a [u8]),
    /// A pattern to subscribe to. It must be, letter for letter, one of the user's.
    ChannelPattern(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub struct AccessRequest<'a> {
    /// An id in the [`Catalog`]: the subcommand's, if there is one.
    pub command: usize,
    pub first_arg: Option<&'a [u8]>,
    pub accesses: &'a [Access<'a>],
}

/// Why a request is refused. Of several selectors' reasons, the greatest is the one that came closest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Database(u32),
    Command,
    /// The position in [`AccessRequest::accesses`].
    Access(usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    databases: Databases,
    commands: CommandRights,
    all_keys: bool,
    keys: RuleList<Name, KeyUse>,
    all_channels: bool,
    channels: RuleList<Name>,
}

/// Such bytes could not be told from the separators in `ACL LIST` and in the files.
pub(super) fn has_space(word: &[u8]) -> bool {
    word.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

impl Selector {
    pub(super) fn new(channels: ChannelDefault) -> Self {
        Self { all_channels: channels == ChannelDefault::AllChannels, ..Self::default() }
    }

    pub(super) fn unrestricted() -> Self {
        Self { commands: CommandRights::all(), all_keys: true, all_channels: true, ..Self::default() }
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.all_keys && self.all_channels && self.commands.allow_all() && self.has_all_databases()
    }

    pub(super) fn has_all_databases(&self) -> bool {
        self.databases.are_all()
    }

    pub(super) fn check(&self, request: &AccessRequest) -> Result<(), Denial> {
        // The databases come first in a request.
        for access in request.accesses {
            match *access {
                Access::Database(db) if !self.databases.allow(db) => return Err(Denial::Database(db)),
                Access::Database(_) => {}
                _ => break,
            }
        }
        if !self.commands.allow(request.command, request.first_arg) {
            return Err(Denial::Command);
        }
        request.accesses.iter().position(|access| !self.allows(access)).map_or(Ok(()), |at| Err(Denial::Access(at)))
    }

    pub(super) fn allows(&self, access: &Access) -> bool {
        let key_patterns =
            |uses| self.keys.iter().filter(move |(_, given)| given.contains(uses)).map(|(key, _)| &**key);
        match *access {
            Access::Database(db) => self.databases.allow(db),
            Access::Key(key, uses) => self.all_keys || key_patterns(uses).any(|pattern| glob::matches(pattern, key)),
            Access::AnyKey(uses) => self.all_keys || key_patterns(uses).any(|pattern| pattern == b"*"),
            Access::Channel(name) => self.all_channels || self.channels.keys().any(|ours| glob::matches(ours, name)),
            Access::ChannelPattern(pattern) => self.all_channels || self.channels.keys().any(|ours| **ours == *pattern),
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_slice() {
            b"allkeys" | b"~*" => (self.all_keys, self.keys) = (true, RuleList::default()),
            b"resetkeys" => (self.all_keys, self.keys) = (false, RuleList::default()),
            b"allchannels" | b"&*" => (self.all_channels, self.channels) = (true, RuleList::default()),
            b"resetchannels" => (self.all_channels, self.channels) = (false, RuleList::default()),
            b"alldbs" => self.databases = Databases::All,
            b"resetdbs" => self.databases = Databases::none(),
            [b'd', b'b', b'=', list @ ..] => self.databases = Databases::parse(list)?,
            b"allcommands" => self.commands = CommandRights::all(),
            b"nocommands" => self.commands = CommandRights::default(),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            [sign @ (b'+' | b'-'), target @ ..] => self.commands.change(*sign == b'+', target, catalog)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        if self.all_keys {
            return Err(RuleError::PatternAfterAllKeys);
        }
        let (prefix, pattern) = memchr::memchr(b'~', rule).map_or((rule, &[][..]), |at| (&rule[..at], &rule[at + 1..]));
        let use_of = |letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Some(KeyUse::READ),
            b'W' => Some(KeyUse::WRITE),
            _ => None,
        };
        let uses = match prefix {
            [] => Some(KeyUse::all()),
            [_percent, letters @ ..] => letters.iter().map(use_of).collect(),
        };
        let uses = uses.filter(|uses| !uses.is_empty() && !has_space(pattern)).ok_or(RuleError::Syntax)?;
        let pattern = Name::from(pattern);
        let uses = self.keys.get(&pattern).map_or(uses, |&earlier| earlier | uses);
        // This prints as `~*`, after which no pattern could be read back.
        if *pattern == *b"*" && uses.is_all() {
            self.all_keys = true;
            self.keys = RuleList::default();
        } else {
            self.keys.insert(pattern, uses);
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        if self.all_channels {
            return Err(RuleError::PatternAfterAllChannels);
        }
        if has_space(pattern) {
            return Err(RuleError::Syntax);
        }
        self.channels.insert(pattern.into(), ());
        Ok(())
    }

    /// `None` if it allows them all.
    pub fn describe_databases(&self) -> Option<Vec<u8>> {
        self.databases.describe()
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        self.commands.describe()
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        let rule = |(pattern, uses): &(Name, KeyUse)| {
            let prefix: &[u8] = match *uses {
                KeyUse::READ => b"%R~",
                KeyUse::WRITE => b"%W~",
                _ => b"~",
            };
            [prefix, pattern].concat()
        };
        if self.all_keys { b"~*".to_vec() } else { self.keys.iter().map(rule).collect::<Vec<_>>().join(&b' ') }
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        let rule = |pattern: &Name| [b"&", &pattern[..]].concat();
        if self.all_channels { b"&*".to_vec() } else { self.channels.keys().map(rule).collect::<Vec<_>>().join(&b' ') }
    }

    /// Rules that rebuild this selector, whatever `acl-pubsub-default` is then.
    pub(super) fn describe(&self) -> Vec<u8> {
        let reset = if self.all_channels { Vec::new() } else { b"resetchannels".to_vec() };
        let databases = self.describe_databases().unwrap_or_default();
        let mut parts =
            vec![self.describe_keys(), reset, self.describe_channels(), databases, self.describe_commands()];
        parts.retain(|part| !part.is_empty());
        parts.join(&b' ')
    }
}
