//! What only the Redis store does.

mod batching;
mod cluster;
mod damage;
mod deployments;
mod failures;
mod format;
mod leases;
mod lone;
mod parity;
mod refusals;
mod time;
mod units;

use tower_quota::{Limits, OnFailure, Redis, RedisStore};

/// A store on which a failure of Redis is a failure of the test.
pub fn strict(redis: &Redis, limits: impl Into<Limits>) -> RedisStore {
    RedisStore::new(redis, "api", limits).on_failure(OnFailure::Deny)
}
