//! A script's result as a reply.

use super::from_resp::COUNTED;
use super::sandbox::push_unsealed;
use super::text::{one_line, trim_line_breaks, up_to_nul};
use super::vm::{Raise, Stack, TOP, Type};
use crate::resp::Replies;

/// Writes the value on top. Fails if the reply, which a cycle can make endless, outgrows the script's memory.
#[inline]
pub fn write_reply(stack: Stack, reply: &mut Replies) -> Result<(), Raise> {
    let (start_bytes, booleans) = (reply.len(), stack.run().options.resp3);
    Writer { stack, reply, start_bytes, booleans }.value()
}

/// Whether the error table on top came from a command, which has counted it.
pub fn is_counted(stack: Stack) -> bool {
    let counted = stack.push_field(TOP, COUNTED) == Type::Boolean && stack.is_truthy(TOP);
    stack.pop(1);
    counted
}

/// Writes an error, and has the host count it unless it is `counted`.
pub fn write_error(stack: Stack, text: &[u8], counted: bool, reply: &mut Replies) {
    reply.error(text);
    stack.with_host(|host| host.replied_with_error(text, counted));
}

struct Writer<'a> {
    stack: Stack<'a>,
    reply: &'a mut Replies,
    start_bytes: usize,
    /// Whether the script speaks RESP3, in which `true` and `false` are more than 1 and null.
    booleans: bool,
}

impl<'a> Writer<'a> {
    /// Writes and pops the value on top.
    fn value(&mut self) -> Result<(), Raise> {
        let stack = self.stack;
        match stack.type_of(TOP) {
            Type::String => self.reply.bulk(stack.bytes(TOP).unwrap_or_default()),
            Type::Number => self.reply.integer(truncate(stack.number(TOP).unwrap_or_default())),
            Type::Boolean if self.booleans => self.reply.boolean(stack.is_truthy(TOP)),
            Type::Boolean if stack.is_truthy(TOP) => self.reply.integer(1),
            Type::Table if stack.reserve(6) => self.table()?,
            Type::Table => write_error(stack, b"ERR reached lua stack limit", false, self.reply),
            _ => self.reply.null(),
        }
        stack.pop(1);
        Ok(())
    }

    fn member(&mut self) -> Result<(), Raise> {
        self.stack.checkpoint(self.reply.len() - self.start_bytes)?;
        self.value()
    }

    fn table(&mut self) -> Result<(), Raise> {
        let stack = self.stack;
        if push_unsealed(stack, TOP) {
            stack.replace(-2);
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
            let length = leading_items(stack);
            self.reply.array(length as usize);
            for position in 1..=length {
                stack.push_item(TOP, position);
                self.member()?;
            }
        }
        Ok(())
    }

    /// Writes the keys, or the keys and values, of the table on top. Pops it, and returns how many it has.
    fn entries(&mut self, with_values: bool) -> Result<usize, Raise> {
        let stack = self.stack;
        if push_unsealed(stack, TOP) {
            stack.replace(-2);
        }
        let mut count = 0;
        stack.push_nil();
        while stack.next(-2) {
            stack.push_copy(-2);
            self.member()?;
            if with_values {
                self.member()?
            } else {
                stack.pop(1)
            }
            count += 1;
        }
        stack.pop(1);
        Ok(count)
    }

    /// Pushes a field of the table on top, if it has the wanted type.
    fn push_field(&self, name: &str, wanted: Type) -> bool {
        let found = self.stack.push_field(TOP, name) == wanted;
        self.stack.pop((!found).into());
        found
    }

    fn string_field(&self, name: &str) -> Option<&'a [u8]> {
        let text = self.push_field(name, Type::String).then(|| self.stack.bytes(TOP))?;
        self.stack.pop(1);
        text
    }

    /// Writes the table on top if it is one like `{ok = ...}`.
    #[inline(never)]
    fn tagged_scalar(&mut self) -> bool {
        let stack = self.stack;
        if let Some(text) = self.string_field("err") {
            write_error(stack, trim_line_breaks(up_to_nul(text)), is_counted(stack), self.reply);
        } else if let Some(text) = self.string_field("ok") {
            self.reply.status(one_line(up_to_nul(text)));
        } else if self.push_field("double", Type::Number) {
            self.reply.double(stack.number(TOP).unwrap_or_default());
            stack.pop(1);
        } else if let Some(digits) = self.string_field("big_number") {
            self.reply.big_number(&one_line(digits));
        } else if self.push_field("verbatim_string", Type::Table) {
            let parts = self.string_field("format").zip(self.string_field("string"));
            stack.pop(1);
            let Some((format, text)) = parts else { return false };
            let format = up_to_nul(format);
            self.reply.verbatim_as(std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        } else {
            return false;
        }
        true
    }
}

/// How many items the table on top has before its first nil.
fn leading_items(stack: Stack) -> i32 {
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
