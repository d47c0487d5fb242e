use http::request::Parts;

use super::{Key, KeyError, KeyExtractor, value::Kind};

/// One key for every request. It converts into that [`Key`]: `store.peek(key::Global)`.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let layer = RateLimitLayer::new(key::Global, MemoryStore::new(Limit::concurrent(500)));
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct Global;

impl From<Global> for Key {
    fn from(_: Global) -> Self {
        Self::new(Kind::Global, &[])
    }
}

impl KeyExtractor for Global {
    fn extract(&self, _: &Parts) -> Result<Key, KeyError> {
        Ok(Self.into())
    }
}
