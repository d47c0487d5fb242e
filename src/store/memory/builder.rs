use std::sync::Arc;

use super::{MemoryStore, janitor, table::Table};
use crate::store::{Limits, ManualClock, clock::Clock};

/// Options for a [`MemoryStore`].
///
/// ```
/// use tower_quota::{Limit, MemoryStore};
///
/// let store = MemoryStore::builder(Limit::per_minute(60)).max_keys(50_000).build();
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct MemoryStoreBuilder {
    limits: Limits,
    max_keys: usize,
    clock: Option<ManualClock>,
}

impl MemoryStore {
    /// A store with one limit, or several that pass or fail together.
    pub fn new(limits: impl Into<Limits>) -> Self {
        Self::builder(limits).build()
    }

    /// A store with another size or clock.
    pub fn builder(limits: impl Into<Limits>) -> MemoryStoreBuilder {
        MemoryStoreBuilder { limits: limits.into(), max_keys: 1_000_000, clock: None }
    }
}

impl MemoryStoreBuilder {
    /// The most keys to keep. The default is 1,000,000.
    ///
    /// A full store drops the keys that have used least of their quota, and refused keys last. It
    /// never drops a key that holds a slot, is blocked, or was refused and has nothing left. If
    /// only those remain, a new key gets a [`Full`](crate::StoreErrorKind::Full) error.
    ///
    /// # Panics
    ///
    /// If `max_keys` is zero.
    #[track_caller]
    pub fn max_keys(mut self, max_keys: usize) -> Self {
        assert!(max_keys > 0, "max_keys must be at least 1");
        self.max_keys = max_keys;
        self
    }

    /// Reads the time from `clock`, for tests.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Some(clock);
        self
    }

    /// Builds the store.
    pub fn build(self) -> MemoryStore {
        let clock = self.clock.map_or_else(Clock::real, Clock::Manual);
        let table = Arc::new(Table::new(&self.limits, self.max_keys, clock));
        janitor::watch(&table);
        MemoryStore(table)
    }
}
