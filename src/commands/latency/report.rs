//! The monitor's histories as text for an operator.

use std::collections::BTreeMap;

use crate::config::Config;
use crate::stats::latency::{Cause, LatencyHistory, Sample};

const COLUMNS: usize = 80;
const ROWS: u64 = 4;

/// A bar for each sample, from the lowest to the highest, with its age written downwards beneath it.
pub(super) fn graph(cause: &Cause, history: &LatencyHistory, now_secs: u64) -> String {
    let samples = Vec::from_iter(history.samples.iter().copied());
    let delays = samples.iter().map(|sample| sample.delay_ms);
    let low_ms = delays.clone().min().unwrap_or(0);
    let high_ms = delays.max().unwrap_or(0);
    let half_rows = |sample: &Sample| (sample.delay_ms - low_ms) * (2 * ROWS - 1) / (high_ms - low_ms).max(1);

    let title = format!("{} - high {high_ms} ms, low {low_ms} ms (all time high {} ms)", cause.name, history.worst_ms);
    let mut lines = vec![title, "-".repeat(COLUMNS)];
    for page in samples.chunks(COLUMNS) {
        for row in (0..ROWS).rev() {
            let cell = |sample| match half_rows(sample).checked_sub(2 * row) {
                None => ' ',
                Some(0) => '_',
                Some(1) => '#',
                Some(_) => '|',
            };
            lines.push(page.iter().map(cell).collect());
        }
        lines.push(String::new());
        let ages: Vec<_> = page.iter().map(|sample| age(now_secs.saturating_sub(sample.unix_secs))).collect();
        for place in 0..ages.iter().map(String::len).max().unwrap_or(0) {
            lines.push(ages.iter().map(|age| age.chars().nth(place).unwrap_or(' ')).collect());
        }
    }
    lines.join("\n") + "\n"
}

fn age(secs: u64) -> String {
    match secs {
        ..60 => format!("{secs}s"),
        60..3600 => format!("{}m", secs / 60),
        3600..86400 => format!("{}h", secs / 3600),
        _ => format!("{}d", secs / 86400),
    }
}

pub(super) fn diagnosis(histories: &BTreeMap<Cause, LatencyHistory>, config: &Config, now_secs: u64) -> String {
    let threshold_ms = config.latency_monitor_threshold_ms;
    if histories.is_empty() {
        return match threshold_ms {
            0 => "The latency monitor is off. 'CONFIG SET latency-monitor-threshold 10' starts it, at 10 ms.\n".into(),
            _ => format!("Nothing has taken {threshold_ms} ms or more.\n"),
        };
    }
    let mut worst_first = Vec::from_iter(histories);
    worst_first.sort_by_key(|(_, history)| std::cmp::Reverse(history.worst_ms));
    let mut paragraphs = Vec::new();
    for (place, (cause, LatencyHistory { samples, worst_ms })) in (1..).zip(worst_first) {
        let mean_ms = samples.iter().map(|sample| sample.delay_ms).sum::<u64>() / samples.len() as u64;
        let latest = age(samples.back().map_or(0, |sample| now_secs.saturating_sub(sample.unix_secs)));
        paragraphs.push(format!(
            "{place}. {}: {} latency spikes (average {mean_ms} ms, worst {worst_ms} ms, latest {latest} ago).\n   {}\n",
            cause.name,
            samples.len(),
            cause.advice
        ));
    }
    let threshold_us = threshold_ms.saturating_mul(1000);
    let slow_log_sees = u64::try_from(config.slowlog_log_slower_than_us).is_ok_and(|from_us| from_us <= threshold_us);
    if histories.contains_key(&Cause::COMMAND) && threshold_ms > 0 && !slow_log_sees {
        paragraphs.push(format!("The slow log may miss these: 'CONFIG SET slowlog-log-slower-than {threshold_us}'.\n"));
    }
    paragraphs.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graph_scales_its_bars_and_dates_them() {
        let samples = [(0, 10), (7000, 50), (7195, 80)].map(|(unix_secs, delay_ms)| Sample { unix_secs, delay_ms });
        let graph = graph(&Cause::COMMAND, &LatencyHistory { samples: samples.into(), worst_ms: 90 }, 7200);
        let lines: Vec<_> = graph.lines().collect();
        assert_eq!(lines[0], "command - high 80 ms, low 10 ms (all time high 90 ms)");
        assert_eq!(lines[2..], ["  #", " _|", " ||", "_||", "", "235", "hms"]);
    }
}
