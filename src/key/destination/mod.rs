//! Keys from where a request is going.

pub(super) mod host;
#[cfg(feature = "axum")]
pub(super) mod matched_route;
pub(super) mod route;
