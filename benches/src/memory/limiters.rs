//! Our store and governor, with equal limits.

use std::{hash::Hash, num::NonZeroU32};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tower_quota::{Key, Limit, MemoryStore, StoreExt};
use tower_quota_benches::now;

/// More checks than one limiter gets in a run.
const ROOM: usize = 20_000_000;

/// A GCRA limit that both sides can express.
#[derive(Clone, Copy)]
pub struct Rate {
    pub per_hour: u32,
    pub burst: u32,
}

impl Rate {
    /// A burst that a run over `keys` keys does not use up, and a refill so slow that no key goes
    /// idle and is dropped.
    pub fn roomy(keys: usize) -> Self {
        Self { per_hour: 100, burst: (ROOM / keys) as u32 }
    }

    pub fn limit(self) -> Limit {
        Limit::per_hour(self.per_hour).burst(self.burst)
    }

    pub fn quota(self) -> Quota {
        let per_hour = NonZeroU32::new(self.per_hour).expect("the rate is not zero");
        let burst = NonZeroU32::new(self.burst).expect("the burst is not zero");
        Quota::per_hour(per_hour).allow_burst(burst)
    }

    pub fn store(self) -> MemoryStore {
        MemoryStore::new(self.limit())
    }

    pub fn governor<K: Hash + Eq + Clone>(self) -> DefaultKeyedRateLimiter<K> {
        RateLimiter::keyed(self.quota())
    }
}

/// Drops the decision, which releases any slot it holds.
#[inline(always)]
pub fn passes(store: &MemoryStore, key: impl Into<Key>) -> bool {
    now(store.check(key)).expect("the store has room").is_allowed()
}
