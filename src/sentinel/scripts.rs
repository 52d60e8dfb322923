//! The queue of an operator's scripts.
//!
//! One that exits with 1 or is killed is run again, after a delay that doubles each time.

use std::collections::BTreeMap;

use super::context::{Action, Context};
use crate::config::LogLevel;

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScriptId(u64);

#[derive(Clone, Copy)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Scheduled { due_ms: u64 },
    Running { pid: u32, started_ms: u64, is_killed: bool },
}

pub(super) struct Script {
    /// The path, and then the arguments.
    pub words: Vec<String>,
    pub stage: Stage,
    pub runs: u32,
}

#[derive(Default)]
pub(super) struct Scripts {
    pub queue: BTreeMap<ScriptId, Script>,
    last: ScriptId,
}

impl Scripts {
    /// In a full queue, the oldest that is not running makes way.
    pub fn schedule(&mut self, words: Vec<String>) {
        self.last.0 += 1;
        self.queue.insert(self.last, Script { words, stage: Stage::Scheduled { due_ms: 0 }, runs: 0 });
        if self.queue.len() > MAX_QUEUED
            && let Some((&oldest, _)) = self.queue.iter().find(|(_, script)| !script.is_running())
        {
            self.queue.remove(&oldest);
        }
    }

    pub fn running(&self) -> usize {
        self.queue.values().filter(|script| script.is_running()).count()
    }
}

impl Script {
    fn is_running(&self) -> bool {
        matches!(self.stage, Stage::Running { .. })
    }
}

/// Starts those that are due, and kills those that have run for too long.
pub(super) fn tend(context: &mut Context) {
    let now_ms = context.now_ms;
    let mut running = context.scripts.running();
    let mut overdue = Vec::new();
    for (&id, script) in &mut context.scripts.queue {
        match &mut script.stage {
            Stage::Scheduled { due_ms } if *due_ms <= now_ms && running < MAX_RUNNING => {
                running += 1;
                script.runs += 1;
                script.stage = Stage::Running { pid: 0, started_ms: now_ms, is_killed: false };
                context.actions.push(Action::Run(id, script.words.clone()));
            }
            Stage::Running { pid, started_ms, is_killed: is_killed @ false }
                if now_ms.saturating_sub(*started_ms) > context.timing.script_max_runtime_ms =>
            {
                *is_killed = true;
                overdue.push(format!("{} {pid}", script.words[0]));
                context.actions.push(Action::Kill(id));
            }
            _ => {}
        }
    }
    for text in overdue {
        context.emit(LogLevel::Warning, "-script-timeout", text);
    }
}

pub(super) fn started(id: ScriptId, new_pid: u32, context: &mut Context) {
    if let Some(Script { stage: Stage::Running { pid, .. }, .. }) = context.scripts.queue.get_mut(&id) {
        *pid = new_pid;
        context.emit(LogLevel::Debug, "+script-child", new_pid.to_string());
    }
}

pub(super) fn ended(id: ScriptId, exit: Exit, context: &mut Context) {
    let Some(mut script) = context.scripts.queue.remove(&id) else { return };
    let (code, signal) = match exit {
        Exit::Code(code) => (code, 0),
        Exit::Signal(signal) => (0, signal),
    };
    if let Stage::Running { pid, .. } = script.stage {
        context.emit(LogLevel::Debug, "-script-child", format!("{pid} {code} {signal}"));
    }
    if (code == 1 || signal != 0) && script.runs < MAX_RUNS {
        let delay_ms = context.timing.script_retry_delay_ms << script.runs.saturating_sub(1);
        script.stage = Stage::Scheduled { due_ms: context.now_ms + delay_ms };
        context.scripts.queue.insert(id, script);
    } else if code != 0 || signal != 0 {
        context.emit(LogLevel::Warning, "-script-error", format!("{} {signal} {code}", script.words[0]));
    }
}
