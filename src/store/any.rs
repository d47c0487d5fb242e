use std::{fmt, sync::Arc, time::Duration};

use super::{Adjustment, Decision, Query, Reply, Store};
use crate::key::Key;

/// A store whose type is chosen at run time. Clones share it.
///
/// ```
/// use tower_quota::{AnyStore, Limit, MemoryStore};
/// # #[cfg(feature = "redis")]
/// use tower_quota::{Redis, RedisStore};
///
/// # #[cfg(feature = "redis")]
/// fn api_store(redis: Option<&Redis>, limit: Limit) -> AnyStore {
///     match redis {
///         Some(redis) => AnyStore::new(RedisStore::new(redis, "api", limit)),
///         None => AnyStore::new(MemoryStore::new(limit)),
///     }
/// }
/// ```
#[derive(Clone)]
pub struct AnyStore(Arc<dyn Erased>);

impl AnyStore {
    /// Keep a clone of `store` if you need its own methods, such as `set_limits`.
    pub fn new(store: impl Store) -> Self {
        Self(Arc::new(store))
    }
}

/// [`Store`] without `Clone`, which a trait object cannot have.
trait Erased: Send + Sync {
    fn decide(&self, query: &Query) -> Reply<Decision>;
    fn adjust(&self, adjustment: &Adjustment) -> Reply<()>;
    fn refuse_for(&self, key: &Key, duration: Duration) -> Reply<()>;
    fn forget(&self, key: &Key) -> Reply<()>;
    fn forget_all(&self) -> Reply<()>;
}

macro_rules! forward {
    ($($method:ident($($argument:ident: $type:ty),*) -> $answer:ty;)*) => {
        impl<S: Store> Erased for S {$(
            fn $method(&self, $($argument: $type),*) -> $answer {
                Store::$method(self, $($argument),*)
            }
        )*}

        impl Store for AnyStore {$(
            fn $method(&self, $($argument: $type),*) -> $answer {
                self.0.$method($($argument),*)
            }
        )*}
    };
}

forward! {
    decide(query: &Query) -> Reply<Decision>;
    adjust(adjustment: &Adjustment) -> Reply<()>;
    refuse_for(key: &Key, duration: Duration) -> Reply<()>;
    forget(key: &Key) -> Reply<()>;
    forget_all() -> Reply<()>;
}

impl fmt::Debug for AnyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyStore").finish_non_exhaustive()
    }
}
