//! `INFO` as a client of one server expects it: this node's, with the keys of all masters.

use super::frame;
use crate::resp::{Args, Replies};

/// Libraries go by these fields to look for other nodes, or to keep writes away.
const DISGUISES: [(&str, &str); 3] =
    [("redis_mode:", "redis_mode:standalone"), ("cluster_enabled:", "cluster_enabled:0"), ("role:", "role:master")];

pub(super) fn has_keyspace(request: Args) -> bool {
    let names = ["keyspace", "default", "all", "everything"];
    request.total() == 1
        || request.from(1).any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
}

/// `answers` are this node's, and then each master's to `INFO keyspace`. A master that fails is left out, since clients
/// ask for `INFO` as they connect.
pub(super) fn write(answers: &[Vec<u8>], out: &mut Replies) -> Option<()> {
    let (own, masters) = answers.split_first()?;
    let mut page = Vec::new();
    for line in frame::text(own)?.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"db0:")) {
        match DISGUISES.iter().find(|(field, _)| line.starts_with(field.as_bytes())) {
            Some((_, disguise)) => page.extend(disguise.bytes().chain(*b"\r\n")),
            None => page.extend(line),
        }
        if line.starts_with(b"# Keyspace") {
            page.extend(keyspace_line(masters).bytes());
        }
    }
    if own.starts_with(b"=") {
        out.raw(format!("={}\r\ntxt:", page.len() + 4).as_bytes());
        out.raw(&page);
        out.raw(b"\r\n");
    } else {
        out.bulk(page);
    }
    Some(())
}

fn keyspace_line(answers: &[Vec<u8>]) -> String {
    let pages = answers.iter().filter_map(|answer| str::from_utf8(frame::text(answer)?).ok());
    let lines: Vec<_> = pages.filter_map(|page| page.lines().find_map(|line| line.strip_prefix("db0:"))).collect();
    let figure = |line: &str, name: &str| {
        let text = line.split(',').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        u128::from(text.and_then(|text| text.parse::<u64>().ok()).unwrap_or(0))
    };
    let [keys, expires, subexpiry] =
        ["keys", "expires", "subexpiry"].map(|name| lines.iter().map(|line| figure(line, name)).sum::<u128>());
    let ttls_ms = lines.iter().map(|line| figure(line, "avg_ttl") * figure(line, "expires"));
    let avg_ttl = ttls_ms.fold(0, u128::saturating_add) / expires.max(1);
    match keys {
        0 => String::new(),
        _ => format!("db0:keys={keys},expires={expires},avg_ttl={avg_ttl},subexpiry={subexpiry}\r\n"),
    }
}
