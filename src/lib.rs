//! Exact, fast rate limiting for axum, hyper and tonic.

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used))]

mod algorithm;
pub mod key;
mod limit;
mod middleware;
#[cfg(feature = "proxy")]
pub mod proxy;
mod store;

#[doc(inline)]
pub use key::{Key, KeyError, KeyExtractor};
pub use limit::{Amount, Limit, LimitError};
pub use middleware::{
    Headers, IetfDraft, MissingKey, Quota, RateLimit, RateLimitLayer, ResetFormat, ResponseBody,
    ResponseFuture,
};
pub use store::{
    Adjustment, Check, CheckFuture, Decision, Limits, ManualClock, MemoryStore, MemoryStoreBuilder,
    Permit, Query, Reply, Store, StoreError, StoreErrorKind, StoreExt, Target,
};
#[cfg(feature = "redis")]
pub use store::{Batch, BatchOutcome, OnFailure, Redis, RedisBuilder, RedisStore, Release};

/// Compiles the snippets of the manual.
#[cfg(all(doctest, feature = "full"))]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {$(#[doc = include_str!($path)] mod $name {})*};
    }
    pages! {
        readme "../README.md"
        algorithms "../docs/algorithms.md"
        keys "../docs/keys.md"
        layer "../docs/layer.md"
        migrating "../docs/migrating.md"
        responses "../docs/responses.md"
        proxy "../docs/proxy.md"
        redis "../docs/redis.md"
    }
}
