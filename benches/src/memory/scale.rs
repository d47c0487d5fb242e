//! Passes against governor, from one key to a million, on one thread and two.

use anyhow::Result;
use tower_quota_benches::address;

use super::{limiters::passes, speed::Passes};
use crate::{
    keys::Keys,
    report::{Report, Target::AtLeast, geometric_mean},
};

const ROUNDS: usize = 7;

pub fn run(report: &mut Report) -> Result<()> {
    let mut ratios = Vec::new();
    let mut ahash_ratios = Vec::new();
    for (count, keys_label) in
        [(1, "1 key"), (10_000, "10,000 keys"), (1_000_000, "1,000,000 keys")]
    {
        let keys = Keys::new(count, address);
        for (threads, threads_label) in [(1, "1 thread"), (2, "2 threads")] {
            let speeds = Passes::measure(&keys, threads, ROUNDS, |store, key| passes(store, *key))?;
            let work = format!("memory, {keys_label}, {threads_label}");
            report.compare(&work, "M/s", &speeds.ours, ("governor", &speeds.governor));
            ratios.push(speeds.ours.over(&speeds.governor));
            ahash_ratios.push(speeds.ours.over(&speeds.with_ahash));
        }
    }
    report.target(
        "memory, geometric mean over 1, 10,000 and 1,000,000 keys on 1 and 2 threads",
        [String::new(), "governor".to_owned()],
        geometric_mean(&ratios),
        AtLeast(1.0),
    );
    let cells: Vec<String> = ahash_ratios.iter().map(|ratio| format!("{ratio:.2}")).collect();
    report.note(
        "those six rows against governor with ahash in place of SipHash",
        format!("{}; geometric mean {:.2}×", cells.join(", "), geometric_mean(&ahash_ratios)),
    );
    Ok(())
}
