//! Makes the target a replica of the source, if that destroys nothing, and waits until it has the data.

use std::net::{IpAddr, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use super::Address;
use super::node::Node;
use super::report::{progress, say};
use crate::cli::session::{Endpoint, Info, Session};
use crate::cli::wording::size;

const POLL: Duration = Duration::from_millis(50);
/// How long a link may show no sign of a sync.
const LINK_PATIENCE: Duration = Duration::from_secs(15);
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(60);
/// Each full sync costs the source a snapshot, so one that keeps failing is reported.
const MAX_FULL_SYNCS: u64 = 3;
const EMPTY_TARGET_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Roles {
    /// Both are masters, and the target is empty.
    Apart,
    Following,
    /// The source follows the target.
    Switched,
}

pub fn addresses_of(host: &str) -> Vec<IpAddr> {
    (host, 0).to_socket_addrs().into_iter().flatten().map(|address| address.ip()).collect()
}

/// Where the target reaches the source, unless the user has said.
pub fn source_address(source: &Node, target: &Node) -> Result<Address, String> {
    let is_local = |node: &Node| addresses_of(&node.endpoint.host).iter().all(IpAddr::is_loopback);
    if is_local(source) && !is_local(target) {
        return Err(format!(
            "{} would mean the target's own host to it. Say with --source-address where it reaches the source",
            source.endpoint
        ));
    }
    Ok((source.endpoint.host.clone(), source.endpoint.port))
}

/// Whether the data of two servers stem from one stream of writes.
pub fn share_history(one: &Info, other: &Info) -> bool {
    let id = |info: &Info| info.text("master_replid").to_owned();
    id(one) == id(other) || id(one) == other.text("master_replid2") || id(other) == one.text("master_replid2")
}

pub fn master_of(info: &Info) -> String {
    format!("{}:{}", info.text("master_host"), info.text("master_port"))
}

pub fn roles(source: &mut Node, target: &mut Node, (host, port): &Address) -> Result<Roles, String> {
    let of_source = source.info("replication")?;
    let of_target = target.info("replication")?;
    let is_linked = of_source.text("master_replid") == of_target.text("master_replid");
    if of_source.is_replica() {
        let follows_target =
            is_linked || master_of(&of_source) == format!("{}:{}", target.endpoint.host, target.endpoint.port);
        if follows_target && !of_target.is_replica() {
            return Ok(Roles::Switched);
        }
        return Err(format!("{source} is a replica of {}. Move from the master", master_of(&of_source)));
    }
    if !of_target.is_replica() {
        return require_empty(target).map(|()| Roles::Apart);
    }
    if is_linked {
        return Ok(Roles::Following);
    }
    if master_of(&of_target) == format!("{host}:{port}") {
        // If the source has restarted without its data, mending the link would destroy the last copy.
        let emptiness = require_empty(target);
        let of_target = target.info("replication persistence")?;
        let is_syncing = of_target.number("loading") == 1 || of_target.number("master_sync_in_progress") == 1;
        if !is_syncing && !share_history(&source.info("replication")?, &of_target) {
            emptiness?;
        }
        return Ok(Roles::Following);
    }
    Err(format!("{target} is a replica of {}, and is left as it is. REPLICAOF NO ONE frees it", master_of(&of_target)))
}

fn require_empty(target: &mut Node) -> Result<(), String> {
    let info = target.info("keyspace persistence")?;
    if info.number("loading") == 1
        || info.databases().next().is_some()
        || !target.call("FUNCTION LIST")?.items().is_empty()
    {
        return Err(format!(
            "{target} is not empty, and a sync would delete its keys and functions. It is left as it is"
        ));
    }
    Ok(())
}

/// Gives `replica` what it needs to connect to `master`. A login that it has already is kept, if that works.
pub fn prepare_link(replica: &mut Node, master: &Node) -> Result<(), String> {
    let uses_tls = master.endpoint.tls.is_some();
    if (replica.setting("tls-replication")? == b"yes") != uses_tls {
        let value = if uses_tls { "yes" } else { "no" };
        replica.set("tls-replication", value.as_bytes())?;
        say(format!("Set tls-replication {value} on {replica}."));
    }
    let old_user = String::from_utf8_lossy(&replica.setting("masteruser")?).into_owned();
    let old_password = replica.setting("masterauth")?;
    let old = Endpoint {
        user: Some(old_user.clone()).filter(|user| !user.is_empty()),
        password: Some(old_password.clone()),
        ..master.endpoint.clone()
    };
    let login = if !old_password.is_empty() && Session::open(&old).is_ok() { &old } else { &master.endpoint };
    // A replica logs in only if it has a password. With a user's name beside it, a master that needs none takes any.
    let (user, password) = match (login.user.as_deref(), login.password.as_deref()) {
        (None, None) => ("", &b""[..]),
        (user, password) => (user.unwrap_or("default"), password.filter(|word| !word.is_empty()).unwrap_or(b"none")),
    };
    if user != old_user || password != old_password {
        replica.set("masteruser", user.as_bytes())?;
        replica.set("masterauth", password)?;
        say(format!("Set masteruser and masterauth on {replica}."));
    }
    Ok(())
}

pub fn run(source: &mut Node, target: &mut Node, (host, port): &Address, roles: Roles) -> Result<(), String> {
    prepare_link(target, source)?;
    // A replica announces its port of the kind that it connects to, and the source will connect to that after a switch.
    let uses_tls = target.endpoint.tls.is_some();
    if uses_tls != source.endpoint.tls.is_some() && target.numeric_setting("replica-announce-port")? == 0 {
        let own_port = target.setting(if uses_tls { "tls-port" } else { "port" })?;
        target.set("replica-announce-port", &own_port)?;
    }
    let follow = format!("REPLICAOF {host} {port}");
    if roles == Roles::Apart {
        target.paused(EMPTY_TARGET_PAUSE, |target| require_empty(target).and_then(|()| target.call(&follow)))?;
    } else if target.info("replication")?.text("master_link_status") != "up" {
        // This makes an unfit replica try again at once.
        target.call(&follow)?;
    }
    wait_for_link(source, target, roles == Roles::Following)?;
    catch_up(source, target)?;
    say("The target is in sync.");
    Ok(())
}

/// `may_be_unfit` says that the replica's complaint may date from an earlier run, until it has tried again.
pub fn wait_for_link(master: &mut Node, replica: &mut Node, may_be_unfit: bool) -> Result<(), String> {
    let first_sync = master.info("stats")?.number("sync_full");
    let mut active = Instant::now();
    loop {
        let of_master = master.info("replication persistence stats")?;
        let of_replica = replica.info("replication persistence")?;
        let syncs = of_master.number("sync_full").saturating_sub(first_sync);
        if of_replica.text("master_link_status") == "up" && share_history(&of_master, &of_replica) {
            return Ok(());
        }
        if show_sync(&of_master, &of_replica) {
            active = Instant::now();
        } else if !may_be_unfit || active.elapsed() > LINK_PATIENCE / 5 {
            require_fit(replica, &of_replica)?;
        }
        if active.elapsed() > LINK_PATIENCE {
            return Err(format!(
                "{replica} gets no link to {}. Its log says why: look at the address, the firewall, TLS, and the \
                 login's right to PSYNC and REPLCONF",
                master_of(&of_replica)
            ));
        }
        if syncs > MAX_FULL_SYNCS {
            return Err(format!(
                "the sync keeps starting over. The log of {replica} says if it cannot load the data, and that of \
                 {master} if its client-output-buffer-limit is too low for replicas"
            ));
        }
        thread::sleep(POLL);
    }
}

/// Says whether a sync is under way.
fn show_sync(master: &Info, replica: &Info) -> bool {
    let is_awaited = |(_, figures)| Info::figure(figures, "state").is_some_and(|state| state != "online");
    if replica.number("loading") == 1 {
        let loaded = replica.number("loading_loaded_bytes");
        progress("Loading", loaded, replica.number("loading_total_bytes"), &size(loaded));
    } else if replica.number("master_sync_in_progress") == 1 {
        let read = replica.number("master_sync_read_bytes");
        // A snapshot that is sent as it is made has no size, but the master counts its keys.
        let (done, total) = match replica.number("master_sync_total_bytes") {
            0 => (master.number("current_save_keys_processed"), master.number("current_save_keys_total")),
            total => (read, total),
        };
        progress("Syncing", done, total, &size(read));
    } else if master.fields().any(is_awaited) {
        let done = master.number("current_save_keys_processed");
        progress("Waiting", done, master.number("current_save_keys_total"), "for the snapshot");
    } else {
        return false;
    }
    true
}

fn require_fit(replica: &Node, info: &Info) -> Result<(), String> {
    if info.number("replica_unfit") == 0 {
        return Ok(());
    }
    let cause = format!("{}: {}", info.text("replica_unfit_command"), info.text("replica_unfit_error"));
    Err(format!("{replica} cannot apply what its master sends. {cause}"))
}

/// Waits until the target has all that the source has written so far.
pub fn catch_up(source: &mut Node, target: &mut Node) -> Result<(), String> {
    let goal = source.offset()?;
    let mut last = (None, Instant::now());
    while !target.reaches(goal, POLL * 10)? {
        let info = target.info("replication")?;
        require_fit(target, &info)?;
        let reached = target.offset()?;
        if reached > last.0 {
            last = (reached, Instant::now());
        } else if last.1.elapsed() > CATCH_UP_PATIENCE {
            return Err(format!("{target} has stopped following the source: see its log"));
        }
        if let Some((goal, reached)) = goal.zip(reached) {
            progress("Catching up", 0, 0, &format!("{} behind", size(goal.saturating_sub(reached))));
        }
    }
    Ok(())
}

/// Redis and Valkey go on without a write that fails on a replica, and only count it.
pub fn failed_writes(target: &mut Node) -> Result<u64, String> {
    Ok(target.info("stats")?.number("unexpected_error_replies"))
}
