/// Why a [`Limit`](crate::Limit) could not be built or parsed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid limit: {reason}")]
pub struct LimitError {
    pub(super) reason: String,
}

impl LimitError {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into() }
    }
}
