//! `percore topology`, `tune` and `doctor`. Each reads the core map as the server would, from a file and flags.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use numa::doctor::{self, Deployment};
use numa::{Drawing, Files, Host, Report, tune};

use super::{print, settings};
use crate::config::Config;

const TOPOLOGY_USAGE: &str = "\
Usage: percore topology [FILE] [--SETTING VALUE]... [--synthetic DESCRIPTION | --xml FILE] [--json]

Draws the host with each core's role, and prints the core map. A redis.conf can include the output as it is.

  --synthetic DESCRIPTION  plan for a host in hwloc's words, such as 'pack:2 [numa] l3:1 core:6 pu:2'
  --xml FILE               plan for a host saved by `lstopo FILE.xml`
";

const TUNE_USAGE: &str = "\
Usage: percore tune [FILE] [--SETTING VALUE]... [--apply | --revert] [--saved FILE] [--json]

Shows the interrupt affinities and RPS and XPS masks that the core map implies for its NIC.

  --apply       save the present values and write the new ones (needs root)
  --revert      restore the saved values
  --saved FILE  where they are kept [default: /run/percore/tune.saved]
";

const DOCTOR_USAGE: &str = "\
Usage: percore doctor [FILE] [--SETTING VALUE]... [--jitter-ms N] [--json]

Checks the host for what costs latency, and says what to change. It changes nothing.

  --jitter-ms N  how long to spin on the shards' cores; 0 spares a running server [default: 500]
";

const SHARED_USAGE: &str = "
FILE is the server's redis.conf. The core map is the settings shards, shard-cores, housekeeping-cores, irq-cores,
nic, numa-nodes and pin-cores. See docs/tuning.md.
";

const DEFAULT_JITTER_MS: u16 = 500;

type Outcome = Result<Box<dyn Report>, Box<dyn std::error::Error>>;

pub fn topology(args: &[OsString]) -> Result<ExitCode, String> {
    run(args, TOPOLOGY_USAGE, |mut flags| {
        let host = match (flags.value("--synthetic")?, flags.value("--xml")?) {
            (None, None) => Host::discover()?,
            (Some(description), None) => Host::synthetic(&description.to_string_lossy())?,
            (None, Some(path)) => Host::from_xml(path)?,
            (Some(_), Some(_)) => return Err("give --synthetic or --xml, not both".into()),
        };
        let plan = numa::plan(&host, &flags.settings()?.placement())?;
        Ok(Box::new(Drawing { host, plan }))
    })
}

pub fn tune(args: &[OsString]) -> Result<ExitCode, String> {
    run(args, TUNE_USAGE, |mut flags| {
        let apply = flags.switch("--apply");
        let revert = flags.switch("--revert");
        let saved = flags.value("--saved")?.map_or(tune::DEFAULT_SAVE_FILE.into(), PathBuf::from);
        let request = flags.settings()?.placement();
        let files = Files::system();
        let host = Host::discover()?;
        let plan = || numa::plan(&host, &request);
        Ok(Box::new(match (apply, revert) {
            (false, false) => tune::preview(&files, &host, &plan()?)?,
            (true, false) => tune::apply(&files, &host, &plan()?, &saved)?,
            (false, true) => tune::revert(&files, &saved)?,
            (true, true) => return Err("give --apply or --revert, not both".into()),
        }))
    })
}

pub fn doctor(args: &[OsString]) -> Result<ExitCode, String> {
    run(args, DOCTOR_USAGE, |mut flags| {
        let jitter_ms = flags.value("--jitter-ms")?.map_or(Some(DEFAULT_JITTER_MS), |text| text.to_str()?.parse().ok());
        let jitter_ms = jitter_ms.ok_or("--jitter-ms takes a number from 0 to 65535")?;
        let mut config = flags.settings()?;
        let host = Host::discover()?;
        let plan = numa::plan(&host, &config.placement())?;
        config.directives.memory = numa::MemoryRoom::discover(&Files::system(), plan.shards.len());
        Ok(Box::new(doctor::examine(&Deployment {
            files: &Files::system(),
            plan: &plan,
            host: &host,
            io_uring: crate::process::probe_uring(),
            memory: config.directives.memory,
            max_memory: config.maxmemory_bytes(),
            max_clients: config.maxclients as u64,
            tcp_backlog: config.tcp_backlog.unsigned_abs().into(),
            jitter_span: Duration::from_millis(jitter_ms.into()),
        })))
    })
}

fn run(args: &[OsString], usage: &str, command: fn(Flags) -> Outcome) -> Result<ExitCode, String> {
    let mut flags = Flags(args.to_vec());
    if flags.switch("--help") || flags.switch("-h") {
        return print(&format!("{usage}{SHARED_USAGE}"));
    }
    let json = flags.switch("--json");
    let report = command(flags).map_err(|error| error.to_string())?;
    print(&if json { format!("{:#}\n", report.to_json()) } else { report.to_string() })?;
    Ok(if report.succeeded() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A command takes its own flags out, and what is left is in the server's grammar.
struct Flags(Vec<OsString>);

impl Flags {
    fn switch(&mut self, name: &str) -> bool {
        self.0.extract_if(.., |arg| arg == name).count() > 0
    }

    /// Takes `--name value` or `--name=value`.
    fn value(&mut self, name: &str) -> Result<Option<OsString>, String> {
        let attached = |arg: &OsString| Some(OsString::from(arg.to_str()?.strip_prefix(name)?.strip_prefix('=')?));
        let Some(index) = self.0.iter().position(|arg| arg == name || attached(arg).is_some()) else { return Ok(None) };
        let flag = self.0.remove(index);
        let value = attached(&flag).or_else(|| (index < self.0.len()).then(|| self.0.remove(index)));
        value.map(Some).ok_or_else(|| format!("{name} needs a value"))
    }

    fn settings(self) -> Result<Config, String> {
        settings::load(&self.0)
    }
}
