//! Saving and loading the RDB file.

pub mod loading;
pub mod saving;
