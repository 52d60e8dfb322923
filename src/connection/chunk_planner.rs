//! Turns a chunk of a master's stream or of an AOF into runs, before it is known what precedes it.
//!
//! So this changes nothing and tells nobody. It takes only what an applier is sure to admit, and what is ordered by its
//! ticket alone: writes to keys, messages, and transactions of those. It gives up on a chunk with anything else.

use std::sync::Arc;

use super::applier;
use super::planner::SPECIAL;
use crate::clients::{Caller, Client};
use crate::commands::{self, Command, Flag, Group, Role};
use crate::order::{Extent, Plan, Run};
use crate::replication::is_getack;
use crate::resp::request::{Limits, Parsed, Parser};
use crate::resp::{Args, integer};
use crate::server::{Rules, Server};

const LIMITS: Limits = Limits { max_bulk_bytes: u32::MAX as usize, authenticated: true };
/// A joint run may hold its shards together, so it ends at so many requests.
const MAX_JOINT_REQUESTS: usize = 1024;

#[derive(Default)]
#[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
pub(super) struct ChunkPlan {
    /// The runs before the first `SELECT`. Their database is still to be set.
    pub inheriting_runs: Vec<Box<Run>>,
    pub later_runs: Vec<Box<Run>>,
    /// What the last `SELECT` has chosen.
    pub db: Option<u16>,
    /// The commands that are in no run, since they leave the data as it is.
    pub skipped: Vec<&'static Command>,
    pub commands: u64,
}

struct ChunkPlanner<'a> {
    client: &'a Arc<Client>,
    rules: &'a Rules,
    server: &'a Server,
    plan: ChunkPlan,
    run: Box<Run>,
    /// The index of the `Begin` of the open transaction.
    unit: Option<u32>,
}

/// `units` holds whole commands and transactions.
pub(super) fn plan(units: &[u8], client: &Arc<Client>, rules: &Rules, server: &Server) -> Option<ChunkPlan> {
    let mut planner =
        ChunkPlanner { client, rules, server, plan: ChunkPlan::default(), run: Box::default(), unit: None };
    planner.start_run();
    let mut parser = Parser::default();
    let mut done = 0;
    while done < units.len() {
        // A run's input is a copy of its stretch of the chunk.
        let text = &mut planner.run.text;
        let start = text.input.len();
        let stretch = &units[done - start..];
        let first = text.spans.len() as u32;
        let Ok(Parsed::Request(end)) = parser.parse(stretch, start, LIMITS, &mut text.spans) else { return None };
        text.input.extend_from_slice(&stretch[start..end]);
        done += end - start;
        let words = first..text.spans.len() as u32;
        if !words.is_empty() {
            planner.take(Extent { words, is_owned: false })?;
        }
    }
    planner.end_run()?;
    Some(planner.plan)
}

impl ChunkPlanner<'_> {
    #[inline]
    fn take(&mut self, extent: Extent) -> Option<()> {
        let args = self.run.text.args(&extent);
        let command = commands::table().find(args).ok().filter(|command| command.takes(args.total()))?;
        self.plan.commands += 1;
        match (command.role, self.unit) {
            (Role::Ordinary, unit) if is_plain(command) && !command.may_link(args, self.rules, self.server) => {
                self.run.push_call(command, extent, unit, self.rules, self.server)
            }
            (Role::Multi, None) => {
                self.run.push_call(command, extent, None, self.rules, self.server);
                self.unit = Some(self.run.requests.len() as u32);
                self.run.push(Plan::Begin(0), None);
            }
            (Role::Exec, Some(unit)) => {
                let queued = self.run.requests.len() as u32 - unit - 1;
                self.run.requests[unit as usize].action = Plan::Begin(queued);
                self.run.push_call(command, extent, self.unit.take(), self.rules, self.server);
            }
            (Role::Select, None) => {
                let db = self.database(args)?;
                self.plan.skipped.push(command);
                self.end_run()?;
                self.plan.db = Some(db);
                self.start_run();
            }
            (Role::Ping, None) if args.total() == 1 => self.plan.skipped.push(command),
            (Role::Replconf, None) if is_getack(args) => self.plan.skipped.push(command),
            _ => return None,
        }
        if self.run.needs.is_joint && self.run.requests.len() >= MAX_JOINT_REQUESTS && self.unit.is_none() {
            self.end_run()?;
            self.start_run();
        }
        Some(())
    }

    /// What a `SELECT` chooses, unless it would fail.
    fn database(&self, args: Args) -> Option<u16> {
        let config = &self.rules.config;
        let databases = if config.cluster_enabled { 1 } else { config.databases };
        u16::try_from(integer::parse(args.word(1))?).ok().filter(|&db| usize::from(db) < databases)
    }

    fn start_run(&mut self) {
        let caller = Caller { db: self.plan.db.unwrap_or(0), ..applier::caller() };
        self.run.assign(self.client.clone(), caller);
    }

    /// It fails for requests that need no place in the order, which would run before their turn.
    fn end_run(&mut self) -> Option<()> {
        let run = std::mem::take(&mut self.run);
        if run.needs.is_empty() {
            return run.requests.is_empty().then_some(());
        }
        let plan = &mut self.plan;
        if plan.db.is_some() {
            plan.later_runs.push(run)
        } else {
            plan.inheriting_runs.push(run)
        }
        Some(())
    }
}

#[inline]
fn is_plain(command: &Command) -> bool {
    let writes_keys = command.is(Flag::Write) && !command.keys.is_empty();
    let publishes = command.is(Flag::MayReplicate) && command.group == Group::PubSub;
    (writes_keys || publishes) && !command.is_any(SPECIAL)
}
