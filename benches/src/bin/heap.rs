//! Fills one limiter with addresses and counts its heap, for the `heap` and `bound` groups.
//!
//! Only what this thread allocates and frees is counted.

use std::{env, mem::forget, num::NonZeroU32};

use allocation_counter::measure;
use anyhow::{Result, bail};
use governor::{Quota, RateLimiter};
use tower_quota::{Limit, Limits, MemoryStore, StoreExt};
use tower_quota_benches::{address, now};

const USAGE: &str = "usage: heap one-limit|two-limits|governor KEYS";

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [limiter, count] = &arguments[..] else { bail!(USAGE) };
    let count = count.parse()?;
    let fill: fn(usize) -> usize = match limiter.as_str() {
        "one-limit" => |count| fill_store(Limit::per_hour(10), count),
        "two-limits" => |count| fill_store([Limit::per_hour(10), Limit::per_day(100)], count),
        "governor" => fill_governor,
        _ => bail!(USAGE),
    };
    let mut most_keys = 0;
    let heap = measure(|| most_keys = fill(count));
    println!("most keys {most_keys}");
    println!("final bytes {}", heap.bytes_current);
    println!("peak bytes {}", heap.bytes_max);
    Ok(())
}

/// Returns the most keys that the store held, and leaks it so that its heap is still counted.
fn fill_store(limits: impl Into<Limits>, count: usize) -> usize {
    let store = MemoryStore::new(limits);
    let mut most_keys = 0;
    for key in (0..count).map(address) {
        assert!(now(store.check(key)).is_ok_and(|decision| decision.is_allowed()));
        most_keys = most_keys.max(store.tracked_keys());
    }
    forget(store);
    most_keys
}

fn fill_governor(count: usize) -> usize {
    let governor = RateLimiter::keyed(Quota::per_hour(const { NonZeroU32::new(10).unwrap() }));
    for key in (0..count).map(address) {
        assert!(governor.check_key(&key).is_ok());
    }
    let keys = governor.len();
    forget(governor);
    keys
}
