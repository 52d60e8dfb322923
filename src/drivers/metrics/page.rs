//! Prometheus's text format. Nothing needs escaping, since a user's text is in a label only as a
//! [`SafeName`](crate::stats::joint::SafeName).

use std::fmt::{Display, Write};

use crate::stats::{Distribution, ticks};

/// The upper bounds of every histogram's buckets.
const BOUNDS_US: [u64; 16] =
    [1, 4, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 100_000, 1_000_000, 10_000_000];

#[derive(Default)]
pub struct Page(pub String);

pub fn seconds(elapsed_ticks: u64) -> f64 {
    ticks::to_micros(elapsed_ticks) as f64 / 1e6
}

pub fn label(name: &str, value: impl Display) -> String {
    format!("{name}=\"{value}\"")
}

impl Page {
    /// One series with no label.
    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    /// Series by their labels. They are counters if `name` ends in `_total`, and otherwise gauges.
    pub fn family(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (String, impl Display)>) {
        self.heading(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        for (labels, value) in series {
            self.line(name, &labels, value);
        }
    }

    /// Each histogram comes with its labels and the sum of its durations, in ticks.
    pub fn histograms(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (String, Distribution, u64)>,
    ) {
        self.heading(name, help, "histogram");
        let bucket = format!("{name}_bucket");
        for (labels, durations, sum_ticks) in series {
            for bound_us in BOUNDS_US {
                let bound = label("le", bound_us as f64 / 1e6);
                self.line(&bucket, &format!("{labels},{bound}"), durations.count_within_ns(1000 * bound_us));
            }
            self.line(&bucket, &format!("{labels},le=\"+Inf\""), durations.count());
            self.line(&format!("{name}_sum"), &labels, seconds(sum_ticks));
            self.line(&format!("{name}_count"), &labels, durations.count());
        }
    }

    fn heading(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(self.0, "# HELP percore_{name} {help}\n# TYPE percore_{name} {kind}");
    }

    fn line(&mut self, name: &str, labels: &str, value: impl Display) {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        let _ = writeln!(self.0, "percore_{name}{open}{labels}{close} {value}");
    }
}
