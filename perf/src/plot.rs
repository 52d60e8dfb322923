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
