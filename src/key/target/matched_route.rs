use axum::extract::MatchedPath;
use http::{Method, request::Parts};

use super::route::route_key;
use crate::key::{Key, KeyError, KeyExtractor, value::Kind};

/// Keys by method and route like [`Route`](crate::key::Route), but a client cannot mint keys.
///
/// All that axum's router did not match is one key, whatever its method. On each route, so are all
/// methods that axum cannot route by. Other requests get the same key as from `Route`.
///
/// Add the layer with `Router::layer` or `route_layer`. Around a whole router nothing has matched
/// yet, and outside a `nest_service` the inner routes are unknown, so their requests share one key.
///
/// ```
/// use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
///
/// let per_client_and_route = (key::Ip::new(), key::MatchedRoute);
/// let layer = RateLimitLayer::new(per_client_and_route, MemoryStore::new(Limit::per_minute(60)));
/// let app: axum::Router = axum::Router::new().layer(layer);
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct MatchedRoute;

impl MatchedRoute {
    /// The key of requests that match `route`, as the router spells it, to peek at or reset it.
    ///
    /// ```
    /// let key = tower_quota::key::MatchedRoute.key_for(&http::Method::GET, "/users/{id}");
    /// ```
    pub fn key_for(&self, method: &Method, route: &str) -> Key {
        let method = match *method {
            Method::GET | Method::HEAD => "GET",
            Method::POST
            | Method::PUT
            | Method::PATCH
            | Method::DELETE
            | Method::OPTIONS
            | Method::TRACE
            | Method::CONNECT => method.as_str(),
            _ => "OTHER",
        };
        route_key(method, route)
    }
}

impl KeyExtractor for MatchedRoute {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        Ok(match request.extensions.get::<MatchedPath>() {
            Some(route) => self.key_for(&request.method, route.as_str()),
            None => Key::new(Kind::Route, b"unmatched"),
        })
    }
}
