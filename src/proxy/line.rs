//! One connection's requests, from their planning to their replies.
//!
//! Parts leave in their order and do not wait for one another, so a pipeline costs one round trip. The danger is that a
//! node refuses one part and runs a later one for the same key. Three rules see to that.
//!
//! 1. Parts for one slot are in flight together only if each names one key, all are on one link, and none has been
//!    refused before. A node that gives a slot away never takes up a key again that it has refused.
//! 2. After a refusal nothing is sent until every answer is in. Then the refused parts leave again, in their order.
//! 3. If one has been overtaken all the same, as when a cluster comes up between two commands, it fails unrun.

use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::links::{Answer, Lane, Login, PartId};
use super::request::{Join, Kind, Part, ProxiedRequest, Target};
use super::routes::Redirection;
use super::{Id, Network, encode_error};
use crate::resp::{Error, Replies};

/// A line takes no further request while it holds this much, and its window aims at this much in replies.
const WINDOW_BYTES: usize = 4 << 20;
const FIRST_WINDOW: usize = 16;
const MAX_WINDOW: usize = 1024;
/// So many redirections are followed at once, and even when the time is up.
const FREE_HOPS: u32 = 2;
const MAX_BACKOFF_MS: u64 = 100;

const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
const OVERTAKEN: Error =
    Error::new("TRYAGAIN The command was not run: it was refused, and a later one for its key was not");
pub(super) const ASTRAY: Error =
    Error::new("TRYAGAIN The command was not run: the nodes disagree on the owner of its slot");

enum State {
    Waiting,
    Flying { link: Id, since_ms: u64 },
    Done { answer: Vec<u8>, may_have_run: bool },
}

struct Entry {
    /// None for what the proxy answers itself.
    part: Option<Part>,
    state: State,
    refusals: u32,
    deadline_ms: u64,
}

impl Entry {
    /// Its slot, and the hash of its key if it has but one.
    fn subject(&self) -> Option<(u16, Option<u64>)> {
        let part = self.part.as_ref()?;
        Some((part.target.slot()?, if let Kind::Key(hash) = part.kind { Some(hash) } else { None }))
    }
}

/// The parts that are in flight for one slot.
struct SlotTraffic {
    count: usize,
    /// The link on which more may follow them.
    open_on: Option<Id>,
}

/// The keys that a connection watches.
#[derive(Clone, Default)]
pub(super) enum Watch {
    #[default]
    None,
    On(Id, Target),
    /// They have moved, or their link is gone, which a transaction must take for a change.
    Spoiled,
}

pub(super) struct Line {
    pub session: Id,
    pub login: Rc<Login>,
    pub watch: Watch,
    /// How many entries each request has.
    requests: VecDeque<(usize, Join)>,
    entries: VecDeque<Entry>,
    /// How many entries have left the line.
    released: u64,
    /// No entry before this one waits, unless there has been a refusal.
    next: usize,
    flying: usize,
    traffic: HashMap<u16, SlotTraffic>,
    /// After a refusal, when to send again.
    resume_ms: Option<u64>,
    /// How many entries it takes.
    window: usize,
    pub request_bytes: usize,
    pub answer_bytes: usize,
}

/// Requests in, and replies out.
impl Line {
    pub fn new(session: Id) -> Line {
        Line {
            session,
            login: Rc::default(),
            watch: Watch::None,
            requests: VecDeque::new(),
            entries: VecDeque::new(),
            released: 0,
            next: 0,
            flying: 0,
            traffic: HashMap::default(),
            resume_ms: None,
            window: FIRST_WINDOW,
            request_bytes: 0,
            answer_bytes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.entries.len() < self.window
            && self.request_bytes + self.answer_bytes < WINDOW_BYTES
            && !self.last_kind().is_some_and(Kind::is_solitary)
    }

    /// Whether all that is left is a command that may wait for ever.
    pub fn is_blocked(&self) -> bool {
        self.entries.len() == 1 && self.last_kind() == Some(Kind::Blocking)
    }

    fn last_kind(&self) -> Option<Kind> {
        Some(self.entries.back()?.part.as_ref()?.kind)
    }

    /// Whether only the passing of time will move it on.
    pub fn is_backing_off(&self) -> bool {
        self.resume_ms.is_some() && self.flying == 0
    }

    pub fn push(&mut self, request: ProxiedRequest, deadline_ms: u64) {
        self.requests.push_back((request.parts.len(), request.join));
        for part in request.parts {
            self.request_bytes += part.bytes.len();
            self.entries.push_back(Entry { part: Some(part), state: State::Waiting, refusals: 0, deadline_ms });
        }
    }

    /// Has a reply of the proxy's own take its turn.
    pub fn say(&mut self, answer: Vec<u8>) {
        self.answer_bytes += answer.len();
        self.requests.push_back((1, Join::First));
        let state = State::Done { answer, may_have_run: false };
        self.entries.push_back(Entry { part: None, state, refusals: 0, deadline_ms: 0 });
    }

    /// Writes the replies whose turn it is, and says whether there were any.
    pub fn release(&mut self, out: &mut Replies) -> bool {
        let before = self.released;
        let mut answers = Vec::new();
        while let Some(&(count, ref join)) = self.requests.front()
            && self.entries.range(..count).rev().all(|entry| matches!(entry.state, State::Done { .. }))
        {
            for Entry { part, state, .. } in self.entries.drain(..count) {
                let State::Done { answer, .. } = state else { unreachable!("all are done") };
                self.request_bytes -= part.map_or(0, |part| part.bytes.len());
                self.answer_bytes -= answer.len();
                answers.push(answer);
            }
            join.write(&answers, out);
            answers.clear();
            self.requests.pop_front();
            self.released += count as u64;
            self.next = self.next.saturating_sub(count);
        }
        self.released > before
    }

    /// Gives back the room that a burst has taken.
    pub fn trim(&mut self) {
        self.entries.shrink_to(2 * self.entries.len());
        self.requests.shrink_to(2 * self.requests.len());
        self.traffic.shrink_to(2 * self.traffic.len());
    }

    pub fn unwatch(&mut self, network: &mut Network) {
        network.links.release(Lane::Watching(self.session));
        self.watch = Watch::None;
    }
}

/// Parts out.
impl Line {
    pub fn forward(&mut self, network: &mut Network) {
        if self.flying == 0 && self.resume_ms.take_if(|at_ms| *at_ms <= network.now_ms).is_some() {
            self.fail_overtaken(network);
            self.next = 0;
        }
        while self.resume_ms.is_none() && self.next < self.entries.len() && self.launch(self.next, network) {
            self.next += 1;
        }
    }

    /// Sends an entry if it waits. Returns false if it must wait on.
    fn launch(&mut self, at: usize, network: &mut Network) -> bool {
        let Entry { part: Some(part), state: State::Waiting, refusals, .. } = &self.entries[at] else { return true };
        let slot = part.target.slot();
        let may_share_link = matches!(part.kind, Kind::Key(_)) && *refusals == 0;
        // What has no key, such as `PUBLISH` or `FLUSHALL`, is ordered against all that has one.
        let is_alike = !part.kind.is_solitary() && self.traffic.is_empty() == slot.is_none();
        if self.flying > 0 && !is_alike {
            return false;
        }
        let link = match self.link_for(part, network) {
            Ok(link) => link,
            Err(error) => {
                self.refuse(at, &error, false, network);
                return true;
            }
        };
        if let Some(slot) = slot {
            let open_on = may_share_link.then_some(link);
            let traffic = self.traffic.entry(slot).or_insert(SlotTraffic { count: 0, open_on });
            if traffic.count > 0 && !(may_share_link && traffic.open_on == open_on) {
                return false;
            }
            traffic.count += 1;
        }
        let receipt = PartId { session: self.session, number: self.released + at as u64, slot };
        let asks = matches!(part.target, Target::Importer(..));
        let pieces = [if asks { ASKING } else { b"" }, &part.bytes];
        network.links.send(link, receipt, pieces, part.commands + usize::from(asks), network.now_ms);
        self.entries[at].state = State::Flying { link, since_ms: network.now_ms };
        self.flying += 1;
        true
    }

    fn link_for(&self, part: &Part, network: &mut Network) -> Result<Id, Error> {
        let lane = match (part.kind, &self.watch) {
            (Kind::Watched, &Watch::On(link, _)) if network.links.is_open(link) => return Ok(link),
            (Kind::Watched, _) => return Err(ASTRAY),
            (Kind::Watch, _) => Lane::Watching(self.session),
            (Kind::Blocking, _) => Lane::Blocking(self.session),
            _ => Lane::Shared,
        };
        let node = match &part.target {
            &Target::Owner(slot) => network.routes.owner(slot).ok_or(Error::new("CLUSTERDOWN Hash slot not served"))?,
            Target::Importer(_, node) | Target::Node(node) => node,
        };
        network.links.find(lane, (node.clone(), self.login.clone()), network.max_links, network.now_ms)
    }

    fn fail_overtaken(&mut self, network: &mut Network) {
        let mut slots = HashSet::default();
        let mut subjects = HashSet::default();
        for at in (0..self.entries.len()).rev() {
            let Some(subject @ (slot, key)) = self.entries[at].subject() else { continue };
            let is_overtaken = subjects.contains(&subject)
                || subjects.contains(&(slot, None))
                || key.is_none() && slots.contains(&slot);
            match self.entries[at].state {
                State::Done { may_have_run: true, .. } => _ = (slots.insert(slot), subjects.insert(subject)),
                State::Waiting if is_overtaken => self.fail(at, &OVERTAKEN, false, network),
                _ => {}
            }
        }
    }
}

/// Answers in.
impl Line {
    pub fn answer(&mut self, receipt: PartId, answer: Answer, network: &mut Network) {
        let at = (receipt.number - self.released) as usize;
        let Entry { part: Some(part), state: State::Flying { link, since_ms }, deadline_ms, .. } =
            &mut self.entries[at]
        else {
            unreachable!("only a part in flight is answered")
        };
        if part.kind == Kind::Blocking && matches!(answer, Answer::Reply(_)) {
            *deadline_ms += network.now_ms - *since_ms;
        }
        let link = *link;
        let may_repeat = part.is_read || part.kind == Kind::Watch;
        self.land(receipt.slot);
        match answer {
            Answer::Reply(reply) => match receipt.slot.and_then(|slot| Some((slot, Redirection::parse(&reply, slot)?)))
            {
                Some((slot, redirection)) => self.redirect(at, slot, redirection, &reply, network),
                None => self.succeed(at, link, reply, network),
            },
            Answer::Lost(error) if !may_repeat => self.fail(at, &error, true, network),
            Answer::Lost(error) | Answer::Unsent(error) => {
                if let Some(slot) = receipt.slot {
                    network.routes.doubt(slot);
                }
                self.refuse(at, &error, false, network);
            }
        }
    }

    fn land(&mut self, slot: Option<u16>) {
        self.flying -= 1;
        let Some(slot) = slot else { return };
        let traffic = self.traffic.get_mut(&slot).expect("it was counted");
        traffic.count -= 1;
        if traffic.count == 0 {
            self.traffic.remove(&slot);
        }
    }

    fn part(&mut self, at: usize) -> &mut Part {
        self.entries[at].part.as_mut().expect("only a part is sent")
    }

    fn succeed(&mut self, at: usize, link: Id, reply: Vec<u8>, network: &mut Network) {
        match self.part(at).kind {
            Kind::Watch if reply.starts_with(b"+") => {
                self.watch = match self.watch {
                    Watch::On(earlier, _) if earlier != link => Watch::Spoiled,
                    Watch::Spoiled => Watch::Spoiled,
                    _ => Watch::On(link, self.part(at).target.clone()),
                };
            }
            // `EXEC` has ended the watches on the node, so the link can serve for the next.
            Kind::Watched if reply.starts_with(b"-") => self.unwatch(network),
            Kind::Watched => self.watch = Watch::None,
            _ => {}
        }
        self.window = (self.window + 1).min(WINDOW_BYTES / reply.len()).clamp(1, MAX_WINDOW);
        self.finish(at, reply, true);
    }

    fn redirect(&mut self, at: usize, slot: u16, redirection: Redirection, reply: &[u8], network: &mut Network) {
        let (Redirection::Moved(address) | Redirection::Ask(address)) = redirection else {
            return self.refuse(at, &reply[1..reply.len() - 2].to_vec().into(), false, network);
        };
        network.figures.redirections += 1;
        let node = network.routes.named(address);
        self.refuse(at, &ASTRAY, node.is_some(), network);
        match (redirection, node) {
            (Redirection::Moved(_), Some(node)) => network.routes.learn(slot, node),
            (_, Some(node)) => self.part(at).target = Target::Importer(slot, node),
            (_, None) => network.routes.doubt(slot),
        }
    }

    /// Has a part that did not run wait for another try, unless it is to fail with `error`.
    fn refuse(&mut self, at: usize, error: &Error, has_lead: bool, network: &mut Network) {
        if self.part(at).kind == Kind::Watched {
            self.unwatch(network);
            return self.finish(at, if self.login.is_resp3 { b"_\r\n".into() } else { b"*-1\r\n".into() }, false);
        }
        let Some(slot) = self.part(at).target.slot() else { return self.fail(at, error, false, network) };
        self.part(at).target = Target::Owner(slot);
        let entry = &mut self.entries[at];
        entry.state = State::Waiting;
        entry.refusals += 1;
        let backoff_ms = match has_lead && entry.refusals <= FREE_HOPS {
            true => 0,
            false if network.now_ms >= entry.deadline_ms => return self.fail(at, error, false, network),
            false => 2u64.saturating_pow(entry.refusals).min(MAX_BACKOFF_MS),
        };
        self.resume_ms = self.resume_ms.max(Some(network.now_ms + backoff_ms));
    }

    fn fail(&mut self, at: usize, error: &Error, may_have_run: bool, network: &mut Network) {
        if self.part(at).kind == Kind::Watched {
            self.unwatch(network);
        }
        network.figures.failures += 1;
        self.finish(at, encode_error(error), may_have_run);
    }

    fn finish(&mut self, at: usize, answer: Vec<u8>, may_have_run: bool) {
        self.answer_bytes += answer.len();
        self.entries[at].state = State::Done { answer, may_have_run };
    }
}
