//! The process's standing with the kernel's out-of-memory killer, under `oom-score-adj`.

use std::{fs, io};

use parking_lot::Mutex;

use crate::config::{Config, OomScoreAdjust};

const PATH: &str = "/proc/self/oom_score_adj";

/// The score that the process was started with, while it has another.
static ORIGINAL: Mutex<Option<i32>> = Mutex::new(None);

/// Takes the score that the settings give the server's role, and says whether the kernel allowed it.
pub(super) fn follow(config: &Config) -> bool {
    adjust(config).inspect_err(|error| tracing::warn!("Unable to write oom_score_adj: {error}")).is_ok()
}

fn adjust(config: &Config) -> io::Result<()> {
    let mut remembered = ORIGINAL.lock();
    let original = match (*remembered, config.oom_score_adj) {
        (Some(original), _) => original,
        (None, OomScoreAdjust::No) => return Ok(()),
        (None, _) => fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?,
    };
    let [for_master, for_replica, ..] = config.oom_score_adj_values;
    let value = i32::from(if config.replicaof.is_some() { for_replica } else { for_master });
    let score = match config.oom_score_adj {
        OomScoreAdjust::No => original,
        OomScoreAdjust::Relative => original + value,
        OomScoreAdjust::Absolute => value,
    };
    fs::write(PATH, score.clamp(-1000, 1000).to_string())?;
    *remembered = (config.oom_score_adj != OomScoreAdjust::No).then_some(original);
    Ok(())
}
