use std::fmt::Display;

/// What an operator's command has to say: [`Display`] is for people, and JSON for programs.
pub trait Report: Display {
    fn to_json(&self) -> serde_json::Value;

    /// Whether the command did all that it was asked to.
    fn succeeded(&self) -> bool {
        true
    }
}
