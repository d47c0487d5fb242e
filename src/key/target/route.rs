use http::{Method, request::Parts};

use crate::key::{Key, KeyError, KeyExtractor, value::Kind};

/// Keys by method and route, so `/users/1` and `/users/2` share `GET /users/{id}`.
///
/// Where axum matched no route (a fallback, hyper, tonic) the path itself is the route. `HEAD`
/// counts as `GET`, since it runs the same handler.
///
/// Each made-up path or method is a new key, with a new quota. With axum, prefer `MatchedRoute`.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let layer = RateLimitLayer::new((key::Route, key::Ip::new()), MemoryStore::new(Limit::per_minute(60)));
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct Route;

impl Route {
    /// The key of requests for `route`, as the router spells it, to peek at or reset it.
    ///
    /// ```
    /// let key = tower_quota::key::Route.key_for(&http::Method::GET, "/users/{id}");
    /// ```
    pub fn key_for(&self, method: &Method, route: &str) -> Key {
        route_key(if method == Method::HEAD { "GET" } else { method.as_str() }, route)
    }
}

impl KeyExtractor for Route {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        let route = request.uri.path();
        #[cfg(feature = "axum")]
        let route = request.extensions.get().map_or(route, axum::extract::MatchedPath::as_str);
        Ok(self.key_for(&request.method, route))
    }
}

pub(super) fn route_key(method: &str, route: &str) -> Key {
    let mut prefix = smallvec::SmallVec::<[u8; 16]>::from_slice(method.as_bytes());
    prefix.push(b' ');
    Key::joined(Kind::Route, &prefix, route.as_bytes())
}
