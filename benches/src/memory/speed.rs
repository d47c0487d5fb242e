//! Times checks of keys that a limiter already knows.

use std::{hash::Hash, thread, time::Instant};

use anyhow::{Result, ensure};
use governor::RateLimiter;
use tower_quota::MemoryStore;

use super::limiters::Rate;
use crate::{
    keys::Keys,
    report::{Sample, interleave},
};

/// For each thread in each round. Short rounds keep the contenders close together in time.
const CHECKS: usize = 200_000;

/// A contender that gives millions of checks a second, over all threads. `is_right` makes one check
/// and says whether it had the expected result.
pub fn timed<K: Sync>(
    keys: &Keys<K>,
    threads: usize,
    is_right: impl Fn(&K) -> bool + Sync,
) -> impl FnMut() -> Result<f64> {
    // Each round goes on from the last, so that short rounds still cover a million keys.
    let mut position = 0;
    move || {
        let keys = &keys.scattered;
        let work = |thread: usize| {
            let first = (position + thread * keys.len() / threads) % keys.len();
            keys.iter().cycle().skip(first).take(CHECKS).filter(|key| is_right(key)).count()
        };
        let start = Instant::now();
        let right: usize = thread::scope(|scope| {
            let handles: Vec<_> =
                (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
            handles.into_iter().filter_map(|handle| handle.join().ok()).sum()
        });
        let elapsed = start.elapsed();
        ensure!(right == threads * CHECKS, "a check had the wrong result");
        position += CHECKS;
        Ok(right as f64 / elapsed.as_secs_f64() / 1e6)
    }
}

/// Introduces the keys, and then is [`timed`] with every check expected to pass.
pub fn passing<K: Sync>(
    keys: &Keys<K>,
    threads: usize,
    passes: impl Fn(&K) -> bool + Sync,
) -> Result<impl FnMut() -> Result<f64>> {
    keys.introduce(&passes)?;
    Ok(timed(keys, threads, passes))
}

/// The speeds of passing checks under one GCRA limit.
pub struct Passes {
    pub ours: Sample,
    pub governor: Sample,
    /// Governor with ahash in place of SipHash.
    pub with_ahash: Sample,
}

impl Passes {
    pub fn measure<K: Hash + Eq + Clone + Send + Sync>(
        keys: &Keys<K>,
        threads: usize,
        rounds: usize,
        passes: impl Fn(&MemoryStore, &K) -> bool + Sync,
    ) -> Result<Self> {
        let rate = Rate::roomy(keys.arriving.len());
        let store = rate.store();
        let governor = rate.governor();
        let with_ahash = RateLimiter::dashmap_with_hasher(rate.quota(), ahash::RandomState::new());
        let [ours, governor, with_ahash] = interleave(
            rounds,
            [
                &mut passing(keys, threads, |key| passes(&store, key))?,
                &mut passing(keys, threads, |key| governor.check_key(key).is_ok())?,
                &mut passing(keys, threads, |key| with_ahash.check_key(key).is_ok())?,
            ],
        )?;
        Ok(Self { ours, governor, with_ahash })
    }
}
