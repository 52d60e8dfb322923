//! A Sentinel's `INFO`.

use super::usage::{denials, over_commands, total};
use super::{Page, server};
use crate::commands::prelude::*;
use crate::commands::sentinel::lock;

/// A title, and what writes the section.
type Section = (&'static str, fn(&mut Page, &Call));

const SECTIONS: [Section; 5] = [
    ("Server", server::server),
    ("Clients", |page, call| server::clients(page, call, &[])),
    ("Stats", stats),
    ("CPU", server::cpu),
    ("Sentinel", sentinel),
];

command! {
    /// Returns facts and figures about the Sentinel and its masters.
    "INFO [section [section ...]]", group = Sentinel, arity = -1, flags = [Loading, Stale], acl = [DANGEROUS], run = info
}

fn info(call: &mut Call) -> Outcome {
    let asks_for = |name: &str| call.args.into_iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = call.args.is_done() || ["all", "default", "everything"].into_iter().any(asks_for);
    let mut page = Page::default();
    for (title, write) in SECTIONS.into_iter().filter(|(title, _)| wants_all || asks_for(title)) {
        page.heading(title);
        write(&mut page, call);
    }
    call.reply.verbatim(page.0);
    Ok(())
}

fn stats(page: &mut Page, call: &Call) {
    let [channels, patterns, _] = call.listeners().subscribed;
    page.field("total_connections_received", total(call, |core| &core.connections_received));
    page.field("total_commands_processed", over_commands(call, |usage| &usage.calls));
    page.field("total_net_input_bytes", total(call, |core| &core.input_bytes));
    page.field("total_net_output_bytes", total(call, |core| &core.output_bytes));
    page.field("rejected_connections", total(call, |core| &core.connections_rejected));
    page.field("pubsub_channels", channels);
    page.field("pubsub_patterns", patterns);
    page.field("total_error_replies", total(call, |core| &core.error_replies));
    page.field("client_query_buffer_limit_disconnections", total(call, |core| &core.query_limit_disconnections));
    page.field("client_output_buffer_limit_disconnections", total(call, |core| &core.output_limit_disconnections));
    denials(page, call);
}

fn sentinel(page: &mut Page, call: &Call) {
    let sentinel = lock(call.server);
    let figures = sentinel.figures();
    page.field("sentinel_masters", figures.groups.len());
    page.field("sentinel_tilt", u8::from(figures.tilt_ms.is_some()));
    page.field("sentinel_tilt_since_seconds", figures.tilt_ms.map_or(-1, |tilt_ms| (tilt_ms / 1000).cast_signed()));
    page.field("sentinel_total_tilt", figures.tilts);
    page.field("sentinel_running_scripts", figures.running_scripts);
    page.field("sentinel_scripts_queue_length", figures.queued_scripts);
    page.field("sentinel_simulate_failure_flags", figures.simulated_failures);
    for (index, group) in figures.groups.iter().enumerate() {
        let status = match (group.is_objectively_down, group.is_subjectively_down) {
            (true, _) => "odown",
            (false, true) => "sdown",
            (false, false) => "ok",
        };
        page.field(
            format_args!("master{index}"),
            format_args!(
                "name={},status={status},address={}:{},slaves={},sentinels={}",
                group.name, group.master.host, group.master.port, group.replicas, group.sentinels
            ),
        );
    }
}
