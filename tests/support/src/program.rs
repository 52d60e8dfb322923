//! The servers that can be started, and where their binaries are.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// How `scripts/peer` exits on a host without micromamba.
const UNAVAILABLE: i32 = 69;
const WITH_MODULES: &str = "REDIS_WITH_MODULES";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Percore,
    /// Redis 8.8, the reference for every reply.
    Redis8,
    /// Redis 7.0, as Debian ships it.
    Redis7,
    Valkey9,
    /// A Redis with its JSON, Bloom and time series modules. Neither Debian nor conda-forge has one, so
    /// `REDIS_WITH_MODULES` must name it.
    RedisWithModules,
}

impl Program {
    pub const ALL: [Program; 4] = [Program::Percore, Program::Redis8, Program::Redis7, Program::Valkey9];

    /// A peer's name is the one that `scripts/peer` knows it by.
    pub fn name(self) -> &'static str {
        match self {
            Program::Percore => "percore",
            Program::Redis8 => "redis8",
            Program::Redis7 => "redis7",
            Program::Valkey9 => "valkey9",
            Program::RedisWithModules => "redis-with-modules",
        }
    }

    /// False for a program that the user must name, and has not.
    pub fn can_be_had(self) -> bool {
        self != Program::RedisWithModules || env::var_os(WITH_MODULES).is_some()
    }

    pub fn named(name: &str) -> Option<Program> {
        Program::ALL.into_iter().find(|program| program.name() == name)
    }

    /// The program's binary. A peer is fetched on first use.
    pub fn path(self) -> PathBuf {
        if self == Program::Percore {
            return env::var_os("PERCORE")
                .map_or_else(built_percore, |path| std::path::absolute(path).expect("PERCORE is a path"));
        }
        if self == Program::RedisWithModules {
            return env::var_os(WITH_MODULES).and_then(|path| std::path::absolute(path).ok()).expect(WITH_MODULES);
        }
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../scripts/peer");
        let output =
            Command::new(script).arg(self.name()).stderr(Stdio::inherit()).output().expect("scripts/peer runs");
        // `scripts/test` knows these words, and counts the test as skipped.
        assert!(output.status.code() != Some(UNAVAILABLE), "this needs a peer from conda-forge: {}", self.name());
        assert!(output.status.success(), "scripts/peer could not fetch {}", self.name());
        PathBuf::from(String::from_utf8_lossy(&output.stdout).trim_end())
    }
}

/// Cargo puts binaries in the profile's folder, and tests one level below it.
fn built_percore() -> PathBuf {
    let caller = env::current_exe().expect("the path of this program");
    let mut candidates = caller.ancestors().skip(1).take(2).map(|folder| folder.join("percore"));
    candidates.find(|path| path.is_file()).expect("percore is built in the same profile, or PERCORE names it")
}
