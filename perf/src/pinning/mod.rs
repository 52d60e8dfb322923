//! What pinning is worth on this host: open-loop latency against load, pinned and unpinned, beside Redis.

mod plot;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use numa::Host;
use support::{Launch, Program, Server};

use crate::cores::{Cores, Named};
use crate::host;
use crate::load::{Load, Pace};

/// Each server's name, its program, and whether it is pinned.
const CONTENDERS: [(&str, Program, bool); 4] = [
    ("percore pinned", Program::Percore, true),
    ("percore unpinned", Program::Percore, false),
    ("Redis pinned", Program::Redis8, true),
    ("Redis unpinned", Program::Redis8, false),
];
const COMMANDS: [(&str, &str); 2] = [("GET", "GET %"), ("SET", "SET % @")];
const QUANTILES: [(&str, f64); 3] = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)];
const LOAD_SHARE: usize = 4;
const FILL_PATIENCE: Duration = Duration::from_secs(300);

pub struct Study {
    pub cores: Named,
    /// More settings for both percore servers.
    pub settings: Vec<(String, String)>,
    /// Requests a second.
    pub rates: Vec<u64>,
    pub keys: u64,
    pub rounds: usize,
    pub sample_time: Duration,
    pub plot_file: PathBuf,
}

/// One server's latency for one command at one rate.
struct Point {
    contender: &'static str,
    command: &'static str,
    rate: u64,
    /// For each of [`QUANTILES`].
    latencies_us: [f64; 3],
}

impl Study {
    /// Prints a Markdown table as it measures, and then writes the plot.
    pub fn run(&self, out: &mut impl Write) -> io::Result<()> {
        let cores = Cores::divide(Host::discover().map_err(io::Error::other)?, &self.cores, LOAD_SHARE)?;
        self.plot_file.parent().map_or(Ok(()), fs::create_dir_all)?;
        self.introduce(&cores, out)?;
        let servers = CONTENDERS.map(|(_, program, pinned)| self.launch(&cores, program, pinned).start());
        for server in &servers {
            let fill = self.load(server, &cores, "SET % @", Pace::Fill { depth: 64 });
            Load { duration: FILL_PATIENCE, ..fill }.run()?.without_errors()?;
        }
        writeln!(out, "\n| command | a second | server | p50 µs | p99 µs | p99.9 µs |\n|---|--:|---|--:|--:|--:|")?;
        let mut points = Vec::new();
        for (command, line) in COMMANDS {
            for &rate in &self.rates {
                let medians = self.medians(&servers, &cores, line, rate)?;
                for ((contender, ..), latencies_us @ [p50, p99, p999]) in CONTENDERS.into_iter().zip(medians) {
                    writeln!(out, "| {command} | {rate} | {contender} | {p50:.0} | {p99:.0} | {p999:.0} |")?;
                    points.push(Point { contender, command, rate, latencies_us });
                }
            }
        }
        fs::write(&self.plot_file, plot::draw(&host::description(), &points)?)?;
        writeln!(out, "\nThe curves are in {}.", self.plot_file.display())
    }

    fn introduce(&self, Cores { load, servers, plan }: &Cores, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}. Loopback, with the load on cores {load}.", host::description())?;
        let shards = plan.shard_cpus();
        let first = plan.shards[0].cpu;
        writeln!(
            out,
            "Pinned, percore has cores {shards} and Redis core {first}. Unpinned, each roams over {servers}."
        )?;
        if servers.len() == 1 {
            writeln!(out, "With one core to roam over, pinned and unpinned differ only by noise.")?;
        }
        writeln!(
            out,
            "A figure is the median of {} runs of {:?}, over {} keys.",
            self.rounds, self.sample_time, self.keys
        )
    }

    fn launch(&self, cores: &Cores, program: Program, pinned: bool) -> Launch {
        let shards = &cores.plan.shards;
        let first = cores.plan.shards[0].cpu;
        let launch = host::launch_on(program, &Vec::from_iter(cores.servers.iter()));
        let launch = match (program, pinned) {
            (Program::Percore, true) => launch.set("shard-cores", cores.plan.shard_cpus()),
            (Program::Percore, false) => launch.set("shards", shards.len()).set("pin-cores", "no"),
            (_, true) => launch.set("server-cpulist", first).set("bio-cpulist", &cores.plan.housekeeping),
            (_, false) => launch,
        };
        let settings = self.settings.iter().filter(|_| program == Program::Percore);
        settings.fold(launch, |launch, (name, value)| launch.set(name, value))
    }

    fn load(&self, server: &Server, cores: &Cores, command: &str, pace: Pace) -> Load {
        let duration = self.sample_time;
        let keys = self.keys;
        let cores = cores.load.iter().collect();
        Load { pace, duration, keys, cores, ..Load::new(server.port(), &[command]) }
    }

    /// Each server's median of each quantile. They are sampled in turn, so that a noisy moment hits them alike.
    fn medians(&self, servers: &[Server], cores: &Cores, command: &str, rate: u64) -> io::Result<Vec<[f64; 3]>> {
        let mut samples = vec![Vec::new(); servers.len()];
        for _ in 0..self.rounds {
            for (server, samples) in servers.iter().zip(&mut samples) {
                let report =
                    self.load(server, cores, command, Pace::Open { per_second: rate }).run()?.without_errors()?;
                samples.push(QUANTILES.map(|(_, quantile)| report.latency_us(quantile)));
            }
        }
        let median = |runs: &mut [[f64; 3]], column: usize| {
            runs.sort_by(|a, b| a[column].total_cmp(&b[column]));
            runs[runs.len() / 2][column]
        };
        Ok(samples.iter_mut().map(|runs| std::array::from_fn(|column| median(runs, column))).collect())
    }
}
