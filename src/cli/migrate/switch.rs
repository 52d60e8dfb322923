//! Changes the roles, by the source's own `FAILOVER`.
//!
//! The source holds writes until the target has acknowledged them all, steps down, and asks the target to take over. That
//! loses nothing, and goes on if this process dies. Two things are left to do here. A replica acknowledges once a second,
//! so the target is told to do so as soon as it has everything. And a source that has stepped down waits without end for
//! a target that it cannot reach, so then the failover is called off.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use super::node::{Node, QUICK_POLL};
use super::report::say;
use super::{Address, sync};
use crate::cli::session::{Info, printable};

/// How long the source waits for the target's acknowledgement.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(3);
/// How long a failover may take in all.
const LIMIT: Duration = Duration::from_secs(5);
/// A target that hangs must not keep us from calling the failover off.
const TARGET_TIMEOUT: Duration = Duration::from_secs(1);
/// It outlasts the few requests to the target that calling off takes.
const CALL_OFF_PAUSE: Duration = Duration::from_secs(10);

pub fn run(source: &mut Node, target: &mut Node, source_address: &Address) -> Result<(), String> {
    sync::prepare_link(source, target)?;
    let (host, port) = listed_address(source, target, source_address)?;
    let mut watched = target.with_timeout(TARGET_TIMEOUT)?;
    // Some of a backlog may be left after one wait, and would lengthen the pause.
    for _ in 0..3 {
        sync::catch_up(source, target)?;
    }
    let start = Instant::now();
    let has_switched = undisturbed(|| {
        source.call(&format!("FAILOVER TO {host} {port} TIMEOUT {}", CATCH_UP_LIMIT.as_millis()))?;
        await_failover(source, target, Some(&mut watched))
    })?;
    if !has_switched {
        return Err(format!(
            "the switch was called off, and the source is still the master, with every write. The target was too slow, \
             or the source cannot reach it at {host}:{port} or log in there: see the source's log"
        ));
    }
    say(format!("Switched. Writes waited for at most {} ms.", start.elapsed().as_millis() + 1));
    Ok(())
}

/// Sees out the failover of a run that was killed.
pub fn finish_earlier(source: &mut Node, target: &mut Node) -> Result<(), String> {
    let info = source.info("replication")?;
    if !is_failing_over(&info) {
        return Ok(());
    }
    if !sync::share_history(&info, &target.info("replication")?) {
        return Err(format!("{source} is in a failover to another server"));
    }
    undisturbed(|| await_failover(source, target, None)).map(drop)
}

/// Ctrl-C and its kin do not end the process while the source depends on it to call a failover off.
fn undisturbed<T>(work: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    static MAY_END: OnceLock<Arc<AtomicBool>> = OnceLock::new();
    let may_end = MAY_END.get_or_init(|| {
        let may_end = Arc::new(AtomicBool::new(true));
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT] {
            signal_hook::flag::register_conditional_default(signal, may_end.clone()).expect("it can be caught");
        }
        may_end
    });
    may_end.store(false, Ordering::SeqCst);
    let outcome = work();
    may_end.store(true, Ordering::SeqCst);
    outcome
}

fn is_failing_over(info: &Info) -> bool {
    !matches!(info.text("master_failover_state"), "no-failover" | "")
}

/// Says whether the source has become a replica. Either way it no longer holds writes.
fn await_failover(source: &mut Node, target: &Node, mut watched: Option<&mut Node>) -> Result<bool, String> {
    let start = Instant::now();
    loop {
        let info = source.info("replication")?;
        if !is_failing_over(&info) {
            return Ok(info.is_replica());
        }
        if start.elapsed() > LIMIT {
            return call_off(source, target, &info);
        }
        if !info.is_replica() {
            let offset = info.number("master_repl_offset");
            watched = watched.and_then(|watched| hurry(watched, offset).ok().map(|()| watched));
        }
        thread::sleep(QUICK_POLL.max(start.elapsed() / 16));
    }
}

/// Has the target acknowledge, if it has reached `offset`.
fn hurry(target: &mut Node, offset: u64) -> Result<(), String> {
    if target.offset()? >= Some(offset) {
        // The first is answered only if it is refused.
        target.send([&["REPLCONF", "GETACK", "*"][..], &["PING"]])?;
        target.receive()??;
    }
    Ok(())
}

/// The target may take over at the last moment, so writes stay held until it is clear that it has not.
fn call_off(source: &mut Node, target: &Node, before: &Info) -> Result<bool, String> {
    source.paused(CALL_OFF_PAUSE, |source| {
        if source.ask("FAILOVER ABORT")?.is_err() {
            let info = source.info("replication")?;
            return if is_failing_over(&info) { Err(format!("{source} refuses FAILOVER ABORT")) } else { Ok(info.is_replica()) };
        }
        let of_target = target.with_timeout(TARGET_TIMEOUT).and_then(|mut target| target.info("replication")).map_err(|error| {
            format!("{error}. The switch was called off, and the source is the master. Keep clients away from the target")
        })?;
        // A target that has restarted is a master too, but may lack writes.
        let has_taken_over = before.is_replica()
            && !of_target.is_replica()
            && of_target.text("master_replid2") == before.text("master_replid")
            && of_target.number("second_repl_offset") > before.number("master_repl_offset");
        if has_taken_over {
            source.call(&format!("REPLICAOF {} {}", before.text("master_host"), before.text("master_port")))?;
        }
        Ok(has_taken_over)
    })
}

/// `FAILOVER` knows the target by the address under which the source lists it.
fn listed_address(source: &mut Node, target: &mut Node, source_address: &Address) -> Result<(String, u64), String> {
    let port_setting = if target.setting("tls-replication")? == b"yes" { "tls-port" } else { "port" };
    let port = match target.numeric_setting("replica-announce-port")? {
        0 => target.numeric_setting(port_setting)?,
        port => port,
    };
    let hosts = own_hosts(target)?;
    // A target that follows the source through another replica is not listed, and that one may have the same port.
    let is_direct =
        sync::master_of(&target.info("replication")?) == format!("{}:{}", source_address.0, source_address.1);
    // The source calls a replica online only some time after the replica has loaded the snapshot.
    let start = Instant::now();
    while start.elapsed() < LIMIT {
        let info = source.info("replication")?;
        let replicas = info.fields().map(|(_, figures)| figures);
        let mut listed =
            Vec::from_iter(replicas.filter(|figures| Info::figure(figures, "port") == Some(&port.to_string())));
        if listed.len() > 1 || !is_direct {
            listed.retain(|figures| hosts.iter().any(|host| Info::figure(figures, "ip") == Some(host)));
        }
        if let [figures] = listed[..]
            && let (Some(host), Some("online")) = (Info::figure(figures, "ip"), Info::figure(figures, "state"))
        {
            return Ok((host.to_owned(), port));
        }
        thread::sleep(LIMIT / 100);
    }
    Err(format!(
        "can't tell which of the source's replicas is {target}. It must follow the source directly, and behind NAT needs replica-announce-ip"
    ))
}

/// The names under which a master may know this replica.
fn own_hosts(replica: &mut Node) -> Result<Vec<String>, String> {
    let announced = printable(&replica.setting("replica-announce-ip")?);
    if !announced.is_empty() {
        return Ok(vec![announced]);
    }
    let link = replica.call("CLIENT LIST TYPE master")?.text();
    let local = link.split(' ').find_map(|field| super::parse_address(field.strip_prefix("laddr=")?).ok());
    let resolved = sync::addresses_of(&replica.endpoint.host).into_iter().map(|address| address.to_string());
    Ok(resolved.chain(local.map(|(host, _)| host)).collect())
}

/// Makes the new roles outlast a restart, and sees that the way back is open.
pub fn conclude(source: &mut Node, target: &mut Node) -> Result<(), String> {
    for node in [&mut *target, &mut *source] {
        save_settings(node)?;
    }
    say(format!("The master is {}. Point clients at it: the source refuses writes with READONLY.", target.endpoint));
    if source.info("replication")?.text("master_link_status") != "up" {
        sync::prepare_link(source, target)?;
    }
    sync::wait_for_link(target, source, false).map_err(|error| format!("the roles are switched, but {error}"))?;
    say("The source follows it. To go back, exchange --from and --to.");
    Ok(())
}

fn save_settings(node: &mut Node) -> Result<(), String> {
    if node.info("server")?.text("config_file").is_empty() {
        say(format!("warning: {node} has no file of settings, so a restart forgets its role and what was set here"));
    } else if let Err(refusal) = node.ask("CONFIG REWRITE")? {
        say(format!("warning: {}. A restart forgets its role", node.refused("CONFIG REWRITE", &refusal)));
    } else {
        say(format!("Rewrote the file of settings of {node}."));
    }
    Ok(())
}
