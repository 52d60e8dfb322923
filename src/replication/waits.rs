//! Clients in `WAIT` and `WAITAOF`.

use std::sync::Arc;

use super::{LockedReplication, Replica};
use crate::clients::{Client, Message};
use crate::resp::{Error, Replies};

pub const NO_AOF: Error = Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// What a client waits for.
#[derive(Clone, Copy)]
pub struct WaitGoal {
    pub offset: u64,
    pub replicas: i64,
    /// For `WAITAOF`.
    pub disk: Option<AofGoal>,
}

#[derive(Clone, Copy)]
pub struct AofGoal {
    pub needs_local: bool,
    /// In the AOF's own count.
    pub local_offset: u64,
}

pub struct Wait {
    pub client: Arc<Client>,
    pub goal: WaitGoal,
    pub deadline_ms: u64,
}

/// How near a goal is.
struct WaitProgress {
    is_met: bool,
    replicas: usize,
    local: Option<bool>,
}

impl WaitGoal {
    /// `synced_offset` is how much of the AOF is on disk, if there is one.
    fn progress(&self, replicas: &[Replica], synced_offset: Option<u64>) -> WaitProgress {
        let reached = |replica: &Replica| self.disk.map_or(Some(replica.applied_offset), |_| replica.synced_offset);
        let online = replicas.iter().filter(|replica| replica.is_online() && !replica.client.is_closing());
        let replicas =
            online.filter(|replica| replica.has_acknowledged && reached(replica) >= Some(self.offset)).count();
        let local = self.disk.map(|disk| synced_offset >= Some(disk.local_offset));
        let lacks_local = self.disk.is_some_and(|disk| disk.needs_local) && local != Some(true);
        WaitProgress { is_met: replicas as i64 >= self.replicas && !lacks_local, replicas, local }
    }
}

impl WaitProgress {
    fn write(&self, reply: &mut Replies) {
        if let Some(local) = self.local {
            reply.array(2);
            reply.flag(local);
        }
        reply.count(self.replicas);
    }
}

impl LockedReplication<'_> {
    /// Replies, if the goal is met or if `is_final`, and says whether it has.
    pub fn answer(&self, goal: WaitGoal, is_final: bool, reply: &mut Replies) -> bool {
        let aof = self.neighbours.aof;
        let progress = goal.progress(&self.replicas, aof.is_on().then(|| aof.synced_offset()));
        if progress.is_met || is_final {
            progress.write(reply);
        }
        progress.is_met || is_final
    }

    pub fn add_wait(&mut self, wait: Wait) {
        wait.client.set_blocked(true);
        if wait.deadline_ms < self.next_wait_deadline_ms() {
            self.wake_tasks();
        }
        if wait.goal.replicas > 0 {
            self.ask_for_acknowledgements();
        }
        self.waits.push(wait);
    }

    pub(super) fn next_wait_deadline_ms(&self) -> u64 {
        self.waits.iter().map(|wait| wait.deadline_ms).min().unwrap_or(u64::MAX)
    }

    pub(super) fn end_waits(&mut self) {
        let mut waits = std::mem::take(&mut self.waits);
        waits.retain(|wait| !self.end_if_over(wait));
        self.waits = waits;
    }

    fn end_if_over(&self, wait: &Wait) -> bool {
        let mut reply = Replies::default();
        let is_final = wait.deadline_ms <= self.now_ms || wait.client.is_closing();
        if wait.goal.disk.is_some_and(|disk| disk.needs_local) && !self.settings.appendonly {
            reply.error(NO_AOF.text());
        } else if !self.answer(wait.goal, is_final, &mut reply) {
            return false;
        }
        self.resume(&wait.client, reply);
        true
    }

    /// Ends a client's wait, if it has one: with an error, or else as if its time were up.
    pub fn interrupt(&mut self, client: &Client, error: Option<&str>) -> bool {
        let Some(at) = self.waits.iter().position(|wait| wait.client.id() == client.id()) else { return false };
        let wait = self.waits.remove(at);
        let mut reply = Replies::default();
        match error {
            Some(text) => reply.error(text.as_bytes()),
            None => _ = self.answer(wait.goal, true, &mut reply),
        }
        self.resume(client, reply);
        true
    }

    fn resume(&self, client: &Client, reply: Replies) {
        client.set_blocked(false);
        self.neighbours.mailboxes.send(client.address(), Message::Resume(reply));
    }
}
