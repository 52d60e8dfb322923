//! Settings whose value is one word out of a few.

use super::setting::Words;
use super::syntax::{Syntax, only_word, spell};

/// The syntax of every enum in this file.
pub(super) struct OneOf;

pub(super) fn not_one_of(words: &[&str]) -> String {
    // The message is Redis's, word for word, so our own choice is left out.
    let words: Vec<_> =
        words.iter().copied().filter(|word| *word != EvictionPolicy::AllKeysAdaptive.as_str()).collect();
    format!("argument(s) must be one of the following: {}", words.join(", "))
}

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($variant:ident = $word:literal $(| $synonym:literal)*),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),+ }

        impl $name {
            const WORDS: &[&str] = &[$($word $(, $synonym)*),+];

            /// The word that names this choice in a file.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl Syntax<$name> for OneOf {
            fn parse(&self, words: &Words) -> Result<$name, String> {
                match String::from_utf8_lossy(only_word(words)?).to_ascii_lowercase().as_str() {
                    $($word $(| $synonym)* => Ok($name::$variant),)+
                    _ => Err(not_one_of($name::WORDS)),
                }
            }

            fn show(&self, value: &$name) -> Vec<u8> {
                spell(value.as_str())
            }

            fn describe(&self) -> String {
                format!("`{}`", $name::WORDS.join("`, `"))
            }
        }
    )+};
}

choices! {
    IoBackend { Auto = "auto", Uring = "uring", Epoll = "epoll" }
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    LogFormat { Redis = "redis" | "legacy", Json = "json" }
    Supervisor { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// Who may do something dangerous: nobody, everybody, or clients on loopback and Unix sockets.
    Guard { No = "no", Yes = "yes", Local = "local" }
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    ClientAuth { No = "no", Yes = "yes", Optional = "optional" }
    AppendFsync { EverySecond = "everysec", Always = "always", No = "no" }
    Sanitize { No = "no", Yes = "yes", Clients = "clients" }
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }
    PropagationError { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    OomScoreAdjust { No = "no", Relative = "yes" | "relative", Absolute = "absolute" }
    SyslogFacility {
        User = "user",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
        AllKeysAdaptive = "allkeys-adaptive",
    }
}

impl EvictionPolicy {
    /// Whether it evicts only keys with deadlines.
    pub fn is_volatile(self) -> bool {
        matches!(self, Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl)
    }

    pub fn is_random(self) -> bool {
        matches!(self, Self::VolatileRandom | Self::AllKeysRandom)
    }
}

impl Guard {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}
