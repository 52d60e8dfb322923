//! Draws a view. All text in one has been made printable.

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Alignment, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Padding, Paragraph, Row, Table, Widget, Wrap};

use super::session::Answer;
use super::watch::{Core, Summary, View};
use crate::cli::wording::size;

/// The lines that a pane takes besides its rows: two borders and the headings.
const PANE_LINES: u16 = 3;

/// A heading, and the column's width. One of no width takes what is left, and is not aligned to the right.
type Column = (&'static str, u16);

struct Pane<'a> {
    title: String,
    columns: &'a [Column],
    rows: Answer<Vec<Vec<Line<'a>>>>,
}

impl Pane<'_> {
    fn height(&self) -> u16 {
        PANE_LINES + self.rows.as_ref().map_or(1, |rows| rows.len() as u16)
    }

    fn draw(self, area: Rect, buffer: &mut Buffer) {
        let block = Block::bordered().border_type(BorderType::Rounded).border_style(Color::DarkGray);
        let block = block.padding(Padding::horizontal(1)).title(format!(" {} ", self.title).cyan().bold());
        let rows = match self.rows {
            Ok(rows) => rows,
            Err(refusal) => {
                return Paragraph::new(refusal).red().wrap(Wrap::default()).block(block).render(area, buffer);
            }
        };
        let sides = self.columns.iter().map(|&(_, width)| if width == 0 { Alignment::Left } else { Alignment::Right });
        let row = |cells: Vec<Line<'_>>| {
            Row::new(
                cells
                    .iter()
                    .zip(sides.clone())
                    .map(|(cell, side)| Line::styled(cell.to_string(), cell.style).alignment(side)),
            )
        };
        let headings = row(self.columns.iter().map(|&(heading, _)| heading.into()).collect()).bold();
        let widths = self.columns.iter().map(|&(_, width)| if width == 0 { Fill(1) } else { Length(width) });
        Table::new(rows.into_iter().map(row), widths)
            .header(headings)
            .column_spacing(2)
            .block(block)
            .render(area, buffer);
    }
}

pub fn draw(view: &View, area: Rect, buffer: &mut Buffer) {
    let (hot, big, slow) = (hot_keys(view), big_keys(view), slow_log(view));
    let lists_height = hot.height().max(big.height());
    // The cores have what the lists leave, but at least half of the screen.
    let room = area.height.saturating_sub(1 + lists_height + slow.height()).max(area.height / 2);
    let cores = cores(view, room.saturating_sub(PANE_LINES).into());
    let [top, upper, rest] = Layout::vertical([Length(1), Length(cores.height()), Fill(1)]).areas(area);
    let lists_height = lists_height.min(rest.height.saturating_sub(slow.height()).max(rest.height / 2));
    let [middle, lower] = Layout::vertical([Length(lists_height), Fill(1)]).areas(rest);
    let [left, right] = Layout::horizontal([Fill(1); 2]).areas(middle);
    match &view.summary {
        Ok(summary) => headline(summary, &view.cores).render(top, buffer),
        Err(trouble) => trouble.as_str().yellow().render(top, buffer),
    }
    [(cores, upper), (hot, left), (big, right), (slow, lower)].into_iter().for_each(|(pane, at)| pane.draw(at, buffer));
}

/// The frame without colours, and as tall as it needs to be.
pub fn as_text(view: &View, width: u16) -> String {
    let lists_height = hot_keys(view).height().max(big_keys(view).height());
    let height = 1 + cores(view, usize::MAX).height() + lists_height + slow_log(view).height();
    let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
    draw(view, buffer.area, &mut buffer);
    let lines =
        buffer.content.chunks(width.into()).map(|cells| String::from_iter(cells.iter().map(|cell| cell.symbol())));
    lines.map(|line| format!("{}\n", line.trim_end())).collect()
}

fn headline(summary: &Summary, cores: &[Core]) -> Line<'static> {
    let limit = if summary.max_bytes == 0 { String::new() } else { format!(" of {}", size(summary.max_bytes)) };
    let figures = [
        ("requests/s", quantity(cores.iter().map(|core| core.per_second).sum())),
        ("keys", quantity(summary.databases.iter().map(|&(_, keys)| keys as f64).sum())),
        ("memory", size(summary.used_bytes) + &limit),
        ("clients", summary.clients.to_string()),
        (summary.role, summary.address.clone()),
        ("up", age(summary.uptime_secs)),
    ];
    let spans = figures.into_iter().flat_map(|(name, figure)| [Span::raw(format!("   {name} ")), figure.bold()]);
    [" percore".cyan().bold()].into_iter().chain(spans).collect()
}

/// The busiest, if there is no room for all.
fn cores(view: &View, room: usize) -> Pane<'static> {
    let (mut cores, mut title): (Vec<_>, _) = (view.cores.iter().enumerate().collect(), "Cores".to_owned());
    if cores.len() > room {
        title = format!("Cores: the {room} busiest of {}", cores.len());
        cores.sort_by(|(_, a), (_, b)| b.busy_share.total_cmp(&a.busy_share));
        cores.truncate(room);
    }
    let or_dash = |text: Option<String>| Line::from(text.unwrap_or("-".into()));
    let row = |(shard, core): (usize, &Core)| {
        vec![
            shard.to_string().into(),
            or_dash(core.place.map(|(cpu, _)| cpu.to_string())),
            or_dash(core.place.map(|(_, node)| node.to_string())),
            quantity(core.per_second).into(),
            or_dash(core.p99_ns.map(|p99_ns| duration(p99_ns as f64 / 1e3))),
            or_dash(core.memory_bytes.map(size)),
            percent(core.joint_share).into(),
            percent(core.busy_share).into(),
            bar(core.busy_share),
        ]
    };
    const COLUMNS: &[Column] = &[
        ("shard", 5),
        ("core", 4),
        ("node", 4),
        ("requests/s", 10),
        ("p99", 8),
        ("memory", 10),
        ("cross-shard", 11),
        ("busy", 4),
        ("", 0),
    ];
    Pane { title, columns: COLUMNS, rows: Ok(cores.into_iter().map(row).collect()) }
}

fn rows<T, const N: usize>(
    list: &Answer<Vec<T>>,
    cells: impl Fn(&T) -> [String; N],
) -> Answer<Vec<Vec<Line<'static>>>> {
    Ok(list.as_ref()?.iter().map(|item| cells(item).map(Line::from).to_vec()).collect())
}

fn hot_keys(view: &View) -> Pane<'static> {
    let rows = rows(&view.hot_keys, |key| [quantity(key.per_second as f64), key.db.to_string(), key.name.clone()]);
    Pane { title: "Hottest keys".into(), columns: &[("uses/s", 7), ("db", 2), ("key", 0)], rows }
}

fn big_keys(view: &View) -> Pane<'static> {
    let rows = rows(&view.big_keys, |key| [size(key.bytes), key.kind.clone(), key.db.to_string(), key.name.clone()]);
    let progress = (view.scanned_share < 1.0).then(|| format!(" in the first {}", percent(view.scanned_share)));
    let title = format!("Biggest keys{}", progress.unwrap_or_default());
    Pane { title, columns: &[("memory", 10), ("type", 6), ("db", 2), ("key", 0)], rows }
}

fn slow_log(view: &View) -> Pane<'static> {
    let now_secs = view.summary.as_ref().map(|summary| summary.now_secs);
    let rows = rows(&view.slow_commands, |command| {
        let ago = now_secs.map_or("-".into(), |now_secs| age(now_secs.saturating_sub(command.unix_secs)));
        [ago, duration(command.duration_us as f64), command.client.clone(), command.words.clone()]
    });
    Pane { title: "Slow log".into(), columns: &[("ago", 7), ("took", 8), ("client", 21), ("command", 0)], rows }
}

fn bar(share: f64) -> Line<'static> {
    const CELLS: f64 = 25.0;
    let colour = match share {
        ..0.6 => Color::Green,
        ..0.85 => Color::Yellow,
        _ => Color::Red,
    };
    Line::styled("■".repeat((share * CELLS).round() as usize), colour)
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn quantity(number: f64) -> String {
    match number {
        ..1e4 => format!("{number:.0}"),
        ..1e6 => format!("{:.1}k", number / 1e3),
        _ => format!("{:.2}M", number / 1e6),
    }
}

fn duration(micros: f64) -> String {
    match micros {
        ..1e3 => format!("{micros:.0} µs"),
        ..1e6 => format!("{:.1} ms", micros / 1e3),
        _ => format!("{:.1} s", micros / 1e6),
    }
}

fn age(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} d", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_screen_of_any_size_keeps_the_busiest_cores() {
        let core = |index: u64| Core {
            place: Some((1000 + index, 0)),
            busy_share: index as f64 / 100.0,
            per_second: 0.0,
            p99_ns: None,
            memory_bytes: None,
            joint_share: 0.0,
        };
        let view = View { cores: (0..64).map(core).collect(), ..View::default() };
        for (width, height) in [(0, 0), (1, 1), (7, 3), (200, 2), (3, 200), (80, 24)] {
            let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
            draw(&view, buffer.area, &mut buffer);
            let text: String = buffer.content.iter().map(|cell| cell.symbol()).collect();
            assert!(width != 80 || text.contains("1063") && !text.contains("1000") && text.contains("Slow log"));
        }
        assert!(as_text(&view, 120).contains("1000"));
    }
}
