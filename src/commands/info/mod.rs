//! `INFO`: Redis's sections and fields, in Redis's order, and then our own sections.

mod data;
mod persistence;
mod replication;
mod server;
mod shards;
mod usage;

use std::fmt::{Display, Write};

use super::prelude::*;

/// Whether a section is shown when none is named.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    ByDefault,
    OnRequest,
}

type Section = (&'static str, Shown, fn(&mut Page, &Call));

const SECTIONS: &[Section] = &[
    ("Server", Shown::ByDefault, server::server),
    ("Clients", Shown::ByDefault, server::clients),
    ("Memory", Shown::ByDefault, data::memory),
    ("Persistence", Shown::ByDefault, persistence::persistence),
    ("Threads", Shown::ByDefault, usage::threads),
    ("Stats", Shown::ByDefault, usage::stats),
    ("Replication", Shown::ByDefault, replication::replication),
    ("CPU", Shown::ByDefault, server::cpu),
    ("Modules", Shown::ByDefault, |_, _| ()),
    ("Commandstats", Shown::OnRequest, usage::commands),
    ("Errorstats", Shown::ByDefault, usage::errors),
    ("Latencystats", Shown::OnRequest, usage::latencies),
    ("Cluster", Shown::ByDefault, server::cluster),
    ("Keyspace", Shown::ByDefault, data::keyspace),
    // Its histograms would cost every write. `percore top` and `percore inspect` find the big keys.
    ("Keysizes", Shown::ByDefault, |_, _| ()),
    ("Percore", Shown::ByDefault, usage::percore),
    ("Proxy", Shown::OnRequest, usage::proxy),
    ("Shards", Shown::OnRequest, shards::shards),
];

#[derive(Default)]
pub struct Page(String);

impl Page {
    /// Adds a line. Control characters, which only a user's text could bring, are replaced.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(char::is_control) {
            let line = self.0.split_off(start);
            self.0.push_str(&line.replace(char::is_control, "_"));
        }
        self.0.push_str("\r\n");
    }

    /// A size, and then its `_human` twin.
    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human(bytes));
    }
}

fn human(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(5) as usize {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, &"BKMGTP"[power..=power]),
    }
}

command! {
    /// Returns facts and figures about the server.
    "INFO [section [section ...]]", group = Server, arity = -1, flags = [Loading, Stale, AllShards, Propagator], acl = [DANGEROUS],
    run = info
}

fn info(call: &mut Call) -> Outcome {
    let asks_for = |name: &str| call.args.clone().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = asks_for("all") || asks_for("everything");
    let defaults = call.args.is_done() || asks_for("default");
    let mut page = Page::default();
    for &(title, shown, write) in SECTIONS {
        if all || asks_for(title) || (defaults && shown == Shown::ByDefault) {
            let gap = if page.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(page.0, "{gap}# {title}\r\n");
            write(&mut page, call);
        }
    }
    call.reply.verbatim(page.0);
    Ok(())
}
