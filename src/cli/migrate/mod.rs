//! `percore migrate`: moves a master's data and role to another server. It is an ordinary client of both.
//!
//! The steps are [`checks`], [`sync`], [`compare`] and [`switch`]. The tool keeps no state of its own: each run reads
//! from the servers how far an earlier one came, so any failure is mended by running it again. It deletes nothing, and
//! every pause that it asks for ends by itself.

mod checks;
mod compare;
mod module_probe;
mod node;
mod probe;
mod report;
mod settings;
mod switch;
mod sync;
mod users;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use clap::{ArgAction, ArgMatches, Command};

use super::login::{self, Side};
use super::session::{Endpoint, Limits};
use super::{option, parse_flags};
use checks::Findings;
use node::Node;
use report::say;
use sync::Roles;

/// Keys and elements must be kept whole. It is the requests that keep the replies small.
const LIMITS: Limits = Limits { timeout: Duration::from_secs(60), max_items: 1 << 26, max_kept_bytes: u32::MAX as u64 };

const ABOUT: &str = "\
Makes the target a replica of the source, and compares their data. With --switch it then changes their roles, with no
lost write. Each may be percore, Redis 7.0 or later, or Valkey. It can be run again after any failure.
PERCORE_FROM_AUTH and PERCORE_TO_AUTH hold one side's password. See docs/moving.md.";

type Address = (String, u16);

fn command() -> Command {
    let address = |name, help| option(name, "HOST:PORT", help).value_parser(parse_address);
    Command::new("percore migrate")
        .no_binary_name(true)
        .about(ABOUT)
        .args([
            address("from", "The source: the master that has the data").required(true),
            address("to", "The target: a running, empty server").required(true),
            super::switch("switch", "If nothing differs, make the target the master and the source its replica"),
            super::switch("copy-users", "Give the target the source's users"),
            super::switch("copy-settings", "Give it the source's settings, but for those of its host"),
            option("ignore", "NAME", "Go on despite the check of this command, setting or user")
                .action(ArgAction::Append)
                .value_delimiter(','),
            address("source-address", "Where the target reaches the source, if not at --from"),
        ])
        .next_help_heading("Logins and TLS, for both sides")
        .args(login::flags())
        .next_help_heading("The same for one side")
        .args(login::flags_for(Side::From).chain(login::flags_for(Side::To)))
}

fn parse_address(text: &str) -> Result<Address, &'static str> {
    let parse = || {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_host = !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_graphic());
        Some((host.to_owned(), port.parse().ok().filter(|&port| is_host && port > 0)?))
    };
    parse().ok_or("expected HOST:PORT, such as 10.0.0.1:6379 or [::1]:6379")
}

pub fn run(args: &[OsString]) -> Result<ExitCode, String> {
    let Some(flags) = parse_flags(command(), args)? else { return Ok(ExitCode::SUCCESS) };
    let outcome = migrate(&flags);
    report::end_progress();
    outcome.map(|()| ExitCode::SUCCESS)
}

fn migrate(flags: &ArgMatches) -> Result<(), String> {
    let address = |name| flags.get_one::<Address>(name).cloned();
    let endpoint = |name, side| login::endpoint(flags, Some(side), address(name).expect("it is required"), LIMITS);
    let is_switching = flags.get_flag("switch");
    let from = endpoint("from", Side::From)?;
    let to = endpoint("to", Side::To)?;
    let source = &mut Node::open("source", from)?;
    let target = &mut open_target(&to, source, flags.get_flag("copy-users"))?;
    checks::servers(source, target)?;
    let source_address = match address("source-address") {
        Some(address) => address,
        None => sync::source_address(source, target)?,
    };

    switch::finish_earlier(source, target)?;
    let roles = sync::roles(source, target, &source_address)?;
    if roles == Roles::Switched {
        say("The roles have been switched already.");
        return if is_switching { switch::conclude(source, target) } else { Ok(()) };
    }

    let ignored = flags.get_many::<String>("ignore").into_iter().flatten().cloned().collect();
    let mut findings = Findings::new(ignored, is_switching);
    checks::databases(source, target)?;
    checks::modules(source, target, &mut findings)?;
    checks::commands(source, target, &mut findings)?;
    checks::sentinel(source, &mut findings)?;
    findings.verdict()?;
    settings::check(source, target, flags.get_flag("copy-settings"), &mut findings)?;
    if flags.get_flag("copy-users") {
        users::copy(source, target, &mut findings)?;
        *target = open_target(&to, source, true)?;
        users::save(target, &findings)?;
    } else {
        users::check(source, target, &mut findings)?;
    }
    findings.verdict()?;

    sync::run(source, target, &source_address, roles)?;
    let failed_writes = sync::failed_writes(target)?;
    compare::run(source, target)?;
    sync::catch_up(source, target)?;
    if sync::failed_writes(target)? > failed_writes {
        return Err(
            "a write of the source's has failed on the target during the comparison: see the target's log".into()
        );
    }
    checks::memory(source, target, &mut findings)?;
    findings.verdict()?;
    if !is_switching {
        say("The target follows the source. To change their roles, run this again with --switch.");
        return Ok(());
    }
    switch::run(source, target, &source_address)?;
    switch::conclude(source, target)
}

/// Once users have been copied, in this run or an earlier one, the target may take only the source's login.
fn open_target(to: &Endpoint, source: &Node, may_have_its_users: bool) -> Result<Node, String> {
    Node::open("target", to.clone()).or_else(|error| {
        if !may_have_its_users {
            return Err(error);
        }
        let Endpoint { user, password, .. } = source.endpoint.clone();
        Node::open("target", Endpoint { user, password, ..to.clone() }).or(Err(error))
    })
}
