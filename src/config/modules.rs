//! `loadmodule` lines. percore loads no code: it has three of Redis's modules built in, and their options are settings.

use std::collections::BTreeSet;

use super::Setting;
use super::setting::Words;
use super::syntax::WRONG_ARITY;

pub const SEARCH_IS_MISSING: &str =
    "percore has no Search (redisearch.so), and so no FT.* commands. Remove its loadmodule line if you use none";

/// The modules that come with Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StockModule {
    Bloom,
    Json,
    Search,
    TimeSeries,
}

/// What each one's file has in its name, beside perhaps `lib`, a release and a platform.
const FILE_NAMES: [(&str, StockModule); 4] = [
    ("redisbloom", StockModule::Bloom),
    ("rejson", StockModule::Json),
    ("redisearch", StockModule::Search),
    ("redistimeseries", StockModule::TimeSeries),
];

impl StockModule {
    pub fn at(path: &[u8]) -> Result<StockModule, &'static str> {
        let path = String::from_utf8_lossy(path).to_ascii_lowercase();
        let file = path.rsplit('/').next().unwrap_or_default();
        let found = FILE_NAMES.iter().find(|(name, _)| file.trim_start_matches("lib").starts_with(name));
        found.map(|&(_, module)| module).ok_or(
            "percore cannot load this module. It has Redis's JSON, sketches, time series and vector sets built in",
        )
    }

    /// The settings that the options of its line stand for, each with its value.
    pub fn settings(self, options: &Words) -> Result<Vec<(&'static Setting, &Words)>, String> {
        if self == StockModule::Search {
            return Ok(Vec::new());
        }
        let with_setting = |pair: &'_ [Vec<u8>]| match pair {
            [name, _] => self.setting(name).ok_or_else(|| format!("no such option: '{}'", name.escape_ascii())),
            _ => Err(WRONG_ARITY.into()),
        };
        options.chunks(2).map(|pair| Ok((with_setting(pair)?, &pair[1..]))).collect()
    }

    fn setting(self, option: &[u8]) -> Option<&'static Setting> {
        let option = String::from_utf8_lossy(option).to_ascii_lowercase().replace('_', "-");
        let name = match (self, option.as_str()) {
            (StockModule::Bloom, _) if option.starts_with("cf-") => option,
            (StockModule::Bloom, _) => format!("bf-{option}"),
            (StockModule::TimeSeries, "chunk-type") => "ts-encoding".into(),
            (StockModule::TimeSeries, _) => format!("ts-{option}"),
            (StockModule::Json | StockModule::Search, _) => return None,
        };
        Setting::find(name.as_bytes())
    }
}

/// Redis's stock file loads all four, whether or not they are used. Any other that loads Search is taken to need it.
pub fn needs_search(loaded: &BTreeSet<StockModule>) -> bool {
    loaded.contains(&StockModule::Search) && loaded.len() < FILE_NAMES.len()
}
