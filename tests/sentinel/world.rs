//! Hosts 10.0.0.0 and up, each with a model server and a Sentinel, on a network that has no delay and can be cut.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use percore::config::LogLevel;
use percore::resp::{Replies, Words};
use percore::sentinel::{Action, Answer, LinkId, Process, ScriptId, Sentinel, TICK_MS};
use support::{Reply, split_words};

use crate::model::Model;

pub const SERVER_PORT: u16 = 6379;
pub const PROCESS: Process =
    Process { port: 26379, is_executable: |path| path.starts_with("/bin/"), log_level: LogLevel::Notice };

pub fn host_of(ip: &str) -> usize {
    ip.strip_prefix("10.0.0.").and_then(|host| host.parse().ok()).unwrap_or_else(|| panic!("{ip} is no host"))
}

fn ip_of(host: usize) -> IpAddr {
    [10, 0, 0, host as u8].into()
}

pub struct Host {
    pub server: Model,
    pub is_server_up: bool,
    pub sentinel: Option<Sentinel>,
    pub file: Vec<u8>,
    pub is_disk_full: bool,
    /// Hosts reach each other if they are on the same side.
    pub side: u8,
    /// Each with its kind in front.
    pub events: Vec<String>,
    pub scripts: Vec<(ScriptId, String)>,
    pub kills: Vec<ScriptId>,
}

struct Link {
    to: usize,
    is_to_server: bool,
    is_subscribed: bool,
    transaction: Option<Vec<Vec<String>>>,
    /// What was sent across a cut arrives when that heals.
    requests: VecDeque<Vec<Vec<u8>>>,
}

pub struct World {
    pub hosts: Vec<Host>,
    pub now_ms: u64,
    pub rng: fastrand::Rng,
    /// By the host of the Sentinel that has dialed.
    links: BTreeMap<(usize, LinkId), Link>,
}

impl World {
    /// The first host has the master, `m`. `lines` are added to each Sentinel's file. All soon know each other.
    pub fn new(hosts: usize, lines: &str, seed: u64) -> World {
        let file = format!(
            "sentinel monitor m 10.0.0.0 {SERVER_PORT} {}\nsentinel down-after-milliseconds m 5000\n\
             sentinel failover-timeout m 60000\n{lines}\n",
            hosts / 2 + 1
        );
        let host = |host: usize| Host {
            server: Model::new(host as u64, (host != 0).then_some(0)),
            is_server_up: true,
            sentinel: None,
            file: file.clone().into(),
            is_disk_full: false,
            side: 0,
            events: Vec::new(),
            scripts: Vec::new(),
            kills: Vec::new(),
        };
        let rng = fastrand::Rng::with_seed(seed);
        let mut world = World { hosts: (0..hosts).map(host).collect(), now_ms: 1_000_000, rng, links: BTreeMap::new() };
        (0..hosts).for_each(|host| world.start_sentinel(host));
        world.pass(5000);
        world
    }

    pub fn start_sentinel(&mut self, host: usize) {
        let sentinel = Sentinel::from_file(&self.hosts[host].file, PROCESS, self.now_ms, self.rng.u64(..));
        self.hosts[host].sentinel = Some(sentinel.unwrap());
    }

    pub fn kill_sentinel(&mut self, host: usize) {
        self.hosts[host].sentinel = None;
        self.break_links(|from, link| from == host || (link.to == host && !link.is_to_server));
    }

    pub fn kill_server(&mut self, host: usize) {
        self.hosts[host].is_server_up = false;
        self.break_links(|_, link| link.to == host && link.is_to_server);
    }

    pub fn start_server(&mut self, host: usize) {
        self.hosts[host].is_server_up = true;
        self.hosts[host].server.run += 100;
    }

    fn break_links(&mut self, breaks: impl Fn(usize, &Link) -> bool) {
        for ((from, id), _) in self.links.extract_if(.., |&(from, _), link| breaks(from, link)) {
            if let Some(sentinel) = &mut self.hosts[from].sentinel {
                sentinel.disconnected(id);
            }
        }
    }

    pub fn sentinel(&mut self, host: usize) -> &mut Sentinel {
        self.hosts[host].sentinel.as_mut().unwrap()
    }

    /// The host of the master, by each Sentinel that runs.
    pub fn masters(&self) -> Vec<usize> {
        let sentinels = self.hosts.iter().filter_map(|host| host.sentinel.as_ref());
        sentinels.map(|sentinel| host_of(&sentinel.master("m").unwrap().host)).collect()
    }

    /// How many events start with this, on all hosts.
    pub fn count(&self, start: &str) -> usize {
        self.hosts.iter().flat_map(|host| &host.events).filter(|event| event.starts_with(start)).count()
    }

    pub fn ask(&mut self, host: usize, request: &str) -> Reply {
        let reply = self.answer(host, &split_words(request));
        self.settle();
        Reply::read(&mut &reply[..]).unwrap()
    }

    pub fn pass(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms / TICK_MS {
            self.jump(TICK_MS);
        }
    }

    #[track_caller]
    pub fn pass_until(&mut self, limit_ms: u64, holds: impl Fn(&World) -> bool) {
        let end_ms = self.now_ms + limit_ms;
        while !holds(self) {
            assert!(self.now_ms < end_ms, "{:#?}", self.hosts.iter().map(|host| &host.events).collect::<Vec<_>>());
            self.jump(TICK_MS);
        }
    }

    /// Moves the clock, and only then has each Sentinel tick. All do so before any hears from another.
    pub fn jump(&mut self, duration_ms: u64) {
        self.now_ms += duration_ms;
        for host in 0..self.hosts.len() {
            let is_linked = |master: usize| self.hosts[master].is_server_up && self.reaches(host, master);
            self.hosts[host].server.is_linked = self.hosts[host].server.master.is_some_and(is_linked);
            if let Some(sentinel) = &mut self.hosts[host].sentinel {
                sentinel.sense(self.now_ms);
                sentinel.tick();
            }
        }
        self.settle();
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.hosts.get(to).is_some_and(|to| to.side == self.hosts[from].side)
    }

    fn settle(&mut self) {
        loop {
            (0..self.hosts.len()).for_each(|host| while self.act(host) {});
            let is_due = |&(&(from, _), link): &(&(usize, LinkId), &Link)| {
                !link.requests.is_empty() && self.reaches(from, link.to)
            };
            let due: Vec<_> = self.links.iter().filter(is_due).map(|(&key, _)| key).collect();
            if due.is_empty() {
                return;
            }
            let key = self.rng.choice(due).unwrap();
            self.serve(key);
        }
    }

    /// Says whether the file is up to date.
    fn store(&mut self, host: usize) -> bool {
        let Host { sentinel: Some(sentinel), file, is_disk_full, .. } = &mut self.hosts[host] else { return true };
        while sentinel.is_unsaved() && !*is_disk_full {
            *file = sentinel.rewrite(file);
            sentinel.stored();
        }
        !sentinel.is_unsaved()
    }

    /// Says whether there was anything to do.
    fn act(&mut self, host: usize) -> bool {
        self.store(host);
        let actions = self.hosts[host].sentinel.as_mut().map(Sentinel::take_actions).unwrap_or_default();
        let has_acted = !actions.is_empty();
        for action in actions {
            match action {
                Action::Dial(id, to) => self.dial(host, id, host_of(&to.ip().to_string()), to.port() == SERVER_PORT),
                Action::Send(id, words) => {
                    if let Some(link) = self.links.get_mut(&(host, id)) {
                        link.requests.push_back(words);
                    }
                }
                Action::Close(id) => _ = self.links.remove(&(host, id)),
                Action::Resolve(name) => {
                    let ip = name.strip_prefix("host").and_then(|host| host.parse().ok()).map(ip_of);
                    self.sentinel(host).resolved(&name, ip);
                }
                Action::Emit(event) => self.hosts[host].events.push(format!("{} {}", event.kind, event.text)),
                Action::Run(id, words) => self.hosts[host].scripts.push((id, words.join(" "))),
                Action::Kill(id) => self.hosts[host].kills.push(id),
                Action::Crash => {
                    self.kill_sentinel(host);
                    break;
                }
            }
        }
        has_acted
    }

    /// A dial across a cut gets no answer.
    fn dial(&mut self, from: usize, id: LinkId, to: usize, is_to_server: bool) {
        if !self.reaches(from, to) {
            return;
        }
        if if is_to_server { self.hosts[to].is_server_up } else { self.hosts[to].sentinel.is_some() } {
            let link = Link { to, is_to_server, is_subscribed: false, transaction: None, requests: VecDeque::new() };
            self.links.insert((from, id), link);
            self.sentinel(from).connected(id, ip_of(from));
        } else {
            self.sentinel(from).disconnected(id);
        }
    }

    fn serve(&mut self, key @ (from, id): (usize, LinkId)) {
        let link = self.links.get_mut(&key).unwrap();
        let (to, request) = (link.to, link.requests.pop_front().unwrap());
        let reply = if link.is_to_server { self.run(key, &request) } else { self.answer(to, &request) };
        let (front, back) = reply.split_at(self.rng.usize(..=reply.len()));
        self.sentinel(from).receive(id, front);
        self.sentinel(from).receive(id, back);
    }

    fn answer(&mut self, host: usize, request: &[Vec<u8>]) -> Vec<u8> {
        let mut reply = Replies::default();
        match self.sentinel(host).answer(request.iter().collect::<Words>().args(), &mut reply) {
            Ok(Answer::OnceStored) if !self.store(host) => b"-ERR the disk is full\r\n".into(),
            Ok(Answer::Later) => {
                self.act(host);
                self.answer(host, request)
            }
            Ok(_) => reply.to_vec(),
            Err(error) => format!("-{error}\r\n").into(),
        }
    }

    fn run(&mut self, key: (usize, LinkId), request: &[Vec<u8>]) -> Vec<u8> {
        let words: Vec<_> = request.iter().map(|word| str::from_utf8(word).unwrap()).collect();
        let link = self.links.get_mut(&key).unwrap();
        let to = link.to;
        let is_replica = |host: &Host| host.is_server_up && host.server.is_linked && host.server.master == Some(to);
        let replicas: Vec<_> = (0..self.hosts.len()).filter(|&host| is_replica(&self.hosts[host])).collect();
        let server = &mut self.hosts[to].server;
        let mut reply = Replies::default();
        match (&words[..], link.transaction.take()) {
            (["MULTI"], _) => {
                link.transaction = Some(Vec::new());
                reply.ok();
            }
            (["EXEC"], Some(queued)) => {
                reply.array(queued.len());
                for words in queued {
                    server.run(&words.iter().map(String::as_str).collect::<Vec<_>>(), &replicas, &mut reply);
                }
            }
            (_, Some(mut queued)) => {
                queued.push(words.iter().map(|&word| word.into()).collect());
                link.transaction = Some(queued);
                reply.status("QUEUED");
            }
            (["SUBSCRIBE", channel], None) => {
                link.is_subscribed = true;
                reply.bulks(["subscribe", channel]);
            }
            (_, None) => server.run(&words, &replicas, &mut reply),
        }
        if let ["PUBLISH", channel, hello] = words[..] {
            self.publish(to, channel, hello);
        }
        reply.to_vec()
    }

    fn publish(&mut self, host: usize, channel: &str, hello: &str) {
        let mut message = Replies::default();
        message.bulks(["message", channel, hello]);
        let listens = |&(&(from, _), link): &(&(usize, LinkId), &Link)| {
            link.to == host && link.is_subscribed && self.reaches(from, host)
        };
        for (from, id) in self.links.iter().filter(listens).map(|(&key, _)| key).collect::<Vec<_>>() {
            self.sentinel(from).receive(id, message.flatten());
        }
    }
}
