//! Plans requests while a round is slow. One that needs its shards is held back, unless it can do without them.
//!
//! `INFO` can, with the figures that those shards last published, and so can `PUBLISH`, since the propagator knows the
//! subscribers too. A Sentinel sends both on the connection whose `PING`s it times.

use super::{Ending, Planner, admission};
use crate::commands::{Command, Flag};
use crate::connection::holding::Hold;
use crate::keyspace::ShardSet;
use crate::order::{self, Extent, Needs};
use crate::resp::Args;
use crate::server::SlowId;

impl Planner<'_> {
    /// For an admitted request that is not being queued: as [`Planner::take`], unless it is to be planned as usual.
    #[cold]
    pub(super) fn take_beside_slow_rounds(
        &mut self,
        command: &'static Command,
        extent: &Extent,
    ) -> Option<Result<bool, Ending>> {
        let guessed = self.guess(command, extent);
        let args = self.run.text.args(extent);
        let queued = self.connection.executed_by(command).into_iter().flat_map(|transaction| transaction.iter());
        let blockers = queued.filter_map(|(command, args)| self.blocker_of(command, args, None));
        let blocker = blockers.chain(self.blocker_of(command, args, guessed)).min()?;
        let blockages = || self.stall.blockages.iter().map(|(_, blockage)| blockage);
        let has_propagator = !blockages().any(|blockage| blockage.has_propagator);
        let is_overdue = self.stall.blockages.iter().any(|(id, blockage)| *id == blocker && blockage.is_overdue);

        let goes_around = if command.asks_only_for_figures() {
            is_overdue || !self.connection.patience.waits_for(blocker)
        } else {
            command.is(Flag::Publishes) && has_propagator && self.connection.client.feed.is_none()
        };
        if !goes_around {
            return self.connection.patience.waits_for(blocker).then_some(Err(Ending::Held(Hold::Stall)));
        }
        if !self.run.requests.is_empty() {
            return Some(Err(Ending::Full));
        }
        let absent = blockages()
            .fold(ShardSet::default(), |all, blockage| all.union(blockage.shards).union(blockage.reserved_shards));
        self.run.push_call_without(command, extent.clone(), absent, has_propagator, self.server);
        Some(Ok(true))
    }

    fn blocker_of(&self, command: &'static Command, args: Args, guessed: Option<Needs>) -> Option<SlowId> {
        let needs = guessed.unwrap_or_else(|| match command.survey.filter(|_| self.connection.transaction.is_none()) {
            Some(survey) => Needs::of_survey(survey, args, self.server),
            None => Needs::of(admission::request(self.connection, command, args), self.rules, self.server, |_| ()),
        });
        order::blocker_of(
            needs,
            || order::slots_of_request(command, args, self.rules).filter(|_| !needs.is_linked),
            &self.stall.blockages,
        )
    }
}
