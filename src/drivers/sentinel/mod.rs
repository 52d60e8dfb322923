//! The loop that drives a Sentinel's state machine, and serves its clients, on one thread.
//!
//! `mio` reports only the edges of a socket's readiness. So a client that is left before it would block stays on a
//! list, and any other socket is registered again, which has the next poll report whatever still holds for it.

mod clients;
mod links;
mod lookups;
mod scripts;
mod session;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use parking_lot::Mutex;
use rustix::fs::{Access, access};

use super::certificates::{Stamps, stamps};
use super::metrics::sentinel::Scrapers;
use crate::commands::sentinel::{lock, store};
use crate::config::{Config, LogLevel};
use crate::io::ports::{Listener, Service};
use crate::sentinel::{Action, Event, LinkId, Process, Sentinel, TICK_MS};
use crate::server::{Rules, Server};
use clients::Clients;
use links::Links;
use lookups::Lookups;
use scripts::Scripts;

const EVENTS: usize = 512;
const ACCEPTS_PER_TURN: usize = 256;
/// How often a file that could not be stored is tried again.
const STORE_RETRY_MS: u64 = 1000;

/// The state machine that the settings describe. `percore check` runs this too.
pub fn load(config: &mut Config, now_ms: u64) -> Result<Sentinel, String> {
    if config.directives.file.is_none() {
        return Err("A Sentinel needs a config file to save its state in: percore FILE --sentinel".into());
    }
    if config.cluster_enabled || config.replicaof.is_some() {
        return Err("A Sentinel holds no data, so it can have neither 'cluster-enabled' nor 'replicaof'".into());
    }
    let port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let is_executable = |path: &str| Path::new(path).is_file() && access(path, Access::EXEC_OK).is_ok();
    let mut seed = [0; 8];
    openssl::rand::rand_bytes(&mut seed).map_err(|error| format!("cannot make an id: {error}"))?;
    let process = Process { port, is_executable, log_level: config.loglevel };
    let mut sentinel = Sentinel::new(process, now_ms, u64::from_ne_bytes(seed));
    sentinel.load(&std::mem::take(&mut config.directives.sentinel_lines), config.requirepass.as_deref())?;
    Ok(sentinel)
}

/// What an event of the poll is about.
#[derive(Clone, Copy)]
enum Source {
    /// A signal, a scraper or an answer of the name server. Each turn looks at those anyway.
    Other,
    Listener(usize),
    Link(LinkId),
    Client(u64),
}

impl Source {
    fn token(self) -> Token {
        Token(match self {
            Source::Other => 0,
            Source::Listener(index) => 4 * index + 1,
            Source::Link(link) => 4 * link.0 as usize + 2,
            Source::Client(id) => 4 * id as usize + 3,
        })
    }

    fn of(Token(token): Token) -> Source {
        match token % 4 {
            1 => Source::Listener(token / 4),
            2 => Source::Link(LinkId(token as u64 / 4)),
            3 => Source::Client(token as u64 / 4),
            _ => Source::Other,
        }
    }

    fn watch(self, socket: impl AsFd, registry: &Registry) -> io::Result<()> {
        registry.register(
            &mut SourceFd(&socket.as_fd().as_raw_fd()),
            self.token(),
            Interest::READABLE | Interest::WRITABLE,
        )
    }

    fn watch_again(self, socket: impl AsFd, registry: &Registry) -> io::Result<()> {
        registry.reregister(
            &mut SourceFd(&socket.as_fd().as_raw_fd()),
            self.token(),
            Interest::READABLE | Interest::WRITABLE,
        )
    }
}

pub(crate) struct Driver {
    server: Arc<Server>,
    poll: Poll,
    events: Events,
    listeners: Vec<Arc<Listener>>,
    clients: Clients,
    scrapers: Scrapers,
    links: Links,
    lookups: Lookups,
    scripts: Scripts,
    next_tick_ms: u64,
    /// When storing the file last failed, unless it has worked since.
    unstored_ms: Option<u64>,
    /// The certificates' files, and when they were last looked at.
    certificates: (Stamps, u64),
}

impl Driver {
    /// A turn also ends when `signals` is readable.
    pub fn start(
        mut sentinel: Sentinel,
        server: Arc<Server>,
        rules: Rules,
        listeners: Vec<Arc<Listener>>,
        signals: BorrowedFd,
    ) -> Result<Driver, String> {
        store(&mut sentinel, &rules, &server).map_err(|error| {
            let path = rules.config.directives.file.clone().unwrap_or_default();
            format!("Sentinel config file {} is not writable, or its folder is not: {error}", path.display())
        })?;
        tracing::info!("Sentinel ID is {}", sentinel.id());
        server.sentinel.get_or_init(|| Mutex::new(sentinel));
        Driver::new(server, rules, listeners, signals).map_err(|error| format!("cannot wait for events: {error}"))
    }

    fn new(
        server: Arc<Server>,
        rules: Rules,
        listeners: Vec<Arc<Listener>>,
        signals: BorrowedFd,
    ) -> io::Result<Driver> {
        let poll = Poll::new()?;
        let registry = poll.registry();
        registry.register(&mut SourceFd(&signals.as_raw_fd()), Source::Other.token(), Interest::READABLE)?;
        for (index, listener) in listeners.iter().enumerate() {
            Source::Listener(index).watch(&listener.socket, registry)?;
        }
        Ok(Driver {
            events: Events::with_capacity(EVENTS),
            listeners,
            scrapers: Scrapers::default(),
            links: Links::default(),
            lookups: Lookups::new(Waker::new(registry, Source::Other.token())?),
            scripts: Scripts::default(),
            next_tick_ms: 0,
            unstored_ms: None,
            certificates: (stamps(&rules.config), 0),
            clients: Clients::new(server.clone(), rules),
            server,
            poll,
        })
    }

    pub fn rules(&self) -> &Rules {
        self.clients.rules()
    }

    pub fn turn(&mut self) {
        let until_tick_ms = self.next_tick_ms.saturating_sub(self.server.environment.steady_ms());
        let timeout_ms = if self.clients.has_work() { 0 } else { until_tick_ms };
        // A wait that is interrupted has no events.
        let _ = self.poll.poll(&mut self.events, Some(Duration::from_millis(timeout_ms)));
        let now_ms = self.server.environment.steady_ms();
        lock(&self.server).sense(now_ms);

        // Input comes before the tick, so that a Sentinel which has been held up for a moment does not blame the
        // others.
        for source in self.events.iter().map(|event| Source::of(event.token())).collect::<Vec<_>>() {
            match source {
                Source::Listener(index) => self.accept(index),
                Source::Link(link) => self.links.serve(link, &mut lock(&self.server), self.poll.registry()),
                Source::Client(id) => self.clients.wake(id),
                Source::Other => {}
            }
        }
        if self.lookups.report(&mut lock(&self.server)) {
            self.clients.wake_waiting();
        }
        self.clients.serve(now_ms);
        if now_ms >= self.next_tick_ms {
            self.tick(now_ms);
        }
        self.act(now_ms);
        self.scrapers.advance(&self.server, self.clients.rules());
    }

    fn tick(&mut self, now_ms: u64) {
        self.next_tick_ms = now_ms + TICK_MS;
        self.scripts.reap(&mut lock(&self.server));
        lock(&self.server).tick();
        self.clients.tick(now_ms);
        self.renew_certificates(now_ms);
        // For the connections that were left waiting for lack of file descriptors.
        for index in 0..self.listeners.len() {
            self.accept(index);
        }
    }

    fn accept(&mut self, index: usize) {
        let (listener, registry) = (&self.listeners[index], self.poll.registry());
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok((socket, _)) if listener.serves(Service::Metrics) => {
                    self.scrapers.accept(socket.into(), registry, Source::Other.token());
                }
                Ok((socket, peer)) => {
                    let endpoints = listener.welcome(&socket, &peer, &self.clients.rules().config);
                    self.clients.open(socket, endpoints, self.links.count(), registry);
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => return,
            }
        }
        let _ = Source::Listener(index).watch_again(&listener.socket, registry);
    }

    /// Stores the file, and only then does what the state machine asks. That may have it ask for more.
    fn act(&mut self, now_ms: u64) {
        let server = self.server.clone();
        let sentinel = &mut *lock(&server);
        loop {
            self.store(sentinel, now_ms);
            let actions = sentinel.take_actions();
            if actions.is_empty() {
                return;
            }
            for action in actions {
                match action {
                    Action::Dial(link, to) => {
                        self.links.dial(link, to, self.clients.rules(), sentinel, self.poll.registry())
                    }
                    Action::Send(link, words) => self.links.send(link, &words),
                    Action::Close(link) => self.links.close(link),
                    Action::Resolve(name) => self.lookups.begin(name),
                    Action::Emit(event) => self.emit(&event),
                    Action::Run(script, words) => self.scripts.run(script, &words, sentinel),
                    Action::Kill(script) => self.scripts.kill(script),
                    Action::Crash => {
                        tracing::warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                        std::process::exit(99);
                    }
                }
            }
            self.links.flush(sentinel);
        }
    }

    /// A Sentinel whose disk fails goes on watching and answering, but takes no part in elections.
    fn store(&mut self, sentinel: &mut Sentinel, now_ms: u64) {
        while sentinel.is_unsaved() {
            if self.unstored_ms.is_some_and(|then_ms| now_ms < then_ms + STORE_RETRY_MS) {
                return;
            }
            if let Err(error) = store(sentinel, self.clients.rules(), &self.server) {
                if self.unstored_ms.replace(now_ms).is_none() {
                    tracing::warn!("WARNING: Sentinel can't save its file, and does not vote until it can: {error}");
                }
                return;
            }
        }
        self.unstored_ms = None;
    }

    fn emit(&mut self, Event { level, kind, text }: &Event) {
        match level {
            LogLevel::Debug => return tracing::trace!("{kind} {text}"),
            LogLevel::Verbose => tracing::debug!("{kind} {text}"),
            LogLevel::Notice => tracing::info!("{kind} {text}"),
            LogLevel::Warning | LogLevel::Nothing => tracing::warn!("{kind} {text}"),
        }
        self.clients.publish(kind, text);
    }

    /// `tls-auto-reload-interval`
    fn renew_certificates(&mut self, now_ms: u64) {
        let config = &self.clients.rules().config;
        let interval_ms = 1000 * u64::from(config.tls_auto_reload_interval_secs);
        if interval_ms == 0 || now_ms < self.certificates.1 + interval_ms {
            return;
        }
        let (seen, _) = std::mem::replace(&mut self.certificates, (stamps(config), now_ms));
        if seen != self.certificates.0 {
            match self.server.environment.load_tls(config) {
                Ok(tls) => {
                    self.clients.rules_mut().tls = tls;
                    tracing::info!("The TLS files have changed, and are loaded again");
                }
                Err(why) => tracing::warn!("The TLS files have changed, but the old certificate stays in use: {why}"),
            }
        }
    }
}
