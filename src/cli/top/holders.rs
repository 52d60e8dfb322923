//! What has held several shards at once, from two readings of `INFO jointstats`.

use std::collections::HashMap;
use std::io;

use crate::cli::session::{Session, printable};

/// The totals under each kind and name: calls, shards, and microseconds held and contended.
pub type Reading = HashMap<String, [u64; 4]>;

#[derive(Debug, PartialEq)]
pub struct Holder {
    pub name: String,
    pub per_second: f64,
    pub shards_per_call: f64,
    /// Of the time between the readings. Calls on different shards overlap, so either may be above one.
    pub held_share: f64,
    pub contended_share: f64,
}

/// It is empty if the server refuses.
pub fn read(session: &mut Session) -> io::Result<Reading> {
    Ok(session.call("INFO jointstats")?.map(|info| parse(&String::from_utf8_lossy(info.bytes()))).unwrap_or_default())
}

fn parse(info: &str) -> Reading {
    let row = |line: &str| {
        let (name, figures) = line.strip_prefix("jointstat_")?.split_once(':')?;
        let figure = |wanted| figures.split(',').find_map(|field| field.strip_prefix(wanted)?.parse().ok());
        let totals = ["calls=", "shards=", "held_usec=", "contended_usec="].map(|name| figure(name).unwrap_or(0));
        let name = name.strip_prefix("command_").map_or_else(|| name.replacen('_', " ", 1), str::to_owned);
        Some((printable(name.as_bytes()), totals))
    };
    info.lines().filter_map(row).collect()
}

/// Those that have been called between two readings. The ones that kept others waiting longest come first.
pub fn between(before: &Reading, after: &Reading, seconds: f64) -> Vec<Holder> {
    let holder = |(name, later): (&String, &[u64; 4])| {
        let earlier = before.get(name).copied().unwrap_or_default();
        let [calls, shards, held_us, contended_us] =
            std::array::from_fn(|at| later[at].saturating_sub(earlier[at]) as f64);
        (calls > 0.0).then(|| Holder {
            name: name.clone(),
            per_second: calls / seconds,
            shards_per_call: shards / calls,
            held_share: held_us / 1e6 / seconds,
            contended_share: contended_us / 1e6 / seconds,
        })
    };
    let mut holders = Vec::from_iter(after.iter().filter_map(holder));
    holders.sort_by(|a, b| {
        let by_time = b.contended_share.total_cmp(&a.contended_share).then(b.held_share.total_cmp(&a.held_share));
        by_time.then_with(|| a.name.cmp(&b.name))
    });
    holders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_is_of_the_calls_between_two_readings() {
        let still = "jointstat_command_keys:calls=9,shards=36,held_usec=900,contended_usec=900\r\n";
        let before = format!("{still}jointstat_command_copy:calls=5,shards=10,held_usec=70,contended_usec=0\r\n");
        let after = format!(
            "# Jointstats\r\n{still}jointstat_command_copy:calls=25,shards=50,held_usec=1000070,contended_usec=0\r\n\
             jointstat_function_a_\x1b:calls=2,shards=8,held_usec=500000,contended_usec=250000\r\n"
        );
        let holder = |name: &str, per_second, shards_per_call, held_share, contended_share| Holder {
            name: name.into(),
            per_second,
            shards_per_call,
            held_share,
            contended_share,
        };
        assert_eq!(
            between(&parse(&before), &parse(&after), 2.0),
            [holder("function a_?", 1.0, 4.0, 0.25, 0.125), holder("copy", 10.0, 2.0, 0.5, 0.0)]
        );
    }
}
