//! Latency against load as an SVG: a row for each command, and a column for each quantile.

use std::io;

use plotters::prelude::*;

use super::{COMMANDS, CONTENDERS, Point, QUANTILES};
use crate::plot::{Drawn, FONT, Panel, add_curve, add_legend, page};

/// For each of [`CONTENDERS`]: a hue for the program, dark if it is pinned.
const COLOURS: [RGBColor; 4] =
    [RGBColor(8, 81, 156), RGBColor(107, 174, 214), RGBColor(179, 0, 0), RGBColor(252, 141, 89)];

pub(super) fn draw(title: &str, points: &[Point]) -> io::Result<String> {
    page(title, (1260, 760), (COMMANDS.len(), QUANTILES.len()), |panels| {
        for (index, panel) in panels.iter().enumerate() {
            draw_panel(panel, points, COMMANDS[index / QUANTILES.len()].0, index % QUANTILES.len())?;
        }
        Ok(())
    })
}

fn draw_panel(panel: &Panel, points: &[Point], command: &str, quantile: usize) -> Drawn {
    let place = |point: &Point| (point.rate as f64 / 1e3, point.latencies_us[quantile].max(1.0));
    // Both commands share a scale, of whole decades.
    let decades = points.iter().map(|point| place(point).1.log10());
    let low = decades.clone().fold(f64::MAX, f64::min).floor();
    let high = decades.fold(0.0, f64::max).floor() + 1.0;
    let top_rate = points.iter().map(|point| place(point).0).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(panel)
        .caption(format!("{command} {}", QUANTILES[quantile].0), (FONT, 18))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..top_rate * 1.05, (10f64.powf(low)..10f64.powf(high)).log_scale())?;
    chart
        .configure_mesh()
        .x_desc("thousands of requests a second")
        .y_desc("µs")
        .x_labels(6)
        .x_max_light_lines(0)
        .y_label_formatter(&|latency_us| format!("{latency_us:.0}"))
        .label_style((FONT, 14))
        .draw()?;
    for ((contender, ..), colour) in CONTENDERS.into_iter().zip(COLOURS) {
        let curve = points.iter().filter(|point| point.contender == contender && point.command == command);
        add_curve(&mut chart, contender, colour, curve.map(place))?;
    }
    if quantile == 0 { add_legend(&mut chart) } else { Ok(()) }
}
