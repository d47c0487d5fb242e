use http::request::Parts;

use super::{
    header::{Source, only_value},
    percent,
};
use crate::key::{Key, KeyError, KeyExtractor, value::Kind};

/// Keys by a parameter of the query string, which is treated as a credential.
///
/// Names and values are decoded as axum's `Query` decodes them, so escapes and `+` give no second
/// quota. A parameter repeated with different values is a 400. A client can invent values, so
/// check them first or add a limit on the address.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let client = key::Bearer.or(key::QueryParam::new("api_key"));
/// let layer = RateLimitLayer::new(client, MemoryStore::new(Limit::per_minute(60)));
/// ```
#[derive(Debug, Clone)]
pub struct QueryParam {
    name: String,
    source: Source,
}

impl QueryParam {
    /// Reads the parameter `name`, written without escapes. Its letter case matters.
    ///
    /// ```
    /// let api_key = tower_quota::key::QueryParam::new("auth[key]");
    /// ```
    ///
    /// # Panics
    ///
    /// If `name` is empty.
    #[track_caller]
    pub fn new(name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        assert!(!name.is_empty(), "a query parameter needs a name; a good one is \"api_key\"");
        Self { name: name.to_owned(), source: Source::new(Kind::QueryParam, name) }
    }

    /// The key of requests whose parameter decodes to `value`, to peek at or reset it.
    ///
    /// ```
    /// # use tower_quota::{KeyExtractor, key};
    /// let api_key = key::QueryParam::new("api_key");
    /// let (request, ()) = http::Request::get("/?api_key=a%2Bb").body(())?.into_parts();
    /// assert_eq!(api_key.extract(&request)?, api_key.key_for("a+b"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn key_for(&self, value: impl AsRef<str>) -> Key {
        self.source.key(value.as_ref().as_bytes())
    }
}

impl KeyExtractor for QueryParam {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        let pairs = request.uri.query().unwrap_or_default().split('&');
        let values = pairs.filter_map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let is_wanted = *percent::decode_form(name) == *self.name.as_bytes();
            is_wanted.then(|| percent::decode_form(value))
        });
        only_value(values, format_args!("{} query parameter", self.name))
            .map(|value| self.source.key(&value))
    }
}
