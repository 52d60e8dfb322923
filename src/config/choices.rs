//! Settings whose value is one word out of a few.

use super::setting::Words;
use super::syntax::{Syntax, only_word, spell};

/// The syntax of every enum in this file.
pub(super) struct OneOf;

pub(super) fn not_one_of(words: &[&str]) -> String {
    // The message is Redis's, word for word, so our own choices and Valkey's are left out.
    let others = [
        EvictionPolicy::AllKeysAdaptive.as_str(),
        DisklessLoad::FlushBeforeLoad.as_str(),
        CertificateUser::Uri.as_str(),
    ];
    let words: Vec<_> = words.iter().copied().filter(|word| !others.contains(word)).collect();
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
                let given = only_word(words)?;
                let is_given = |word: &&str| word.as_bytes().eq_ignore_ascii_case(given);
                $(if [$word $(, $synonym)*].iter().any(is_given) {
                    return Ok($name::$variant);
                })+
                Err(not_one_of($name::WORDS))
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
    LogFormat { Redis = "legacy" | "redis", Logfmt = "logfmt", Json = "json" }
    LogTimeFormat { Redis = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }
    Supervisor { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// Who may do something dangerous: nobody, everybody, or clients on loopback and Unix sockets.
    Guard { No = "no", Yes = "yes", Local = "local" }
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    ClientAuth { No = "no", Yes = "yes", Optional = "optional" }
    /// The field of a client's certificate that names its user.
    CertificateUser { CommonName = "CN", Uri = "URI", Off = "off" }
    /// What becomes of a sample of a time series whose time is taken.
    DuplicatePolicy { Block = "block", First = "first", Last = "last", Min = "min", Max = "max", Sum = "sum" }
    ChunkEncoding { Compressed = "compressed", Uncompressed = "uncompressed" }
    VersionCheck { Strict = "strict", Relaxed = "relaxed" }
    NodeFileSave { Sync = "sync", BestEffort = "best-effort" }
    AppendFsync { EverySecond = "everysec", Always = "always", No = "no" }
    Sanitize { No = "no", Yes = "yes", Clients = "clients" }
    DisklessLoad {
        Disabled = "disabled",
        OnEmptyDb = "on-empty-db",
        SwapDb = "swapdb",
        FlushDb = "flushdb",
        FlushBeforeLoad = "flush-before-load",
    }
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
        VolatileLrm = "volatile-lrm",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        AllKeysLrm = "allkeys-lrm",
        NoEviction = "noeviction",
        AllKeysAdaptive = "allkeys-adaptive",
    }
}

impl EvictionPolicy {
    /// Whether it evicts only keys with deadlines.
    pub fn is_volatile(self) -> bool {
        matches!(
            self,
            Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl | Self::VolatileLrm
        )
    }

    /// Whether it evicts the keys that were least recently modified.
    pub fn is_by_modification(self) -> bool {
        matches!(self, Self::VolatileLrm | Self::AllKeysLrm)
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
