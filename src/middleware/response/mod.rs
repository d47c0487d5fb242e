//! What the layer writes: rate limit headers, and responses of its own.

pub(super) mod grpc;
pub(super) mod headers;
pub(super) mod ietf;
#[cfg(feature = "axum")]
mod into_response;
mod names;
mod numbers;
pub(super) mod refusal_body;
pub(super) mod rejection;
