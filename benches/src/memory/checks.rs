//! Each kind of check against governor, on 10,000 addresses and one thread.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use tower_quota::{Limit, MemoryStore};
use tower_quota_benches::address;

use super::{
    limiters::{Rate, passes},
    speed::{Passes, passing, timed},
};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Report, Sample, Target::AtLeast, interleave},
};

const ROUNDS: usize = 19;

pub fn run(report: &mut Report) -> Result<()> {
    let keys = Keys::new(USUAL_COUNT, address);
    pass(report, &keys)?;
    refusal(report, &keys)?;
    two_limits(report, &keys)?;
    sliding_window(report, &keys)?;
    slot(report, &keys)
}

fn pass(report: &mut Report, keys: &Keys<IpAddr>) -> Result<()> {
    let speeds = Passes::measure(keys, 1, ROUNDS, |store, key| passes(store, *key))?;
    let work = "memory, a pass";
    report.versus(work, "M/s", &speeds.ours, ("governor", &speeds.governor), AtLeast(1.0));
    report.compare(work, "M/s", &speeds.ours, ("governor with ahash", &speeds.with_ahash));
    Ok(())
}

fn refusal(report: &mut Report, keys: &Keys<IpAddr>) -> Result<()> {
    let rate = Rate { per_hour: 1, burst: 1 };
    let store = rate.store();
    let governor = rate.governor();
    keys.introduce(|key| passes(&store, *key))?;
    keys.introduce(|key| governor.check_key(key).is_ok())?;
    let [ours, theirs] = interleave(
        ROUNDS,
        [
            &mut timed(keys, 1, |key| !passes(&store, *key)),
            &mut timed(keys, 1, |key| governor.check_key(key).is_err()),
        ],
    )?;
    report.versus("memory, a refusal", "M/s", &ours, ("governor refusing", &theirs), AtLeast(0.9));
    Ok(())
}

fn two_limits(report: &mut Report, keys: &Keys<IpAddr>) -> Result<()> {
    let fast = Rate::roomy(USUAL_COUNT);
    let slow = Rate { per_hour: 50, burst: 2 * fast.burst };
    let store = MemoryStore::new([fast.limit(), slow.limit()]);
    let first = fast.governor();
    let second = slow.governor();
    let both_pass = |key: &IpAddr| first.check_key(key).is_ok() && second.check_key(key).is_ok();
    let [ours, theirs] = interleave(
        ROUNDS,
        [&mut passing(keys, 1, |key| passes(&store, *key))?, &mut passing(keys, 1, both_pass)?],
    )?;
    report.versus("memory, two limits", "M/s", &ours, ("two governors", &theirs), AtLeast(1.2));
    Ok(())
}

/// The run is so much shorter than the period that each key's log has one bucket.
fn sliding_window(report: &mut Report, keys: &Keys<IpAddr>) -> Result<()> {
    let limit = Limit::sliding_window(Rate::roomy(USUAL_COUNT).burst, Duration::from_hours(1));
    let [ours, theirs] = beside_governor(keys, limit)?;
    let work = "memory, sliding window, one bucket";
    report.versus(work, "M/s", &ours, ("governor passing", &theirs), AtLeast(0.5));
    Ok(())
}

fn slot(report: &mut Report, keys: &Keys<IpAddr>) -> Result<()> {
    // So few that a slot left unreleased soon shows as a refusal.
    let [ours, theirs] = beside_governor(keys, Limit::concurrent(10))?;
    let work = "memory, a slot taken and released";
    report.versus(work, "M/s", &ours, ("governor passing", &theirs), AtLeast(0.4));
    Ok(())
}

/// Our speed and governor's, for a limit that governor lacks. Its pass is the yardstick.
pub fn beside_governor(keys: &Keys<IpAddr>, limit: Limit) -> Result<[Sample; 2]> {
    let store = MemoryStore::new(limit);
    let governor = Rate::roomy(USUAL_COUNT).governor();
    interleave(
        ROUNDS,
        [
            &mut passing(keys, 1, |key| passes(&store, *key))?,
            &mut passing(keys, 1, |key| governor.check_key(key).is_ok())?,
        ],
    )
}
