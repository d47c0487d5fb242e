//! Each algorithm against a naive model in exact rationals.

use std::time::Duration;

use futures_util::FutureExt;
use num_rational::BigRational as Q;
use num_traits::{ToPrimitive, Zero};
use proptest::prelude::*;
use tower_quota::{Decision, Limit, ManualClock, MemoryStore, StoreExt};

use crate::support::seeded;

fn q(number: u64) -> Q {
    Q::from_integer(number.into())
}

fn micros(time: Q) -> Duration {
    Duration::from_micros(time.ceil().to_u64().unwrap())
}

struct Subject(MemoryStore, ManualClock);

impl Subject {
    fn new(limit: Limit) -> Self {
        let clock = ManualClock::new();
        Self(MemoryStore::builder(limit).clock(clock.clone()).build(), clock)
    }

    fn check(&self, wait: u64, eighths: u64) -> Decision {
        self.1.advance(Duration::from_micros(wait));
        self.0.check("k").cost(eighths as f64 / 8.0).into_future().now_or_never().unwrap().unwrap()
    }
}

fn amount() -> impl Strategy<Value = u64> {
    prop_oneof![1..20_u64, 1..5_000_u64, 1..=1_000_000_000_000_u64]
}

fn period() -> impl Strategy<Value = u64> {
    prop_oneof![1..200_u64, Just(1_000_000), 1..31_536_000_000_000_u64]
}

/// Waits as 64ths of the period, and costs as 32nds of the capacity.
fn steps() -> impl Strategy<Value = Vec<(u64, u64)>> {
    prop::collection::vec((prop_oneof![Just(0), 0..8_u64, 0..80_u64], 0..36_u64), 1..60)
}

fn agree(
    decision: &Decision,
    level: &Q,
    capacity: u64,
    cost: &Q,
    fits: bool,
    wait_for: impl Fn(&Q) -> Q,
) {
    assert_eq!(decision.is_allowed(), fits);
    assert_eq!(q(decision.remaining()), level.floor());
    assert_eq!(
        decision.retry_after(),
        (!fits && *cost <= q(capacity)).then(|| micros(wait_for(cost)))
    );
    assert_eq!(decision.reset_after(), micros(wait_for(&q(capacity))));
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn gcra(count in amount(), factor in 1..4_u64, period in period(), steps in steps()) {
        let capacity = (count / factor).max(1);
        let subject = Subject::new(Limit::gcra(count, Duration::from_micros(period)).burst(capacity));
        let (rate, mut level) = (q(count) / q(period), q(capacity));
        for (wait, share) in steps {
            let (wait, eighths) = (period * wait / 64, capacity * share / 4);
            let cost = q(eighths) / q(8);
            level = (level + q(wait) * &rate).min(q(capacity));
            let fits = cost <= level;
            if fits { level -= &cost }
            agree(&subject.check(wait, eighths), &level, capacity, &cost, fits, |need| (need - &level) / &rate);
        }
    }

    #[test]
    fn token_bucket(capacity in amount(), parts in 1..9_u64, every in period(), steps in steps()) {
        let refill = (capacity / parts).max(1);
        let subject = Subject::new(Limit::token_bucket(capacity, refill, Duration::from_micros(every)));
        let (mut level, mut now, mut next_step) = (q(capacity), 0, 0);
        for (wait, share) in steps {
            let (wait, eighths) = (every * wait / 64, capacity * share / 4);
            let cost = q(eighths) / q(8);
            now += wait;
            while level < q(capacity) && next_step <= now {
                level = (level + q(refill)).min(q(capacity));
                next_step += every;
            }
            if level == q(capacity) { next_step = now + every }
            let fits = cost <= level;
            if fits { level -= &cost }
            agree(&subject.check(wait, eighths), &level, capacity, &cost, fits, |need| {
                ((need - &level) / q(refill)).ceil() * q(every) + q(next_step - now) - q(every)
            });
        }
    }

    #[test]
    fn fixed_window(capacity in amount(), period in period(), steps in steps()) {
        let subject = Subject::new(Limit::fixed_window(capacity, Duration::from_micros(period)));
        let (mut level, mut now, mut closes) = (q(capacity), 0, None);
        for (wait, share) in steps {
            let (wait, eighths) = (period * wait / 64, capacity * share / 4);
            let cost = q(eighths) / q(8);
            now += wait;
            if closes.is_some_and(|end| end <= now) { (level, closes) = (q(capacity), None) }
            let fits = cost <= level;
            if fits && !cost.is_zero() {
                level -= &cost;
                closes.get_or_insert(now + period);
            }
            agree(&subject.check(wait, eighths), &level, capacity, &cost, fits, |_| q(closes.unwrap_or(now) - now));
        }
    }

    #[test]
    fn sliding_window(capacity in amount(), period in period(), steps in steps()) {
        let subject = Subject::new(Limit::sliding_window(capacity, Duration::from_micros(period)));
        let (mut log, mut now) = (Vec::<(u64, Q)>::new(), 0);
        for (wait, share) in steps {
            let (wait, eighths) = (period * wait / 64, capacity * share / 16);
            let cost = q(eighths) / q(8);
            now += wait;
            let within = |span: u64| log.iter().filter(|(at, _)| now - at < span).map(|(_, cost)| cost).sum::<Q>() + &cost;
            if subject.check(wait, eighths).is_allowed() {
                prop_assert!(within(period) <= q(capacity), "too many in one span");
                log.push((now, cost));
            } else {
                prop_assert!(within(period + period / 32) > q(capacity), "quota came back too late");
            }
        }
    }

    #[test]
    fn slots(capacity in 1..8_usize, takes in prop::collection::vec(any::<bool>(), 1..80)) {
        let (subject, mut held) = (Subject::new(Limit::concurrent(capacity)), Vec::new());
        for take in takes {
            if !take {
                held.pop();
                continue;
            }
            let decision = subject.check(1_000_000, 8);
            prop_assert_eq!(decision.is_allowed(), held.len() < capacity);
            prop_assert_eq!(decision.remaining() as usize, capacity.saturating_sub(held.len() + 1));
            held.extend(decision.into_permit());
        }
    }
}
