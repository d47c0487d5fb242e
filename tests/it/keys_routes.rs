//! Route keys, as a layer on an axum router sees them.

use axum::{
    Router,
    body::Body,
    extract::Request,
    middleware::{Next, from_fn},
    routing::{any, get},
};
use tower_quota::{KeyExtractor, key};

use crate::support::http::{send, text};

async fn key_of(extractor: impl KeyExtractor + Copy, method: &str, path: &str) -> String {
    let show_key = move |request: Request, _: Next| async move {
        extractor.extract(&request.into_parts().0).unwrap().to_string()
    };
    let inner = Router::new().route("/u/{id}", get(""));
    let app = Router::new()
        .route("/any/{*rest}", any(""))
        .nest("/n", inner.clone().fallback(""))
        .nest_service("/a", inner)
        .layer(from_fn(show_key));
    let request = Request::builder().method(method).uri(path).body(Body::empty()).unwrap();
    text(send(&app, request).await).await
}

#[tokio::test]
async fn a_matched_route_has_the_same_key_under_both_extractors() {
    for (method, path) in [("GET", "/n/u/1"), ("POST", "/n/u/2?q"), ("DELETE", "/any/x/y")] {
        let key = key_of(key::MatchedRoute, method, path).await;
        assert_eq!(key, key_of(key::Route, method, path).await);
        assert!(key.starts_with(&format!("route:{method}%20/")) && key.ends_with("%7D"), "{key}");
    }
}

#[tokio::test]
async fn all_that_the_router_did_not_match_is_one_key() {
    for path in ["/", "/nope", "/n/nope", "/n/u/1/", "/%6E/u/1", "/a/u/1", "/a/u/2"] {
        for method in ["GET", "POST", "MADEUP"] {
            assert_eq!(key_of(key::MatchedRoute, method, path).await, "route:unmatched", "{path}");
        }
    }
    assert_eq!(key_of(key::Route, "GET", "/a/u/1").await, "route:GET%20/a/u/1");
}

#[tokio::test]
async fn made_up_methods_share_one_key_on_each_route() {
    for method in ["MADEUP", "get", "PROPFIND"] {
        let key = key_of(key::MatchedRoute, method, "/n/u/1").await;
        assert_eq!(key, "route:OTHER%20/n/u/%7Bid%7D");
    }
}
