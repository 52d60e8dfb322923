//! From one core to all of this host's: percore, beside Redis with I/O threads and beside a Redis Cluster.

mod contender;
mod plot;

use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{fs, iter};

use numa::{CpuList, Host};
use support::Program;

use self::contender::{Contender, Running};
use crate::cores::{self, Cores, Named};
use crate::host;
use crate::load::{Load, Pace, Report};

/// Without a pipeline a request costs its sender about as much as the server, so the load needs half of the cores.
const LOAD_SHARE: usize = 2;
const CONNECTIONS_PER_CORE: usize = 32;
/// The rate at which latency is measured, for each of the server's cores.
const RATE_PER_CORE: u64 = 20_000;
const PLOT_FILE: &str = "scaling.svg";

/// One table of the report, and one panel of its plot.
struct Measure {
    title: &'static str,
    unit: &'static str,
    pace: fn(usize) -> Pace,
    figure: fn(&Report) -> f64,
}

const MEASURES: [Measure; 3] = [
    Measure {
        title: "No pipeline",
        unit: "thousands of requests a second",
        pace: |_| Pace::Closed { depth: 1 },
        figure: |report| report.per_second() / 1e3,
    },
    Measure {
        title: "Pipelines of 16",
        unit: "thousands of requests a second",
        pace: |_| Pace::Closed { depth: 16 },
        figure: |report| report.per_second() / 1e3,
    },
    Measure {
        title: "p99 at 20,000 a second for each core",
        unit: "µs",
        pace: |cores| Pace::Open { per_second: RATE_PER_CORE * cores as u64 },
        figure: |report| report.latency_us(0.99),
    },
];

pub struct Study {
    pub load_cores: Option<CpuList>,
    /// More settings for percore.
    pub settings: Vec<(String, String)>,
    pub keys: u64,
    pub rounds: usize,
    pub sample_time: Duration,
    pub folder: PathBuf,
}

/// The cores that the servers get in one step.
struct Step {
    cores: CpuList,
    /// Whether they are more than the load leaves.
    is_shared: bool,
}

/// For each of [`MEASURES`], a figure for each of [`Contender::ALL`].
type Figures = Vec<Vec<f64>>;

impl Study {
    /// Says what it is measuring, and then writes the report and its plot.
    pub fn run(&self, out: &mut impl Write) -> io::Result<()> {
        let host = Host::discover().map_err(io::Error::other)?;
        let cores = Cores::divide(host.clone(), &Named { shards: None, load: self.load_cores.clone() }, LOAD_SHARE)?;
        let steps = steps(&host, &cores)?;
        fs::create_dir_all(&self.folder)?;
        host::allow_open_files(1 << 16)?;
        let mut report = self.introduction(&cores)?;
        let mut figures = Vec::new();
        for step in &steps {
            writeln!(out, "Measuring on cores {}", step.cores)?;
            figures.push(self.measure(step, &cores.load)?);
        }
        report += &tables(&steps, &figures);
        report += &format!("\n## The host\n\n```text\n{}```\n", host_details()?);
        fs::write(self.folder.join(PLOT_FILE), plot::draw(&host::description(), &steps, &figures)?)?;
        let path = self.folder.join("report.md");
        fs::write(&path, report)?;
        writeln!(out, "The report is {}, with its plot beside it.", path.display())
    }

    fn introduction(&self, cores: &Cores) -> io::Result<String> {
        let [ours, redis] = [Program::Percore, Program::Redis8].map(host::version);
        let settings: String = self.settings.iter().map(|(name, value)| format!(" with `{name} {value}`")).collect();
        Ok(format!(
            "# {}{settings} and {}, by cores\n\n{}.\n\n`GET` and `SET` in turn on {} keys, over loopback, with \
             {CONNECTIONS_PER_CORE} connections for each of the server's cores. The load runs on cores {}. A cluster has one \
             master on each core, and each connection sends only the keys of its node. A figure is the median of {} runs of \
             {:?}.\n\n![the tables below]({PLOT_FILE})\n",
            ours?,
            redis?,
            host::description(),
            self.keys,
            cores.load,
            self.rounds,
            self.sample_time
        ))
    }

    /// The contenders are sampled in turn, so that a noisy moment hits them alike.
    fn measure(&self, step: &Step, load_cores: &CpuList) -> io::Result<Figures> {
        let count = step.cores.len();
        let base = Load {
            duration: self.sample_time,
            connections: CONNECTIONS_PER_CORE * count,
            keys: self.keys,
            cores: load_cores.iter().collect(),
            spin: !step.is_shared,
            ..Load::new(0, &["GET %", "SET % @"])
        };
        let start = |contender: Contender| contender.start(&step.cores, &self.settings, &base);
        let running: Vec<Running> = Contender::ALL.into_iter().map(start).collect::<io::Result<_>>()?;
        let medians = |measure: &Measure| {
            crate::medians_in_turns(self.rounds, &running, |running| {
                let report = Load { pace: (measure.pace)(count), ..running.load.clone() }.run()?;
                Ok((measure.figure)(&report.without_errors()?))
            })
        };
        MEASURES.iter().map(medians).collect()
    }
}

/// Powers of two up to the cores that the load leaves, then just those, and then all.
fn steps(host: &Host, cores: &Cores) -> io::Result<Vec<Step>> {
    let free_count = cores.plan.shards.len();
    let free = Host { affinity: cores.servers.clone(), ..host.clone() };
    let counts = iter::successors(Some(1), |count| Some(count * 2)).take_while(|&count| count < free_count);
    let mut steps = Vec::new();
    for count in counts.chain([free_count]) {
        steps.push(Step { cores: cores::spread(&free, count)?, is_shared: false });
    }
    let all_count = host.cores_of(&host.usable()).len().min(numa::MAX_SHARDS);
    steps.push(Step { cores: cores::spread(host, all_count)?, is_shared: true });
    Ok(steps)
}

fn tables(steps: &[Step], figures: &[Figures]) -> String {
    let names = Contender::ALL.map(Contender::name).join(" | ");
    let mut text = String::new();
    for (index, Measure { title, unit, .. }) in MEASURES.iter().enumerate() {
        _ = writeln!(text, "\n## {title}, in {unit}\n\n| cores | {names} |\n|---|--:|--:|--:|");
        for (step, figures) in steps.iter().zip(figures) {
            let cells: Vec<_> = figures[index].iter().map(|figure| format!("{figure:.0}")).collect();
            let note = if step.is_shared { ", shared with the load" } else { "" };
            _ = writeln!(text, "| {}{note} | {} |", step.cores.len(), cells.join(" | "));
        }
    }
    text
}

/// The topology, and how the host is tuned.
fn host_details() -> io::Result<String> {
    let mut text = String::new();
    for subcommand in ["topology", "doctor"] {
        let output = Command::new(Program::Percore.path()).arg(subcommand).output()?;
        _ = writeln!(text, "$ percore {subcommand}\n{}", String::from_utf8_lossy(&output.stdout));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_step_shares_cores_with_the_load() {
        let host = Host::synthetic("pack:2 [numa] core:6 pu:2").unwrap();
        let cores = Cores::divide(host.clone(), &Named::default(), LOAD_SHARE).unwrap();
        let steps = steps(&host, &cores).unwrap();
        assert_eq!(Vec::from_iter(steps.iter().map(|step| step.cores.len())), [1, 2, 4, 6, 12]);
        for step in steps {
            assert_eq!(step.cores.without(&cores.servers).is_empty(), !step.is_shared);
        }
    }
}
