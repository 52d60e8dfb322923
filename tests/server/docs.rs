//! The generated parts of the manual are current. With `UPDATE_DOCS=1`, these tests rewrite them.

use std::path::Path;
use std::{env, fs};

const MARKER: &str = "<!-- The rest is generated from the source: UPDATE_DOCS=1 cargo test --test server docs -->\n";

fn check(page: &str, generated: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
    let present = fs::read_to_string(&path).unwrap();
    let (prose, _) = present.split_once(MARKER).expect("the page has the marker");
    let current = format!("{prose}{MARKER}\n{generated}");
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(path, current).unwrap();
    } else {
        assert!(present == current, "docs/{page} is stale: run UPDATE_DOCS=1 cargo test --test server docs");
    }
}

#[test]
fn settings_page_is_current() {
    check("settings.md", &percore::config::reference());
}

#[test]
fn command_list_is_current() {
    check("compatibility.md", &percore::commands::reference());
}
