//! What the layer writes: rate limit headers, and responses of its own.

mod grpc;
pub(super) mod headers;
pub(super) mod ietf;
mod names;
mod numbers;
pub(super) mod refusal_body;
pub(super) mod rejection;
