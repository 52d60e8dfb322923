//! The state that a script can change, all of which ends with its run.
//!
//! That is why a client cannot tell which core's interpreter ran its script.

use super::host::CallOptions;
use super::libs::random::Generator;
use super::register::Registrations;
use crate::resp::Words;

/// The most that the buffer for commands keeps between runs.
const MAX_IDLE_ARGV_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct ScriptRun {
    pub options: CallOptions,
    /// Seeded on first use.
    pub random: Option<Generator>,
    /// Whether the script changed a setting of `cjson` or of the collector, which must then be put back.
    pub changed_settings: bool,
    /// The source name and line at which the script failed.
    pub failed_at: Option<(Vec<u8>, i32)>,
    /// The functions registered so far, while a library loads.
    pub registrations: Option<Registrations>,
    /// Whether `redis.log` is muted, because the library has been loaded, and heard, on another core.
    pub muted: bool,
    /// The command being called.
    pub argv: Words,
}

impl ScriptRun {
    #[inline]
    pub fn reset(&mut self) {
        let argv = Some(std::mem::take(&mut self.argv)).filter(|argv| argv.capacity() <= MAX_IDLE_ARGV_BYTES);
        *self = Self { argv: argv.unwrap_or_default(), ..Self::default() };
    }
}
