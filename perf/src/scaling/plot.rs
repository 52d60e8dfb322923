//! Each measure against the number of cores, as an SVG. Both axes are logarithmic.

use std::io;

use plotters::prelude::*;

use super::{Contender, Figures, MEASURES, Step};
use crate::plot::{Drawn, FONT, Panel, add_curve, add_legend, page};

/// For each of [`Contender::ALL`].
const COLOURS: [RGBColor; 3] = [RGBColor(8, 81, 156), RGBColor(179, 0, 0), RGBColor(252, 141, 89)];

pub(super) fn draw(title: &str, steps: &[Step], figures: &[Figures]) -> io::Result<String> {
    let counts = Vec::from_iter(steps.iter().map(|step| step.cores.len() as f64));
    page(title, (1260, 440), (1, MEASURES.len()), |panels| {
        panels.iter().enumerate().try_for_each(|(measure, panel)| draw_panel(panel, measure, &counts, figures))
    })
}

fn draw_panel(panel: &Panel, measure: usize, counts: &[f64], figures: &[Figures]) -> Drawn {
    let values = || figures.iter().flat_map(|step| step[measure].iter().copied());
    let heights = values().fold(f64::MAX, f64::min).max(1.0) / 1.5..values().fold(1.0, f64::max) * 3.0;
    let widths = (counts[0] / 1.2..counts[counts.len() - 1] * 1.2).log_scale().with_key_points(counts.to_vec());
    let mut chart = ChartBuilder::on(panel)
        .caption(MEASURES[measure].title, (FONT, 18))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(64)
        .build_cartesian_2d(widths, heights.log_scale())?;
    chart
        .configure_mesh()
        .x_desc("cores; the last are shared with the load")
        .y_desc(MEASURES[measure].unit)
        .x_label_formatter(&|cores| format!("{cores:.0}"))
        .y_label_formatter(&|figure| format!("{figure:.0}"))
        .max_light_lines(0)
        .label_style((FONT, 14))
        .draw()?;
    for (index, (contender, colour)) in Contender::ALL.into_iter().zip(COLOURS).enumerate() {
        let points = counts.iter().zip(figures).map(|(&count, step)| (count, step[measure][index]));
        add_curve(&mut chart, contender.name(), colour, points)?;
    }
    if measure == 0 { add_legend(&mut chart) } else { Ok(()) }
}
