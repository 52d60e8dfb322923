//! What the plots share: an SVG page with a title, and a grid of panels.

use std::error::Error;
use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

pub const FONT: &str = "sans-serif";

pub type Panel<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Drawn = Result<(), Box<dyn Error>>;

/// `size` is the width and height in pixels, and `grid` the rows and columns. The panels come row by row.
pub fn page(
    title: &str,
    size: (u32, u32),
    grid: (usize, usize),
    draw_panels: impl FnOnce(&[Panel]) -> Drawn,
) -> io::Result<String> {
    let mut svg = String::new();
    let draw = |page: Panel| -> Drawn {
        page.fill(&WHITE)?;
        draw_panels(&page.titled(title, (FONT, 20))?.split_evenly(grid))?;
        Ok(page.present()?)
    };
    let drawn = draw(SVGBackend::with_string(&mut svg, size).into_drawing_area());
    drawn.map_err(|error| io::Error::other(error.to_string()))?;
    Ok(svg)
}

type Chart<'a, 'b, X, Y> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<X, Y>>;

pub fn add_curve<'a, 'b: 'a, X: Ranged<ValueType = f64>, Y: Ranged<ValueType = f64>>(
    chart: &mut Chart<'a, 'b, X, Y>,
    name: &str,
    colour: RGBColor,
    points: impl Iterator<Item = (f64, f64)>,
) -> Drawn {
    let style = colour.filled().stroke_width(2);
    let series = chart.draw_series(LineSeries::new(points, style).point_size(3))?;
    series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
    Ok(())
}

pub fn add_legend<'a, 'b: 'a, X: Ranged, Y: Ranged>(chart: &mut Chart<'a, 'b, X, Y>) -> Drawn {
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).label_font((FONT, 14)).background_style(WHITE.mix(0.8)).draw()?;
    Ok(())
}
