//! One row of the table of settings, and the macro that turns the rows into [`Config`].

use super::Config;
use super::table::SETTINGS;

/// What the server does with a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Works,
    /// It tunes a part of Redis that has no counterpart here. Any value is accepted, and a change is logged.
    NoEffect,
    /// Its feature does not exist. Any value is accepted, and a change is logged as a warning.
    NotBuilt,
    /// Its feature does not exist, and a user would rely on it for safety. Only the default is accepted.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    /// Read at start only.
    Fixed,
    /// With `Fixed`, for a setting that Redis lacks: `CONFIG SET` takes its present value. A tool that writes back what
    /// `CONFIG GET *` gave it knows to skip only those of Redis.
    Extra,
    /// `CONFIG SET` refuses it until the data is loaded, since loading goes by it.
    NotWhileLoading,
    /// `CONFIG SET` needs `enable-protected-configs`, because the setting chooses where the server writes.
    Protected,
    /// `CONFIG GET` shows it by name, but to no pattern.
    Hidden,
    /// The value stays out of logs and messages.
    Secret,
}

/// A setting's value as it was written: one word, or several for a setting such as `save`.
pub type Words = [Vec<u8>];

pub struct Setting {
    /// The name, then the older names.
    pub names: &'static [&'static str],
    pub section: &'static str,
    pub summary: &'static str,
    pub default: &'static str,
    pub state: State,
    pub flags: &'static [Flag],
    pub(super) takes_many_words: fn() -> bool,
    pub(super) describe: fn() -> String,
    pub(super) read: fn(&mut Config, &Words) -> Result<(), String>,
    pub(super) show: fn(&Config) -> Vec<u8>,
}

impl Setting {
    pub fn all() -> &'static [Setting] {
        SETTINGS
    }

    /// Looks a setting up by any of its names, in any case.
    pub fn find(name: &[u8]) -> Option<&'static Setting> {
        SETTINGS.iter().find(|setting| setting.names.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    pub fn is(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }

    /// The value as `CONFIG GET` spells it.
    pub fn get(&self, config: &Config) -> Vec<u8> {
        (self.show)(config)
    }

    /// Takes a value as `CONFIG SET` spells it. On an error, `config` is unchanged.
    pub fn set(&self, config: &mut Config, value: &[u8]) -> Result<(), String> {
        self.set_words(config, &into_words(value, (self.takes_many_words)()))
    }

    pub(super) fn set_words(&self, config: &mut Config, words: &Words) -> Result<(), String> {
        if self.state == State::Refused {
            let mut trial = config.clone();
            (self.read)(&mut trial, words)?;
            if !self.is_default(&trial) {
                return Err(format!(
                    "this version of percore does not support '{}', and will not ignore it",
                    self.name()
                ));
            }
        }
        (self.read)(config, words)
    }

    pub fn is_default(&self, config: &Config) -> bool {
        static DEFAULTS: std::sync::LazyLock<Config> = std::sync::LazyLock::new(Config::default);
        self.get(config) == self.get(&DEFAULTS)
    }
}

pub(super) fn into_words(value: &[u8], many: bool) -> Vec<Vec<u8>> {
    if !many {
        return vec![value.to_vec()];
    }
    value.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
}

/// Declares [`Config`], its defaults and `SETTINGS` from rows of this form:
///
/// ```text
/// /// Summary.
/// State "name" | "old-name" => field: Type = "default", Syntax, Flag, Flag;
/// ```
macro_rules! settings {
    ($($section:literal {$(
        $(#[doc = $summary:literal])+
        $state:ident $($name:literal)|+ => $field:ident: $type:ty = $default:literal, $syntax:expr $(, $flag:ident)*;
    )+})+) => {
        /// The value of every setting.
        #[derive(Clone)]
        pub struct Config {
            $($($(#[doc = $summary])+ pub $field: $type,)+)+
            pub directives: Directives,
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($($field: $syntax.parse_default($default),)+)+ directives: Directives::default() }
            }
        }

        pub(super) static SETTINGS: &[Setting] = &[$($(Setting {
            names: &[$($name),+],
            section: $section,
            summary: concat!($($summary),+).trim_ascii(),
            default: $default,
            state: State::$state,
            flags: &[$(Flag::$flag),*],
            takes_many_words: || Syntax::<$type>::takes_many_words(&$syntax),
            describe: || Syntax::<$type>::describe(&$syntax),
            read: |config, words| $syntax.update(&mut config.$field, words),
            show: |config| $syntax.show(&config.$field),
        },)+)+];
    };
}
pub(super) use settings;
