//! Passes against governor, on text keys of three lengths.

use anyhow::Result;

use super::{limiters::passes, speed::Passes};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::Report,
};

const ROUNDS: usize = 19;
const PREFIX: &str = "user:";

pub fn run(report: &mut Report) -> Result<()> {
    for length in [9, 36, 100] {
        let digits = length - PREFIX.len();
        let keys = Keys::new(USUAL_COUNT, |index| format!("{PREFIX}{index:0digits$}"));
        let speeds = Passes::measure(&keys, 1, ROUNDS, |store, key| passes(store, key))?;
        let work = format!("memory, {length}-byte string keys");
        report.compare(&work, "M/s", &speeds.ours, ("governor", &speeds.governor));
        report.compare(&work, "M/s", &speeds.ours, ("governor with ahash", &speeds.with_ahash));
    }
    Ok(())
}
