//! The commands that a selector allows: the `+` and `-` rules, and the table that they work out to.

use super::catalog::{Catalog, Categories};
use super::foreign::is_foreign;
use super::rule_list::{Name, RuleList};
use super::user::RuleError;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct CommandRights {
    /// Whether the rules start from `+@all` or from `-@all`.
    starts_open: bool,
    /// The later rules, in lower case and in order, less those that a still later one overrides by name. Each is
    /// its target, and whether it allows that.
    rules: RuleList<Name, bool>,
    /// By command id. Empty until a rule names commands that we have.
    allowed: Vec<bool>,
    /// Commands that are allowed with one first argument, as by `+select|0`.
    first_args: RuleList<(usize, Name)>,
}

impl CommandRights {
    pub fn all() -> Self {
        Self { starts_open: true, ..Self::default() }
    }

    pub fn allow_all(&self) -> bool {
        self.starts_open && self.allowed.is_empty()
    }

    #[inline]
    pub fn allow(&self, command: usize, first_arg: Option<&[u8]>) -> bool {
        let is_listed =
            |arg: &[u8]| self.first_args.keys().any(|(id, ok)| *id == command && ok.eq_ignore_ascii_case(arg));
        self.allowed.get(command).copied().unwrap_or(self.starts_open) || first_arg.is_some_and(is_listed)
    }

    /// Applies `+target` or `-target`.
    pub fn change(&mut self, allow: bool, target: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        let target = target.to_ascii_lowercase();
        if target == b"@all" {
            *self = Self { starts_open: allow, ..Self::default() };
            return Ok(());
        }
        if let Some(category) = target.strip_prefix(b"@").and_then(Categories::named) {
            self.set(catalog.ids_in(category), allow, catalog);
        } else if catalog.id(&target).is_some() {
            self.set(catalog.family(&target), allow, catalog);
        } else if !is_foreign(&target) || is_first_arg_of_ours(&target, catalog) {
            if !allow {
                return Err(RuleError::UnknownCommand);
            }
            self.allow_first_arg(&target, catalog)?;
        }
        // All that starts with `target|` sorts between these two.
        let [first, end] = [b'|', b'|' + 1].map(|last| Name::from([&target[..], &[last]].concat()));
        self.rules.remove_range(first..end);
        let target = Name::from(target);
        self.rules.remove(&target);
        self.rules.insert(target, allow);
        Ok(())
    }

    fn set(&mut self, commands: impl Iterator<Item = usize>, allow: bool, catalog: &Catalog) {
        self.allowed.resize(catalog.0.len(), self.starts_open);
        for command in commands {
            self.allowed[command] = allow;
            if !self.first_args.is_empty() {
                self.first_args.remove_range((command, Name::default())..(command + 1, Name::default()));
            }
        }
    }

    fn allow_first_arg(&mut self, target: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', target).ok_or(RuleError::UnknownCommand)?;
        let name = &target[..bar];
        let arg = &target[bar + 1..];
        let command = catalog.id(name).ok_or(RuleError::UnknownCommand)?;
        if name.contains(&b'|') {
            return Err(RuleError::FirstArgOfSubcommand);
        }
        // White space would split the rule in two when it is saved and read back.
        if arg.is_empty() || super::selector::has_space(arg) {
            return Err(RuleError::Syntax);
        }
        if catalog.family(name).count() > 1 {
            return Err(RuleError::UnknownCommand);
        }
        self.first_args.insert((command, arg.into()), ());
        Ok(())
    }

    pub fn describe(&self) -> Vec<u8> {
        let mut text = Vec::from(if self.starts_open { "+@all" } else { "-@all" });
        for (target, allow) in self.rules.iter() {
            text.extend(if *allow { b" +" } else { b" -" });
            text.extend_from_slice(target);
        }
        text
    }
}

/// Whether a rule is one like `bf.add|key`, which only looks foreign.
fn is_first_arg_of_ours(target: &[u8], catalog: &Catalog) -> bool {
    memchr::memchr(b'|', target).is_some_and(|bar| catalog.family(&target[..bar]).count() == 1)
}
