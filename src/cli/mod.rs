//! The command line: `redis-server`'s, and subcommands for the operator.

mod check;
mod host;
mod inspect;
mod login;
mod migrate;
mod serve;
mod session;
mod settings;
mod snapshot_file;
mod top;
mod wording;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

/// A tool that runs instead of the server. It gets the arguments after its name.
struct Subcommand {
    name: &'static str,
    summary: &'static str,
    run: fn(&[OsString]) -> Result<ExitCode, String>,
}

const SUBCOMMANDS: &[Subcommand] = &[
    Subcommand { name: "top", summary: "Watch a running server's cores, keys and slow commands", run: top::run },
    Subcommand {
        name: "settings",
        summary: "List the settings, with their meanings and defaults",
        run: settings::list,
    },
    Subcommand { name: "topology", summary: "Draw the host, and print a core map for it", run: host::topology },
    Subcommand { name: "tune", summary: "Show, apply or revert the NIC's interrupt affinities", run: host::tune },
    Subcommand { name: "doctor", summary: "Check the host for what costs latency", run: host::doctor },
    Subcommand {
        name: "check",
        summary: "List what percore would refuse in a snapshot, append-only file or configuration",
        run: check::run,
    },
    Subcommand { name: "inspect", summary: "Report a snapshot's memory by type, prefix and key", run: inspect::run },
    Subcommand {
        name: "migrate",
        summary: "Move a running server's data and role to another, with no lost write",
        run: migrate::run,
    },
];

const USAGE: &str = "\
percore: a Redis-compatible server that uses every core

Usage:
  percore [FILE] [--SETTING VALUE...]... [-]
  percore FILE --sentinel [--SETTING VALUE...]...
  percore COMMAND [--help]
  percore --help | --version

FILE is a redis.conf, and - reads more of one from standard input. Flags override both.
Any setting is a flag, and `percore settings` lists them.
With --sentinel it is a Sentinel, and FILE is its sentinel.conf.

Examples:
  percore                                 port 6379, a shard for each physical core
  percore --port 7000 --shard-cores 2-5,8
  percore /etc/redis/redis.conf --loglevel verbose

Commands:
";

/// Under these names it is a Sentinel without `--sentinel`.
const SENTINEL_PROGRAMS: [&str; 2] = ["redis-sentinel", "valkey-sentinel"];

pub fn main() -> ExitCode {
    let mut args = std::env::args_os();
    let path = args.next().unwrap_or_default();
    let program = Path::new(&path).file_name().and_then(|name| name.to_str()).unwrap_or("percore");
    run(program, &args.collect::<Vec<_>>()).unwrap_or_else(|message| {
        let _ = writeln!(io::stderr(), "percore: {message}");
        ExitCode::FAILURE
    })
}

fn run(program: &str, args: &[OsString]) -> Result<ExitCode, String> {
    let first = args.first().and_then(|arg| arg.to_str()).unwrap_or_default();
    if let Some(subcommand) = SUBCOMMANDS.iter().find(|subcommand| subcommand.name == first) {
        return (subcommand.run)(&args[1..]);
    }
    match first {
        "-h" | "--help" => print(&help()),
        "-v" | "--version" => print(&version(program)),
        _ => serve::run(settings::load_as(SENTINEL_PROGRAMS.contains(&program), args)?),
    }
}

/// A flag that takes a value.
fn option(name: &'static str, value_name: &'static str, help: &'static str) -> clap::Arg {
    clap::Arg::new(name).long(name).value_name(value_name).help(help)
}

/// A flag that takes none.
fn switch(name: &'static str, help: &'static str) -> clap::Arg {
    clap::Arg::new(name).long(name).help(help).action(clap::ArgAction::SetTrue)
}

/// A subcommand's flags, unless they only asked for its help.
fn parse_flags(command: clap::Command, args: &[OsString]) -> Result<Option<clap::ArgMatches>, String> {
    match command.try_get_matches_from(args) {
        Ok(flags) => Ok(Some(flags)),
        Err(error) if error.use_stderr() => Err(error.to_string().trim_start_matches("error: ").trim_end().into()),
        Err(help) => print(&help.to_string()).map(|_| None),
    }
}

/// Unlike `print!`, this takes a closed pipe calmly.
fn print(text: &str) -> Result<ExitCode, String> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("can't write the output: {error}")),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn help() -> String {
    let line = |subcommand: &Subcommand| format!("  {:<10}{}\n", subcommand.name, subcommand.summary);
    USAGE.to_string() + &SUBCOMMANDS.iter().map(line).collect::<String>()
}

fn version(program: &str) -> String {
    let ours = env!("CARGO_PKG_VERSION");
    let redis = crate::REDIS_VERSION;
    match program {
        // Scripts read the version from this form.
        "redis-server" | "redis-sentinel" => {
            format!("Redis server v={redis} percore={ours} malloc=mimalloc bits={}\n", usize::BITS)
        }
        _ => format!("percore {ours}, compatible with Redis v={redis}\n"),
    }
}
