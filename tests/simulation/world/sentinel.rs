//! One running Sentinel: the real state machine, on the simulated network. To drop it is to kill it.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::future::BoxedLocal;
use futures_lite::{AsyncRead, FutureExt};
use percore::config::LogLevel;
use percore::resp::{Protocol, Replies, Words, request};
use percore::sentinel::{Action, Event, LinkId, Process, Sentinel, TICK_MS};
use support::Reply;

use super::clock::{self, Timer};
use super::executor::WakeFlag;
use super::network::{Network, Socket};

const READ_BYTES: usize = 4096;

pub struct SentinelNode {
    pub port: u16,
    pub machine: Sentinel,
    /// Its `sentinel.conf`, as it is on the disk.
    pub file: Vec<u8>,
    /// What it has announced and nobody has taken yet, each with its time.
    pub events: Vec<(u64, Event)>,
    pub is_paused: bool,
    network: Network,
    woken: Arc<WakeFlag>,
    tick: Timer,
    dials: BTreeMap<LinkId, BoxedLocal<io::Result<Socket>>>,
    links: BTreeMap<LinkId, Socket>,
    /// The other Sentinels' connections to this one, each with the start of a request.
    callers: Vec<(Socket, Vec<u8>)>,
}

impl SentinelNode {
    pub fn start(port: u16, file: Vec<u8>, network: &Network) -> SentinelNode {
        let process = Process { port, is_executable: |_| false, log_level: LogLevel::Notice };
        SentinelNode {
            port,
            machine: Sentinel::from_file(&file, process, clock::unix_ms(), fastrand::u64(..)).unwrap(),
            file,
            events: Vec::new(),
            is_paused: false,
            network: network.clone(),
            woken: WakeFlag::raised(),
            tick: Timer::after(Duration::ZERO),
            dials: BTreeMap::new(),
            links: BTreeMap::new(),
            callers: Vec::new(),
        }
    }

    pub fn accept(&mut self, socket: Socket) {
        self.callers.push((socket, Vec::new()));
        self.woken.set(true);
    }

    pub fn is_runnable(&self) -> bool {
        self.woken.is_set() && !self.is_paused
    }

    /// Returns the reply as it would be sent. It is never later than the file.
    pub fn answer<W: AsRef<[u8]>>(&mut self, request: impl IntoIterator<Item = W>) -> Vec<u8> {
        let mut words = Words::default();
        for word in request {
            words.push(word.as_ref());
        }
        let mut reply = Replies::new(Protocol::Resp2);
        // What only the driver serves, such as `CLIENT SETNAME`, is refused.
        if let Err(error) = self.machine.answer(words.args(), &mut reply) {
            reply.error(error.text());
        }
        self.store();
        reply.contiguous().expect("a Sentinel shares no value").to_vec()
    }

    pub fn step(&mut self) {
        self.woken.set(false);
        let waker = Waker::from(self.woken.clone());
        let context = &mut Context::from_waker(&waker);
        self.machine.sense(clock::unix_ms());
        while self.tick.poll(context).is_ready() {
            self.tick = Timer::after(Duration::from_millis(TICK_MS));
            self.machine.tick();
        }
        self.finish_dials(context);
        self.read_links(context);
        self.serve_callers(context);
        self.store();
        for action in self.machine.take_actions() {
            self.act(action);
        }
    }

    fn store(&mut self) {
        if self.machine.is_unsaved() {
            self.file = self.machine.rewrite(&self.file);
            self.machine.stored();
        }
    }

    fn finish_dials(&mut self, context: &mut Context) {
        self.dials.retain(|&link, dial| {
            match dial.poll(context) {
                Poll::Pending => return true,
                Poll::Ready(Err(_)) => self.machine.disconnected(link),
                Poll::Ready(Ok(socket)) => {
                    self.links.insert(link, socket);
                    self.machine.connected(link, Ipv4Addr::LOCALHOST.into());
                }
            }
            false
        });
    }

    fn read_links(&mut self, context: &mut Context) {
        self.links.retain(|&link, socket| {
            let is_open = read_all(socket, context, |bytes| self.machine.receive(link, bytes));
            if !is_open {
                self.machine.disconnected(link);
            }
            is_open
        });
    }

    fn serve_callers(&mut self, context: &mut Context) {
        let mut callers = std::mem::take(&mut self.callers);
        callers.retain_mut(|(socket, input)| {
            let is_open = read_all(socket, context, |bytes| input.extend(bytes));
            while !input.is_empty()
                && let mut rest = &input[..]
                && let Ok(request) = Reply::read(&mut rest)
            {
                input.drain(..input.len() - rest.len());
                send(socket, &self.answer(request.items().iter().map(Reply::bytes)));
            }
            is_open
        });
        self.callers = callers;
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Dial(link, address) => {
                let (network, from) = (self.network.clone(), self.port);
                self.dials
                    .insert(link, async move { network.connect_server(from, address.port()).await }.boxed_local());
                self.woken.set(true);
            }
            Action::Send(link, words) => {
                let mut bytes = Vec::new();
                request::write(&mut bytes, &words).unwrap();
                if let Some(socket) = self.links.get(&link) {
                    send(socket, &bytes);
                }
            }
            Action::Close(link) => {
                self.dials.remove(&link);
                self.links.remove(&link);
            }
            Action::Emit(event) => self.events.push((clock::now_us(), event)),
            Action::Resolve(_) | Action::Run(..) | Action::Kill(_) | Action::Crash => {
                panic!("the simulation has no names, scripts or staged failures")
            }
        }
    }
}

/// Says whether the connection is still open.
fn read_all(socket: &mut Socket, context: &mut Context, mut take: impl FnMut(&[u8])) -> bool {
    let mut buffer = [0; READ_BYTES];
    loop {
        match Pin::new(&mut *socket).poll_read(context, &mut buffer) {
            Poll::Pending => return true,
            Poll::Ready(Ok(len @ 1..)) => take(&buffer[..len]),
            Poll::Ready(_) => return false,
        }
    }
}

/// A connection that has broken shows as such when it is next read.
fn send(socket: &Socket, bytes: &[u8]) {
    if let Ok(len) = socket.try_write(bytes) {
        assert_eq!(len, bytes.len(), "a Sentinel sends without bound");
    }
}
