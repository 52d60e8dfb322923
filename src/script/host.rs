//! What the engine asks of the server.

use crate::keyspace::Destinations;
use crate::resp::Args;

/// What a script has chosen for the commands that it calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CallOptions {
    pub resp3: bool,
    pub destinations: Destinations,
}

pub trait Host {
    /// Runs a command, and returns its reply as it would go on the wire. `argv` is not empty.
    fn call(&mut self, argv: Args, options: CallOptions) -> &[u8];

    /// Whether the script's user may run a command, or the error if there is no such command.
    fn permits(&mut self, argv: Args) -> Result<bool, &'static str>;

    /// Notes an error in the script's reply. It is `counted` if it comes from a command that the script called.
    fn replied_with_error(&mut self, text: &[u8], counted: bool);

    /// Asked about every 100 µs while a script runs, and after a command has failed. An answer is the error that ends the script.
    fn reason_to_stop(&mut self) -> Option<&'static str>;
}
