//! What a layer was configured with. Closures are boxed, so they add no type parameter.

use std::sync::{Arc, atomic::AtomicBool};

use bytes::Bytes;
use http::{Response, StatusCode, request::Parts};

use super::{Headers, queue::Queue};
use crate::store::{Decision, Limits};

type OnRequest<T> = Arc<dyn Fn(&Parts) -> T + Send + Sync>;
type OnReject = Arc<dyn Fn(&Parts, &Decision) -> Response<Bytes> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Options {
    pub skip: Option<OnRequest<bool>>,
    /// Millionths, or `None` for an invalid cost.
    pub cost: Option<OnRequest<Option<u64>>>,
    pub limit_for: Option<OnRequest<Option<Limits>>>,
    pub on_reject: Option<OnReject>,
    pub queue: Option<Arc<Queue>>,
    pub headers: Headers,
    pub missing_key: MissingKey,
    pub logged: Arc<Logged>,
}

/// What the layer does with a request that lacks its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MissingKey {
    /// Answers with this status. The default is 400.
    Reject(StatusCode),
    /// Lets the request through, uncharged for that key.
    Allow,
}

impl Default for MissingKey {
    fn default() -> Self {
        Self::Reject(StatusCode::BAD_REQUEST)
    }
}

/// Faults that would repeat on every request are logged loudly only once.
#[derive(Default)]
pub(super) struct Logged {
    pub misconfiguration: AtomicBool,
    /// Cleared when the store answers again.
    pub store_failure: AtomicBool,
}
