//! The commands that a connection queues between `MULTI` and `EXEC`.

use crate::commands::{Command, Flag, Role};
use crate::resp::{Args, Words, integer};
use crate::server::{Rules, Server};

const MAX_SPARES: usize = 16;

#[derive(Default)]
pub(super) struct Transaction {
    words: Words,
    /// Each command, and where its words end.
    commands: Vec<(&'static Command, usize)>,
    /// A command was refused, so `EXEC` will be.
    pub is_doomed: bool,
    pub changes_session: bool,
    is_exclusive: bool,
    is_linked: bool,
    /// The database that the latest queued `SELECT` names. `EXEC` checks rights again, by those that succeed.
    pub selected_db: Option<u16>,
}

impl Transaction {
    #[inline]
    pub fn push(&mut self, command: &'static Command, args: Args) {
        self.words.push_request(args);
        self.commands.push((command, self.words.len()));
        self.changes_session |= command.is(Flag::Session);
        self.is_exclusive |= command.is(Flag::Exclusive);
        self.is_linked |= command.is(Flag::Linked);
        if command.role == Role::Select {
            self.selected_db = integer::parse(args.word(1)).and_then(|db| db.try_into().ok()).or(self.selected_db);
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    #[inline]
    pub fn is_exclusive(&self, rules: &Rules, server: &Server) -> bool {
        self.is_exclusive
            || (self.is_linked && self.iter().any(|(command, args)| command.may_link(args, rules, server)))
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
}

/// Emptied transactions, whose room a core uses again.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a connection holds its transaction boxed")]
pub(super) struct SpareTransactions(Vec<Box<Transaction>>);

impl SpareTransactions {
    #[inline]
    pub fn take(&mut self) -> Box<Transaction> {
        self.0.pop().unwrap_or_default()
    }

    pub fn shrink(&mut self) {
        self.0.pop();
    }

    #[inline]
    pub fn give(&mut self, mut transaction: Box<Transaction>) {
        if self.0.len() < MAX_SPARES {
            transaction.words.recycle();
            transaction.commands.clear();
            transaction.commands.shrink_to(1024);
            transaction.is_doomed = false;
            transaction.changes_session = false;
            transaction.is_exclusive = false;
            transaction.is_linked = false;
            transaction.selected_db = None;
            self.0.push(transaction);
        }
    }
}
