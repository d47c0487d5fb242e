//! The longest single check, while a store grows and while it evicts.

use std::{
    net::IpAddr,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tower_quota_benches::address;

use super::limiters::{Rate, passes};
use crate::report::{Report, Sample};

const ROUNDS: usize = 3;
const RATE: Rate = Rate { per_hour: 100, burst: 100 };

pub fn run(report: &mut Report) -> Result<()> {
    let mut growing = Vec::new();
    let mut evicting = Vec::new();
    let mut theirs = Vec::new();
    for _ in 0..=ROUNDS {
        let store = RATE.store();
        growing.push(longest(0..1_000_000, |key| passes(&store, key))?);
        evicting.push(longest(1_000_000..2_000_000, |key| passes(&store, key))?);
        let governor = RATE.governor();
        theirs.push(longest(0..1_000_000, |key| governor.check_key(&key).is_ok())?);
    }
    let show = |figures| Sample::after_warm_up(figures).show("ms");
    report.note(
        "longest single check while growing to 1,000,000 keys",
        format!("{}; governor: {}", show(growing), show(theirs)),
    );
    report.note("longest single check while evicting", show(evicting));
    Ok(())
}

/// In milliseconds.
fn longest(indexes: Range<usize>, passes: impl Fn(IpAddr) -> bool) -> Result<f64> {
    let mut longest = Duration::ZERO;
    for key in indexes.map(address) {
        let start = Instant::now();
        ensure!(passes(key), "a new key was refused");
        longest = longest.max(start.elapsed());
    }
    Ok(longest.as_secs_f64() * 1e3)
}
