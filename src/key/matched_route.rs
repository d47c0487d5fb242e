use axum::extract::MatchedPath;
use http::{Method, request::Parts};

use super::{Key, KeyError, KeyExtractor, route::route_key, value::Kind};

/// Keys by method and route like [`Route`](super::Route), but a client cannot mint keys.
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

impl KeyExtractor for MatchedRoute {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        let Some(route) = request.extensions.get::<MatchedPath>() else {
            return Ok(Key::new(Kind::Route, b"unmatched"));
        };
        let method = match request.method {
            Method::GET | Method::HEAD => "GET",
            Method::POST
            | Method::PUT
            | Method::PATCH
            | Method::DELETE
            | Method::OPTIONS
            | Method::TRACE
            | Method::CONNECT => request.method.as_str(),
            _ => "OTHER",
        };
        Ok(route_key(method, route.as_str()))
    }
}
