use http::{header::AUTHORIZATION, request::Parts};

use super::header::only_value;
use crate::key::{Key, KeyError, KeyExtractor, value::Kind};

/// Keys by the token of an `Authorization: Bearer` header, which is treated as a credential.
///
/// The scheme's letter case and the spaces around the token make no difference. Another scheme is
/// a missing key, and a header repeated with another token or scheme is a 400. A client can invent
/// tokens, so check them first or add a limit on the address.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let client = key::Bearer.or(key::Ip::new());
/// let layer = RateLimitLayer::new(client, MemoryStore::new(Limit::per_minute(60)));
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct Bearer;

impl Bearer {
    /// The key of requests that carry `token`, to peek at or reset it. Leave out the scheme.
    ///
    /// ```
    /// # use tower_quota::{Limit, MemoryStore, StoreExt, key};
    /// # let store = MemoryStore::new(Limit::per_minute(60));
    /// let reset = store.reset(key::Bearer.key_for("sk_live_7"));
    /// ```
    pub fn key_for(&self, token: impl AsRef<[u8]>) -> Key {
        Key::new(Kind::Bearer, token.as_ref().trim_ascii())
    }
}

impl KeyExtractor for Bearer {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        let lines = request.headers.get_all(AUTHORIZATION).into_iter();
        let tokens = lines.map(|line| token(line.as_bytes()).unwrap_or_default());
        only_value(tokens, "bearer token").map(|token| self.key_for(token))
    }
}

fn token(authorization: &[u8]) -> Option<&[u8]> {
    let value = authorization.trim_ascii();
    let (scheme, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    scheme.eq_ignore_ascii_case(b"bearer").then(|| rest.trim_ascii_start())
}
