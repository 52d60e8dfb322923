//! The commands that a connection queues between `MULTI` and `EXEC`.

use crate::commands::{Command, Flag};
use crate::resp::{Args, Words};

#[derive(Default)]
pub(super) struct Transaction {
    words: Words,
    /// Each command, and where its words end.
    commands: Vec<(&'static Command, usize)>,
    /// A command was refused, so `EXEC` will be.
    pub is_doomed: bool,
    pub changes_session: bool,
    pub is_exclusive: bool,
}

impl Transaction {
    #[inline]
    pub fn push(&mut self, command: &'static Command, args: Args) {
        self.words.push_request(args);
        self.commands.push((command, self.words.len()));
        self.changes_session |= command.is(Flag::Session);
        self.is_exclusive |= command.is(Flag::Exclusive);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn memory(&self) -> usize {
        self.words.memory()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        let mut start = 0;
        self.commands
            .iter()
            .map(move |&(command, end)| (command, self.words.slice(std::mem::replace(&mut start, end)..end)))
    }

    /// Empties the transaction, keeping its room for the next.
    #[inline]
    pub fn recycle(&mut self) {
        self.words.recycle();
        self.commands.clear();
        self.commands.shrink_to(1024);
        (self.is_doomed, self.changes_session, self.is_exclusive) = (false, false, false);
    }
}
