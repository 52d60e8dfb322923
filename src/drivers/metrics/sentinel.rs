//! A Sentinel's `metrics-port`, which its one thread serves.

use std::net::TcpStream;

use mio::{Interest, Registry, Token};

use super::http::{self, Exchange, Response};
use super::page::{Page, label};
use super::{INDEX, MAX_EXCHANGES, PROTECTED};
use crate::commands::sentinel::lock;
use crate::sentinel::{Figures, GroupFigures};
use crate::server::{Rules, Server};

/// A name, its help, and how to read it.
type Metric = (&'static str, &'static str, fn(&GroupFigures) -> u64);

const OF_MASTERS: &[Metric] = &[
    ("master_subjectively_down", "1 if this Sentinel holds the master down.", |group| {
        group.is_subjectively_down.into()
    }),
    ("master_objectively_down", "1 if a quorum does.", |group| group.is_objectively_down.into()),
    ("failover_in_progress", "1 while this Sentinel tries or leads a failover.", |group| group.is_failing_over.into()),
    ("master_switches_total", "Times that another server has become the master.", |group| group.switches),
    ("config_epoch", "The epoch of the last failover.", |group| group.config_epoch),
    ("replicas", "Replicas that are known.", |group| group.replicas as u64),
    ("usable_replicas", "Replicas that are not down.", |group| group.usable_replicas as u64),
    ("sentinels", "Sentinels that are known, with this one.", |group| group.sentinels as u64),
    ("usable_sentinels", "Sentinels that are not down, with this one.", |group| group.usable_sentinels as u64),
    ("needed_sentinels", "Sentinels that a failover needs.", |group| group.needed_sentinels as u64),
];

#[derive(Default)]
pub struct Scrapers(Vec<Exchange>);

impl Scrapers {
    /// Takes a socket that does not block.
    pub fn accept(&mut self, socket: TcpStream, registry: &Registry, token: Token) {
        let mut socket = mio::net::TcpStream::from_std(socket);
        if registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE).is_ok() {
            if self.0.len() == MAX_EXCHANGES {
                self.0.remove(0);
            }
            self.0.push(Exchange::new(socket));
        }
    }

    pub fn advance(&mut self, server: &Server, rules: &Rules) {
        let mut page = None;
        let mut respond = |path: &[u8], is_local| match path {
            _ if rules.shuts_out(is_local) => Response::text(http::FORBIDDEN, PROTECTED),
            b"/metrics" => page.get_or_insert_with(|| Response::text(http::OK, &render(server))).clone(),
            b"/ready" | b"/readyz" => Response::text(http::OK, "ready\n"),
            b"/health" | b"/healthz" => Response::text(http::OK, "ok\n"),
            b"/" => Response::text(http::OK, INDEX),
            _ => Response::text(http::NOT_FOUND, INDEX),
        };
        self.0.retain_mut(|exchange| exchange.advance(&mut respond));
    }
}

fn render(server: &Server) -> String {
    let sentinel = lock(server);
    let Figures { epoch, tilt_ms, tilts, queued_scripts, groups, .. } = sentinel.figures();
    let mut page = Page::default();
    page.family("sentinel_info", "Always 1.", [(label("version", env!("CARGO_PKG_VERSION")), 1)]);
    page.single("sentinel_clients", "Connections that are open.", server.clients.count());
    page.single("sentinel_current_epoch", "The highest epoch that has been heard of.", epoch);
    page.single("sentinel_tilt", "1 while it decides nothing, after being held up.", u8::from(tilt_ms.is_some()));
    page.single("sentinel_tilts_total", "Times that it has been held up.", tilts);
    page.single(
        "sentinel_unsaved",
        "1 while its file cannot be written, so that it does not vote.",
        u8::from(sentinel.is_unsaved()),
    );
    page.single("sentinel_scripts", "Scripts that are running or waiting.", queued_scripts);
    // A name has no control characters.
    let name_of = |group: &GroupFigures| label("master", group.name.replace('\\', "\\\\").replace('"', "\\\""));
    let address_of = |group| (format!("{},{}", name_of(group), label("address", &group.master)), 1);
    page.family("sentinel_master_info", "Always 1.", groups.iter().map(address_of));
    for (name, help, read) in OF_MASTERS {
        page.family(&format!("sentinel_{name}"), help, groups.iter().map(|group| (name_of(group), read(group))));
    }
    page.0
}
