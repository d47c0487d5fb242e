//! Our limit and tower_governor's layers, each at ten requests a second.

use anyhow::{Context, Result};
use axum::{body::Body, http::Request};
use governor::middleware::StateInformationMiddleware;
use tower_governor::{
    GovernorError, GovernorLayer, governor::GovernorConfigBuilder, key_extractor::KeyExtractor,
};
use tower_quota::{Limit, MemoryStore};

use super::requests::API_KEY;

/// More than one client sends in a run.
pub const BURST: u32 = 5_000;

pub fn limit(burst: u32) -> Limit {
    Limit::per_second(10).burst(burst)
}

pub fn store(burst: u32) -> MemoryStore {
    MemoryStore::new(limit(burst))
}

/// With its rate limit headers switched on, as ours are by default.
pub fn tower_governor<K: KeyExtractor>(
    extractor: K,
    burst: u32,
) -> Result<GovernorLayer<K, StateInformationMiddleware, Body>> {
    let config = GovernorConfigBuilder::default()
        .key_extractor(extractor)
        .per_millisecond(100)
        .burst_size(burst)
        .use_headers()
        .finish();
    Ok(GovernorLayer::new(config.context("bad governor config")?))
}

/// Keys tower_governor by a header, for which it has no extractor of its own.
#[derive(Clone)]
pub struct ApiKeyExtractor;

impl KeyExtractor for ApiKeyExtractor {
    type Key = String;

    fn extract<T>(&self, request: &Request<T>) -> Result<String, GovernorError> {
        let text = request.headers().get(API_KEY).and_then(|value| value.to_str().ok());
        text.map(str::to_owned).ok_or(GovernorError::UnableToExtractKey)
    }
}
