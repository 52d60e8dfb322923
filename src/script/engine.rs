//! One sandboxed interpreter, which compiles scripts, loads libraries and runs both.

use super::host::Host;
use super::register::{Registration, Registrations};
use super::sandbox::Sandbox;
use super::text::{trim_line_breaks, up_to_nul};
use super::vm::{Index, Reference, Return, Returned, Stack, TOP, Type, Vm};
use super::{header, to_resp};
use crate::resp::{Args, Error, Replies};

/// Where the error handler lies during a run.
const HANDLER: Index = 1;

/// A run that leaves this much more on the heap than it found is followed by a full collection.
const MAX_LEFTOVER_BYTES: usize = 16 << 20;

pub struct Engine {
    vm: Vm,
    sandbox: Sandbox,
    handler: Reference,
    /// The strings `KEYS` and `ARGV`.
    global_names: [Reference; 2],
}

/// Something that an engine has compiled.
#[derive(Clone, Copy)]
pub enum Code {
    /// Finds its keys and arguments in `KEYS` and `ARGV`.
    Script(Reference),
    /// Takes them as its two parameters.
    Function(Reference),
}

pub struct Invocation<'a> {
    /// The digest of the script or the name of the function, for error messages.
    pub name: &'a [u8],
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
    pub limit_bytes: usize,
}

impl Default for Engine {
    fn default() -> Self {
        let mut vm = Vm::new();
        let stack = &mut vm.stack();
        let sandbox = Sandbox::install(stack);
        stack.push_native(note_location);
        let handler = stack.keep();
        let global_names = [b"KEYS", b"ARGV"].map(|name| {
            stack.push_bytes(name);
            stack.keep()
        });
        Self { vm, sandbox, handler, global_names }
    }
}

impl Engine {
    pub fn used_bytes(&self) -> usize {
        self.vm.used_bytes()
    }

    pub fn compile_script(&mut self, source: &[u8], limit_bytes: usize) -> Result<Code, Error> {
        self.vm.set_limit(limit_bytes);
        let stack = &mut self.vm.stack();
        compile(stack, source, b"@user_script", "ERR Error compiling script (new function): ")?;
        Ok(Code::Script(stack.keep()))
    }

    /// Runs a library's source, and returns the functions that it registers. If `muted`, it logs nothing.
    pub fn load_library(
        &mut self,
        source: &[u8],
        limit_bytes: usize,
        muted: bool,
        host: &mut dyn Host,
    ) -> Result<Vec<Registration>, Error> {
        let sandbox = self.sandbox;
        self.vm.set_limit(limit_bytes);
        self.vm.enter(host, |stack| {
            compile(stack, source, b"@user_function", "ERR Error compiling function: ")?;
            stack.run().registrations = Some(Registrations::default());
            stack.run().muted = muted;
            let loaded = sandbox.while_loading(stack, |stack| {
                let loaded = stack.protected_call(0, None);
                // Only an error is of use, and results could fill the stack.
                stack.truncate(1);
                loaded
            });
            let registrations = stack.run().registrations.take().unwrap_or_default().functions;
            stack.run().reset();
            if !loaded {
                for registration in &registrations {
                    stack.release(registration.callback);
                }
                return Err(Error::quoting("ERR Error registering functions: ", &describe_error(stack).0, ""));
            }
            if registrations.is_empty() { Err(Error::new("ERR No functions registered")) } else { Ok(registrations) }
        })
    }

    pub fn release(&mut self, code: Code) {
        let (Code::Script(reference) | Code::Function(reference)) = code;
        self.vm.stack().release(reference);
    }

    /// Runs a script or a function, and writes its result or its error.
    pub fn run(&mut self, code: Code, invocation: &Invocation, host: &mut dyn Host, reply: &mut Replies) {
        let sandbox = self.sandbox;
        let handler = self.handler;
        let global_names = self.global_names;
        let found_bytes = self.vm.used_bytes();
        self.vm.set_limit(invocation.limit_bytes);
        self.vm.enter(host, |stack| {
            stack.push_kept(handler);
            let parameters = push_call(stack, code, invocation, sandbox, global_names);
            let start = reply.mark();
            if !stack.protected_call(parameters, Some(HANDLER)) {
                write_failure(stack, invocation.name, reply);
            } else {
                stack.truncate(HANDLER + 1);
                if let Err(error) = to_resp::write_reply(stack, reply) {
                    reply.truncate(start);
                    stack.push_error(error);
                    write_failure(stack, invocation.name, reply);
                }
            }
            if stack.run().changed_settings {
                stack.truncate(0);
                sandbox.restore_settings(stack);
            }
            stack.run().reset();
        });
        // Lua collects only as it allocates, and not when it is refused, so a big heap could stay full of garbage.
        let allowed_bytes = MAX_LEFTOVER_BYTES.min(invocation.limit_bytes / 8);
        if self.vm.used_bytes() > found_bytes + allowed_bytes || self.vm.take_refusal() {
            let stack = &mut self.vm.stack();
            set_globals(stack, sandbox, global_names, |stack, _| stack.push_nil());
            stack.collect_garbage();
        }
    }
}

fn compile(stack: &mut Stack, source: &[u8], name: &[u8], complaint: &str) -> Result<(), Error> {
    if stack.compile(header::body(source), name) {
        return Ok(());
    }
    let error = Error::quoting(complaint, stack.bytes(TOP).unwrap_or_default(), "");
    stack.pop(1);
    Err(error)
}

/// Pushes the code and its parameters, and returns how many those are.
#[inline]
fn push_call(stack: &mut Stack, code: Code, invocation: &Invocation, sandbox: Sandbox, names: [Reference; 2]) -> i32 {
    let push_list = |stack: &mut Stack, which: usize| {
        let words = [invocation.keys, invocation.arguments][which];
        stack.push_table(words.len(), 0);
        for (position, word) in (1..).zip(words) {
            stack.push_bytes(word);
            stack.set_item(-2, position);
        }
    };
    match code {
        Code::Script(chunk) => {
            set_globals(stack, sandbox, names, push_list);
            stack.push_kept(chunk);
            0
        }
        Code::Function(callback) => {
            set_globals(stack, sandbox, names, |stack, _| stack.push_nil());
            stack.push_kept(callback);
            push_list(stack, 0);
            push_list(stack, 1);
            2
        }
    }
}

/// Sets `KEYS` to what `push` pushes for 0, and `ARGV` to what it pushes for 1.
#[inline]
fn set_globals(stack: &mut Stack, sandbox: Sandbox, names: [Reference; 2], push: impl Fn(&mut Stack, usize)) {
    stack.push_kept(sandbox.globals);
    for (which, name) in names.into_iter().enumerate() {
        stack.push_kept(name);
        push(stack, which);
        stack.store(-3);
    }
    stack.pop(1);
}

/// The error handler. It runs before the stack unwinds, so it can see where the script was.
fn note_location(stack: &mut Stack) -> Returned {
    stack.run().failed_at = stack.location(1).or_else(|| stack.location(2));
    Ok(Return::Values(1))
}

/// The reply for the error value on top, and whether a command has counted it.
fn describe_error(stack: &mut Stack) -> (Vec<u8>, bool) {
    let text = match stack.type_of(TOP) {
        Type::Table => {
            let counted = to_resp::is_counted(stack, TOP);
            stack.push_field(TOP, "err");
            return (up_to_nul(stack.bytes(TOP).unwrap_or(b"ERR unknown error")).into(), counted);
        }
        Type::Boolean if stack.is_truthy(TOP) => b"true",
        Type::Boolean => &b"false"[..],
        other => stack.bytes(TOP).unwrap_or(other.name().as_bytes()),
    };
    ([b"ERR ", up_to_nul(text)].concat(), false)
}

#[cold]
fn write_failure(stack: &mut Stack, name: &[u8], reply: &mut Replies) {
    let (mut text, counted) = describe_error(stack);
    let failed_at = stack.run().failed_at.take();
    if let Some((source, line)) = failed_at {
        text.extend([b" script: ", name, b", on ", &source, format!(":{line}.").as_bytes()].concat());
    }
    to_resp::write_error(stack, trim_line_breaks(&text), counted, reply);
}
