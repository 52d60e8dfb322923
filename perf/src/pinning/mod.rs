//! What pinning is worth on this host: open-loop latency against load, pinned and unpinned, beside Redis.

mod plot;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use numa::{CpuList, Host, Plan, Request};
use support::{Launch, Program, Server};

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
const FILL_PATIENCE: Duration = Duration::from_secs(300);

pub struct Study {
    /// Planned if `None`, as are the load's cores.
    pub shard_cores: Option<CpuList>,
    pub load_cores: Option<CpuList>,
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

/// How the machine is divided.
struct Cores {
    load: CpuList,
    /// Where any server may run. Real clients are on other machines, so the load's cores and their siblings are out.
    servers: CpuList,
    plan: Plan,
}

impl Study {
    /// Prints a Markdown table as it measures, and then writes the plot.
    pub fn run(&self, out: &mut impl Write) -> io::Result<()> {
        let cores = self.divide(Host::discover().map_err(io::Error::other)?)?;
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

    /// By default the load gets a quarter of the physical cores, spread over the sockets as a NIC's queues would be.
    fn divide(&self, mut host: Host) -> io::Result<Cores> {
        let plan = |host: &Host, request| numa::plan(host, &request).map_err(io::Error::other);
        let usable = host.usable();
        let apart_from = |host: &Host, cpus: &CpuList| {
            let taken = host.cores_of(cpus);
            host.cpus_where(|cpu| !taken.contains(cpu.core)).intersection(&usable)
        };
        let too_few =
            || io::Error::other(format!("the server and the load each need cores of their own, out of {usable}"));
        let load = match &self.load_cores {
            Some(cpus) => cpus.clone(),
            None => {
                host.affinity = apart_from(&host, &self.shard_cores.clone().unwrap_or_default());
                let count = (host.cores_of(&usable).len() / 4).clamp(1, numa::MAX_SHARDS);
                plan(&host, Request { shards: Some(count), ..Request::default() }).map_err(|_| too_few())?.shard_cpus()
            }
        };
        host.affinity = apart_from(&host, &load);
        if host.affinity.is_empty() || !load.without(&usable).is_empty() {
            return Err(too_few());
        }
        let plan =
            plan(&host, Request { shard_cores: self.shard_cores.clone(), pin: Some(true), ..Request::default() })?;
        Ok(Cores { load, servers: host.affinity, plan })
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

#[cfg(test)]
mod tests {
    use super::*;

    fn divided(description: &str, shard_cores: Option<&str>) -> io::Result<[String; 3]> {
        let shard_cores = shard_cores.map(|list| list.parse().unwrap());
        let (load_cores, settings, rates, keys, rounds, sample_time, plot_file) = Default::default();
        let study = Study { shard_cores, load_cores, settings, rates, keys, rounds, sample_time, plot_file };
        let cores = study.divide(Host::synthetic(description).unwrap())?;
        Ok([cores.load, cores.servers, cores.plan.shard_cpus()].map(|cpus| cpus.to_string()))
    }

    #[test]
    fn the_load_and_the_servers_never_share_a_physical_core() {
        let two_sockets = "pack:2 [numa] core:4 pu:2(indexes=2*8:1*2)";
        assert_eq!(divided(two_sockets, None).unwrap(), ["0,4", "1-3,5-7,9-11,13-15", "1-3,5-7"]);
        assert_eq!(divided(two_sockets, Some("0-3")).unwrap(), ["4-5", "0-3,6-11,14-15", "0-3"]);
        assert!(divided(two_sockets, Some("0-7")).is_err());
        assert!(divided("core:1 pu:2", None).is_err());
    }
}
