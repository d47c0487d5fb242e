//! The proxy's store, which is chosen at run time.

use crate::{Decision, MemoryStore, Query, RedisStore, Reply, Store};

#[derive(Clone)]
pub(super) enum AnyStore {
    Memory(MemoryStore),
    Redis(RedisStore),
}

impl Store for AnyStore {
    fn decide(&self, query: &Query) -> Reply<Decision> {
        match self {
            Self::Memory(store) => store.decide(query),
            Self::Redis(store) => store.decide(query),
        }
    }
}
