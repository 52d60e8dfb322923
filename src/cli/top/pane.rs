//! A table in a box. A figure is never cut: a narrow pane shortens its names, and then leaves out whole columns.

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::Length;
use ratatui::layout::{Alignment, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Padding, Paragraph, Row, Table, Widget, Wrap};

use super::names;
use crate::cli::session::Answer;

/// The lines that a pane takes besides its rows: two borders and the headings.
pub const PANE_LINES: u16 = 3;
/// The borders and the padding.
const MARGIN: usize = 4;
const SPACING: usize = 2;
/// Optional columns give way to a text that would have less room than this.
const MIN_TEXT_WIDTH: usize = 12;

#[derive(Clone, Copy)]
pub struct Column {
    heading: &'static str,
    /// It grows if a cell needs more, so this only keeps it from changing between frames.
    width: usize,
    is_optional: bool,
}

impl Column {
    pub const fn new(heading: &'static str, width: usize) -> Column {
        Column { heading, width, is_optional: false }
    }

    /// Left out of a narrow pane, from the left.
    pub const fn optional(heading: &'static str, width: usize) -> Column {
        Column { heading, width, is_optional: true }
    }
}

/// What the last column holds. It takes the room that the figures leave.
#[derive(Clone, Copy, PartialEq)]
pub enum Rest {
    Bars,
    Keys,
    Commands,
}

pub struct Pane {
    pub title: String,
    pub figures: &'static [Column],
    pub rest: Rest,
    /// Each has the figures, and then the rest.
    pub rows: Answer<Vec<Vec<Line<'static>>>>,
}

impl Pane {
    pub fn height(&self) -> u16 {
        PANE_LINES + self.rows.as_ref().map_or(1, |rows| rows.len() as u16)
    }

    /// The width at which nothing is shortened.
    pub fn full_width(&self) -> usize {
        let rest = self.cells(self.figures.len()).map(Line::width).max().unwrap_or(0).max(MIN_TEXT_WIDTH);
        MARGIN + (0..self.figures.len()).map(|index| self.width_of(index) + SPACING).sum::<usize>() + rest
    }

    pub fn draw(self, area: Rect, buffer: &mut Buffer) {
        let block = Block::bordered().border_type(BorderType::Rounded).border_style(Color::DarkGray);
        let block = block.padding(Padding::horizontal(1)).title(format!(" {} ", self.title).cyan().bold());
        let rows = match &self.rows {
            Ok(rows) => rows,
            Err(refusal) => {
                return Paragraph::new(refusal.as_str()).red().wrap(Wrap::default()).block(block).render(area, buffer);
            }
        };
        let (shown, rest_width) = self.choose_columns(usize::from(area.width).saturating_sub(MARGIN));
        let row = |figures: Vec<Line<'static>>, rest: Line<'static>| {
            Row::new(figures.into_iter().map(|figure| figure.alignment(Alignment::Right)).chain([rest]))
        };
        let (rest_heading, rests) = self.fit_rest(rest_width);
        let headings =
            row(shown.iter().map(|&index| self.figures[index].heading.into()).collect(), rest_heading.into());
        let figures = rows.iter().map(|cells| shown.iter().map(|&index| cells[index].clone()).collect());
        let widths = shown.iter().map(|&index| self.width_of(index)).chain([rest_width]);
        Table::new(
            figures.zip(rests).map(|(figures, rest)| row(figures, rest)),
            widths.map(|width| Length(width as u16)),
        )
        .header(headings.bold())
        .column_spacing(SPACING as u16)
        .block(block)
        .render(area, buffer);
    }

    fn cells(&self, index: usize) -> impl Iterator<Item = &Line<'static>> {
        self.rows.iter().flatten().map(move |cells| &cells[index])
    }

    fn width_of(&self, index: usize) -> usize {
        self.cells(index).map(Line::width).fold(self.figures[index].width, usize::max)
    }

    /// The indices of the figures that fit in `room`, and the width that they leave.
    fn choose_columns(&self, room: usize) -> (Vec<usize>, usize) {
        let longest = self.cells(self.figures.len()).map(Line::width).max().unwrap_or(0);
        let wanted = if self.rest == Rest::Bars { 0 } else { longest.min(MIN_TEXT_WIDTH) };
        let taken = |shown: &[usize]| shown.iter().map(|&index| self.width_of(index) + SPACING).sum::<usize>();
        let mut shown: Vec<_> = (0..self.figures.len()).collect();
        while taken(&shown) + wanted > room
            && let Some(at) = shown.iter().position(|&index| self.figures[index].is_optional)
        {
            shown.remove(at);
        }
        while taken(&shown) > room {
            shown.pop();
        }
        let left = room - taken(&shown);
        (shown, left)
    }

    /// The heading and the cells of the last column.
    fn fit_rest(&self, width: usize) -> (&'static str, Vec<Line<'static>>) {
        let cells = self.cells(self.figures.len());
        match self.rest {
            Rest::Bars => ("", cells.map(|bar| scale(bar, width)).collect()),
            Rest::Commands => ("command", cells.map(|cell| names::fit(&cell.to_string(), width).into()).collect()),
            Rest::Keys => {
                let labels: Vec<_> = cells.map(Line::to_string).collect();
                ("key", names::fit_apart(&labels, width).into_iter().map(Line::from).collect())
            }
        }
    }
}

/// The width of a bar that is full.
pub const BAR_WIDTH: usize = 25;

/// Shortens a bar in proportion, so that it is not cut to look like a shorter one.
fn scale(bar: &Line<'static>, width: usize) -> Line<'static> {
    let cells = bar.width() * width.min(BAR_WIDTH) / BAR_WIDTH;
    Line::styled(String::from_iter(bar.to_string().chars().take(cells)), bar.style)
}
