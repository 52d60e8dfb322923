//! Keeps watch over a script that runs long.
//!
//! A script passes through up to three stages. At first nobody else knows of it, which costs nothing. After a
//! millisecond it joins the server's list of running scripts, where any client can kill it. Its round is then slow, like any
//! other that takes so long, and goes on in slices. Past `busy-reply-threshold` it makes the server busy, which refuses requests.

use crate::commands::Call;
use crate::fiber;
use crate::resp::{Error, Outcome};
use crate::script_store::RunningScript;
use crate::server::SLOW_US;
use crate::stats::ticks;

/// How much of each word of its request a listed script shows.
const MAX_SHOWN_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Unlisted,
    Listed,
    Busy,
}

pub struct ScriptWatchdog<'a> {
    function: Option<&'a [u8]>,
    stage: Stage,
    /// Its number in the list, once it is there.
    id: u64,
    /// Read at the first poll, which most scripts never reach.
    started_ticks: Option<u64>,
    has_written: bool,
}

impl<'a> ScriptWatchdog<'a> {
    pub fn new(function: Option<&'a [u8]>) -> ScriptWatchdog<'a> {
        ScriptWatchdog { function, stage: Stage::Unlisted, id: 0, started_ticks: None, has_written: false }
    }

    pub fn has_written(&self) -> bool {
        self.has_written
    }

    /// Makes the script unkillable, unless it has been killed already.
    #[inline]
    pub fn start_writing(&mut self, call: &Call) -> Outcome {
        if !self.has_written && self.stage > Stage::Unlisted {
            let is_killed = update(call, self.id, |runner| {
                runner.has_written = !runner.is_killed;
                runner.is_killed
            });
            if is_killed {
                return Err(Error::new(self.kill_message()));
            }
        }
        self.has_written = true;
        Ok(())
    }

    /// The error that ends the script, if it must end.
    pub fn poll(&mut self, call: &mut Call) -> Option<&'static str> {
        let now_ticks = ticks::now();
        let started_ticks = *self.started_ticks.get_or_insert(now_ticks);
        let elapsed_us = ticks::to_micros(now_ticks.saturating_sub(started_ticks));
        if elapsed_us < SLOW_US {
            fiber::pause_if_due();
            return None;
        }
        if self.stage == Stage::Unlisted {
            self.enlist(call, started_ticks);
        }
        if self.stage == Stage::Listed && (1..=elapsed_us / 1000).contains(&call.rules.config.busy_reply_threshold_ms) {
            self.stage = Stage::Busy;
            let container = if self.function.is_some() { "FUNCTION" } else { "SCRIPT" };
            tracing::warn!("A script is still running after {} ms. {container} KILL may stop it.", elapsed_us / 1000);
            update(call, self.id, |runner| {
                runner.is_busy = true;
                call.server.set_busy(true);
            });
            announce(call);
        }
        fiber::pause_if_due();
        if call.server.is_stopping() {
            return Some("ERR The server is shutting down");
        }
        update(call, self.id, |runner| runner.is_killed).then(|| self.kill_message())
    }

    fn enlist(&mut self, call: &Call, started_ticks: u64) {
        self.stage = Stage::Listed;
        self.id = call.server.scripts.running.next_id();
        for shard in call.keys.shards() {
            call.server.publish_figures(shard);
        }
        let runner = RunningScript {
            id: self.id,
            function: self.function.map(|name| String::from_utf8_lossy(name).into()),
            request: call.args.from(0).map(|word| &word[..word.len().min(MAX_SHOWN_BYTES)]).collect(),
            started_ticks,
            is_busy: false,
            has_written: self.has_written,
            is_killed: false,
        };
        call.server.scripts.running.runners().push(runner);
    }

    fn kill_message(&self) -> &'static str {
        match self.function {
            Some(_) => "ERR Script killed by user with FUNCTION KILL...",
            None => "ERR Script killed by user with SCRIPT KILL...",
        }
    }

    /// Gives the error for a script that has been killed, whether or not it has noticed.
    #[inline]
    pub fn finish(&self, call: &Call) -> Option<&'static str> {
        if self.stage == Stage::Unlisted {
            return None;
        }
        let mut runners = call.server.scripts.running.runners();
        let is_killed = runners.iter().any(|runner| runner.id == self.id && runner.is_killed);
        runners.retain(|runner| runner.id != self.id);
        if self.stage == Stage::Busy && !runners.iter().any(|runner| runner.is_busy) {
            call.server.set_busy(false);
        }
        is_killed.then(|| self.kill_message())
    }
}

/// Has every core look again at the requests that it has held back.
fn announce(call: &Call) {
    call.server.slow_work.advance_epoch();
    call.server.mailboxes.wake_all();
}

/// Works on the entry of a script in the list of running scripts.
fn update<T>(call: &Call, id: u64, work: impl FnOnce(&mut RunningScript) -> T) -> T {
    let mut runners = call.server.scripts.running.runners();
    work(runners.iter_mut().find(|runner| runner.id == id).expect("the script is listed"))
}
