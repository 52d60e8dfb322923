//! A node's tasks: the one that it works on, and those that have ended.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use event_listener::{Event, EventListener};

use super::export::Ack;
use super::{Fault, Notice, Operation, Stage, Task};
use crate::clients::{Client, Feed};
use crate::cluster::{Cluster, NodeId, Refusal, SlotSet};

const RETRY_DELAY_MS: u64 = 1000;

/// One try at the current task, which lasts until it has failed, been cancelled or completed.
#[derive(Default)]
pub struct Attempt {
    pub number: u64,
    /// On the source, the destination's two connections, and the last that it has said of its progress.
    pub stream: Option<Arc<Client>>,
    pub snapshot: Option<Arc<Client>>,
    pub ack: Option<Ack>,
    /// On the destination, what applies the source's commands.
    pub feed: Option<Arc<Feed>>,
}

/// The deletion of keys in slots that are not this node's, as `CLUSTER INFO` has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trimming {
    /// Of the latest trim.
    pub keys: usize,
    pub left_keys: usize,
    pub started: u64,
    pub completed: u64,
    pub cancelled: u64,
}

/// The writes that wait on their way out of this node, and on their way in.
#[derive(Clone, Copy, Default)]
pub struct Buffers {
    pub output_bytes: usize,
    pub input_bytes: usize,
    pub peak_input_bytes: usize,
}

#[derive(Default)]
pub struct SlotMigrations {
    current: Option<Task>,
    /// The latest first.
    archive: VecDeque<Task>,
    attempt: Option<Attempt>,
    attempts: u64,
    retry_ms: u64,
    /// The slots in which keys may be arriving: from an import that has yet to drain, or from a replica's master.
    arriving: SlotSet,
    /// The connections of attempts that have ended.
    unwanted: Vec<Arc<Client>>,
    is_unannounced: bool,
    trimming: Trimming,
    pub buffers: Buffers,
    changed: Event,
}

/// What operators and other nodes ask.
impl SlotMigrations {
    pub fn import(&mut self, id: NodeId, slots: SlotSet, cluster: &Cluster) -> Result<(), Refusal> {
        let source = cluster.giver_of(&slots)?;
        let importing = self.current.as_ref().filter(|task| task.operation == Operation::Import);
        let overlaps = |&(first, last): &(u16, u16)| {
            importing.is_some_and(|task| !task.slots.within(&SlotSet::range(first, last)).is_empty())
        };
        if let Some((first, last)) = slots.ranges().map(|range| range.into_inner()).find(overlaps) {
            return Err(format!("overlapping import exists for slot range: {first}-{last}"));
        } else if source == cluster.myself().id {
            return Err("this node is already the owner of the slot range".into());
        } else if self.is_occupied() {
            return Err("another ASM task is already in progress".into());
        }
        self.cancel("new import requested", cluster);
        self.add(id, slots, source, cluster.myself().id, cluster);
        Ok(())
    }

    /// A destination has asked for slots, on the connection that is to carry their writes.
    pub fn export(
        &mut self,
        id: NodeId,
        slots: SlotSet,
        destination: NodeId,
        stream: Option<Arc<Client>>,
        cluster: &mut Cluster,
    ) -> Result<(), Refusal> {
        if cluster.giver_of(&slots)? != cluster.myself().id {
            return Err("This node is not the owner of the slots".into());
        } else if destination == cluster.myself().id || !cluster.node(destination).is_some_and(|node| node.is_master())
        {
            return Err(format!("Destination node {destination} is not a master"));
        }
        let is_same = |task: &Task| task.id == id && task.destination == destination && task.slots == slots;
        if let Some(task) = self.current.as_mut().filter(|task| is_same(task)) {
            // To ask again is to give up the last attempt, however far that has come.
            task.retries += 1;
            self.end_attempt();
        } else if self.is_occupied() {
            return Err("Another ASM task is already in progress".into());
        } else {
            self.cancel("new migration requested", cluster);
            self.add(id, slots, cluster.myself().id, destination, cluster);
        }
        self.begin_attempt(Stage::AwaitingChannel, cluster).stream = stream;
        Ok(())
    }

    /// The destination has opened its second connection.
    pub fn add_snapshot_channel(&mut self, id: NodeId, client: Option<Arc<Client>>) -> Result<(), Refusal> {
        let task = self.current.as_ref().ok_or("No slot migration task in progress")?;
        let attempt = self.attempt.as_mut().filter(|_| task.id == id && task.stage == Stage::AwaitingChannel);
        attempt.ok_or("Another migration task is already in progress")?.snapshot = client;
        self.enter(Stage::AwaitingCut);
        Ok(())
    }

    pub fn acknowledge(&mut self, client_id: u64, ack: Ack) {
        let is_its = |attempt: &&mut Attempt| attempt.stream.as_ref().is_some_and(|client| client.id() == client_id);
        if let Some(attempt) = self.attempt.as_mut().filter(is_its) {
            attempt.ack = Some(ack);
            self.changed.notify(usize::MAX);
        }
    }

    /// Says whether there was a task that could still be called off.
    pub fn cancel(&mut self, reason: &str, cluster: &Cluster) -> bool {
        let can_end = self.current.as_ref().is_some_and(|task| !task.stage.is_committed());
        if can_end {
            self.end(Stage::Cancelled, format!("Cancelled due to {reason}"), cluster);
        }
        can_end
    }

    /// All keys have gone, and with them part of any copy.
    pub fn note_flush(&mut self, cluster: &Cluster) {
        self.cancel("a flush", cluster);
        if mem::take(&mut self.trimming.left_keys) > 0 {
            self.trimming.cancelled += 1;
        }
    }

    /// On a replica, takes what its master has said of a task.
    pub fn take_notice(&mut self, notice: Notice, cluster: &mut Cluster) {
        let in_transit = cluster.in_transit();
        cluster.set_in_transit(if notice.are_kept {
            in_transit.without(&notice.slots)
        } else {
            in_transit.with(&notice.slots)
        });
        self.arriving = if notice.is_under_way { notice.slots } else { SlotSet::default() };
        self.changed.notify(usize::MAX);
    }

    /// A task that has failed gives way to a new one.
    fn is_occupied(&self) -> bool {
        let stream = self.attempt.as_ref().and_then(|attempt| attempt.stream.as_ref());
        let is_deserted = stream.is_some_and(|client| client.is_closing());
        self.current
            .as_ref()
            .is_some_and(|task| task.stage.is_committed() || (task.stage != Stage::Failed && !is_deserted))
    }

    fn add(&mut self, id: NodeId, slots: SlotSet, source: NodeId, destination: NodeId, cluster: &Cluster) {
        let task = Task {
            id,
            operation: if source == cluster.myself().id { Operation::Export } else { Operation::Import },
            slots,
            source,
            destination,
            stage: Stage::Waiting,
            last_error: String::new(),
            retries: 0,
            created_ms: cluster.unix_now_ms(),
            started_ms: None,
            paused_ms: None,
            ended_ms: None,
        };
        tracing::info!("{task} created");
        self.current = Some(task);
        self.retry_ms = 0;
        self.changed.notify(usize::MAX);
    }
}

/// What the driver asks and tells.
impl SlotMigrations {
    pub fn changed(&self) -> EventListener {
        self.changed.listen()
    }

    /// The attempt to work on, and its task. An import's begins here.
    pub fn next_attempt(&mut self, cluster: &mut Cluster) -> Option<(u64, Task)> {
        if self.retry_ms().is_some_and(|due_ms| due_ms <= cluster.now_ms()) {
            let task = self.current.as_mut()?;
            task.retries += u64::from(task.stage == Stage::Failed);
            // Its answer brings the secret and the epoch that it goes by.
            cluster.ping_now(task.source);
            self.begin_attempt(Stage::Waiting, cluster);
        }
        Some((self.attempt.as_ref()?.number, self.current.clone()?))
    }

    /// When an import's next attempt is due, on the clock that never steps.
    pub fn retry_ms(&self) -> Option<u64> {
        let is_import = self.current.as_ref().is_some_and(|task| task.operation == Operation::Import);
        (is_import && self.attempt.is_none()).then_some(self.retry_ms)
    }

    /// The attempt with this number, unless it has ended. What follows is for a caller that has found it.
    pub fn attempt(&mut self, number: u64) -> Option<&mut Attempt> {
        self.attempt.as_mut().filter(|attempt| attempt.number == number)
    }

    pub fn enter(&mut self, stage: Stage) {
        if let Some(task) = self.current.as_mut().filter(|task| task.stage != stage) {
            task.stage = stage;
            self.changed.notify(usize::MAX);
        }
    }

    /// The slots have no keys here, and from now on keep those that arrive.
    pub fn begin_arrival(&mut self) {
        self.arriving = self.current.as_ref().map(|task| task.slots.clone()).unwrap_or_default();
        self.enter(Stage::Connecting);
    }

    /// Nothing more is being applied, of an attempt or of a former master's stream.
    pub fn end_arrival(&mut self) {
        self.arriving = SlotSet::default();
    }

    pub fn pause(&mut self, cluster: &Cluster) {
        if let Some(task) = &mut self.current {
            task.paused_ms = Some(cluster.unix_now_ms());
        }
        self.enter(Stage::Paused);
    }

    /// Claims the slots, unless the cluster has changed in a way that ends the task.
    pub fn take_over(&mut self, cluster: &mut Cluster) {
        self.follow(cluster);
        if let Some(task) = &self.current {
            cluster.take_slots(&task.slots);
            self.enter(Stage::TakingOver);
        }
    }

    pub fn fail(&mut self, fault: Fault, cluster: &Cluster) {
        match (fault, &mut self.current) {
            (Fault::Lasting(reason), _) => self.end(Stage::Cancelled, format!("Cancelled due to {reason}"), cluster),
            (Fault::Passing(reason), Some(task)) => {
                task.last_error = format!("{reason} (state: {})", task.stage.name());
                task.stage = Stage::Failed;
                tracing::warn!("{task} failed: {}", task.last_error);
                self.retry_ms = cluster.now_ms() + RETRY_DELAY_MS;
                self.end_attempt();
            }
            (Fault::Passing(_), None) => {}
        }
    }

    pub fn take_unwanted(&mut self) -> Vec<Arc<Client>> {
        mem::take(&mut self.unwanted)
    }

    fn begin_attempt(&mut self, stage: Stage, cluster: &mut Cluster) -> &mut Attempt {
        if let Some(task) = &mut self.current {
            task.started_ms = Some(cluster.unix_now_ms());
            cluster.set_in_transit(cluster.in_transit().with(&task.slots));
        }
        self.enter(stage);
        self.attempts += 1;
        self.is_unannounced = true;
        self.changed.notify(usize::MAX);
        self.attempt.insert(Attempt { number: self.attempts, ..Attempt::default() })
    }

    fn end_attempt(&mut self) {
        if let Some(Attempt { stream, snapshot, feed, .. }) = self.attempt.take() {
            self.unwanted.extend(stream.into_iter().chain(snapshot));
            if let Some(feed) = feed {
                feed.revoke();
            }
            self.is_unannounced = true;
        }
        self.changed.notify(usize::MAX);
    }

    fn end(&mut self, stage: Stage, last_error: String, cluster: &Cluster) {
        let Some(task) = self.current.take() else { return };
        match stage {
            Stage::Completed => tracing::info!("{task} completed"),
            _ => tracing::warn!("{task} ended: {last_error}"),
        }
        self.archive.push_front(Task { stage, last_error, ended_ms: Some(cluster.unix_now_ms()), ..task });
        self.archive.truncate(cluster.max_archived_tasks());
        self.end_attempt();
    }
}

/// What the server goes by.
impl SlotMigrations {
    /// Ends the task if the slots have changed hands, or no longer can.
    pub fn follow(&mut self, cluster: &Cluster) {
        let Some(task) = &self.current else { return };
        let owns_all = |id| cluster.node(id).is_some_and(|node| task.slots.without(&node.slots).is_empty());
        let reason = if task.stage.is_committed() && owns_all(task.destination) {
            return self.end(Stage::Completed, String::new(), cluster);
        } else if !cluster.myself().is_master() {
            "switching to replica"
        } else if cluster.node(task.source).is_none() || cluster.node(task.destination).is_none() {
            "node deleted"
        } else if !owns_all(task.source) {
            "slots configuration updated"
        } else if cluster.wants_pause() && !task.stage.is_committed() {
            "manual failover"
        } else {
            return;
        };
        self.end(Stage::Cancelled, format!("Cancelled due to {reason}"), cluster);
    }

    pub fn wants_pause(&self) -> bool {
        self.current.as_ref().is_some_and(|task| matches!(task.stage, Stage::Paused | Stage::HandedOver))
    }

    /// The slots in which this node is to delete any keys.
    pub fn strays(&self, cluster: &Cluster) -> SlotSet {
        if !cluster.myself().is_master() {
            return SlotSet::default();
        }
        let foreign = cluster.in_transit().without(&cluster.myself().slots).without(&self.arriving);
        foreign.without(&cluster.importing().keys().copied().collect())
    }

    /// Takes off the slots in transit those for which there is nothing left to do.
    pub fn settle_transit(&self, has_keys: impl Fn(u16) -> bool, cluster: &mut Cluster) {
        let own = &cluster.master().unwrap_or(cluster.myself()).slots;
        let has_strays = |slot: &u16| has_keys(*slot) && !cluster.importing().contains_key(slot);
        let with_keys: SlotSet = cluster.in_transit().without(own).iter().filter(has_strays).collect();
        let mut unsettled = with_keys.with(&self.arriving);
        if let Some(task) = self.current.as_ref().filter(|_| self.attempt.is_some()) {
            unsettled = unsettled.with(&task.slots);
        }
        cluster.set_in_transit(cluster.in_transit().within(&unsettled));
    }

    /// Says how many keys wait to be trimmed.
    pub fn note_trimming(&mut self, left_keys: usize) {
        let trimming = &mut self.trimming;
        match (mem::replace(&mut trimming.left_keys, left_keys), left_keys) {
            (0, 0) => {}
            (0, _) => {
                trimming.started += 1;
                trimming.keys = left_keys;
                self.changed.notify(usize::MAX);
            }
            (_, 0) => trimming.completed += 1,
            (before, _) => trimming.keys += left_keys.saturating_sub(before),
        }
    }

    /// For when a replica may have missed the last notice.
    pub fn announce_again(&mut self) {
        self.is_unannounced |= self.attempt.is_some();
    }

    /// What the replicas have yet to be told.
    pub fn take_announcement(&mut self) -> Option<String> {
        mem::take(&mut self.is_unannounced).then(|| self.tasks().next().map(Task::notice))?
    }

    /// Whether there is no reason to look at the keys or the replicas.
    pub fn is_at_rest(&self, cluster: &Cluster) -> bool {
        cluster.in_transit().is_empty() && !self.is_unannounced && self.trimming.left_keys == 0
    }
}

/// Reading it.
impl SlotMigrations {
    pub fn current(&self) -> Option<&Task> {
        self.current.as_ref()
    }

    /// The latest first.
    pub fn tasks(&self) -> impl Iterator<Item = &Task> + Clone {
        self.current.iter().chain(&self.archive)
    }

    /// An export that has failed only waits to be asked again.
    pub fn is_active(&self) -> bool {
        self.attempt.is_some() || self.retry_ms().is_some()
    }

    pub fn trimming(&self) -> Trimming {
        self.trimming
    }
}
