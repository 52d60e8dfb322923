//! What the user sees: lines, and below them a progress bar. Where there is no terminal, progress is a line now and then.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ratatui::termion::{clear, terminal_size};

const BAR_WIDTH: usize = 24;
const BAR_PERIOD: Duration = Duration::from_millis(100);
const LINE_PERIOD: Duration = Duration::from_secs(5);

/// The step whose progress was last shown, and when.
static SHOWN: Mutex<Option<(&str, Instant)>> = Mutex::new(None);

/// A reader that has gone is no reason to stop half-way.
fn write(text: &str) {
    let mut out = io::stdout();
    _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}

pub fn say(line: impl AsRef<str>) {
    end_progress();
    write(&format!("{}\n", line.as_ref()));
}

pub fn end_progress() {
    if SHOWN.lock().take().is_some() && io::stdout().is_terminal() {
        write(&format!("\r{}", clear::CurrentLine));
    }
}

/// `total` is 0 if it is not known.
pub fn progress(step: &'static str, done: u64, total: u64, detail: &str) {
    let is_terminal = io::stdout().is_terminal();
    let period = if is_terminal { BAR_PERIOD } else { LINE_PERIOD };
    let mut shown = SHOWN.lock();
    if shown.is_some_and(|(last_step, when)| last_step == step && when.elapsed() < period) {
        return;
    }
    *shown = Some((step, Instant::now()));
    let share = (total > 0).then(|| done.min(total) as f64 / total as f64);
    if !is_terminal {
        let percent = share.map(|share| format!("{:.0}%, ", share * 100.0)).unwrap_or_default();
        return write(&format!("{step}: {percent}{detail}\n"));
    }
    let mut line = format!("{step:<10} {}{detail}", share.map(bar).unwrap_or_default());
    // A line that wraps could not be drawn over.
    if let Ok((width @ 1.., _)) = terminal_size() {
        line.truncate(usize::from(width) - 1);
    }
    write(&format!("\r{}{line}", clear::CurrentLine));
}

fn bar(share: f64) -> String {
    format!("[{:<BAR_WIDTH$}] {:3.0}%  ", "#".repeat((share * BAR_WIDTH as f64) as usize), share * 100.0)
}
