//! Compares the data of a master and its replica while clients go on writing, with ordinary reads.
//!
//! Each [`Probe`] is sent to both. Equal replies settle it. Unequal ones may only mean that the key is being written, so
//! the probe is sent again, to the target only once that has caught up. What still differs is read a last time with the
//! source's writes held for a moment, when both stand at the same point of the stream. Time does not stand still even
//! then, and each server hides what has expired by its own clock. So a difference counts only if it is seen again, after
//! longer than the clocks are apart.
//!
//! Probes go in rounds of bounded size, and those of a key that has been started go first. That bounds the memory here
//! and the time that the source spends on a round.

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;
use std::thread;
use std::time::{Duration, Instant};

use super::node::Node;
use super::probe::{Probe, Sides};
use super::report::{progress, say};
use super::sync;
use crate::cli::session::Reply;
use crate::cli::wording::shown;

const SCAN_COUNT: usize = 500;
const ROUND_BYTES: u64 = 512 << 10;
const TRIES_WITHOUT_PAUSE: usize = 3;
const TRIES_WITH_PAUSE: usize = 3;
/// The longest that writes are held at a time.
const PAUSE_LIMIT: Duration = Duration::from_millis(500);
/// After a pause, writes run for at least so many times as long.
const PAUSE_REST: u32 = 4;
const MAX_FAILED_PAUSES: usize = 20;
const CLOCK_MARGIN: Duration = Duration::from_millis(50);
const MAX_CLOCK_GAP: Duration = Duration::from_secs(10);
/// The comparison ends once it has found so many.
const MAX_DIFFERENCES: usize = 20;

/// Words of errors that only say that the key is no longer what it was when the probe was made.
const CHANGED_KEY_ERRORS: [&str; 6] =
    ["WRONGTYPE", "wrong Redis type", "NOGROUP", "no such key", "key does not exist", "ERR not found"];

/// A probe whose replies differed, and those replies.
struct Mismatch {
    probe: Probe,
    on_source: Reply,
    on_target: Reply,
}

struct Comparison<'a> {
    source: &'a mut Node,
    target: &'a mut Node,
    clock_gap: Duration,
    can_list_vectors: bool,
    db: u64,
    /// The probes to come, of which the last goes first.
    stack: Vec<Probe>,
    /// The keys of this database that differ.
    unequal_keys: HashSet<Rc<[u8]>>,
    differences: usize,
    pauses: usize,
    longest_pause: Duration,
}

pub fn run(source: &mut Node, target: &mut Node) -> Result<(), String> {
    let clock_gap = clock_gap(source, target)?;
    let has_field_ttls = source.has_command("hpexpiretime")?;
    let can_list_vectors = source.has_command("vrange")? && target.has_command("vrange")?;
    let mut databases = BTreeSet::new();
    let mut total_keys = 0u64;
    for node in [&mut *source, &mut *target] {
        for (db, keys) in node.info("keyspace")?.databases() {
            databases.insert(db);
            total_keys = total_keys.saturating_add(keys);
        }
    }
    let mut comparison = Comparison {
        source,
        target,
        clock_gap,
        can_list_vectors,
        db: 0,
        stack: Vec::new(),
        unequal_keys: HashSet::new(),
        differences: 0,
        pauses: 0,
        longest_pause: Duration::ZERO,
    };
    let libraries = comparison.libraries()?;
    let mut compared_keys = 0;
    let mut scanned_keys = 0;
    for db in databases {
        comparison.select(db)?;
        for side in [Sides::Source, Sides::Target] {
            let mut cursor = String::new();
            while cursor != "0" && comparison.differences < MAX_DIFFERENCES {
                let reply = comparison.scan(side, &cursor)?;
                cursor = reply.item(0).text();
                let keys = reply.item(1).items();
                comparison.stack.extend(keys.iter().map(|key| match side {
                    Sides::Source => Probe::of_value(key.bytes(), has_field_ttls),
                    _ => Probe::of_presence(key.bytes()),
                }));
                while !comparison.stack.is_empty() && comparison.differences < MAX_DIFFERENCES {
                    progress("Comparing", scanned_keys, total_keys, &format!("database {db}"));
                    comparison.round()?;
                }
                scanned_keys += keys.len() as u64;
                if side == Sides::Source {
                    compared_keys += keys.len();
                }
            }
        }
    }
    comparison.verdict(compared_keys, libraries)
}

/// No less than the time between the two servers' clocks.
fn clock_gap(source: &mut Node, target: &mut Node) -> Result<Duration, String> {
    let start = Instant::now();
    let on_source = source.info("server")?.number("server_time_usec");
    let gap = Duration::from_micros(on_source.abs_diff(target.info("server")?.number("server_time_usec")));
    if gap.saturating_sub(start.elapsed()) > MAX_CLOCK_GAP {
        return Err(format!("the servers' clocks are {} s apart, so keys would expire at other times", gap.as_secs()));
    }
    Ok(gap + start.elapsed())
}

impl Comparison<'_> {
    fn select(&mut self, db: u64) -> Result<(), String> {
        self.db = db;
        self.unequal_keys.clear();
        self.source.call(&format!("SELECT {db}"))?;
        self.target.call(&format!("SELECT {db}")).map(drop)
    }

    /// An empty cursor starts a scan.
    fn scan(&mut self, side: Sides, cursor: &str) -> Result<Reply, String> {
        let node = if side == Sides::Source { &mut self.source } else { &mut self.target };
        let reply = node.call(&format!("SCAN {} COUNT {SCAN_COUNT}", if cursor.is_empty() { "0" } else { cursor }))?;
        if reply.item(0).bytes().is_empty() { Err(format!("{node} answers SCAN with no cursor")) } else { Ok(reply) }
    }

    /// Returns how many the source has.
    fn libraries(&mut self) -> Result<usize, String> {
        let read = |source: &mut Node, target: &mut Node| Ok((libraries(source)?, libraries(target)?));
        let (mut on_source, mut on_target) = read(self.source, self.target)?;
        if on_source != on_target {
            (on_source, on_target) = self.at_one_point(read)?;
        }
        let names = BTreeSet::from_iter(on_source.symmetric_difference(&on_target).map(|(name, _)| name));
        for name in names {
            self.differences += 1;
            say(format!("difference: the function library {}", shown(name.bytes())));
        }
        Ok(on_source.len())
    }

    fn round(&mut self) -> Result<(), String> {
        let mut probes = Vec::new();
        let mut bytes = 0;
        while bytes < ROUND_BYTES
            && let Some(probe) = self.stack.pop()
        {
            if let Some(why) = probe.obstacle(self.can_list_vectors) {
                say(format!("warning: the contents of {} are not compared, since {why}", shown(&probe.key)));
            } else if !self.unequal_keys.contains(&probe.key) {
                bytes += probe.cost_bytes();
                probes.push(probe);
            }
        }
        send(self.source, &probes, Sides::Source)?;
        send(self.target, &probes, Sides::Target)?;
        let on_source = receive(self.source, &probes, Sides::Source)?;
        let on_target = receive(self.target, &probes, Sides::Target)?;
        let mut doubts = Vec::new();
        for ((probe, on_source), on_target) in probes.iter().zip(on_source).zip(on_target) {
            self.stack.extend(probe.follow_up(if probe.sides() == Sides::Target { &on_target } else { &on_source }));
            if probe.sides() == Sides::Both && !probe.agrees(&on_source, &on_target) {
                let next = probe.narrowed(&on_source, &on_target);
                if next.sides() == Sides::Both { doubts.push(next) } else { self.stack.push(next) }
            }
        }
        self.settle(doubts)
    }

    fn settle(&mut self, mut doubts: Vec<Probe>) -> Result<(), String> {
        for _ in 0..TRIES_WITHOUT_PAUSE {
            if doubts.is_empty() {
                return Ok(());
            }
            let on_source = ask(self.source, &doubts)?;
            sync::catch_up(self.source, self.target)?;
            let on_target = ask(self.target, &doubts)?;
            doubts = narrowed(mismatches(&doubts, on_source, on_target));
        }
        for _ in 1..TRIES_WITH_PAUSE {
            doubts = narrowed(self.mismatches_at_one_point(&doubts)?);
            if doubts.is_empty() {
                return Ok(());
            }
            thread::sleep(self.clock_gap + CLOCK_MARGIN);
        }
        for mismatch in self.mismatches_at_one_point(&doubts)? {
            self.report(mismatch);
        }
        Ok(())
    }

    fn mismatches_at_one_point(&mut self, probes: &[Probe]) -> Result<Vec<Mismatch>, String> {
        if probes.is_empty() {
            return Ok(Vec::new());
        }
        self.at_one_point(|source, target| {
            let mut found = mismatches(probes, ask(source, probes)?, ask(target, probes)?);
            // Something may have expired between the two reads.
            let again = Vec::from_iter(found.iter().map(|mismatch| mismatch.probe.clone()));
            let mut later = ask(source, &again)?.into_iter();
            found.retain(|mismatch| {
                !later.next().is_some_and(|later| mismatch.probe.agrees(&later, &mismatch.on_target))
            });
            Ok(found)
        })
    }

    /// Reads while both servers stand at the same offset. That the source's has not moved proves that the pause held.
    fn at_one_point<T>(&mut self, read: impl Fn(&mut Node, &mut Node) -> Result<T, String>) -> Result<T, String> {
        for _ in 0..MAX_FAILED_PAUSES {
            sync::catch_up(self.source, self.target)?;
            let start = Instant::now();
            let outcome = self.source.paused(PAUSE_LIMIT, |source| {
                let offset = source.offset()?;
                if !self.target.reaches(offset, PAUSE_LIMIT / 2)? {
                    return Ok(None);
                }
                let outcome = read(source, self.target)?;
                Ok((source.offset()? == offset).then_some(outcome))
            })?;
            let pause = start.elapsed().min(PAUSE_LIMIT);
            self.pauses += 1;
            self.longest_pause = self.longest_pause.max(pause);
            thread::sleep(pause * PAUSE_REST);
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
        }
        Err(format!("{} does not keep up with the source's writes", self.target))
    }

    fn report(&mut self, Mismatch { probe, on_source, on_target }: Mismatch) {
        if self.differences >= MAX_DIFFERENCES || !self.unequal_keys.insert(probe.key.clone()) {
            return;
        }
        self.differences += 1;
        let how = match (on_source.bytes(), on_target.bytes()) {
            (_, b"none") if probe.is_about_type() => "is missing on the target".into(),
            (b"none", _) if probe.is_about_type() => "is only on the target".into(),
            _ => format!("differs in its {}", probe.subject()),
        };
        say(format!("difference: key {} in database {} {how}", shown(&probe.key), self.db));
    }

    fn verdict(&self, keys: usize, libraries: usize) -> Result<(), String> {
        if self.differences > 0 {
            return Err(format!(
                "the data differ, so the source stays the master.{} To sync afresh, send the target REPLICAOF NO ONE, \
                 FLUSHALL and FUNCTION FLUSH, and run this again",
                if self.differences >= MAX_DIFFERENCES { " There may be more differences." } else { "" }
            ));
        }
        say(format!("No differences, in {keys} keys and {libraries} function libraries."));
        if self.pauses > 0 {
            let longest_ms = self.longest_pause.as_millis() + 1;
            say(format!("To compare busy keys, writes waited {} times, for at most {longest_ms} ms.", self.pauses));
        }
        Ok(())
    }
}

/// Each one's name and code.
fn libraries(node: &mut Node) -> Result<BTreeSet<(Reply, Reply)>, String> {
    let library = |library: &Reply| (library.field("library_name").clone(), library.field("library_code").clone());
    Ok(node.call("FUNCTION LIST WITHCODE")?.items().iter().map(library).collect())
}

fn goes_to(probe: &Probe, side: Sides) -> bool {
    probe.sides() == Sides::Both || probe.sides() == side
}

fn send(node: &mut Node, probes: &[Probe], side: Sides) -> Result<(), String> {
    node.send(probes.iter().filter(|probe| goes_to(probe, side)).map(Probe::request))
}

/// A reply for each probe, which is nil if it did not go to this side.
fn receive(node: &mut Node, probes: &[Probe], side: Sides) -> Result<Vec<Reply>, String> {
    let mut answers = Vec::new();
    // All are read before any is judged, so that the connection can still end a pause.
    for probe in probes {
        answers.push(if goes_to(probe, side) { node.receive()? } else { Ok(Reply::Nil) });
    }
    let judge = |(probe, answer): (&Probe, Result<Reply, String>)| match answer {
        Ok(reply) => Ok(probe.normalise(reply)),
        Err(refusal) if CHANGED_KEY_ERRORS.iter().any(|words| refusal.contains(words)) => {
            Ok(probe.normalise(Reply::Nil))
        }
        Err(refusal) if probe.is_optional() && refusal.starts_with("ERR unknown command") => {
            Ok(probe.normalise(Reply::Nil))
        }
        Err(refusal) => Err(node.refused(&format!("to read the key {}", shown(&probe.key)), &refusal)),
    };
    probes.iter().zip(answers).map(judge).collect()
}

/// For probes that go to both sides.
fn ask(node: &mut Node, probes: &[Probe]) -> Result<Vec<Reply>, String> {
    send(node, probes, Sides::Both)?;
    receive(node, probes, Sides::Both)
}

fn mismatches(probes: &[Probe], on_source: Vec<Reply>, on_target: Vec<Reply>) -> Vec<Mismatch> {
    let unequal = probes
        .iter()
        .zip(on_source.into_iter().zip(on_target))
        .filter(|(probe, (one, other))| !probe.agrees(one, other));
    unequal.map(|(probe, (on_source, on_target))| Mismatch { probe: probe.clone(), on_source, on_target }).collect()
}

fn narrowed(mismatches: Vec<Mismatch>) -> Vec<Probe> {
    mismatches.iter().map(|mismatch| mismatch.probe.narrowed(&mismatch.on_source, &mismatch.on_target)).collect()
}
