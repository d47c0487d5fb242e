//! Token buckets, fixed windows, long sliding logs, and slots on a crowded key.

use std::{net::IpAddr, time::Duration};

use anyhow::{Result, ensure};
use tower_quota::{Decision, Limit, MemoryStore, StoreExt};
use tower_quota_benches::{address, now};

use super::{
    checks::beside_governor,
    limiters::{Rate, passes},
    speed::passing,
};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Report, Target::AtLeast, interleave},
};

pub fn run(report: &mut Report) -> Result<()> {
    let keys = Keys::new(USUAL_COUNT, address);
    let room = Rate::roomy(USUAL_COUNT).burst;
    let hour = Duration::from_hours(1);
    for (work, limit) in [
        ("memory, token bucket", Limit::token_bucket(room, 1, hour)),
        ("memory, fixed window", Limit::fixed_window(room, hour)),
    ] {
        let [ours, theirs] = beside_governor(&keys, limit)?;
        report.compare(work, "M/s", &ours, ("governor passing", &theirs));
    }
    many_buckets(report, &keys, room)?;
    crowded_slots(report)
}

/// The period is so short that buckets start and expire all through the run.
fn many_buckets(report: &mut Report, keys: &Keys<IpAddr>, room: u32) -> Result<()> {
    let limit = Limit::sliding_window(room, Duration::from_millis(320));
    let [ours, theirs] = beside_governor(keys, limit)?;
    let work = "memory, sliding window, many buckets";
    report.versus(work, "M/s", &ours, ("governor passing", &theirs), AtLeast(0.5));
    Ok(())
}

fn crowded_slots(report: &mut Report) -> Result<()> {
    let keys = Keys::new(1, address);
    let quiet = MemoryStore::new(Limit::concurrent(20_000));
    let crowded = MemoryStore::new(Limit::concurrent(20_000));
    let _few = hold(&quiet, 10)?;
    let _many = hold(&crowded, 10_000)?;
    let [among_few, among_many] = interleave(
        9,
        [
            &mut passing(&keys, 1, |key| passes(&quiet, *key))?,
            &mut passing(&keys, 1, |key| passes(&crowded, *key))?,
        ],
    )?;
    report.note(
        "memory, a slot among 10,000 held",
        format!("{:.2}× the time among 10", among_few.over(&among_many)),
    );
    Ok(())
}

fn hold(store: &MemoryStore, slots: usize) -> Result<Vec<Decision>> {
    let held = (0..slots).map(|_| now(store.check(address(0)))).collect::<Result<Vec<_>, _>>()?;
    ensure!(held.iter().all(Decision::is_allowed), "a slot was refused");
    Ok(held)
}
