//! The tower layer: joins a key extractor to a store and answers over HTTP.

mod admission;
mod body;
mod future;
mod grpc;
mod headers;
mod ietf;
mod layer;
mod limiter;
#[cfg(feature = "metrics")]
mod metrics;
mod numbers;
mod options;
mod queue;
mod quota;
mod refusal_body;
mod rejection;
mod reporting;
mod service;

pub use body::ResponseBody;
pub use future::ResponseFuture;
pub use headers::{Headers, ResetFormat};
pub use ietf::IetfDraft;
pub use layer::RateLimitLayer;
pub use options::MissingKey;
pub use quota::Quota;
pub use refusal_body::RefusalBody;
pub use service::RateLimit;
