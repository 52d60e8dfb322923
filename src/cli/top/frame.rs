//! Draws a view. All text in one has been made printable.

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Widget;

use super::holders::Holder;
use super::pane::{BAR_WIDTH, Column, PANE_LINES, Pane, Rest};
use super::running::Running;
use super::watch::{Core, Summary, View};
use crate::cli::session::Answer;
use crate::cli::wording::size;

const NOTICE_ROWS: usize = 5;

pub fn draw(view: &View, area: Rect, buffer: &mut Buffer) {
    let hot = hot_keys(view);
    let big = big_keys(view);
    let slow = slow_log(view);
    let notices = notices(view);
    let notices_height: u16 = notices.iter().map(Pane::height).sum();
    // One list above the other leaves more room for names, if the screen is tall enough.
    let is_stacked = !fit_side_by_side(&hot, &big, area.width) && full_height(view, area.width) <= area.height;
    let lists_height = if is_stacked { hot.height() + big.height() } else { hot.height().max(big.height()) };
    // The cores have what the lists leave, but at least half of the screen.
    let room = area.height.saturating_sub(1 + notices_height + lists_height + slow.height()).max(area.height / 2);
    let cores = cores(view, room.saturating_sub(PANE_LINES).into());
    let [top, upper, rest] = Layout::vertical([Length(1), Length(cores.height()), Fill(1)]).areas(area);
    let is_cramped = rest.height < notices_height + lists_height + slow.height();
    let notices_height = if is_cramped { notices_height.min(rest.height / 2) } else { notices_height };
    let [below_cores, rest] = Layout::vertical([Length(notices_height), Fill(1)]).areas(rest);
    let lists_height = lists_height.min(rest.height.saturating_sub(slow.height()).max(rest.height / 2));
    let [middle, lower] = Layout::vertical([Length(lists_height), Fill(1)]).areas(rest);
    let lists = match is_stacked {
        true => Layout::vertical([Length(hot.height()), Fill(1)]),
        false => Layout::horizontal([Fill(4), Fill(5)]),
    };
    let [first, second] = lists.areas(middle);
    match &view.summary {
        Ok(summary) => headline(summary, &view.cores, top.width.into()).render(top, buffer),
        Err(trouble) => trouble.as_str().yellow().render(top, buffer),
    }
    for (pane, at) in [(cores, upper), (hot, first), (big, second), (slow, lower)] {
        pane.draw(at, buffer);
    }
    let areas = Layout::vertical(notices.iter().map(|pane| Length(pane.height()))).split(below_cores);
    for (pane, at) in notices.into_iter().zip(areas.iter()) {
        pane.draw(*at, buffer);
    }
}

fn fit_side_by_side(hot: &Pane, big: &Pane, width: u16) -> bool {
    let width = usize::from(width);
    hot.full_width() <= width * 4 / 9 && big.full_width() <= width * 5 / 9
}

/// The height at which nothing is left out.
fn full_height(view: &View, width: u16) -> u16 {
    let hot = hot_keys(view);
    let big = big_keys(view);
    let lists_height =
        if fit_side_by_side(&hot, &big, width) { hot.height().max(big.height()) } else { hot.height() + big.height() };
    let notices_height: u16 = notices(view).iter().map(Pane::height).sum();
    1 + cores(view, usize::MAX).height() + notices_height + lists_height + slow_log(view).height()
}

/// The frame without colours, and as tall as it needs to be.
pub fn as_text(view: &View, width: u16) -> String {
    let mut buffer = Buffer::empty(Rect::new(0, 0, width, full_height(view, width)));
    draw(view, buffer.area, &mut buffer);
    let lines =
        buffer.content.chunks(width.into()).map(|cells| String::from_iter(cells.iter().map(|cell| cell.symbol())));
    lines.map(|line| format!("{}\n", line.trim_end())).collect()
}

/// As many whole figures as fit in `width`.
fn headline(summary: &Summary, cores: &[Core], width: usize) -> Line<'static> {
    let limit = if summary.max_bytes == 0 { String::new() } else { format!(" of {}", size(summary.max_bytes)) };
    let figures = [
        ("requests/s", quantity(cores.iter().map(|core| core.per_second).sum())),
        ("keys", quantity(summary.databases.iter().map(|&(_, keys)| keys as f64).sum())),
        ("memory", size(summary.used_bytes) + &limit),
        ("clients", summary.clients.to_string()),
        (summary.role, summary.address.clone()),
        ("up", age(summary.uptime_secs)),
    ];
    let mut line = Line::from(" percore".cyan().bold());
    for (name, figure) in figures {
        let spans = [Span::raw(format!("   {name} ")), figure.bold()];
        if line.width() + spans.iter().map(Span::width).sum::<usize>() <= width {
            line.extend(spans);
        }
    }
    line
}

/// The busiest, if there is no room for all.
fn cores(view: &View, room: usize) -> Pane {
    let mut cores: Vec<_> = view.cores.iter().enumerate().collect();
    let mut title = "Cores".to_owned();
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
    const FIGURES: &[Column] = &[
        Column::new("shard", 5),
        Column::optional("core", 4),
        Column::optional("node", 4),
        Column::new("requests/s", 10),
        Column::new("p99", 8),
        Column::optional("memory", 10),
        Column::optional("cross-shard", 11),
        Column::new("busy", 4),
    ];
    Pane { title, figures: FIGURES, rest: Rest::Bars, rows: Ok(cores.into_iter().map(row).collect()) }
}

/// The panes that are there only while they have something to show.
fn notices(view: &View) -> Vec<Pane> {
    running(view).into_iter().chain(holders(view)).collect()
}

fn running(view: &View) -> Option<Pane> {
    let row = |command: &Running| {
        let shards = match command.shards.split('+').count() {
            _ if command.shards.is_empty() => "none".into(),
            ..=3 => command.shards.clone(),
            count => format!("{count} shards"),
        };
        let so_far = duration(command.elapsed_us as f64);
        [so_far, shards, command.client_id.clone(), command.name.clone()].map(Line::from).to_vec()
    };
    const FIGURES: &[Column] = &[Column::new("so far", 8), Column::new("holds", 11), Column::optional("client", 10)];
    let rows = Ok(view.running.iter().take(NOTICE_ROWS).map(row).collect());
    let title = "Running now".into();
    (!view.running.is_empty()).then_some(Pane { title, figures: FIGURES, rest: Rest::Commands, rows })
}

fn holders(view: &View) -> Option<Pane> {
    let row = |holder: &Holder| {
        let shards = format!("{:.1}", holder.shards_per_call);
        let [held, contended] = [holder.held_share, holder.contended_share].map(percent);
        [quantity(holder.per_second), shards, held, contended, holder.name.clone()].map(Line::from).to_vec()
    };
    const FIGURES: &[Column] = &[
        Column::optional("calls/s", 7),
        Column::optional("shards", 6),
        Column::new("held", 5),
        Column::new("others waited", 13),
    ];
    let rows = Ok(view.holders.iter().take(NOTICE_ROWS).map(row).collect());
    let title = "Holding several shards".into();
    (!view.holders.is_empty()).then_some(Pane { title, figures: FIGURES, rest: Rest::Commands, rows })
}

fn rows<T, const N: usize>(
    list: &Answer<Vec<T>>,
    cells: impl Fn(&T) -> [String; N],
) -> Answer<Vec<Vec<Line<'static>>>> {
    Ok(list.as_ref()?.iter().map(|item| cells(item).map(Line::from).to_vec()).collect())
}

fn hot_keys(view: &View) -> Pane {
    let rows = rows(&view.hot_keys, |key| [quantity(key.per_second as f64), key.db.to_string(), key.name.clone()]);
    const FIGURES: &[Column] = &[Column::new("uses/s", 7), Column::new("db", 2)];
    Pane { title: "Hottest keys".into(), figures: FIGURES, rest: Rest::Keys, rows }
}

fn big_keys(view: &View) -> Pane {
    let rows = rows(&view.big_keys, |key| [size(key.bytes), key.kind.clone(), key.db.to_string(), key.name.clone()]);
    let progress = (view.scanned_share < 1.0).then(|| format!(" in the first {}", percent(view.scanned_share)));
    let title = format!("Biggest keys{}", progress.unwrap_or_default());
    const FIGURES: &[Column] = &[Column::new("memory", 10), Column::optional("type", 6), Column::new("db", 2)];
    Pane { title, figures: FIGURES, rest: Rest::Keys, rows }
}

fn slow_log(view: &View) -> Pane {
    let now_secs = view.summary.as_ref().map(|summary| summary.now_secs);
    let rows = rows(&view.slow_commands, |command| {
        let ago = now_secs.map_or("-".into(), |now_secs| age(now_secs.saturating_sub(command.unix_secs)));
        [ago, duration(command.duration_us as f64), command.client.clone(), command.words.clone()]
    });
    const FIGURES: &[Column] = &[Column::new("ago", 7), Column::new("took", 8), Column::optional("client", 21)];
    Pane { title: "Slow log".into(), figures: FIGURES, rest: Rest::Commands, rows }
}

fn bar(share: f64) -> Line<'static> {
    let colour = match share {
        ..0.6 => Color::Green,
        ..0.85 => Color::Yellow,
        _ => Color::Red,
    };
    Line::styled("■".repeat((share * BAR_WIDTH as f64).round() as usize), colour)
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn quantity(number: f64) -> String {
    match number {
        // The sum of no numbers is a negative zero.
        ..=0.0 => "0".into(),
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
    use crate::cli::top::scan::BigKey;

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

    #[test]
    fn a_narrow_screen_shows_each_figure_whole_or_not_at_all() {
        let key = |name: &str| BigKey { name: name.repeat(99), db: 1234, kind: "TSDB-TYPE".into(), bytes: 5 << 20 };
        let view = View { big_keys: Ok(vec![key("a"), key("b")]), ..View::default() };
        for width in 1..200 {
            let text = as_text(&view, width);
            for (start, whole) in [("TSDB", "TSDB-TYPE"), ("12", "1234"), ("5.", "5.0 MiB")] {
                assert_eq!(text.contains(start), text.contains(whole), "{text}");
                assert!(width < 60 || text.contains(whole), "{text}");
            }
        }
    }
}
