//! A refusal reaches its client, and nobody else.

use std::{convert::Infallible, future::ready, net::SocketAddr};

use axum::{Router, body::Body, routing::any};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{Request, Response, Version};
use hyper::{body::Incoming, server::conn::http1};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    time::{Instant, timeout},
};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_quota::*;

use crate::{
    behaviour::on_every_store,
    support::{http::*, ms, nginx::Nginx, secs},
};

const MB: usize = 1_000_000;

fn refusing() -> RateLimitLayer<key::Global, MemoryStore> {
    RateLimitLayer::new(key::Global, MemoryStore::new(Limit::per_hour(0)))
}

fn refusing_with(
    name: &'static str,
    value: &'static str,
) -> RateLimitLayer<key::Global, MemoryStore> {
    refusing().on_reject(move |_, _| {
        Response::builder().status(429).header(name, value).body("no").unwrap()
    })
}

fn drained(drain: DrainLayer, limiter: RateLimitLayer<impl KeyExtractor, impl Store>) -> Router {
    Router::new().fallback(any(async |body: Bytes| body.len().to_string())).layer((drain, limiter))
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name).map(|value| value.to_str().unwrap())
}

fn chunked(body: Body) -> Request<Body> {
    Request::post("/").header("transfer-encoding", "chunked").body(body).unwrap()
}

fn stalled() -> Request<Body> {
    chunked(Body::from_stream(stream::pending::<Result<Bytes, Infallible>>()))
}

/// An HTTP/1.1 client that sends all of a request before it reads.
struct Connection(BufReader<TcpStream>);

impl Connection {
    async fn open(address: SocketAddr) -> Self {
        Self(BufReader::new(TcpStream::connect(address).await.unwrap()))
    }

    /// Returns the response's head.
    async fn post(&mut self, headers: &str, body: &str) -> String {
        let exchange = async {
            let request = format!("POST / HTTP/1.1\r\nhost: test\r\n{headers}\r\n\r\n{body}");
            self.0.write_all(request.as_bytes()).await.unwrap();
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                assert_ne!(self.0.read_line(&mut head).await.unwrap(), 0, "closed after {head:?}");
            }
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
            self.0.read_exact(&mut body).await.unwrap();
            head
        };
        timeout(secs(30), exchange).await.unwrap()
    }

    async fn is_refused_and_kept_open(&mut self) {
        let data = "x".repeat(4 * MB);
        let chunks = format!("{:x}\r\n{data}\r\n0\r\nchecksum: 1\r\n\r\n", data.len());
        for (headers, body) in [
            ("content-length: 4000000", data.as_str()),
            ("transfer-encoding: chunked", chunks.as_str()),
            ("content-length: 1", "x"),
            ("content-length: 0", ""),
        ] {
            let head = self.post(headers, body).await;
            assert!(head.starts_with("HTTP/1.1 429") && !head.contains("connection:"), "{head}");
        }
    }
}

#[tokio::test]
async fn every_response_of_ours_is_uncacheable_and_closes_only_over_an_unread_http1_body() {
    let store = || MemoryStore::new(Limit::per_hour(9));
    let down = Redis::builder(format!("redis://127.0.0.1:{}", crate::support::redis::free_port()))
        .connect_lazy()
        .unwrap();
    let down = RedisStore::new(&down, "api", Limit::per_hour(9)).on_failure(OnFailure::Deny);
    let missing = RateLimitLayer::header("x-key", store());
    let not_acceptable = MissingKey::Reject(http::StatusCode::NOT_ACCEPTABLE);
    for (app, status) in [
        (app(refusing()), 429),
        (app(refusing_with("x-hook", "1")), 429),
        (app(missing.clone()), 400),
        (app(missing.on_missing_key(not_acceptable)), 406),
        (app(RateLimitLayer::ip(store()).cost(|_| -1.0)), 500),
        (app(RateLimitLayer::ip(down)), 503),
    ] {
        assert_eq!(get(&app, "/").await.status(), status);
        for (version, framing, connection) in [
            (Version::HTTP_11, ("content-length", "10"), Some("close")),
            (Version::HTTP_10, ("content-length", "10"), Some("close")),
            (Version::HTTP_11, ("transfer-encoding", "chunked"), Some("close")),
            (Version::HTTP_11, ("content-length", "0"), None),
            (Version::HTTP_11, ("accept", "*/*"), None),
            (Version::HTTP_2, ("content-length", "10"), None),
        ] {
            for content_type in ["text/plain", "application/grpc-web"] {
                let mut request = request("/", &[framing, ("content-type", content_type)]);
                *request.method_mut() = http::Method::POST;
                *request.version_mut() = version;
                let response = send(&app, request).await;
                let case = format!("{status} {version:?} {framing:?} {content_type}");
                assert_eq!(header(&response, "cache-control"), Some("no-store"), "{case}");
                assert_eq!(header(&response, "connection"), connection, "{case}");
            }
        }
    }
}

#[tokio::test]
async fn a_hook_keeps_its_own_cache_control_and_its_own_close() {
    let response = get(&app(refusing_with("cache-control", "private")), "/").await;
    assert_eq!(Vec::from_iter(response.headers().get_all("cache-control")), ["private"]);

    let app = drained(DrainLayer::new(), refusing_with("connection", "Close"));
    assert_eq!(header(&send(&app, chunked("x".into())).await, "connection"), Some("close"));
}

#[tokio::test]
async fn allowed_and_shadowed_uploads_are_untouched() {
    let allowing = RateLimitLayer::new(key::Global, MemoryStore::new(Limit::per_hour(9)));
    for limiter in [allowing, refusing().shadow(true)] {
        let response = send(&drained(DrainLayer::new(), limiter), chunked("four".into())).await;
        assert_eq!(header(&response, "cache-control"), None);
        assert_eq!(header(&response, "connection"), None);
        assert_eq!(text(response).await, "4");
    }
}

#[test]
fn draining_adds_no_allocation_to_an_allowed_upload() {
    let inner = service_fn(|_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(()))));
    let store = MemoryStore::builder(Limit::per_hour(9)).clock(ManualClock::new()).build();
    let mut service = (DrainLayer::new(), RateLimitLayer::new(key::Global, store)).layer(inner);
    let mut allocations = |request| {
        allocation_counter::measure(|| drop(service.call(request).now_or_never().unwrap()))
            .count_total
    };
    allocations(chunked("x".into()));
    // The response's header map, as without it.
    assert_eq!(allocations(chunked("x".into())), 2);
}

#[tokio::test]
async fn an_unread_body_is_announced_on_the_wire() {
    let mut connection = Connection::open(serve(app(refusing())).await).await;
    assert!(!connection.post("content-length: 0", "").await.contains("connection:"));
    let head = connection.post("content-length: 65536", "the start").await;
    assert!(head.starts_with("HTTP/1.1 429") && head.contains("connection: close"), "{head}");
}

on_every_store! {
    async fn a_drained_connection_goes_on(backend) {
        let limiter = RateLimitLayer::ip(backend.store(Limit::per_hour(0)));
        let address = serve(drained(DrainLayer::new(), limiter)).await;
        Connection::open(address).await.is_refused_and_kept_open().await;
    }
}

#[tokio::test]
async fn plain_hyper_drains_and_its_handler_still_takes_incoming() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut connection = Connection::open(listener.local_addr().unwrap()).await;
    let service = ServiceBuilder::new().layer(DrainLayer::new()).layer(refusing()).service_fn(
        |_: Request<Incoming>| ready(Ok::<_, Infallible>(Response::new(Body::empty()))),
    );
    let io = TokioIo::new(listener.accept().await.unwrap().0);
    tokio::spawn(http1::Builder::new().serve_connection(io, TowerToHyperService::new(service)));
    connection.is_refused_and_kept_open().await;
}

#[tokio::test]
async fn a_body_that_is_expected_or_declared_too_long_is_not_waited_for() {
    let address = serve(drained(DrainLayer::new().timeout(secs(3600)), refusing())).await;
    for headers in ["content-length: 100\r\nexpect: 100-Continue", "content-length: 8388609"] {
        let head = Connection::open(address).await.post(headers, "").await;
        assert!(head.starts_with("HTTP/1.1 429") && head.contains("connection: close"), "{head}");
    }
}

#[tokio::test]
async fn draining_gives_up_on_a_long_a_broken_or_an_endless_body() {
    let app = drained(DrainLayer::new().max_bytes(4), refusing());
    for (chunks, connection) in [
        ([Ok("ab"), Ok("cd")], None),
        ([Ok("ab"), Ok("cde")], Some("close")),
        ([Ok("ab"), Err("reset")], Some("close")),
    ] {
        let response = send(&app, chunked(Body::from_stream(stream::iter(chunks)))).await;
        assert_eq!(header(&response, "connection"), connection, "{chunks:?}");
        assert_eq!(json(response).await["status"], 429);
    }
    let app = drained(DrainLayer::new().timeout(ms(10)), refusing());
    let endless = Body::from_stream(stream::repeat(Ok::<_, Infallible>("")));
    assert_eq!(header(&send(&app, chunked(endless)).await, "connection"), Some("close"));
}

#[tokio::test(start_paused = true)]
async fn draining_is_bounded_in_time_and_in_number() {
    let drain = DrainLayer::new().max_concurrent(1);
    let first = drained(drain.clone(), refusing());
    let second = drained(drain, refusing());
    let closes =
        async || header(&send(&second, chunked("x".into())).await, "connection") == Some("close");
    let start = Instant::now();
    let mut waiting = Box::pin(first.clone().oneshot(stalled()));
    assert!((&mut waiting).now_or_never().is_none());
    assert!(closes().await);
    assert_eq!(start.elapsed(), secs(0));
    assert_eq!(header(&waiting.await.unwrap(), "connection"), Some("close"));
    assert_eq!(start.elapsed(), secs(5));
    assert!(!closes().await);

    // A request that is dropped frees its place too.
    assert!(first.oneshot(stalled()).now_or_never().is_none());
    assert!(!closes().await);
}

#[tokio::test]
async fn http2_is_refused_at_once() {
    let address = serve(drained(DrainLayer::new().timeout(secs(3600)), refusing())).await;
    let client = client_builder().http2_prior_knowledge().build().unwrap();
    let stalled = reqwest::Body::wrap_stream(stream::pending::<Result<Bytes, Infallible>>());
    for body in [stalled, vec![0; 4 * MB].into()] {
        let response = client.post(format!("http://{address}/")).body(body).send().await.unwrap();
        assert_eq!(response.status(), 429);
    }
}

#[tokio::test]
async fn a_refused_upload_behind_nginx_is_a_429_every_time() {
    let nginx = Nginx::start(serve(drained(DrainLayer::new(), refusing())).await).await;
    let client = client();
    for path in Nginx::PATHS {
        for _ in 0..30 {
            let request = client.post(format!("http://{}{path}", nginx.address)).body(vec![0; MB]);
            assert_eq!(request.send().await.unwrap().status(), 429, "{path}");
        }
    }
}
