//! Counts heap bytes, for the `heap` group of benchmarks.

use std::{mem::forget, num::NonZeroU32};

use allocation_counter::measure;
use governor::{Quota, RateLimiter};
use tower_quota::{Limit, MemoryStore, StoreExt};
use tower_quota_benches::{address, now};

const KEYS: usize = 1_000_000;

/// Returns the most keys that the store held.
fn fill(count: usize) -> usize {
    let store = MemoryStore::new(Limit::per_hour(10));
    let sizes = (0..count).map(|index| {
        assert!(now(store.check(address(index))).is_ok_and(|decision| decision.is_allowed()));
        store.tracked_keys()
    });
    let most = sizes.max().unwrap_or(0);
    forget(store);
    most
}

fn main() {
    // Tables grow in steps, so bytes per key depend on the count.
    for count in [10_000, 100_000, 900_000, KEYS] {
        let ours = measure(|| assert_eq!(fill(count), count));
        println!("ours at {count}: {}", ours.bytes_current as f64 / count as f64);

        let governor = measure(|| {
            let limiter =
                RateLimiter::keyed(Quota::per_hour(const { NonZeroU32::new(10).unwrap() }));
            (0..count).for_each(|index| assert!(limiter.check_key(&address(index)).is_ok()));
            forget(limiter);
        });
        println!("governor at {count}: {}", governor.bytes_current as f64 / count as f64);
    }

    let mut most = 0;
    let flood = measure(|| most = fill(10 * KEYS));
    assert!(most <= KEYS, "the store passed its bound");
    println!("most keys {most}\npeak {}", flood.bytes_max as f64 / 1e6);
}
