//! Throughput against shards as an SVG, with a panel for each row. Both axes are logarithmic.

use std::io;

use plotters::prelude::*;

use super::Outcome;
use super::table::format_ratio;
use crate::plot::{Drawn, FONT, Panel, page};

const TITLE: &str = "A model, in virtual time: percore's throughput in times Redis's (red), by shards";
const TITLE_HEIGHT: u32 = 40;
const COLUMNS: usize = 4;
const PANEL_SIZE: (u32, u32) = (300, 240);
const PERCORE_COLOUR: RGBColor = RGBColor(8, 81, 156);
const REDIS_COLOUR: RGBColor = RGBColor(179, 0, 0);

pub fn draw(shard_counts: &[usize], outcomes: &[Outcome]) -> io::Result<String> {
    // The panels share a scale, with room for the figure above each point.
    let ratios = || outcomes.iter().flat_map(Outcome::ratios).flatten();
    let scale = (ratios().fold(1.0, f64::min) / 1.5, ratios().fold(1.0, f64::max) * 2.5);
    let rows = outcomes.len().div_ceil(COLUMNS);
    let size = (PANEL_SIZE.0 * COLUMNS as u32, PANEL_SIZE.1 * rows as u32 + TITLE_HEIGHT);
    page(TITLE, size, (rows, COLUMNS), |panels| {
        panels.iter().zip(outcomes).try_for_each(|(panel, outcome)| draw_panel(panel, shard_counts, outcome, scale))
    })
}

fn draw_panel(panel: &Panel, shard_counts: &[usize], outcome: &Outcome, (low, high): (f64, f64)) -> Drawn {
    let counts: Vec<_> = shard_counts.iter().map(|&shards| shards as f64).collect();
    let (left, right) = (counts[0] / 1.5, counts[counts.len() - 1] * 1.5);
    let mut chart = ChartBuilder::on(panel)
        .caption(outcome.row.name, (FONT, 18))
        .margin(10)
        .x_label_area_size(36)
        .y_label_area_size(40)
        .build_cartesian_2d((left..right).log_scale().with_key_points(counts.clone()), (low..high).log_scale())?;
    chart
        .configure_mesh()
        .x_desc("shards")
        .x_label_formatter(&|shards| format!("{shards:.0}"))
        .y_label_formatter(&|ratio| format!("{ratio}"))
        .y_labels(4)
        .max_light_lines(0)
        .label_style((FONT, 14))
        .draw()?;
    chart.draw_series(LineSeries::new([(left, 1.0), (right, 1.0)], REDIS_COLOUR))?;

    let points: Vec<_> = counts.iter().zip(outcome.ratios()).filter_map(|(&x, ratio)| Some((x, ratio?))).collect();
    chart.draw_series(LineSeries::new(points.clone(), PERCORE_COLOUR.filled().stroke_width(2)).point_size(3))?;
    let label = |&(x, ratio)| EmptyElement::at((x, ratio)) + Text::new(format_ratio(ratio), (-12, -18), (FONT, 14));
    chart.draw_series(points.iter().map(label))?;
    Ok(())
}
