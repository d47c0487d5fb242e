//! Errors of Redis, as callers and operators are told of them.

use redis::RedisError;

use crate::store::{StoreError, StoreErrorKind, redis::transport::Cause};

#[derive(Clone)]
pub(super) struct Failure {
    pub error: StoreError,
    pub cause: Cause,
}

impl Failure {
    pub(super) fn of_call(error: &RedisError) -> Self {
        Self::new("Redis failed", error)
    }

    pub(super) fn of_connecting(error: &RedisError) -> Self {
        Self::new("cannot use Redis", error)
    }

    fn new(what: &str, error: &RedisError) -> Self {
        let text = error.to_string();
        let hint = match error.code() {
            Some("MOVED" | "ASK") => {
                " (this server is one node of a Cluster: unless slots are just moving, use \
                 `Redis::cluster`, with the `redis-cluster` feature)"
            }
            Some("ERR" | "NOPERM") if text.contains("script") => {
                " (if the server refuses TIME, use `RedisBuilder::client_clock`)"
            }
            _ => "",
        };
        let message = format!("{what}: {text}{hint}");
        Self {
            error: StoreError::new(StoreErrorKind::Unavailable, message),
            cause: Cause::of(error),
        }
    }
}
