//! A command's reply as a Lua value.

use super::vm::{Raise, Stack};
use crate::resp::{float, integer};

/// The field by which an error table says that the server's statistics have its error already.
pub const COUNTED: &str = "ignore_error_stats_update";

/// Pushes the value of one reply that the server wrote.
#[inline]
pub fn push_reply(stack: &mut Stack, reply: &[u8]) -> Result<(), Raise> {
    let outcome = Reader { stack, rest: reply }.value();
    stack.afford(0)?;
    outcome.ok_or(Raise::Plain("reached lua stack limit"))
}

struct Reader<'a, 'vm> {
    stack: &'a mut Stack<'vm>,
    rest: &'a [u8],
}

impl<'a> Reader<'a, '_> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest.get(2..)?;
        Some(taken)
    }

    fn value(&mut self) -> Option<()> {
        self.stack.afford(0).ok()?;
        let (&kind, line) = self.take(self.rest.iter().position(|&byte| byte == b'\r')?)?.split_first()?;
        let length = || usize::try_from(integer::parse(line)?).ok();
        match kind {
            b':' => self.stack.push_number(integer::parse(line)? as f64),
            b'$' | b'*' if line == b"-1" => self.stack.push_boolean(false),
            b'$' => {
                let text = self.take(length()?)?;
                self.stack.push_bytes(text);
            }
            b'*' | b'>' => self.array(length()?)?,
            b'+' | b'(' => self.stack.push_bytes(line),
            b'-' => {
                self.stack.push_error_table(line);
                self.stack.push_boolean(true);
                self.stack.set_field(-2, COUNTED);
            }
            b'_' => self.stack.push_nil(),
            b'#' => self.stack.push_boolean(line == b"t"),
            b',' => self.stack.push_number(float::parse(line).unwrap_or(f64::NAN)),
            b'=' => self.verbatim(length()?)?,
            b'%' => self.table(length()?, true)?,
            b'~' => self.table(length()?, false)?,
            b'|' => {
                // Scripts do not see attributes.
                self.table(length()?, true)?;
                self.stack.pop(1);
                self.value()?;
            }
            _ => return None,
        }
        tag(kind).map_or(Some(()), |field| self.wrap(field))
    }

    fn open_table(&self, items: usize, fields: usize) -> Option<()> {
        self.stack.reserve(8).then(|| self.stack.push_table(items, fields))
    }

    /// Replaces the value on top with a table that has it as its one field.
    fn wrap(&mut self, field: &str) -> Option<()> {
        self.open_table(0, 1)?;
        self.stack.insert(-2);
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

    fn table(&mut self, length: usize, has_values: bool) -> Option<()> {
        self.open_table(0, 0)?;
        for _ in 0..length {
            self.value()?;
            if has_values {
                self.value()?
            } else {
                self.stack.push_boolean(true)
            }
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

/// The field that holds a reply of this kind, if Lua has no type for it.
fn tag(kind: u8) -> Option<&'static str> {
    Some(match kind {
        b'+' => "ok",
        b',' => "double",
        b'(' => "big_number",
        b'=' => "verbatim_string",
        b'%' => "map",
        b'~' => "set",
        _ => return None,
    })
}
