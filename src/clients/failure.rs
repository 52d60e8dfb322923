//! What is said of a write, in a file or in a master's stream, that could not be applied.

use std::fmt;

/// How much is kept of the name of a command that has failed, and of its error.
const MAX_SHOWN_BYTES: usize = 256;

/// Both texts are escaped.
#[derive(Clone, Debug)]
pub struct ApplyFailure {
    pub command: String,
    pub error: String,
}

impl ApplyFailure {
    pub fn new(command: &[u8], error: &[u8]) -> ApplyFailure {
        let escape = |text: &[u8]| {
            let shown = text[..text.len().min(MAX_SHOWN_BYTES)].escape_ascii().to_string();
            shown.replace("\\'", "'")
        };
        ApplyFailure { command: escape(command), error: escape(error) }
    }
}

impl fmt::Display for ApplyFailure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "'{}' fails with \"{}\"", self.command, self.error)
    }
}
