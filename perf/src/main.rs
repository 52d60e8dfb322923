//! The command line of the measuring tools.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use perf::compare::{self, Bench};
use perf::cores::Named;
use perf::load::{Load, Pace};
use perf::pinning::Study;
use perf::{counting, floor, host, manycore, memory, overhead, replica, scaling};

fn option(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help)
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    option(name, help).action(ArgAction::SetTrue)
}

fn count(name: &'static str, help: &'static str) -> Arg {
    option(name, help).value_name("N").value_parser(value_parser!(u32).range(1..))
}

fn cores(name: &'static str, help: &'static str) -> Arg {
    option(name, help).value_name("LIST").value_parser(host::parse_cores)
}

fn seconds(help: &'static str) -> Arg {
    let parse = |text: &str| text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    option("seconds", help).value_parser(move |text: &str| parse(text).ok_or("expected a number of seconds"))
}

fn command_line() -> Command {
    let port = option("port", "The server's port").required(true).value_parser(value_parser!(u16));
    let load = Command::new("load").about("Sends commands to a server, and prints one line of JSON").args([
        Arg::new("command").required(true).num_args(1..).help("Sent in turn: % is a key, # a number and @ a value"),
        option("host", "The server's address").default_value("127.0.0.1").value_parser(value_parser!(IpAddr)),
        port.clone(),
        count("connections", "Connections in all").default_value("50"),
        count("depth", "Requests in each pipeline").default_value("1"),
        count("rate", "Requests a second, whatever the server does (an open loop)")
            .conflicts_with_all(["depth", "fill"]),
        switch("fill", "Use each key once, in order, and then stop"),
        count("keys", "Distinct keys").default_value("1000000"),
        count("size", "Bytes in a value").default_value("32"),
        seconds("How long to run").default_value("3").conflicts_with("fill"),
        cores("cores", "Run a pinned thread on each of these cores"),
        switch("sleep", "Sleep between replies, to share a core with the server"),
        count("pid", "Also report this process's CPU time for a request"),
    ]);
    let compare =
        Command::new("compare").about("Measures percore beside Redis and Valkey, and prints Markdown").args([
            Arg::new("prefix").num_args(0..).help("Only the rows that start so, such as cpu or cpu/get-set"),
            switch("list", "Print the names of the rows"),
            cores("server-cores", "The server's cores [default: the first half]"),
            cores("load-cores", "The generator's cores [default: the rest]"),
            count("rounds", "Runs of each server to take the median of").default_value("3"),
            seconds("The length of a run").default_value("1"),
            count("shrink", "Divide every count of keys by this").default_value("1"),
            count("vectors", "In place of the rows, measure VSIM among so many vectors").conflicts_with("prefix"),
        ]);
    let memory = Command::new("memory").about("Measures background slices, big keyspaces and hit ratios").args([
        Arg::new("report").num_args(0..).value_parser(memory::REPORTS).help("Only these reports"),
        count("shrink", "Divide the counts of keys by this").default_value("1"),
    ]);
    let pairs = [
        count("rounds", "Pairs of runs to take the median of").default_value("25"),
        seconds("The length of a run").default_value("0.2"),
    ];
    let counting = Command::new("counting").about("Measures what counting and timing commands costs").args(&pairs);
    let overhead = Command::new("overhead").about("Measures percore's CPU time beside the floor's").args(&pairs);
    let acks = Command::new("acks").about("Measures min-replicas-to-ack beside asynchronous writes and WAIT").args([
        count("connections", "Counts of connections").value_delimiter(',').default_value("1,50,500"),
        count("rounds", "Runs of each set-up to take the median of").default_value("5"),
        seconds("The length of a run").default_value("1"),
    ]);
    let floor = Command::new("floor").about("Serves on loopback and stores nothing: the kernel's share").arg(port);
    Command::new("percore-perf").subcommand_required(true).arg_required_else_help(true).subcommands([
        load,
        compare,
        scaling_command(),
        pinning_command(),
        manycore_command(),
        memory,
        counting,
        overhead,
        acks,
        floor,
    ])
}

fn settings() -> Arg {
    let setting = |text: &str| text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
    option("set", "A setting for percore, such as huge-pages=yes")
        .value_name("NAME=VALUE")
        .action(ArgAction::Append)
        .value_parser(move |text: &str| setting(text).ok_or("expected NAME=VALUE"))
}

fn scaling_command() -> Command {
    Command::new("scaling").about("Reports on 1 to all cores, beside Redis with I/O threads and a Redis Cluster").args(
        [
            cores("load-cores", "The generator's cores [default: half of the physical cores]"),
            settings(),
            count("keys", "Distinct keys").value_parser(value_parser!(u32).range(100_000..)).default_value("1000000"),
            count("rounds", "Runs of each server to take the median of").default_value("3"),
            seconds("The length of a run").default_value("2"),
            option("folder", "Where to write the report")
                .default_value("target/scaling")
                .value_parser(value_parser!(PathBuf)),
        ],
    )
}

fn pinning_command() -> Command {
    Command::new("pinning").about("Measures and plots latency against load, pinned and unpinned, beside Redis").args([
        cores("shard-cores", "The pinned shards' cores [default: each physical core that the load leaves]"),
        cores("load-cores", "The generator's cores [default: a quarter of the physical cores]"),
        settings(),
        count("rates", "Requests a second").value_delimiter(',').default_value("10000,25000,50000,75000,100000"),
        count("keys", "Distinct keys").default_value("1000000"),
        count("rounds", "Runs of each server to take the median of").default_value("3"),
        seconds("The length of a run").default_value("2"),
        option("plot", "The SVG file to write")
            .default_value("target/pinning.svg")
            .value_parser(value_parser!(PathBuf)),
    ])
}

fn manycore_command() -> Command {
    let price = |name, help| option(name, help).value_name("NS").value_parser(value_parser!(u32).range(..=100_000));
    Command::new("manycore")
        .about("Models mixed work on up to 64 cores, beside Redis, in virtual time")
        .after_help("PERCORE names a binary to measure in place of the built one.")
        .args([
            Arg::new("prefix").num_args(0..).help("Only the rows that start so, such as scripts or plain/d16"),
            switch("published", "Only the rows that the manual publishes"),
            switch("list", "Print the rows, and measure nothing"),
            count("shards", "The counts of shards")
                .value_parser(value_parser!(u32).range(1..=manycore::MAX_SHARDS.into()))
                .value_delimiter(',')
                .default_value("1,4,16,64"),
            price("line", "The price of a cache line from another core").default_value("25"),
            price("atomic", "The price of such a line for an atomic instruction").default_value("100"),
            switch("profile", "List where percore's virtual time goes, by function"),
            switch("contended", "List the cache lines that its atomic instructions move most"),
            cores("cores", "Run one measurement at a time on each of these [default: the first two]"),
            option("plot", "The SVG file to write")
                .default_value("target/manycore.svg")
                .value_parser(value_parser!(PathBuf)),
        ])
}

/// The value of an option that is required or has a default.
fn value<T: Clone + Send + Sync + 'static>(arguments: &ArgMatches, name: &str) -> T {
    arguments.get_one::<T>(name).expect("the option always has a value").clone()
}

fn words(arguments: &ArgMatches, name: &str) -> Vec<String> {
    arguments.get_many(name).unwrap_or_default().cloned().collect()
}

fn run_load(arguments: &ArgMatches) -> io::Result<()> {
    let count = |name| value::<u32>(arguments, name) as usize;
    let (pace, duration) = match arguments.get_one::<u32>("rate") {
        Some(&rate) => (Pace::Open { per_second: rate.into() }, value(arguments, "seconds")),
        None if arguments.get_flag("fill") => (Pace::Fill { depth: count("depth") }, Duration::MAX),
        None => (Pace::Closed { depth: count("depth") }, value(arguments, "seconds")),
    };
    let load = Load {
        nodes: Vec::new(),
        address: (value::<IpAddr>(arguments, "host"), value(arguments, "port")).into(),
        commands: words(arguments, "command"),
        pace,
        duration,
        connections: count("connections"),
        keys: count("keys") as u64,
        value_bytes: count("size"),
        cores: arguments.get_one("cores").cloned().unwrap_or_default(),
        spin: !arguments.get_flag("sleep"),
        server_pid: arguments.get_one("pid").copied(),
    };
    let report = load.run()?;
    let totals = [("replies", report.replies), ("misses", report.misses), ("errors", report.errors)];
    let quantiles = [("p50_us", 0.5), ("p99_us", 0.99), ("p999_us", 0.999), ("max_us", 1.0)];
    let mut fields = vec![format!(r#""per_second": {:.0}"#, report.per_second())];
    fields.extend(report.cpu_ns_per_request().map(|cpu_ns| format!(r#""cpu_ns": {cpu_ns:.0}"#)));
    fields.extend(quantiles.map(|(name, quantile)| format!(r#""{name}": {:.1}"#, report.latency_us(quantile))));
    fields.extend(totals.map(|(name, total)| format!(r#""{name}": {total}"#)));
    writeln!(io::stdout(), "{{{}}}", fields.join(", "))?;
    report.without_errors().map(drop)
}

fn run_compare(arguments: &ArgMatches) -> io::Result<()> {
    if arguments.get_flag("list") {
        return writeln!(io::stdout(), "{}", compare::row_names().join("\n"));
    }
    let allowed = host::allowed_cores();
    let chosen = |name| arguments.get_one::<Vec<usize>>(name).cloned();
    let server_cores = chosen("server-cores").unwrap_or_else(|| allowed[..allowed.len() / 2].to_vec());
    let rest = || allowed.iter().copied().filter(|core| !server_cores.contains(core)).collect();
    let load_cores = chosen("load-cores").unwrap_or_else(rest);
    let overlap = load_cores.iter().any(|core| server_cores.contains(core));
    let foreign = server_cores.iter().chain(&load_cores).any(|core| !allowed.contains(core));
    if server_cores.is_empty() || load_cores.is_empty() || overlap || foreign {
        let allowed = host::format_cores(&allowed);
        return Err(io::Error::other(format!(
            "the server and the load each need cores of their own, out of {allowed}"
        )));
    }
    let rounds = value::<u32>(arguments, "rounds") as usize;
    let shrink = value::<u32>(arguments, "shrink").into();
    let sample_time = value(arguments, "seconds");
    let bench = Bench { programs: &compare::PROGRAMS, server_cores, load_cores, rounds, sample_time, shrink };
    match arguments.get_one::<u32>("vectors") {
        Some(&count) => compare::vectors::report(&bench, count as usize, &mut io::stdout()),
        None => compare::report(&bench, &words(arguments, "prefix"), &mut io::stdout()),
    }
}

fn core_list(arguments: &ArgMatches, name: &str) -> Option<numa::CpuList> {
    arguments.get_one::<Vec<usize>>(name).map(|cores| cores.iter().copied().collect())
}

fn run_scaling(arguments: &ArgMatches) -> io::Result<()> {
    let study = scaling::Study {
        load_cores: core_list(arguments, "load-cores"),
        settings: arguments.get_many("set").unwrap_or_default().cloned().collect(),
        keys: value::<u32>(arguments, "keys").into(),
        rounds: value::<u32>(arguments, "rounds") as usize,
        sample_time: value(arguments, "seconds"),
        folder: value(arguments, "folder"),
    };
    study.run(&mut io::stdout())
}

fn run_pinning(arguments: &ArgMatches) -> io::Result<()> {
    let mut rates: Vec<u64> = arguments.get_many::<u32>("rates").unwrap_or_default().map(|&rate| rate.into()).collect();
    rates.sort_unstable();
    let study = Study {
        cores: Named { shards: core_list(arguments, "shard-cores"), load: core_list(arguments, "load-cores") },
        settings: arguments.get_many("set").unwrap_or_default().cloned().collect(),
        rates,
        keys: value::<u32>(arguments, "keys").into(),
        rounds: value::<u32>(arguments, "rounds") as usize,
        sample_time: value(arguments, "seconds"),
        plot_file: value(arguments, "plot"),
    };
    study.run(&mut io::stdout())
}

fn run_manycore(arguments: &ArgMatches) -> io::Result<()> {
    let shard_counts = arguments.get_many::<u32>("shards").unwrap_or_default().map(|&shards| shards as usize);
    let first_two_cores = || host::allowed_cores().into_iter().take(2).collect();
    let study = manycore::Study {
        prefixes: words(arguments, "prefix"),
        is_only_published: arguments.get_flag("published"),
        shard_counts: BTreeSet::from_iter(shard_counts).into_iter().collect(),
        prices: manycore::Prices { line_ns: value(arguments, "line"), atomic_ns: value(arguments, "atomic") },
        wants_profile: arguments.get_flag("profile"),
        wants_contended: arguments.get_flag("contended"),
        cores: arguments.get_one("cores").cloned().unwrap_or_else(first_two_cores),
        plot_file: value(arguments, "plot"),
    };
    if arguments.get_flag("list") { study.list(&mut io::stdout()) } else { study.run(&mut io::stdout()) }
}

fn run_floor(arguments: &ArgMatches) -> io::Result<()> {
    match floor::serve(TcpListener::bind((Ipv4Addr::LOCALHOST, value(arguments, "port")))?)? {}
}

fn main() -> ExitCode {
    let outcome = match command_line().get_matches().subcommand() {
        Some(("load", arguments)) => run_load(arguments),
        Some(("compare", arguments)) => run_compare(arguments),
        Some(("scaling", arguments)) => run_scaling(arguments),
        Some(("pinning", arguments)) => run_pinning(arguments),
        Some(("manycore", arguments)) => run_manycore(arguments),
        Some(("memory", arguments)) => {
            memory::report(&words(arguments, "report"), value::<u32>(arguments, "shrink").into(), &mut io::stdout())
        }
        Some(("counting", arguments)) => {
            counting::report(value(arguments, "rounds"), value(arguments, "seconds"), &mut io::stdout())
        }
        Some(("overhead", arguments)) => {
            overhead::report(value(arguments, "rounds"), value(arguments, "seconds"), &mut io::stdout())
        }
        Some(("acks", arguments)) => {
            let connections: Vec<u32> = arguments.get_many("connections").unwrap_or_default().copied().collect();
            replica::report(&connections, value(arguments, "rounds"), value(arguments, "seconds"), &mut io::stdout())
        }
        Some(("floor", arguments)) => run_floor(arguments),
        _ => unreachable!("a subcommand is required"),
    };
    outcome.inspect_err(|error| eprintln!("percore-perf: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
