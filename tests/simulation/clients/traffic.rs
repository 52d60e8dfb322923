//! A few sessions that send a workload to one server, in pipelines, with pauses and hang-ups.

use super::history::{History, Item, NIL, Push};
use super::session::{EVICTED_CHANNEL, EXPIRED_CHANNEL, Role, Session};
use super::workload::{MAX_SHORT_TTL_MS, NUMBER_KEYS};
use super::{Client, Workload};
use crate::checks::wakeups;
use crate::seeds::{one_in, pick, reach, reach_if};
use crate::world::{World, clock};

const CLIENTS: usize = 4;
/// The search for an order grows fast with each of these.
const MAX_PIPELINE: usize = 4;
const MAX_HANG_UPS: usize = 2;
/// Closed connections are replaced until there have been this many.
const MAX_SESSIONS: usize = 24;
const MAX_PAUSE_US: u64 = 8000;
/// How soon a key that nobody reads must have been reclaimed.
const RECLAIMED_WITHIN_MS: u64 = 120;

pub struct Traffic {
    /// How many more operations the clients are to send.
    pub operations_left: usize,
    /// Whether a request may wait for a timer, as it may while the disk fails.
    pub excuses_delays: bool,
    /// The clients start no operation while so many are unanswered. No reply narrows the search for the order of those
    /// that a crash cuts off.
    pub max_unanswered: usize,
    workload: Workload,
    port: u16,
    sessions: Vec<Session>,
    ballast: Option<Client>,
    /// While the server is busy, a client writes at about one step in so many.
    patience: u32,
}

impl Traffic {
    pub fn start(world: &mut World, port: u16, workload: &Workload) -> Traffic {
        let mut traffic = Traffic {
            operations_left: 0,
            excuses_delays: false,
            max_unanswered: usize::MAX,
            workload: workload.clone(),
            port,
            sessions: Vec::new(),
            ballast: workload.has_ballast.then(|| Client::connect(world, port)),
            patience: pick(&[2, 6, 20]),
        };
        if let Some(ballast) = &mut traffic.ballast {
            ballast.send("SELECT 1");
        }
        // The first plain client, which does the chores, is session zero.
        traffic.open(world, Role::Plain, "");
        if workload.has_observer {
            let subscriptions = format!("SUBSCRIBE {EXPIRED_CHANNEL} ; SUBSCRIBE {EVICTED_CHANNEL}");
            traffic.open(
                world,
                Role::Observer,
                &format!("HELLO 3 ; CONFIG SET notify-keyspace-events Exe ; {subscriptions}"),
            );
            traffic.run(world);
        }
        for number in 1..CLIENTS {
            if !workload.has_listeners() || number == 1 {
                traffic.open(world, Role::Plain, "");
            } else if workload.has_tracking {
                let greeting = pick(&["HELLO 3 ; CLIENT TRACKING ON", "HELLO 3 ; CLIENT TRACKING ON NOLOOP"]);
                traffic.open(world, Role::Listener, greeting);
            } else {
                traffic.open(world, Role::Listener, "HELLO 3");
            }
        }
        traffic
    }

    fn open(&mut self, world: &World, role: Role, greeting: &str) {
        let mut session = Session::connect(world, self.port, role);
        if !greeting.is_empty() {
            self.workload.fill(greeting).into_iter().for_each(|command| session.send(vec![command]));
        }
        self.sessions.push(session);
    }

    /// Has the first client send a template's commands, in its turn.
    pub fn send(&mut self, template: &str) {
        for command in self.workload.fill(template) {
            self.sessions[0].send(vec![command]);
        }
    }

    pub fn is_done(&self) -> bool {
        (self.operations_left == 0 || self.writers().is_empty()) && !self.sessions.iter().any(Session::is_waiting)
    }

    pub fn run(&mut self, world: &mut World) {
        self.run_until(world, |_| false);
    }

    /// Runs until the clients are done, or else until `is_over`.
    pub fn run_until(&mut self, world: &mut World, mut is_over: impl FnMut(&Traffic) -> bool) {
        while !self.is_done() && !is_over(self) {
            self.step(world);
        }
    }

    /// One step of the world, and whatever the clients do then.
    pub fn step(&mut self, world: &mut World) {
        let is_busy = world.step();
        self.receive();
        if is_busy {
            if one_in(self.patience) {
                self.act(world);
            }
            return;
        }
        for call in self.sessions.iter().filter(|session| session.is_waiting()).map(|session| &session.unanswered[0]) {
            if !self.excuses_delays {
                wakeups::check_may_wait(call);
            }
        }
        if one_in(3) || !self.act(world) {
            world.wait(if self.operations_left > 0 { fastrand::u64(..MAX_PAUSE_US) } else { 10 * MAX_PAUSE_US });
        }
    }

    /// Lets time pass, while the clients only read.
    pub fn pause(&mut self, world: &mut World, duration_us: u64) {
        let operations_left = std::mem::take(&mut self.operations_left);
        let end_us = clock::now_us() + duration_us;
        while clock::now_us() < end_us {
            self.step(world);
        }
        self.operations_left = operations_left;
    }

    pub fn receive(&mut self) {
        self.sessions.iter_mut().for_each(Session::receive);
        if let Some(ballast) = &mut self.ballast {
            ballast.receive();
        }
    }

    fn writers(&self) -> Vec<usize> {
        let may_write = |session: &Session| session.is_open() && !session.has_hung_up && session.role != Role::Observer;
        (0..self.sessions.len()).filter(|&index| may_write(&self.sessions[index])).collect()
    }

    /// Has some client do something, and says whether it did.
    fn act(&mut self, world: &World) -> bool {
        if self.operations_left == 0 {
            return false;
        }
        let writers = self.writers();
        if writers.len() < CLIENTS && self.sessions.len() < MAX_SESSIONS {
            self.open(world, Role::Plain, "");
            return true;
        }
        let Some(index) = fastrand::choice(writers) else { return false };
        self.hang_up(index) || self.write(index)
    }

    /// A listener stays, since nothing would tell when its subscriptions had ended.
    fn hang_up(&mut self, index: usize) -> bool {
        let hang_ups = self.sessions.iter().filter(|session| session.has_hung_up).count();
        let session = &mut self.sessions[index];
        let may_go = self.workload.has_hang_ups && hang_ups < MAX_HANG_UPS && index > 0 && session.role == Role::Plain;
        let Some(call) = session.unanswered.front().filter(|_| may_go) else { return false };
        if !one_in(if call.is_blocking() { 5 } else { 40 }) {
            return false;
        }
        reach_if(call.is_blocking(), "a blocked client hangs up");
        if one_in(2) {
            session.shut_down()
        } else {
            session.vanish()
        }
        true
    }

    fn write(&mut self, index: usize) -> bool {
        let waiting = self.sessions.iter().filter(|session| session.is_waiting());
        let room = self.max_unanswered.saturating_sub(waiting.map(|session| session.unanswered.len()).sum());
        let session = &mut self.sessions[index];
        let depth = fastrand::usize(1..=MAX_PIPELINE).min(room.saturating_add(session.unanswered.len()));
        if session.unanswered.len() >= depth {
            return false;
        }
        while session.unanswered.len() < depth && self.operations_left > 0 {
            self.operations_left -= 1;
            let operations = match fastrand::choice(&self.workload.chores) {
                Some(chore) if index == 0 && one_in(4) => vec![self.workload.fill(chore)],
                _ => self.workload.operations(session.role == Role::Listener),
            };
            operations.into_iter().for_each(|operation| session.send(operation));
        }
        if let Some(ballast) = &mut self.ballast {
            let value = "x".repeat(pick(&[500, 3000, 9000, 30_000]));
            ballast.send(["SET", &format!("ballast{}", fastrand::u8(..100)), &value]);
        }
        true
    }

    /// Ends with a look at every key, once those with short TTLs should have been reclaimed and every push has come.
    pub fn finish(&mut self, world: &mut World) -> History {
        self.run(world);
        if self.workload.has_ttls {
            self.pause(world, (MAX_SHORT_TTL_MS + RECLAIMED_WITHIN_MS) * 1000);
        }
        self.settle(world);
        let (numbers, lists) = self.workload.names.split_at(NUMBER_KEYS);
        let list_reads: String = lists.iter().map(|name| format!(" ; LRANGE {name} 0 -1")).collect();
        self.open(world, Role::Plain, &format!("DBSIZE ; MGET {}{list_reads}", numbers.join(" ")));
        self.run(world);
        self.settle(world);
        self.history()
    }

    /// Runs until every reply and push that is on its way has come.
    pub fn settle(&mut self, world: &mut World) {
        while world.step() {
            self.receive();
        }
    }

    /// All that has happened so far, less the unanswered calls that could only make the search longer.
    pub fn history(&self) -> History {
        let mut history = self.records();
        note_goals(&history);
        for record in &mut history.records {
            record.events.retain(|event| event.call().is_none_or(|call| call.reply.is_some() || call.leaves_trace()));
        }
        history
    }

    fn records(&self) -> History {
        History {
            records: self.sessions.iter().map(Session::record).collect(),
            refusals: self.workload.refusals.clone(),
        }
    }
}

/// Whatever has failed, a check or the server itself, the history is shown with it.
impl Drop for Traffic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The history of the server on port {}:\n{}", self.port, self.records());
        }
    }
}

fn note_goals(history: &History) {
    for event in history.records.iter().flat_map(|record| &record.events) {
        match &event.item {
            Item::Push(Push::Message { .. }) => reach("a message"),
            Item::Push(Push::Invalidation(_)) => reach("an invalidation"),
            Item::Push(Push::Expired(_)) => reach("a key expires"),
            Item::Push(Push::Evicted(_)) => reach("a key is evicted"),
            Item::Call(call) => match &call.reply {
                None => reach("a request gets no reply"),
                Some(reply) if history.is_refusal(reply) => reach("a request is refused"),
                Some(_) if call.has_timed_out() => reach("a wait times out"),
                Some(_) if call.is_blocking() => reach("a wait is served"),
                Some(reply) if call.name() == "MULTI" && *reply == NIL => reach("a watch stops a transaction"),
                Some(_) if call.name() == "EVAL" => reach("a script"),
                Some(_) if call.name() == "STALL" => reach("a slow command"),
                Some(_) => {}
            },
        }
    }
}
