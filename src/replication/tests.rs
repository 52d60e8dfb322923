//! Steps the state machines in memory, with a clock that jumps.

use std::cell::Cell;
use std::sync::Arc;

use super::*;
use crate::acl::Users;
use crate::aof::Aof;
use crate::clients::{ApplyFailure, Client, ClientAddress, Endpoints, Feed, FeedProgress, Mailboxes, Message, Waker};
use crate::config::{Config, Master};
use crate::maxmemory::Budget;

const START_MS: u64 = 1_000_000;
const TIMEOUT_MS: u64 = 60_000;
const DISKLESS: SnapshotForm =
    SnapshotForm { is_diskless: true, has_keys: true, has_functions: true, dialect: crate::rdb::Dialect::Redis };

/// A server's replication, with a core for each of two clients.
struct Host {
    replication: Replication,
    mailboxes: Mailboxes,
    budget: Budget,
    aof: Aof,
    config: Config,
    now_ms: Cell<u64>,
}

impl Host {
    fn new() -> Host {
        let host = Host {
            replication: Replication::default(),
            mailboxes: Mailboxes::new((0..2).map(|_| Box::new(|| ()) as Waker)),
            budget: Budget::new(1),
            aof: Aof::default(),
            config: Config::default(),
            now_ms: Cell::new(START_MS),
        };
        host.lock().configure(&host.config);
        host
    }

    fn master() -> Host {
        let host = Host::new();
        host.lock().start_backlog();
        host
    }

    /// A replica, and its link, which is about to connect.
    fn replica() -> (Host, MasterLink) {
        let host = Host::new();
        host.lock().start_term(Some(Master { host: "master".into(), port: 1 }));
        let CronAction::StartLink(link) = Cron::default().tick(&mut host.lock(), false) else { panic!("no link") };
        (host, link)
    }

    fn lock(&self) -> LockedReplication<'_> {
        let neighbours = Neighbours { mailboxes: &self.mailboxes, budget: &self.budget, aof: &self.aof };
        self.replication.lock(neighbours, || self.now_ms.get())
    }

    fn pass(&self, ms: u64) {
        self.now_ms.set(self.now_ms.get() + ms);
    }

    fn client(&self, core: u16, psync: Psync) -> Arc<Client> {
        let address = ClientAddress { id: core.into(), core, ..ClientAddress::default() };
        let endpoints = Endpoints { peer: format!("10.0.0.{core}:5"), ..Endpoints::default() };
        let client = Arc::new(Client::new(address, endpoints, Users::default().default_user().clone(), 0));
        self.lock().replica(&client).options.takes_mark = true;
        self.lock().add_replica(&client, Some(psync), &mut Replies::default());
        client
    }

    fn queued_replica(&self, core: u16) -> Arc<Client> {
        self.client(core, Psync { id: b"?", next_offset: -1 })
    }

    fn online_replica(&self, core: u16) -> Arc<Client> {
        let Point { id, offset } = self.lock().history.now;
        self.client(core, Psync { id: id.to_string().as_bytes(), next_offset: offset as i64 + 1 })
    }

    /// Takes what a client has been sent, as its socket would.
    fn take_output(&self, core: usize) -> Vec<u8> {
        let mut output = Vec::new();
        while let Some((_, message)) = self.mailboxes.receive(core) {
            if let Message::Stream(chunk) = message {
                output.extend_from_slice(&chunk);
            }
        }
        output
    }

    fn step(&self, link: &mut MasterLink, event: LinkEvent) -> LinkAction {
        link.step(event, &mut self.lock(), &self.config).unwrap()
    }

    /// Takes a link that is connecting through its handshake.
    fn shake_hands(&self, link: &mut MasterLink, answer_to_psync: &str) -> LinkAction {
        let mut action = self.step(link, LinkEvent::Done);
        while let LinkAction::Ask(request) = action {
            let is_psync = request.windows(5).any(|word| word == b"PSYNC");
            action = self.step(link, LinkEvent::Line(if is_psync { answer_to_psync } else { "+OK" }.into()));
        }
        action
    }
}

fn failed() -> LinkEvent {
    LinkEvent::Failed("it broke".into())
}

#[test]
fn replicas_that_ask_within_the_delay_share_a_snapshot() {
    let host = Host::master();
    assert_eq!(host.lock().next_full_sync(), NextFullSync::NotBefore(u64::MAX));
    host.queued_replica(0);
    host.pass(4999);
    host.queued_replica(1);
    assert_eq!(host.lock().next_full_sync(), NextFullSync::NotBefore(START_MS + 5000));
    host.pass(1);
    assert_eq!(host.lock().next_full_sync(), NextFullSync::Now(DISKLESS));
    let mut sync = FullSync::start(&mut host.lock(), DISKLESS);
    sync.push_snapshot(b"snapshot", 0);
    assert_eq!(sync.poll(&mut host.lock()), FullSyncAction::GoOn);
    let output = host.take_output(0);
    assert!(output.starts_with(b"+FULLRESYNC") && output.ends_with(b"\r\nsnapshot"));
    assert_eq!(host.take_output(1), output);
}

#[test]
fn the_stream_follows_a_mark_only_once_the_replica_acknowledges() {
    let host = Host::master();
    let client = host.queued_replica(0);
    let mut sync = FullSync::start(&mut host.lock(), DISKLESS);
    host.lock().append(b"write"[..].into());
    sync.end_snapshot();
    assert_eq!(sync.poll(&mut host.lock()), FullSyncAction::GoOn);
    sync.finish(&mut host.lock());
    let output = String::from_utf8(host.take_output(0)).unwrap();
    let [_, announcement, mark] = output.lines().collect::<Vec<_>>()[..] else { panic!("{output}") };
    assert_eq!(announcement, format!("$EOF:{mark}"));
    host.lock().acknowledge(&client, 0, None);
    assert_eq!(host.take_output(0), b"write");
}

#[test]
fn replicas_that_wait_for_a_file_get_newlines_and_then_its_length() {
    let host = Host::master();
    host.lock().configure(&Config { repl_diskless_sync: false, ..Config::default() });
    host.queued_replica(0);
    let NextFullSync::Now(form) = host.lock().next_full_sync() else { panic!("only a diskless sync waits") };
    let mut sync = FullSync::start(&mut host.lock(), form);
    host.take_output(0);
    host.lock().append(b"write"[..].into());
    sync.push_snapshot(b"ab", START_MS + 999);
    sync.push_snapshot(b"c", START_MS + 1000);
    sync.end_snapshot();
    sync.push_file(b"abc");
    assert_eq!(sync.poll(&mut host.lock()), FullSyncAction::GoOn);
    sync.finish(&mut host.lock());
    assert_eq!(host.take_output(0), b"\n$3\r\nabcwrite");
}

#[test]
fn a_group_waits_for_its_slowest_replica_until_that_times_out() {
    let host = Host::master();
    let [quick, stuck] = [0, 1].map(|core| host.queued_replica(core));
    let mut sync = FullSync::start(&mut host.lock(), DISKLESS);
    sync.push_snapshot(&vec![0; 12 << 16], 0);
    let sleep = FullSyncAction::Sleep { until_ms: START_MS + TIMEOUT_MS };
    assert_eq!(sync.poll(&mut host.lock()), sleep);
    assert!(!host.take_output(0).is_empty());
    host.pass(TIMEOUT_MS - 1);
    assert_eq!(sync.poll(&mut host.lock()), sleep);
    assert!(host.take_output(0).is_empty() && !stuck.is_closing());
    host.pass(1);
    assert_eq!(sync.poll(&mut host.lock()), FullSyncAction::GoOn);
    assert!(stuck.is_closing() && !quick.is_closing());

    quick.start_closing();
    sync.push_snapshot(b"more", 0);
    assert!(matches!(sync.poll(&mut host.lock()), FullSyncAction::Fail(_)));
}

#[test]
fn the_cron_pings_and_drops_a_silent_replica_and_then_the_backlog() {
    let host = Host::master();
    let mut cron = Cron::default();
    cron.tick(&mut host.lock(), false);
    let client = host.online_replica(0);
    host.pass(TIMEOUT_MS);
    cron.tick(&mut host.lock(), false);
    assert_eq!(host.take_output(0), request(["ping"]));
    assert!(!client.is_closing());
    host.pass(1000);
    cron.tick(&mut host.lock(), false);
    assert!(client.is_closing());
    host.pass(host.config.repl_backlog_ttl_secs * 1000 - 1);
    assert!(matches!(cron.tick(&mut host.lock(), false), CronAction::Sleep { .. }));
    host.pass(1);
    assert!(matches!(cron.tick(&mut host.lock(), false), CronAction::FreeBacklog));
}

#[test]
fn the_first_link_starts_only_after_the_data_is_loaded() {
    let (host, _) = Host::replica();
    let mut cron = Cron::default();
    let mut starts_link = |is_loading| matches!(cron.tick(&mut host.lock(), is_loading), CronAction::StartLink(_));
    assert_eq!([true, false, false].map(&mut starts_link), [false, true, false]);
}

#[test]
fn a_failover_steps_down_for_a_replica_that_has_caught_up_or_else_gives_up() {
    for catches_up in [true, false] {
        let host = Host::master();
        let client = host.online_replica(0);
        host.lock().append(b"write"[..].into());
        host.lock().start_failover(FailoverOptions { timeout_ms: Some(500), ..FailoverOptions::default() }).unwrap();
        assert_eq!(host.lock().advance_failover(), None);
        if catches_up {
            let offset = host.lock().history.now.offset;
            host.lock().acknowledge(&client, offset, None);
        }
        host.pass(500);
        assert!(matches!(Cron::default().tick(&mut host.lock(), false), CronAction::AdvanceFailover));
        let step = host.lock().advance_failover().unwrap();
        assert_eq!(step == FailoverStep::StepDown(Master { host: "10.0.0.0".into(), port: 0 }), catches_up);
    }
}

#[test]
fn a_shutdown_waits_until_replicas_catch_up_or_time_is_up_or_it_is_aborted() {
    let outcome = |event: fn(&Host, &Arc<Client>)| {
        let host = Host::master();
        let client = host.online_replica(0);
        host.lock().append(b"write"[..].into());
        let wait = ShutdownWait::start(&mut host.lock(), &host.config);
        event(&host, &client);
        wait.poll(&host.lock())
    };
    assert_eq!(outcome(|host, _| host.pass(9999)), ShutdownAction::Sleep { until_ms: START_MS + 10_000 });
    assert_eq!(outcome(|host, _| host.pass(10_000)), ShutdownAction::ShutDown);
    assert_eq!(outcome(|host, client| host.lock().acknowledge(client, 5, None)), ShutdownAction::ShutDown);
    assert_eq!(outcome(|host, _| assert!(host.lock().abort_shutdown())), ShutdownAction::GiveUp);
}

#[test]
fn a_link_loads_a_snapshot_and_then_streams_until_its_term_ends() {
    let (host, mut link) = Host::replica();
    assert_eq!(host.step(&mut link, LinkEvent::Done), LinkAction::Connect { timeout_ms: 5000 });
    let action = host.shake_hands(&mut link, &format!("+FULLRESYNC {} 7", StreamId::random()));
    assert_eq!(action, LinkAction::ReadLine);
    let LinkAction::Load(download) = host.step(&mut link, LinkEvent::Line(b"$12".into())) else { panic!("no load") };
    assert!(download.check_end(12, b"").is_ok() && download.check_end(11, b"").is_err());
    assert_eq!(host.lock().link.phase, LinkPhase::Sync);
    assert_eq!(host.step(&mut link, LinkEvent::Done), LinkAction::Stream);
    host.lock().become_master(0);
    assert_eq!(host.step(&mut link, failed()), LinkAction::End);
}

#[test]
fn a_link_tries_once_a_second_and_an_unfit_one_waits_twice_as_long_each_time() {
    let (host, mut link) = Host::replica();
    host.step(&mut link, LinkEvent::Done);
    for (is_unfit, pause_ms) in [(false, 1000), (true, TIMEOUT_MS), (true, 2 * TIMEOUT_MS), (false, 1000)] {
        if is_unfit {
            host.lock().become_unfit(ApplyFailure::new(b"NEW", b"unknown"));
        }
        let sleep = LinkAction::Sleep { until_ms: host.now_ms.get() + pause_ms };
        assert_eq!(host.step(&mut link, failed()), sleep);
        host.pass(pause_ms - 1);
        assert_eq!(host.step(&mut link, LinkEvent::Done), sleep);
        host.pass(1);
        assert!(matches!(host.step(&mut link, LinkEvent::Done), LinkAction::Connect { .. }));
    }
}

#[test]
fn a_receiver_acknowledges_each_second_and_when_asked_and_never_after_a_failed_write() {
    let (host, _) = Host::replica();
    let feed = Arc::new(Feed::new(1, 0, None, None));
    let mut receiver = StreamReceiver::start(&mut host.lock(), feed.clone());
    let poll = |receiver: &mut StreamReceiver| receiver.poll(&mut host.lock(), feed.progress());
    let acknowledgement = ReceiverAction::Send(request(["REPLCONF", "ACK", "0"]));
    assert_eq!(poll(&mut receiver), acknowledgement);
    assert_eq!(poll(&mut receiver), ReceiverAction::Read { until_ms: START_MS + 1000 });

    let getack = request(["REPLCONF", "GETACK", "*"]);
    assert_eq!(receiver.receive(&getack[..9], |_| false, &host.config, 0), Received::Nothing);
    assert_eq!(receiver.receive(&getack[9..], |_| false, &host.config, 0), Received::Apply(getack.clone()));
    assert_eq!(poll(&mut receiver), ReceiverAction::Read { until_ms: START_MS + 1000 });
    let applied = FeedProgress { applied_bytes: getack.len() as u64, ..feed.progress() };
    assert_eq!(receiver.poll(&mut host.lock(), applied), acknowledgement);

    feed.fail("NEW", b"unknown");
    host.pass(1000);
    assert!(matches!(poll(&mut receiver), ReceiverAction::Fail(_)));
}
