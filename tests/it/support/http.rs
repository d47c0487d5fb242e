use std::net::SocketAddr;

use axum::{Router, body::Body, routing::any};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use tower::ServiceExt;
use tower_quota::{KeyExtractor, RateLimitLayer, Store};

pub fn app(layer: RateLimitLayer<impl KeyExtractor, impl Store>) -> Router {
    Router::new().fallback(any("ok")).layer(layer)
}

/// Serves until the test's runtime ends.
pub async fn serve(app: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(async { axum::serve(listener, service).await });
    address
}

pub fn client_builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(super::secs(30))
}

pub fn client() -> reqwest::Client {
    client_builder().build().unwrap()
}

/// A request from 192.0.2.1 that never touches the network.
pub fn request(path: &str, headers: &[(&str, &str)]) -> Request<Body> {
    request_from("192.0.2.1:1000", path, headers)
}

pub fn request_from(peer: &str, path: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let builder = Request::get(path).extension(peer.parse::<SocketAddr>().unwrap());
    headers
        .iter()
        .fold(builder, |builder, (name, value)| builder.header(*name, value.as_bytes()))
        .body(Body::empty())
        .unwrap()
}

pub async fn send(app: &Router, request: Request<Body>) -> Response<Body> {
    app.clone().oneshot(request).await.unwrap()
}

pub async fn get(app: &Router, path: &str) -> Response<Body> {
    send(app, request(path, &[])).await
}

pub async fn statuses(
    app: &Router,
    path: &str,
    headers: &[(&str, &str)],
    count: usize,
) -> Vec<u16> {
    let mut statuses = Vec::new();
    for _ in 0..count {
        statuses.push(send(app, request(path, headers)).await.status().as_u16());
    }
    statuses
}

pub async fn text(response: Response<Body>) -> String {
    String::from_utf8(response.into_body().collect().await.unwrap().to_bytes().into()).unwrap()
}

pub async fn json(response: Response<Body>) -> serde_json::Value {
    serde_json::from_str(&text(response).await).unwrap()
}

/// Limit, remaining, reset and retry-after, with `-` for an absent one.
pub fn figures(headers: &HeaderMap) -> String {
    ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset", "retry-after"]
        .map(|name| {
            assert!(headers.get_all(name).iter().count() <= 1, "{name} is repeated");
            headers.get(name).map_or("-", |value| value.to_str().unwrap())
        })
        .join(" ")
}

/// A unit's limit, remaining and reset, with `-` for an absent one.
pub fn figures_of(headers: &HeaderMap, unit: &str) -> String {
    ["limit", "remaining", "reset"]
        .map(|figure| {
            let name = format!("x-ratelimit-{figure}-{unit}");
            assert!(headers.get_all(&name).iter().count() <= 1, "{name} is repeated");
            headers.get(&name).map_or("-", |value| value.to_str().unwrap())
        })
        .join(" ")
}
