//! The tables in `docs/settings.md`.

use super::{Flag, Setting, State};

/// Every setting, in Markdown.
pub fn reference() -> String {
    let section = |settings: &[Setting]| {
        let rows: String = settings.iter().map(row).collect();
        format!("## {}\n\n| setting | default | values | meaning |\n|---|---|---|---|\n{rows}", settings[0].section)
    };
    Setting::all().chunk_by(|a, b| a.section == b.section).map(section).collect::<Vec<_>>().join("\n")
}

fn row(setting: &Setting) -> String {
    let names = setting.names.join("`, `");
    let default = if setting.default.is_empty() { String::new() } else { format!("`{}`", setting.default) };
    let state = match setting.state {
        State::Works => "",
        State::NoEffect => "**No effect.** ",
        State::NotBuilt => "**Not built.** ",
        State::Refused => "**Not built; refused.** ",
    };
    let note = |flag, text| if setting.is(flag) && setting.state == State::Works { text } else { "" };
    let notes = [note(Flag::Fixed, " *Start only.*"), note(Flag::Protected, " *Protected.*")].concat();
    format!("| `{names}` | {default} | {} | {state}{}{notes} |\n", (setting.describe)(), setting.summary)
}
