//! A script's result as a reply.

use super::from_resp::COUNTED;
use super::sandbox::push_unsealed;
use super::text::{one_line, trim_line_breaks, up_to_nul};
use super::vm::{Index, Raise, Stack, TOP, Type};
use crate::resp::Replies;

/// Writes the value on top. Fails if the reply, which a cycle can make endless, outgrows the script's memory.
#[inline]
pub fn write_reply(stack: &mut Stack, reply: &mut Replies) -> Result<(), Raise> {
    let start_bytes = reply.len();
    let booleans = stack.run().options.resp3;
    Writer { stack, reply, start_bytes, booleans }.value()
}

/// Whether an error table came from a command, which has counted it.
pub fn is_counted(stack: &mut Stack, table: Index) -> bool {
    let counted = stack.push_field(table, COUNTED) == Type::Boolean && stack.is_truthy(TOP);
    stack.pop(1);
    counted
}

/// Writes an error, and has the host count it unless it is `counted`.
pub fn write_error(stack: &Stack, text: &[u8], counted: bool, reply: &mut Replies) {
    reply.error(text);
    stack.host().with(|host| host.replied_with_error(text, counted));
}

struct Writer<'a, 'vm> {
    stack: &'a mut Stack<'vm>,
    reply: &'a mut Replies,
    start_bytes: usize,
    /// Whether the script speaks RESP3, in which `true` and `false` are more than 1 and null.
    booleans: bool,
}

impl Writer<'_, '_> {
    /// Writes and pops the value on top.
    fn value(&mut self) -> Result<(), Raise> {
        match self.stack.type_of(TOP) {
            Type::String => self.reply.bulk(self.stack.bytes(TOP).unwrap_or_default()),
            Type::Number => self.reply.integer(truncate(self.stack.number(TOP).unwrap_or_default())),
            Type::Boolean if self.booleans => self.reply.boolean(self.stack.is_truthy(TOP)),
            Type::Boolean if self.stack.is_truthy(TOP) => self.reply.integer(1),
            Type::Table if self.stack.reserve(6) => self.table()?,
            Type::Table => write_error(self.stack, b"ERR reached lua stack limit", false, self.reply),
            _ => self.reply.null(),
        }
        self.stack.pop(1);
        Ok(())
    }

    fn member(&mut self) -> Result<(), Raise> {
        self.stack.checkpoint(self.reply.len() - self.start_bytes)?;
        self.value()
    }

    fn table(&mut self) -> Result<(), Raise> {
        if push_unsealed(self.stack, TOP) {
            self.stack.replace(-2);
        }
        if self.tagged_scalar() {
            return Ok(());
        }
        let start = self.reply.mark();
        if self.push_field("map", Type::Table) {
            let count = self.entries(true)?;
            self.reply.prepend(start, |reply| reply.map(count));
        } else if self.push_field("set", Type::Table) {
            let count = self.entries(false)?;
            self.reply.prepend(start, |reply| reply.set(count));
        } else {
            let length = leading_items(self.stack);
            self.reply.array(length as usize);
            for position in 1..=length {
                self.stack.push_item(TOP, position);
                self.member()?;
            }
        }
        Ok(())
    }

    /// Writes the keys, or the keys and values, of the table on top. Pops it, and returns how many it has.
    fn entries(&mut self, with_values: bool) -> Result<usize, Raise> {
        if push_unsealed(self.stack, TOP) {
            self.stack.replace(-2);
        }
        let mut count = 0;
        self.stack.push_nil();
        while self.stack.next(-2) {
            self.stack.push_copy(-2);
            self.member()?;
            if with_values {
                self.member()?
            } else {
                self.stack.pop(1)
            }
            count += 1;
        }
        self.stack.pop(1);
        Ok(count)
    }

    /// Pushes a field of the table on top, if it has the wanted type.
    fn push_field(&mut self, name: &str, wanted: Type) -> bool {
        let found = self.stack.push_field(TOP, name) == wanted;
        if !found {
            self.stack.pop(1);
        }
        found
    }

    /// Writes the table on top if it is one like `{ok = ...}`.
    #[inline(never)]
    fn tagged_scalar(&mut self) -> bool {
        let mut is_written = true;
        if self.push_field("err", Type::String) {
            let counted = is_counted(self.stack, -2);
            let text = self.stack.bytes(TOP).unwrap_or_default();
            write_error(self.stack, trim_line_breaks(up_to_nul(text)), counted, self.reply);
        } else if self.push_field("ok", Type::String) {
            self.reply.status(one_line(up_to_nul(self.stack.bytes(TOP).unwrap_or_default())));
        } else if self.push_field("double", Type::Number) {
            self.reply.double(self.stack.number(TOP).unwrap_or_default());
        } else if self.push_field("big_number", Type::String) {
            self.reply.big_number(&one_line(self.stack.bytes(TOP).unwrap_or_default()));
        } else if self.push_field("verbatim_string", Type::Table) {
            is_written = self.verbatim();
        } else {
            return false;
        }
        self.stack.pop(1);
        is_written
    }

    /// Writes the table on top if its `format` and its `string` are both strings.
    fn verbatim(&mut self) -> bool {
        let table = self.stack.height();
        let types = ["format", "string"].map(|name| self.stack.push_field(table, name));
        let is_complete = types == [Type::String; 2];
        if is_complete {
            let format = up_to_nul(self.stack.bytes(table + 1).unwrap_or_default());
            let text = self.stack.bytes(table + 2).unwrap_or_default();
            self.reply.verbatim_as(std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        }
        self.stack.pop(2);
        is_complete
    }
}

/// How many items the table on top has before its first nil.
fn leading_items(stack: &mut Stack) -> i32 {
    let is_present = |&position: &i32| {
        stack.push_item(TOP, position);
        let present = stack.type_of(TOP) != Type::Nil;
        stack.pop(1);
        present
    };
    (1..i32::MAX).take_while(is_present).count() as i32
}

/// What does not fit becomes the lowest integer, as in Redis on x86.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
