//! What answers when Redis does not.

use std::sync::OnceLock;

use crate::store::{
    Decision, Limits, ManualClock, MemoryStore, Query, Store, StoreError, query::Mode,
};

/// What a [`RedisStore`](crate::RedisStore) answers when Redis fails or misses its deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum OnFailure {
    /// Applies the same limits in this node's memory, so each node admits up to the whole limit.
    #[default]
    Local,
    /// Allows everything.
    Allow,
    /// Returns a [`StoreError`], which the layer turns into a 503.
    Deny,
}

/// The memory of [`OnFailure::Local`], made at the first failure.
pub(super) struct Fallback {
    store: OnceLock<MemoryStore>,
    clock: Option<ManualClock>,
}

impl Fallback {
    pub(super) fn new(clock: Option<ManualClock>) -> Self {
        Self { store: OnceLock::new(), clock }
    }

    pub(super) fn if_used(&self) -> Option<&MemoryStore> {
        self.store.get()
    }

    /// It has no limits of its own: every target must bring them.
    pub(super) fn store(&self) -> &MemoryStore {
        self.store.get_or_init(|| {
            let builder = MemoryStore::builder(Limits::from([]));
            self.clock.iter().cloned().fold(builder, crate::MemoryStoreBuilder::clock).build()
        })
    }

    pub(super) async fn decide(
        &self,
        policy: OnFailure,
        query: &Query,
        error: StoreError,
    ) -> Result<Decision, StoreError> {
        let mut decision = match policy {
            OnFailure::Deny => return Err(error),
            OnFailure::Local => self.store().decide(query).await?,
            OnFailure::Allow => {
                let granted = if query.ask.mode == Mode::Peek { 0 } else { query.ask.cost };
                Decision { granted, ..Decision::unlimited() }
            }
        };
        decision.degraded = true;
        // Redis may come back with a free slot, and nothing here would say so.
        if let Some(watch) = decision.details.as_mut().and_then(|details| details.watch.as_mut()) {
            watch.complete = false;
        }
        Ok(decision)
    }
}
