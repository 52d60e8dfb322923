//! A model of a host with many cores: percore and Redis under mixed work, in virtual time.
//!
//! The real binaries run under the valgrind tool in `perf/clock`, which gives each thread a core and prices what it
//! does. The load comes from an ordinary thread that reads the tool's clock. It shares one real core with the server, so
//! virtual time stands still while it runs: the clients are as good as infinitely fast, whatever else the host is doing.

mod clock;
mod findings;
mod generator;
mod measure;
mod plot;
mod rows;
mod table;
mod tasks;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use std::{fs, thread};

pub use clock::Prices;
use clock::Tool;
use measure::{Figures, Subject};
use rows::Row;
use support::Program;

use crate::host;

const PEER: Program = Program::Redis8;

/// The clock follows 127 threads, and the server has some beside its shards'.
pub const MAX_SHARDS: u32 = 96;
/// Enough for any row's connections.
const FILES_FOR_A_MEASUREMENT: u64 = 2048;

pub struct Study {
    /// Only the rows that start with one of these, or all of them.
    pub prefixes: Vec<String>,
    pub is_only_published: bool,
    /// In rising order.
    pub shard_counts: Vec<usize>,
    pub prices: Prices,
    pub wants_profile: bool,
    pub wants_contended: bool,
    /// One measurement runs on each at a time.
    pub cores: Vec<usize>,
    pub plot_file: PathBuf,
}

/// A row's measurements. One that failed is `None`.
struct Outcome<'a> {
    row: &'a Row,
    peer: Option<Figures>,
    /// For each count of shards.
    percore: Vec<Option<Figures>>,
}

impl Outcome<'_> {
    /// percore's throughput over the peer's, for each count of shards.
    fn ratios(&self) -> impl Iterator<Item = Option<f64>> {
        self.percore.iter().map(|ours| Some(ours.as_ref()?.per_second / self.peer.as_ref()?.per_second))
    }
}

impl Study {
    pub fn list(&self, out: &mut impl Write) -> io::Result<()> {
        self.rows()?.iter().try_for_each(|row| writeln!(out, "{:26}{}", row.name, row.description))
    }

    pub fn run(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.rows()?;
        if let Some(core) = self.cores.iter().find(|core| !host::allowed_cores().contains(core)) {
            return Err(io::Error::other(format!("cannot run on core {core}")));
        }
        let (ours, peer) = (host::version(Program::Percore)?, host::version(PEER)?);
        host::allow_open_files(FILES_FOR_A_MEASUREMENT * self.cores.len() as u64)?;
        let outcomes = self.measure_all(&Tool::build()?, &rows);

        let Prices { line_ns, atomic_ns } = self.prices;
        let most = table::shards_title(*self.shard_counts.last().expect("a count of shards"));
        writeln!(
            out,
            "A model: {ours} and {peer} in virtual time, at {line_ns} ns for a line and {atomic_ns} for an atomic."
        )?;
        writeln!(
            out,
            "Under each count of shards is percore's throughput over Redis's. The last four columns are of {most}.\n"
        )?;
        table::write(&self.shard_counts, &outcomes, out)?;
        for outcome in &outcomes {
            self.write_findings(outcome, out)?;
        }
        let mut measurements = outcomes.iter().flat_map(|outcome| outcome.percore.iter().chain([&outcome.peer]));
        if measurements.any(Option::is_none) {
            return Err(io::Error::other("a measurement failed, so there is no plot"));
        }
        fs::write(&self.plot_file, plot::draw(&self.shard_counts, &outcomes)?)?;
        writeln!(out, "\nThe curves are in {}.", self.plot_file.display())
    }

    fn rows(&self) -> io::Result<Vec<Row>> {
        let mut rows = rows::rows();
        rows.retain(|row| row.is_published || !self.is_only_published);
        if let Some(prefix) = self.prefixes.iter().find(|&prefix| !rows.iter().any(|row| row.name.starts_with(prefix)))
        {
            return Err(io::Error::other(format!("no row starts with {prefix}: see `manycore --list`")));
        }
        rows.retain(|row| self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| row.name.starts_with(prefix)));
        Ok(rows)
    }

    /// A thread on each core takes the next measurement, until none is left.
    fn measure_all<'a>(&self, tool: &Tool, rows: &'a [Row]) -> Vec<Outcome<'a>> {
        let subjects =
            || [Subject::Peer].into_iter().chain(self.shard_counts.iter().map(|&shards| Subject::Percore { shards }));
        let jobs: Vec<_> =
            rows.iter().flat_map(|row| subjects().map(move |subject| (row, subject, OnceLock::new()))).collect();
        let next = AtomicUsize::new(0);
        let work_on = |core| {
            while let Some((row, subject, figures)) = jobs.get(next.fetch_add(1, Ordering::Relaxed)) {
                figures.get_or_init(|| self.measure_one(tool, row, *subject, core));
            }
        };
        thread::scope(|scope| {
            for &core in &self.cores {
                scope.spawn(move || work_on(core));
            }
        });
        let mut figures = jobs.into_iter().map(|(.., figures)| figures.into_inner().flatten());
        let outcome = |row| {
            let peer = figures.next().flatten();
            Outcome { row, peer, percore: figures.by_ref().take(self.shard_counts.len()).collect() }
        };
        rows.iter().map(outcome).collect()
    }

    /// Says on the standard error how it went, since a whole study takes minutes.
    fn measure_one(&self, tool: &Tool, row: &Row, subject: Subject, core: usize) -> Option<Figures> {
        let started = Instant::now();
        let placed = host::pin_this_thread(core).and_then(|()| host::make_this_thread_batch());
        let figures = placed.and_then(|()| measure::measure(self, tool, row, subject, core));
        let subject = match subject {
            Subject::Peer => "Redis".to_owned(),
            Subject::Percore { shards } => table::shards_title(shards),
        };
        let result = match &figures {
            Ok(figures) => format!("{:.0} thousand a second", figures.per_second / 1e3),
            Err(error) => format!("failed: {error}"),
        };
        eprintln!("{}, {subject}, after {} s: {result}", row.name, started.elapsed().as_secs());
        figures.ok()
    }

    fn write_findings(&self, outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
        for (&shards, figures) in self.shard_counts.iter().zip(&outcome.percore) {
            let Some(Figures { findings, .. }) = figures else { continue };
            let title = format!("{} on {}", outcome.row.name, table::shards_title(shards));
            if self.wants_profile {
                writeln!(out, "\n### The profile of {title}\n")?;
                findings.write_profile(out)?;
            }
            if self.wants_contended {
                writeln!(out, "\n### The contended lines of {title}\n")?;
                findings.write_contended(out)?;
            }
        }
        Ok(())
    }
}
