//! Users in files: `user` lines among the settings, or the ACL file.

use std::collections::HashSet;
use std::path::Path;

use super::catalog::Catalog;
use super::user::{RuleError, User};
use super::users::{DEFAULT_USER, Refusal, Users};
use crate::config::{Config, text};
use crate::disk::Disk;
use crate::resp::quoting;

impl Users {
    /// The users that the settings ask for at start.
    pub fn from_config(disk: &dyn Disk, config: &Config, catalog: &Catalog) -> Result<Self, String> {
        let mut users = Self::default();
        users.require_password(config.requirepass.as_deref());
        if let Some(path) = &config.aclfile {
            if let Some(line) = config.directives.users.first() {
                return Err(format!("{}: declare users either here or in the 'aclfile', not in both", line.place));
            }
            return users.reloaded(disk, &config.dir.join(path), catalog, config);
        }
        for line in config.directives.users.iter() {
            users.declare(&line.name, &line.rules, catalog, config).map_err(|why| format!("{}: {why}", line.place))?;
        }
        Ok(users)
    }

    /// The users in an ACL file, with the ids that they have here. The error names every bad line.
    pub fn reloaded(&self, disk: &dyn Disk, path: &Path, catalog: &Catalog, config: &Config) -> Result<Self, String> {
        let contents = text::read(disk, path)
            .map_err(|error| format!("Error loading ACLs, opening file '{}': {error}", path.display()))?;
        let mut users = self.clone();
        // Unlike Redis, which drops the password, a file that leaves the default user out keeps to `requirepass`.
        users.insert(initial_user(config));
        let mut names = HashSet::new();
        let mut errors = String::new();
        for (number, line) in text::lines(&contents).filter(|(_, line)| !text::is_comment(line)) {
            let place = format!("{}:{number}", path.display());
            if let Some(warning) = text::encoding_warning(&place, line) {
                tracing::warn!("{warning}");
            }
            let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let declared = match words[..] {
                [_, name, ..] if names.contains(&name) => {
                    Err(format!("Duplicate user '{}' found", name.escape_ascii()))
                }
                [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    names.insert(name);
                    users.declare(name, rules, catalog, config)
                }
                _ => Err("line should start with user keyword followed by the username".into()),
            };
            if let Err(why) = declared {
                errors += &format!("{place}: {why}{}. ", invisible_hint(line));
            }
        }
        if !errors.is_empty() {
            return Err(
                errors + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
            );
        }
        for user in self.iter().filter(|user| !names.contains(user.name())) {
            users.remove(user.name());
        }
        Ok(users)
    }

    pub fn save(&self, disk: &dyn Disk, path: &Path) -> std::io::Result<()> {
        text::replace(disk, path, self.iter().map(|user| user.describe()))
    }

    /// The `user` lines that `CONFIG REWRITE` needs for these users.
    pub fn config_lines(&self, config: &Config) -> Vec<Vec<u8>> {
        if config.aclfile.is_some() {
            return Vec::new();
        }
        // A line for an unchanged default user would override the operator's next edit of `requirepass`.
        let implied = initial_user(config);
        let was_declared = config.directives.users.iter().any(|line| line.name == DEFAULT_USER);
        let quoted = |line: Vec<u8>| line.split(|&byte| byte == b' ').map(quoting::quote_if_needed).collect::<Vec<_>>();
        let users = self.iter().filter(|user| was_declared || ***user != implied);
        users.map(|user| quoted(user.describe()).join(" ").into_bytes()).collect()
    }

    /// Replaces a user with one that has only these rules.
    fn declare(
        &mut self,
        name: &[u8],
        rules: &[impl AsRef<[u8]>],
        catalog: &Catalog,
        config: &Config,
    ) -> Result<(), String> {
        let user = User::new(self.id_for(name), name, config.acl_pubsub_default);
        self.insert_with_rules(user, rules, catalog, config.acl_pubsub_default).map_err(|refusal| match refusal {
            Refusal::Name => "the username contains invalid characters".into(),
            Refusal::OpenSelector(_) => "Unmatched parenthesis in selector definition".into(),
            Refusal::Rule(rule, error @ RuleError::UnknownCommand) => {
                format!("Error in applying operation '{}': {error}", rule.escape_ascii())
            }
            // Any other rule may be a mistyped password, so it is not shown.
            Refusal::Rule(_, error) => error.to_string(),
        })
    }
}

fn invisible_hint(line: &[u8]) -> &'static str {
    let is_invisible = |letter: char| letter == '\u{a0}' || letter.is_control() && letter != '\t';
    if String::from_utf8_lossy(line).contains(is_invisible) {
        " (it has a no-break space or a control code)"
    } else {
        ""
    }
}

fn initial_user(config: &Config) -> User {
    let mut user = User::initial();
    user.require_password(config.requirepass.as_deref());
    user
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::disk::HostDisk;

    fn reload(users: &Users, contents: &str) -> Result<Users, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, contents).unwrap();
        let config = Config { requirepass: Some(b"secret".to_vec()), ..Config::default() };
        users.reloaded(&HostDisk, file.path(), &Catalog::sample(), &config)
    }

    #[test]
    fn users_keep_their_identity_while_they_stay_in_the_file() {
        let first = reload(&Users::default(), "\u{feff}# staff\r\nuser a on >x\r\n\r\nUSER\tb  on nopass\r\n").unwrap();
        let second = reload(&first, "user a on >y").unwrap();
        let third = reload(&second, "user a on >y\nuser b on nopass").unwrap();
        assert!(third.successor(first.authenticate(b"a", b"x").unwrap()).is_some());
        assert!(third.successor(first.get(b"b").unwrap()).is_none());
    }

    #[test]
    fn requirepass_holds_when_the_file_has_no_default_user() {
        let users = reload(&Users::default(), "user a on nopass").unwrap();
        assert!(!users.is_open() && users.authenticate(DEFAULT_USER, b"secret").is_some());
    }

    #[test]
    fn errors_name_each_line_and_no_password() {
        let error = reload(&Users::default(), "user a on hunter2\nuser b +nosuch\nuser b\nb on").err().unwrap();
        for part in
            [":1: Syntax error", ":2: Error in applying operation '+nosuch'", ":3: Duplicate", ":4: line should"]
        {
            assert!(error.contains(part), "{error}");
        }
        assert!(!error.contains("hunter2"));
        assert!(reload(&Users::default(), "user\u{a0}a on").err().unwrap().contains("no-break space"));
    }
}
