//! The set of users.

use std::sync::Arc;

use foldhash::fast::RandomState;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use super::catalog::Catalog;
use super::password::PasswordHash;
use super::rule_list::Name;
use super::selector::has_space;
use super::user::{RuleError, User, UserId};
use crate::config::{ChannelDefault, Config};

pub const DEFAULT_USER: &[u8] = b"default";

/// Always holds the default user. A clone shares all that it does not change, so a change takes logarithmic time.
#[derive(Clone)]
pub struct Users {
    by_name: RedBlackTreeMapSync<Name, Arc<User>>,
    /// Every request looks for its user here, or else in `by_id`, which has all the others.
    default: Arc<User>,
    by_id: HashTrieMapSync<UserId, Arc<User>, RandomState>,
    last_id: u64,
}

/// Why a list of rules was refused.
pub(super) enum Refusal {
    Name,
    /// A selector that starts with this word is never closed.
    OpenSelector(Vec<u8>),
    Rule(Vec<u8>, RuleError),
}

impl Default for Users {
    fn default() -> Self {
        let default = Arc::new(User::initial());
        let by_name = RedBlackTreeMapSync::new_sync().insert(DEFAULT_USER.into(), default.clone());
        Self { by_name, default, by_id: HashTrieMapSync::default(), last_id: 0 }
    }
}

impl Users {
    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.default
    }

    /// `None` if the user was deleted.
    #[inline]
    pub fn with_id(&self, id: UserId) -> Option<&Arc<User>> {
        if id == UserId::DEFAULT { Some(&self.default) } else { self.by_id.get(&id) }
    }

    /// What has become of a user from an earlier set. `None` if it was deleted since.
    pub fn successor(&self, earlier: &User) -> Option<&Arc<User>> {
        self.with_id(earlier.id())
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Whether a new connection is the default user without `AUTH`.
    pub fn is_open(&self) -> bool {
        self.default_user().is_enabled() && self.default_user().takes_any_password()
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        // Hashed first, so that the time taken does not tell whether the user exists.
        let password = PasswordHash::of(password);
        self.get(name).filter(|user| user.accepts(password))
    }

    /// Does what `requirepass` says.
    pub fn require_password(&mut self, password: Option<&[u8]>) {
        let mut user = User::clone(self.default_user());
        user.require_password(password);
        self.insert(user);
    }

    /// `ACL SETUSER`: applies all of the rules or none. The error is the text of the reply.
    pub fn set(&mut self, name: &[u8], rules: &[&[u8]], catalog: &Catalog, config: &Config) -> Result<(), String> {
        let channels = config.acl_pubsub_default;
        let user = match self.get(name) {
            Some(user) => User::clone(user),
            None => User::new(self.id_for(name), name, channels),
        };
        self.insert_with_rules(user, rules, catalog, channels).map_err(|refusal| match refusal {
            Refusal::Name => "Usernames can't contain spaces or null characters".into(),
            Refusal::OpenSelector(start) => {
                format!("Unmatched parenthesis in acl selector starting at '{}'.", String::from_utf8_lossy(&start))
            }
            Refusal::Rule(rule, error) => {
                format!("Error in ACL SETUSER modifier '{}': {error}", String::from_utf8_lossy(&rule))
            }
        })
    }

    /// Returns whether the user was there. The default user stays.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(id) = self.get(name).map(|user| user.id()).filter(|&id| id != UserId::DEFAULT) else { return false };
        self.by_name.remove_mut(name);
        self.by_id.remove_mut(&id)
    }

    /// The id of the user of this name, or else a fresh one.
    pub(super) fn id_for(&mut self, name: &[u8]) -> UserId {
        self.get(name).map(|user| user.id()).unwrap_or_else(|| {
            self.last_id += 1;
            UserId(self.last_id)
        })
    }

    pub(super) fn insert(&mut self, user: User) {
        let user = Arc::new(user);
        self.by_name.insert_mut(user.name().into(), user.clone());
        if user.id() == UserId::DEFAULT {
            self.default = user;
        } else {
            self.by_id.insert_mut(user.id(), user);
        }
    }

    pub(super) fn insert_with_rules(
        &mut self,
        mut user: User,
        words: &[impl AsRef<[u8]>],
        catalog: &Catalog,
        channels: ChannelDefault,
    ) -> Result<(), Refusal> {
        if has_space(user.name()) {
            return Err(Refusal::Name);
        }
        for rule in join_selectors(words)? {
            user.apply(&rule, catalog, channels).map_err(|error| Refusal::Rule(rule, error))?;
        }
        self.insert(user);
        Ok(())
    }
}

/// Makes one rule of each selector that is spread over several words.
fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, Refusal> {
    let mut rules = Vec::new();
    let mut words = words.iter().map(AsRef::as_ref);
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(|| Refusal::OpenSelector(first.to_vec()))?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::acl::{Access, AccessRequest, Denial, KeyUse};

    fn user(rules: &str) -> Result<Arc<User>, String> {
        let mut users = Users::default();
        let rules: Vec<_> = rules.split(' ').map(str::as_bytes).collect();
        users.set(b"u", &rules, &Catalog::sample(), &Config::default())?;
        Ok(users.get(b"u").unwrap().clone())
    }

    fn check(rules: &str, command: &str, first_arg: &str, accesses: &[Access]) -> Result<(), Denial> {
        let command = Catalog::sample().id(command.as_bytes()).unwrap();
        user(rules).unwrap().check(&AccessRequest { command, first_arg: Some(first_arg.as_bytes()), accesses })
    }

    #[test]
    fn later_command_rules_win() {
        assert_eq!(check("+@string -set", "get", "", &[]), Ok(()));
        assert_eq!(check("+@string -set", "set", "", &[]), Err(Denial::Command));
        assert_eq!(check("+config -config|set", "config|get", "", &[]), Ok(()));
        assert_eq!(check("+config|set -config", "config|set", "", &[]), Err(Denial::Command));
        assert_eq!(check("+select|0", "select", "0", &[]), Ok(()));
        assert_eq!(check("+select|0", "select", "1", &[]), Err(Denial::Command));
        assert_eq!(check("+select|0 -@connection", "select", "0", &[]), Err(Denial::Command));
    }

    #[test]
    fn a_request_must_fit_one_selector() {
        let rules = "+get ~a* (+get %R~b*)";
        let a = Access::Key(b"a1", KeyUse::READ);
        let b = Access::Key(b"b1", KeyUse::READ);
        assert_eq!(check(rules, "get", "", &[a]), Ok(()));
        assert_eq!(check(rules, "get", "", &[b]), Ok(()));
        assert_eq!(check(rules, "get", "", &[a, b]), Err(Denial::Access(1)));
        assert_eq!(check(rules, "get", "", &[Access::Key(b"b1", KeyUse::WRITE)]), Err(Denial::Access(0)));
    }

    #[test]
    fn channel_patterns_are_compared_literally() {
        let user = user("&news.*").unwrap();
        assert!(user.allows(&Access::Channel(b"news.art")) && user.allows(&Access::ChannelPattern(b"news.*")));
        assert!(!user.allows(&Access::ChannelPattern(b"news.a*")));
    }

    #[test]
    fn a_description_rebuilds_the_user() {
        let original =
            user("on >pw %R~* ~k %W~* &c +@all -config +config|get (%W~w* db=1,0 +set +select|3) ()").unwrap();
        let line = String::from_utf8(original.describe()).unwrap();
        assert!(user(line.strip_prefix("user u ").unwrap()).unwrap() == original, "{line}");
    }

    #[test]
    fn a_database_and_a_command_must_be_in_one_selector() {
        let rules = "db=2,1 +get (db=3 +set) (resetdbs +@all)";
        assert_eq!(check(rules, "get", "", &[Access::Database(1), Access::Database(2)]), Ok(()));
        assert_eq!(check(rules, "set", "", &[Access::Database(3)]), Ok(()));
        assert_eq!(check(rules, "set", "", &[Access::Database(1)]), Err(Denial::Command));
        assert_eq!(check(rules, "get", "", &[Access::Database(0)]), Err(Denial::Database(0)));
        assert!(!user("~* &* +@all db=0").unwrap().is_unrestricted());
        assert!(user("~* &* +@all db=0 alldbs").unwrap().is_unrestricted());
    }

    #[test]
    fn a_foreign_name_is_kept_and_changes_no_right() {
        let rules = "+@all -@search -module|load -ft.search -sentinel|set";
        assert_eq!(user(rules).unwrap().root().describe_commands(), rules.as_bytes());
        assert_eq!(check(rules, "get", "", &[]), Ok(()));
        assert_eq!(check("+@json +json.get", "get", "", &[]), Err(Denial::Command));
        assert!(["-sett", "+@nosuch", "-config|nosuch", "+a.b)"].into_iter().all(|rule| user(rule).is_err()));
    }

    #[test]
    fn a_rule_overrides_those_of_its_family_and_no_others() {
        let user = user("+config|get +select|1 +select|12 +get +config -get +select|1").unwrap();
        assert_eq!(user.root().describe_commands(), b"-@all +select|12 +config -get +select|1");
    }

    /// A copy of a whole map would hold each of its values once more.
    #[test]
    fn a_change_copies_no_other_user() {
        let catalog = Catalog::sample();
        let config = Config::default();
        let mut users = Users::default();
        for number in 0..1000 {
            users.set(number.to_string().as_bytes(), &[b"on"], &catalog, &config).unwrap();
        }
        let holders = |users: &Users| users.iter().map(Arc::strong_count).sum::<usize>();
        let before = holders(&users);
        let mut changed = users.clone();
        changed.set(b"5", &[b"off"], &catalog, &config).unwrap();
        assert!(changed.remove(b"6") && !changed.remove(b"6") && !changed.remove(DEFAULT_USER));
        assert!(holders(&users) < before + 10);
        let five = users.get(b"5").unwrap();
        let six = users.get(b"6").unwrap();
        assert!(five.is_enabled() && !changed.successor(five).unwrap().is_enabled());
        assert!(users.successor(six).is_some() && changed.successor(six).is_none());
    }

    #[test]
    fn a_bad_rule_changes_nothing() {
        let mut users = Users::default();
        let error = users.set(DEFAULT_USER, &[b"off", b"+nosuch"], &Catalog::sample(), &Config::default());
        assert_eq!(
            error.unwrap_err(),
            "Error in ACL SETUSER modifier '+nosuch': Unknown command or category name in ACL"
        );
        assert!(users.is_open());
    }
}
