use std::{fmt, sync::Arc};

use bb8_redis::{RedisConnectionManager, bb8::Pool};

use super::{
    Batch, RedisBuilder,
    builder::Settings,
    endpoint::{Address, Endpoint},
    link::Link,
};
use crate::store::StoreError;

/// A connection to Redis, shared by any number of [`RedisStore`](crate::RedisStore)s.
///
/// It batches calls, reconnects and renews leases in one background task, which ends when the last
/// clone, store and permit is gone. The task runs on the runtime that connects or first uses it, so
/// that runtime must keep running.
///
/// ```no_run
/// use tower_quota::{Limit, RateLimitLayer, Redis, RedisStore};
///
/// # async fn run() -> Result<(), tower_quota::StoreError> {
/// let redis = Redis::connect("redis://127.0.0.1").await?;
/// let layer = RateLimitLayer::ip(RedisStore::new(&redis, "api", Limit::per_minute(100)));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Redis(Arc<Owner>);

/// Counts the users of a link, apart from its own task.
struct Owner(Arc<Link>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Redis {
    /// Connects to one server, or fails with the cause.
    ///
    /// The URL is `redis://[user:password@]host[:port][/db]`, `rediss://…` for TLS, or
    /// `unix:///path[?db=…&user=…&pass=…]`.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, StoreError> {
        Self::builder(url).connect().await
    }

    /// Options for one server. The URL is as for [`connect`](Self::connect).
    pub fn builder(url: impl AsRef<str>) -> RedisBuilder {
        RedisBuilder::new(Address::Server(url.as_ref().to_owned()))
    }

    /// Options for a primary that Sentinel watches.
    ///
    /// `primary` is a URL whose host is the name that Sentinel knows it by, such as
    /// `redis://:password@mymaster/0`. The sentinels share the first one's credentials.
    #[cfg(feature = "redis-sentinel")]
    pub fn sentinel(
        sentinels: impl IntoIterator<Item: AsRef<str>>,
        primary: impl AsRef<str>,
    ) -> RedisBuilder {
        let sentinels = sentinels.into_iter().map(|url| url.as_ref().to_owned()).collect();
        RedisBuilder::new(Address::Sentinel { sentinels, primary: primary.as_ref().to_owned() })
    }

    /// Options for a Cluster, given the URLs of some of its nodes.
    #[cfg(feature = "redis-cluster")]
    pub fn cluster(nodes: impl IntoIterator<Item: AsRef<str>>) -> RedisBuilder {
        RedisBuilder::new(Address::Cluster(
            nodes.into_iter().map(|url| url.as_ref().to_owned()).collect(),
        ))
    }

    /// Starts a set of independent calls that share one round trip.
    pub fn batch<'a>(&self) -> Batch<'a> {
        Batch::new(self.clone())
    }

    /// Whether failure policies are answering: a circuit breaker is open, or a call has failed in
    /// the last three seconds.
    pub fn is_degraded(&self) -> bool {
        self.link().health.is_degraded()
    }

    /// Sends the releases of permits already dropped, and closes the connection for all clones.
    ///
    /// Call it before the process exits. On an error, those slots are freed when their leases end.
    pub async fn shutdown(&self) -> Result<(), StoreError> {
        self.link().shutdown().await
    }

    pub(super) fn new(link: Arc<Link>) -> Self {
        Self(Arc::new(Owner(link)))
    }

    pub(super) fn link(&self) -> &Arc<Link> {
        &self.0.0
    }
}

/// Uses the pool's settings to open one connection of its own, on first use.
impl From<Pool<RedisConnectionManager>> for Redis {
    fn from(pool: Pool<RedisConnectionManager>) -> Self {
        Self::new(Link::new(Endpoint::Pool(pool), Settings::default()))
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("prefix", &self.link().settings.prefix)
            .field("degraded", &self.is_degraded())
            .finish_non_exhaustive()
    }
}
