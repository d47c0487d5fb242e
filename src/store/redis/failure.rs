//! What answers when Redis does not.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::link::Link;
use crate::{
    limit::Limit,
    store::{Decision, MemoryStore, MemoryStoreBuilder, Query, Store, StoreError},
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

/// The memory of [`OnFailure::Local`]: one store for each name, made at its first failure.
///
/// They have no limits of their own, so every target must bring them.
#[derive(Default)]
pub(super) struct Fallbacks(Mutex<HashMap<String, MemoryStore>>);

impl Fallbacks {
    pub(super) fn if_used(&self, name: &str) -> Option<MemoryStore> {
        self.0.lock().get(name).cloned()
    }
}

pub(super) fn local_store(link: &Link, name: &str) -> MemoryStore {
    let build = || {
        let builder = MemoryStore::builder(Limit::unlimited());
        link.time.manual().cloned().into_iter().fold(builder, MemoryStoreBuilder::clock).build()
    };
    link.fallbacks.0.lock().entry(name.to_owned()).or_insert_with(build).clone()
}

impl OnFailure {
    pub(super) async fn decide(
        self,
        link: &Link,
        name: &str,
        query: &Query,
        error: StoreError,
    ) -> Result<Decision, StoreError> {
        link.health.failed(&error);
        let mut decision = match self {
            // A slot in memory has no id to be taken again, detached or released by.
            Self::Local if query.lease.is_none() => local_store(link, name).decide(query).await?,
            Self::Local | Self::Deny => return Err(error),
            Self::Allow => {
                let granted = if query.is_peek() { 0 } else { query.cost.plain };
                let mut decision = Decision::unlimited();
                decision.details.granted = granted;
                decision
            }
        };
        decision.details.degraded = true;
        Ok(decision)
    }
}
