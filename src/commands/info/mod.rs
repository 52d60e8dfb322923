//! `INFO`: Redis's sections and fields, in Redis's order, and then our own sections.

mod data;
mod figures;
mod key_sizes;
mod persistence;
mod replication;
mod sentinel;
mod server;
mod shards;
mod usage;

use std::fmt::{Display, Write};

use super::prelude::*;
use super::{Scope, Survey, Surveyed};
use figures::Figures;

/// Whether a section is shown when none is named.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    ByDefault,
    OnRequest,
    /// Not even under `all`.
    ByName,
}

/// Writes a section, from what the cores share or also from the figures of each shard.
#[derive(Clone, Copy)]
enum Writer {
    Shared(fn(&mut Page, &Call)),
    Summed(fn(&mut Page, &Call, &[Figures])),
}

struct Section {
    title: &'static str,
    shown: Shown,
    writer: Writer,
    /// Whether it has figures that a write changes only as it is propagated, such as offsets.
    follows_propagator: bool,
}

impl Section {
    const fn new(title: &'static str, shown: Shown, writer: Writer) -> Section {
        Section { title, shown, writer, follows_propagator: false }
    }

    const fn after_propagator(self) -> Section {
        Section { follows_propagator: true, ..self }
    }
}

const SECTIONS: &[Section] = &[
    Section::new("Server", Shown::ByDefault, Writer::Shared(server::server)),
    Section::new("Clients", Shown::ByDefault, Writer::Summed(server::clients)),
    Section::new("Memory", Shown::ByDefault, Writer::Summed(data::memory)).after_propagator(),
    Section::new("Persistence", Shown::ByDefault, Writer::Summed(persistence::persistence)).after_propagator(),
    Section::new("Threads", Shown::ByDefault, Writer::Shared(usage::threads)),
    Section::new("Stats", Shown::ByDefault, Writer::Summed(usage::stats)).after_propagator(),
    Section::new("Replication", Shown::ByDefault, Writer::Shared(replication::replication)).after_propagator(),
    Section::new("CPU", Shown::ByDefault, Writer::Shared(server::cpu)),
    Section::new("Hotkeys", Shown::ByDefault, Writer::Shared(usage::hot_keys)),
    Section::new("Modules", Shown::ByDefault, Writer::Shared(server::modules)),
    Section::new("Commandstats", Shown::OnRequest, Writer::Shared(usage::commands)),
    Section::new("Errorstats", Shown::ByDefault, Writer::Shared(usage::errors)),
    Section::new("Latencystats", Shown::OnRequest, Writer::Shared(usage::latencies)),
    Section::new("Cluster", Shown::ByDefault, Writer::Shared(server::cluster)),
    Section::new("Keyspace", Shown::ByDefault, Writer::Summed(data::keyspace)),
    Section::new("Keysizes", Shown::ByDefault, Writer::Summed(key_sizes::key_sizes)),
    Section::new("Debug", Shown::ByName, Writer::Shared(usage::debug)),
    Section::new("Percore", Shown::ByDefault, Writer::Shared(usage::percore)),
    Section::new("Jointstats", Shown::OnRequest, Writer::Shared(usage::joint_costs)),
    Section::new("Proxy", Shown::OnRequest, Writer::Shared(usage::proxy)),
    Section::new("Shards", Shown::OnRequest, Writer::Summed(shards::shards)),
];

/// Whether a request asks for each of the [`SECTIONS`].
#[derive(Clone, Copy)]
struct Selection([bool; SECTIONS.len()]);

impl Selection {
    fn of(args: Args) -> Selection {
        let asks_for = |name: &str| args.clone().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        let all = asks_for("all") || asks_for("everything");
        let defaults = args.is_done() || asks_for("default");
        Selection(std::array::from_fn(|index| {
            let is_implied = match SECTIONS[index].shown {
                Shown::ByDefault => all || defaults,
                Shown::OnRequest => all,
                Shown::ByName => false,
            };
            is_implied || asks_for(SECTIONS[index].title)
        }))
    }

    fn sections(self) -> impl Iterator<Item = &'static Section> {
        SECTIONS.iter().zip(self.0).filter(|(_, is_chosen)| *is_chosen).map(|(section, _)| section)
    }

    fn has(self, title: &str) -> bool {
        self.sections().any(|section| section.title == title)
    }

    fn needs_shards(self) -> bool {
        self.sections().any(|section| matches!(section.writer, Writer::Summed(_)))
    }
}

#[derive(Default)]
pub struct Page(String);

impl Page {
    fn heading(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.0, "{gap}# {title}\r\n");
    }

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
    run = info, survey = Survey { is_for_figures: true, ..Survey::new(scope, figures::report) }
}

fn scope(args: Args) -> Scope {
    let selection = Selection::of(args);
    Scope {
        shards: if selection.needs_shards() { Surveyed::All } else { Surveyed::None },
        propagator: selection.sections().any(|section| section.follows_propagator),
    }
}

fn info(call: &mut Call) -> Outcome {
    let selection = Selection::of(call.args);
    let shards = if selection.needs_shards() { figures::collect(call) } else { Vec::new() };
    let mut page = Page::default();
    for section in selection.sections() {
        page.heading(section.title);
        match section.writer {
            Writer::Shared(write) => write(&mut page, call),
            Writer::Summed(write) => write(&mut page, call, &shards),
        }
    }
    call.reply.verbatim(page.0);
    Ok(())
}
