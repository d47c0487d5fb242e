//! Each algorithm against a naive model in exact rationals.

use std::time::Duration;

use futures_util::FutureExt;
use num_rational::BigRational as Q;
use num_traits::{ToPrimitive, Zero};
use proptest::prelude::*;
use tower_quota::{Decision, Limit, Limits, ManualClock, MemoryStore, StoreExt};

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
    let [status] = decision.limits().collect::<Vec<_>>()[..] else { panic!("{decision:?}") };
    assert_eq!(
        (status.limit(), status.remaining(), status.reset_after(), status.is_violated()),
        (capacity, decision.remaining(), decision.reset_after(), !fits)
    );
}

/// One of several GCRA limits on a key.
#[derive(Clone, Debug)]
struct Bucket {
    capacity: u64,
    period: u64,
    /// An index into `UNITS`.
    unit: usize,
    level: Q,
}

const UNITS: [Option<&str>; 3] = [None, Some("tokens"), Some("images")];

impl Bucket {
    fn any() -> impl Strategy<Value = Self> {
        (amount(), period(), 0..UNITS.len()).prop_map(|(capacity, period, unit)| Self {
            capacity,
            period,
            unit,
            level: q(capacity),
        })
    }

    fn limit(&self) -> Limit {
        let limit = Limit::gcra(self.capacity, Duration::from_micros(self.period));
        match UNITS[self.unit] {
            Some(unit) => limit.unit(unit),
            None => limit,
        }
    }

    fn refill(&mut self, wait: u64) {
        let gain = q(wait) * q(self.capacity) / q(self.period);
        self.level = (&self.level + gain).min(q(self.capacity));
    }

    fn time_until(&self, level: u64) -> Duration {
        micros(((q(level) - &self.level) * q(self.period) / q(self.capacity)).max(q(0)))
    }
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

    #[test]
    fn several_limits_in_several_units(
        mut buckets in prop::collection::vec(Bucket::any(), 1..5),
        steps in prop::collection::vec((0..8_u64, prop::array::uniform3(0..20_u64)), 1..40),
    ) {
        let clock = ManualClock::new();
        let limits: Limits = buckets.iter().map(Bucket::limit).collect();
        let store = MemoryStore::builder(limits).clock(clock.clone()).build();
        for (wait, shares) in steps {
            let wait = buckets[0].period * wait / 64;
            clock.advance(Duration::from_micros(wait));
            buckets.iter_mut().for_each(|bucket| bucket.refill(wait));
            let costs: [u64; 3] = std::array::from_fn(|unit| {
                let capacities = buckets.iter().filter(|bucket| bucket.unit == unit).map(|bucket| bucket.capacity);
                (capacities.min().unwrap_or(0) * shares[unit]).div_ceil(32)
            });
            let check = store.check("k").cost(costs[0]).cost_of("tokens", costs[1]).cost_of("images", costs[2]);
            let decision = check.into_future().now_or_never().unwrap().unwrap();

            let waits: Vec<_> = buckets.iter().map(|bucket| bucket.time_until(costs[bucket.unit])).collect();
            let retry_after = waits.iter().copied().max().filter(|wait| !wait.is_zero());
            prop_assert_eq!((decision.is_allowed(), decision.retry_after()), (retry_after.is_none(), retry_after));
            prop_assert_eq!(decision.limits().count(), buckets.len());
            for ((status, bucket), wait) in decision.limits().zip(&mut buckets).zip(waits) {
                if decision.is_allowed() { bucket.level -= q(costs[bucket.unit]) }
                prop_assert_eq!((status.unit_name(), status.limit()), (UNITS[bucket.unit], bucket.capacity));
                prop_assert_eq!(q(status.remaining()), bucket.level.floor());
                prop_assert_eq!((status.reset_after(), status.is_violated()), (bucket.time_until(bucket.capacity), !wait.is_zero()));
            }
        }
    }
}
