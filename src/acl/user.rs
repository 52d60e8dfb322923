//! One user: how it logs in, and its selectors.

use std::fmt;

use super::catalog::Catalog;
use super::password::PasswordHash;
use super::rule_list::RuleList;
use super::selector::{Access, AccessRequest, Denial, Selector};
use crate::config::ChannelDefault;

/// Outlives changes to a user, but not its deletion: a new user of the same name has a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserId(pub(super) u64);

impl UserId {
    pub const DEFAULT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleError {
    Syntax,
    UnknownCommand,
    PatternAfterAllKeys,
    PatternAfterAllChannels,
    NoSuchPassword,
    BadPasswordHash,
    FirstArgOfSubcommand,
    DatabaseOutOfRange,
}

impl fmt::Display for RuleError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Syntax => "Syntax error",
            Self::UnknownCommand => "Unknown command or category name in ACL",
            Self::PatternAfterAllKeys => {
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any \
                 effect. Try 'resetkeys' to start with an empty list of patterns"
            }
            Self::PatternAfterAllChannels => {
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
                 effect. Try 'resetchannels' to start with an empty list of channels"
            }
            Self::NoSuchPassword => "The password you are trying to remove from the user does not exist",
            Self::BadPasswordHash => {
                "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
            }
            Self::FirstArgOfSubcommand => "Allowing first-arg of a subcommand is not supported",
            Self::DatabaseOutOfRange => "The provided database ID is out of range",
        })
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct User {
    id: UserId,
    name: Vec<u8>,
    enabled: bool,
    any_password: bool,
    passwords: RuleList<PasswordHash>,
    /// Only kept to be shown: every payload is checked in full.
    sanitize_payload: bool,
    root: Selector,
    /// By their numbers.
    selectors: RuleList<usize, Selector>,
}

impl User {
    /// A user that can do nothing.
    pub(super) fn new(id: UserId, name: &[u8], channels: ChannelDefault) -> Self {
        Self {
            id,
            name: name.to_vec(),
            enabled: false,
            any_password: false,
            passwords: RuleList::default(),
            sanitize_payload: true,
            root: Selector::new(channels),
            selectors: RuleList::default(),
        }
    }

    /// The default user as it is before any setting.
    pub(super) fn initial() -> Self {
        let blank = Self::new(UserId::DEFAULT, super::DEFAULT_USER, ChannelDefault::AllChannels);
        Self { enabled: true, any_password: true, root: Selector::unrestricted(), ..blank }
    }

    pub fn id(&self) -> UserId {
        self.id
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Whether the user is `nopass`.
    pub fn takes_any_password(&self) -> bool {
        self.any_password
    }

    pub(super) fn accepts(&self, password: PasswordHash) -> bool {
        self.enabled & (self.any_password | password.is_among(self.passwords.keys()))
    }

    /// If so, no request need be checked, nor its keys found.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.root.is_unrestricted()
    }

    /// If so, a request need not say which databases it uses.
    pub fn has_all_databases(&self) -> bool {
        self.all_selectors().all(Selector::has_all_databases)
    }

    pub fn check(&self, request: &AccessRequest) -> Result<(), Denial> {
        let mut closest = Denial::Database(0);
        for selector in self.all_selectors() {
            match selector.check(request) {
                Ok(()) => return Ok(()),
                Err(denial) => closest = closest.max(denial),
            }
        }
        Err(closest)
    }

    /// Whether any selector allows this, whatever the command: the test that a standing subscription must pass.
    pub fn allows(&self, access: &Access) -> bool {
        self.all_selectors().any(|selector| selector.allows(access))
    }

    /// As [`User::allows`], where a single selector must allow them all.
    pub fn allows_together(&self, accesses: &[Access]) -> bool {
        self.all_selectors().any(|selector| accesses.iter().all(|access| selector.allows(access)))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(self.selectors())
    }

    /// Applies one rule of `ACL SETUSER`. A selector is one rule, with its parentheses.
    pub(super) fn apply(&mut self, rule: &[u8], catalog: &Catalog, channels: ChannelDefault) -> Result<(), RuleError> {
        let hash = || PasswordHash::from_hex(&rule[1..]).ok_or(RuleError::BadPasswordHash);
        match rule.to_ascii_lowercase().as_slice() {
            b"" => {}
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"sanitize-payload" => self.sanitize_payload = true,
            b"skip-sanitize-payload" => self.sanitize_payload = false,
            b"nopass" => self.require_password(None),
            b"resetpass" => (self.any_password, self.passwords) = (false, RuleList::default()),
            b"clearselectors" => self.selectors = RuleList::default(),
            b"reset" => *self = Self::new(self.id, &self.name, channels),
            [b'>', ..] => self.add_password(PasswordHash::of(&rule[1..])),
            [b'#', ..] => self.add_password(hash()?),
            [b'<', ..] => self.remove_password(PasswordHash::of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(hash()?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(channels);
                let mut rules = rule[1..rule.len() - 1].split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                rules.try_for_each(|rule| selector.apply(rule, catalog))?;
                self.selectors.insert(self.selectors.len(), selector);
            }
            _ => self.root.apply(rule, catalog)?,
        }
        Ok(())
    }

    /// Makes this the only password, or with `None` asks for none.
    pub(super) fn require_password(&mut self, password: Option<&[u8]>) {
        self.any_password = true;
        self.passwords = RuleList::default();
        if let Some(password) = password {
            self.add_password(PasswordHash::of(password));
        }
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.any_password = false;
        self.passwords.insert(hash, ());
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        if self.passwords.remove(&hash) { Ok(()) } else { Err(RuleError::NoSuchPassword) }
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let flags = [
            Some(if self.enabled { "on" } else { "off" }),
            self.any_password.then_some("nopass"),
            Some(if self.sanitize_payload { "sanitize-payload" } else { "skip-sanitize-payload" }),
        ];
        flags.into_iter().flatten().collect()
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.keys().map(PasswordHash::to_string)
    }

    /// The rights given outside parentheses.
    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> impl ExactSizeIterator<Item = &Selector> {
        self.selectors.iter().map(|(_, selector)| selector)
    }

    /// The user's line in `ACL LIST` and in the files.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().map(|hash| format!("#{hash}").into_bytes()));
        words.push(self.root.describe());
        words.extend(self.selectors().map(|selector| [b"(", &selector.describe()[..], b")"].concat()));
        words.join(&b' ')
    }
}
