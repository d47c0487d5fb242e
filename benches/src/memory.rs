//! The memory store against governor.

use std::{net::IpAddr, num::NonZeroU32, process::Command, thread, time::Instant};

use anyhow::{Result, ensure};
use governor::{Quota, RateLimiter};
use tower_quota::{Key, Limit, MemoryStore, StoreExt};
use tower_quota_benches::{address, now, servers::number_after};

use crate::report::{
    Report, Sample,
    Target::{AtLeast, AtMost},
    interleave,
};

const CHECKS: usize = 2_000_000;
const ROUNDS: usize = 9;

/// 100 a minute, with a burst that no run uses up.
fn quota() -> Quota {
    Quota::per_minute(const { NonZeroU32::new(100).unwrap() }).allow_burst(NonZeroU32::MAX)
}

fn store() -> MemoryStore {
    MemoryStore::new(Limit::per_minute(100).burst(u32::MAX))
}

#[inline(always)]
fn passes(store: &MemoryStore, key: impl Into<Key>) -> bool {
    now(store.check(key)).expect("the store has room").is_allowed()
}

/// Millions of checks a second, over all threads.
fn speed<K: Sync>(keys: &[K], threads: usize, check: impl Fn(&K) -> bool + Sync) -> Result<f64> {
    let start = Instant::now();
    let passed: usize = thread::scope(|scope| {
        let check = &check;
        let work = move |thread: usize| {
            keys.iter()
                .cycle()
                .skip(thread * keys.len() / threads)
                .take(CHECKS)
                .filter(|key| check(key))
                .count()
        };
        let handles: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        handles.into_iter().filter_map(|handle| handle.join().ok()).sum()
    });
    ensure!(passed == threads * CHECKS, "a check had the wrong result");
    Ok(passed as f64 / start.elapsed().as_secs_f64() / 1e6)
}

pub fn versus_governor(report: &mut Report) -> Result<()> {
    let (mut ratios, mut tuned_ratios) = (Vec::new(), Vec::new());
    for (count, label) in [(1, "1 key"), (10_000, "10,000 keys"), (1_000_000, "1,000,000 keys")] {
        let keys: Vec<IpAddr> = (0..count).map(address).collect();
        for threads in [1, 2] {
            let (store, plain) = (store(), RateLimiter::keyed(quota()));
            let tuned = RateLimiter::dashmap_with_hasher(quota(), ahash::RandomState::new());
            let [ours, theirs, tuned] = interleave(
                ROUNDS,
                [
                    &mut || speed(&keys, threads, |key| passes(&store, *key)),
                    &mut || speed(&keys, threads, |key| plain.check_key(key).is_ok()),
                    &mut || speed(&keys, threads, |key| tuned.check_key(key).is_ok()),
                ],
            )?;
            let work = format!("memory, {label}, {}", ["1 thread", "2 threads"][threads - 1]);
            ratios.push(report.versus(&work, "M/s", &ours, ("governor", &theirs), AtLeast(1.0)));
            tuned_ratios.push(ours.over(&tuned));
        }
    }
    let mean = |ratios: &[f64]| ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64);
    report.target(
        "memory, geometric mean of those six",
        Default::default(),
        mean(&ratios),
        AtLeast(1.3),
    );
    let cells: Vec<String> = tuned_ratios.iter().map(|ratio| format!("{ratio:.2}")).collect();
    report.note(
        "the six memory rows against governor with ahash in place of SipHash",
        format!("{}; geometric mean {:.2}×", cells.join(", "), mean(&tuned_ratios)),
    );

    for (label, width) in [("9-byte", 4), ("36-byte", 31), ("100-byte", 95)] {
        let keys: Vec<String> = (0..10_000).map(|index| format!("user:{index:0width$}")).collect();
        let (store, governor) = (store(), RateLimiter::keyed(quota()));
        let tuned = RateLimiter::dashmap_with_hasher(quota(), ahash::RandomState::new());
        let [ours, theirs, tuned] = interleave(
            ROUNDS,
            [
                &mut || speed(&keys, 1, |key| passes(&store, key)),
                &mut || speed(&keys, 1, |key| governor.check_key(key).is_ok()),
                &mut || speed(&keys, 1, |key| tuned.check_key(key).is_ok()),
            ],
        )?;
        let work = format!("memory, 10,000 {label} string keys");
        // Above 45 bytes a key is first hashed with BLAKE3, so that it takes no more memory.
        if width < 45 {
            report.versus(&work, "M/s", &ours, ("governor", &theirs), AtLeast(1.0));
            report.note(
                &format!("{work}, against governor with ahash"),
                format!("{:.2}×", ours.over(&tuned)),
            );
        } else {
            report.note(&work, format!("{}; governor: {}", ours.show("M/s"), theirs.show("M/s")));
        }
    }
    Ok(())
}

/// Counted in another program, whose allocator would slow these benchmarks down.
pub fn heap(report: &mut Report) -> Result<()> {
    let output = Command::new(std::env::current_exe()?.with_file_name("heap")).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout)?;
    let figure = |label: &str| number_after(&text, label).map(|figure| Sample(vec![figure]));
    report.versus(
        "heap per key, 1,000,000 IP keys",
        "bytes",
        &figure("ours at 1000000:")?,
        ("governor", &figure("governor at 1000000:")?),
        AtMost(1.0),
    );
    for (count, label) in [(10_000, "10,000"), (100_000, "100,000"), (900_000, "900,000")] {
        let bytes = |name: &str| figure(&format!("{name} at {count}:")).map(|it| it.show("bytes"));
        report.note(
            &format!("heap per key, {label} IP keys"),
            format!("{}; governor: {}", bytes("ours")?, bytes("governor")?),
        );
    }
    let (keys, peak) = (figure("most keys")?.median(), figure("peak")?.show("MB"));
    report.note(
        "10,000,000 distinct keys through a default store",
        format!("at most {keys} keys and {peak} of heap"),
    );
    Ok(())
}

pub fn algorithms(report: &mut Report) -> Result<()> {
    let keys: Vec<IpAddr> = (0..10_000).map(address).collect();
    for (name, limit) in &crate::roomy_limits()[1..] {
        let store = MemoryStore::new(limit);
        let [ours] = interleave(5, [&mut || speed(&keys, 1, |key| passes(&store, *key))])?;
        report.note(&format!("memory, {name}, 10,000 keys, 1 thread"), ours.show("M/s"));
    }

    let [(_, gcra), _, (_, window), ..] = crate::roomy_limits();
    let (both, spent) = (MemoryStore::new([gcra, window]), MemoryStore::new(Limit::per_day(1)));
    ensure!(keys.iter().all(|key| passes(&spent, *key)), "a new key was refused");
    let [both, refusals] = interleave(
        5,
        [&mut || speed(&keys, 1, |key| passes(&both, *key)), &mut || {
            speed(&keys, 1, |key| !passes(&spent, *key))
        }],
    )?;
    report.note("memory, two limits, 10,000 keys, 1 thread", both.show("M/s"));
    report.note("memory, GCRA refusals, 10,000 keys, 1 thread", refusals.show("M/s"));

    let holding = |count: usize| {
        let store = MemoryStore::new(Limit::concurrent(20_000));
        let held =
            (0..count).map(|_| now(store.check(address(0)))).collect::<Result<Vec<_>, _>>()?;
        ensure!(held.iter().all(|decision| decision.is_allowed()), "a slot was refused");
        Ok((held, store))
    };
    let ((_few, among_few), (_many, among_many)) = (holding(10)?, holding(10_000)?);
    let [few, many] = interleave(
        5,
        [&mut || speed(&keys[..1], 1, |key| passes(&among_few, *key)), &mut || {
            speed(&keys[..1], 1, |key| passes(&among_many, *key))
        }],
    )?;
    report.note(
        "memory, a slot among 10,000 held",
        format!("{:.2}× the time among 10", few.over(&many)),
    );

    let (mut growing, mut evicting, mut theirs) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..=5 {
        let (store, governor) =
            (MemoryStore::new(Limit::per_hour(100)), RateLimiter::keyed(quota()));
        growing.push(longest(0..1_000_000, |key| passes(&store, key))?);
        evicting.push(longest(1_000_000..2_000_000, |key| passes(&store, key))?);
        theirs.push(longest(0..1_000_000, |key| governor.check_key(&key).is_ok())?);
    }
    let [growing, evicting, theirs] =
        [growing, evicting, theirs].map(|figures| Sample::after_warm_up(figures).show("ms"));
    report.note(
        "longest single check while growing to 1,000,000 keys",
        format!("{growing}; governor: {theirs}"),
    );
    report.note("longest single check while evicting", evicting);
    Ok(())
}

/// In milliseconds.
fn longest(indexes: std::ops::Range<usize>, check: impl Fn(IpAddr) -> bool) -> Result<f64> {
    indexes.map(address).try_fold(0.0, |longest: f64, key| {
        let start = Instant::now();
        ensure!(check(key), "a new key was refused");
        Ok(longest.max(start.elapsed().as_secs_f64() * 1e3))
    })
}
