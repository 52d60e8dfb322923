//! A command's reply as a Lua value.

use super::vm::{Raise, Stack};
use crate::resp::{float, integer};

/// The field by which an error table says that the server's statistics have its error already.
pub const COUNTED: &str = "ignore_error_stats_update";

/// Pushes the value of one reply that the server wrote.
#[inline]
pub fn push_reply(stack: Stack, reply: &[u8]) -> Result<(), Raise> {
    Reader { stack, rest: reply }.value().ok_or(Raise::Plain("reached lua stack limit"))
}

struct Reader<'a> {
    stack: Stack<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest.get(2..)?;
        Some(taken)
    }

    fn value(&mut self) -> Option<()> {
        let stack = self.stack;
        let (&kind, line) = self.take(self.rest.iter().position(|&byte| byte == b'\r')?)?.split_first()?;
        let length = || usize::try_from(integer::parse(line)?).ok();
        match kind {
            b':' => stack.push_number(integer::parse(line)? as f64),
            b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
            b'$' => stack.push_bytes(self.take(length()?)?),
            b'*' | b'>' => self.array(length()?)?,
            b'+' => self.wrapped("ok", |_| Some(stack.push_bytes(line)))?,
            b'-' => {
                stack.push_error_table(line);
                stack.push_boolean(true);
                stack.set_field(-2, COUNTED);
            }
            b'_' => stack.push_nil(),
            b'#' => stack.push_boolean(line == b"t"),
            b',' => self.wrapped("double", |_| Some(stack.push_number(float::parse(line).unwrap_or(f64::NAN))))?,
            b'(' => self.wrapped("big_number", |_| Some(stack.push_bytes(line)))?,
            b'=' => self.wrapped("verbatim_string", |reader| reader.verbatim(length()?))?,
            b'%' => self.wrapped("map", |reader| reader.table(length()?, Self::value))?,
            b'~' => self.wrapped("set", |reader| reader.table(length()?, |_| Some(stack.push_boolean(true))))?,
            b'|' => {
                // Scripts do not see attributes.
                self.table(length()?, Self::value)?;
                stack.pop(1);
                self.value()?;
            }
            _ => return None,
        }
        Some(())
    }

    fn open_table(&self, items: usize, fields: usize) -> Option<()> {
        self.stack.reserve(8).then(|| self.stack.push_table(items, fields))
    }

    /// Pushes a table whose one field is what `push` pushes.
    fn wrapped(&mut self, field: &str, push: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        self.open_table(0, 1)?;
        push(self)?;
        self.stack.set_field(-2, field);
        Some(())
    }

    fn array(&mut self, length: usize) -> Option<()> {
        self.open_table(length, 0)?;
        for position in 1..=i32::try_from(length).ok()? {
            self.value()?;
            self.stack.set_item(-2, position);
        }
        Some(())
    }

    fn table(&mut self, length: usize, push_value: impl Fn(&mut Self) -> Option<()>) -> Option<()> {
        self.open_table(0, 0)?;
        for _ in 0..length {
            self.value()?;
            push_value(self)?;
            // A table cannot hold a null key.
            self.stack.store(-3);
        }
        Some(())
    }

    fn verbatim(&mut self, length: usize) -> Option<()> {
        let text = self.take(length)?;
        self.open_table(0, 2)?;
        for (field, part) in [("string", text.get(4..)?), ("format", text.get(..3)?)] {
            self.stack.push_bytes(part);
            self.stack.set_field(-2, field);
        }
        Some(())
    }
}
