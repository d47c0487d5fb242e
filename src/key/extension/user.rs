use std::fmt::Display;

use http::request::Parts;

use crate::key::{Key, KeyError, KeyExtractor};

/// Keys by the [`UserId`] extension. The auth layer that sets it must run before the limiter.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let layer = RateLimitLayer::new(key::User.or(key::Ip::new()), MemoryStore::new(Limit::per_minute(60)));
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct User;

/// The request extension that [`User`] reads.
///
/// The id is kept as text, so the key of `UserId::new(7)` is `"7"`.
///
/// ```
/// # let mut request = http::Request::new(());
/// request.extensions_mut().insert(tower_quota::key::UserId::new(7));
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct UserId(String);

impl UserId {
    /// An empty id counts as missing.
    pub fn new(id: impl Display) -> Self {
        Self(id.to_string())
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<UserId> for Key {
    fn from(id: UserId) -> Self {
        id.0.into()
    }
}

impl From<&UserId> for Key {
    fn from(id: &UserId) -> Self {
        id.as_str().into()
    }
}

impl KeyExtractor for User {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        match request.extensions.get().map(UserId::as_str) {
            None | Some("") => Err(KeyError::missing_extension("user id")),
            Some(id) => Ok(id.into()),
        }
    }
}
