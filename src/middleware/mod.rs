//! The tower layer: joins a key extractor to a store and answers over HTTP.

mod admission;
mod body;
mod future;
mod headers;
mod layer;
mod limiter;
mod numbers;
mod options;
mod queue;
mod rejection;
mod service;

pub use body::ResponseBody;
pub use future::ResponseFuture;
pub use headers::{Headers, ResetFormat};
pub use layer::RateLimitLayer;
pub use options::MissingKey;
pub use service::RateLimit;
