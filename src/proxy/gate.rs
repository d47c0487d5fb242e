//! Decides whether a request may pass: access rules first, then the rate limit layer.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri, Version, header, request::Parts,
};
use http_body::Body;
use http_body_util::Either;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tower_layer::Layer;
use tower_service::Service;

use super::{
    access,
    body::Download,
    builder::Settings,
    caps::Cap,
    destination::Destination,
    dial::dial,
    failure::Failure,
    forward::forward,
    server::Client,
    state::{Counters, Rules},
    tunnel,
    upstream::Upstream,
};
use crate::{
    AnyStore, Headers, Key, KeyError, KeyExtractor, Permit, RateLimit, RateLimitLayer, ResponseBody,
};

/// Requests that may wait for one host.
const MAX_WAITERS: usize = 10_000;
const QUEUE_POLL: Duration = Duration::from_millis(50);

pub(super) type Answer = Either<Download, ResponseBody<Download>>;
pub(super) type Limited = RateLimit<Admitted, ByRoute, AnyStore>;

/// A request's destination and what applies to it.
pub(super) struct Route {
    pub client: Arc<Client>,
    pub rules: Arc<Rules>,
    pub target: Uri,
    pub destination: Destination,
    pub key: String,
    pub cap: Cap,
    /// Kept here until it is admitted, so that it can queue again under another cap.
    waiting: Mutex<Option<Request<Incoming>>>,
}

impl Route {
    /// An idle connection holds no slot, so other nodes could not count it against a cap.
    pub(super) fn reuses_connections(&self) -> bool {
        self.cap.connections.is_none() || self.client.state.redis.is_none()
    }

    /// Pools `upstream`, or hands it back. Under new rules it might have another key or a cap.
    pub(super) fn pool(&self, upstream: Upstream) -> Option<Upstream> {
        self.client.state.pool.put(&self.key, upstream, || !self.rules.is_retired())
    }
}

pub(super) fn limited(settings: &Settings, store: AnyStore, counters: Arc<Counters>) -> Limited {
    let status = settings.reject_status;
    let mut layer = RateLimitLayer::new(ByRoute, store)
        .limit_for(|request| Some(request.extensions.get::<Arc<Route>>()?.cap.limits.clone()))
        .headers(Headers::new().on_allowed(false))
        .on_reject(move |_, decision| {
            counters.refused.fetch_add(1, Relaxed);
            match decision.violated().any(|limit| limit == "rate") {
                true => Failure::denied(status, "the rate limit for this host is exceeded"),
                false => Failure {
                    status,
                    error: "connection_limit_reached",
                    detail: "too many connections to this host",
                },
            }
            .response()
        });
    if !settings.queue.is_zero() {
        layer = layer.queue(settings.queue, MAX_WAITERS);
    }
    layer.layer(Admitted)
}

/// `None` if the client left while its request was queued.
pub(super) async fn handle(
    client: Arc<Client>,
    mut request: Request<Incoming>,
) -> Option<Response<Answer>> {
    client.state.counters.requests.fetch_add(1, Relaxed);
    let (connects, is_old) =
        (request.method() == Method::CONNECT, request.version() == Version::HTTP_10);
    client.may_be_sending.store(connects || !request.body().is_end_stream(), Relaxed);
    let mut routed = count_forward(&mut request).and_then(|()| route(client.clone(), request));
    let mut response = loop {
        let route = match routed {
            Ok(route) => route,
            Err(failure) => break failure.response().map(|text| Either::Left(Download::Own(text))),
        };
        // Counting an uncapped host must not make it depend on Redis.
        let enforces = route.cap.connections.is_some() || route.rules.settings.caps.rate.is_some();
        let mut service =
            if enforces { &route.rules.enforcing } else { &route.rules.counting }.clone();
        let mut ticket = Request::new(());
        ticket.extensions_mut().insert(route.clone());
        // `Admitted` is always ready.
        tokio::select! {
            biased;
            Ok(response) = service.call(ticket) => break response.map(Either::Right),
            again = leaves_queue(&route), if !route.rules.settings.queue.is_zero() => routed = self::route(client.clone(), again?),
        }
    };
    let opens_tunnel = connects && response.status().is_success();
    // What follows a refused CONNECT must not be read as a request, and a proxy keeps no HTTP/1.0
    // connection open (RFC 9112, section 9.3).
    if (connects || is_old) && !opens_tunnel {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    Some(response)
}

fn route(client: Arc<Client>, request: Request<Incoming>) -> Result<Arc<Route>, Failure> {
    let rules = client.state.rules();
    let settings = &rules.settings;
    if !access::serves(&settings.clients, client.address.ip()) {
        return Err(Failure::denied(StatusCode::FORBIDDEN, "this client address is not allowed"));
    }
    if settings
        .credentials
        .as_ref()
        .is_some_and(|wanted| !wanted.accept(request.headers().get(header::PROXY_AUTHORIZATION)))
    {
        return Err(Failure::denied(
            StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            "proxy credentials are missing or wrong",
        ));
    }
    if client.state.via.has_seen(request.headers()) {
        return Err(Failure::LOOP);
    }
    let destination = Destination::of(request.method(), request.uri())?;
    let ports = &settings.connect_ports;
    if request.method() == Method::CONNECT
        && !ports.is_empty()
        && !ports.iter().any(|range| range.contains(&destination.port))
    {
        return Err(Failure::denied(StatusCode::FORBIDDEN, "tunnels to this port are not allowed"));
    }
    if request.headers().get_all(header::HOST).iter().nth(1).is_some() {
        return Err(Failure::bad_request("the request has two Host headers"));
    }
    let (key, cap) = rules.caps.find(&destination.host, Some(destination.port));
    let (cap, target) = (cap.clone(), request.uri().clone());
    Ok(Arc::new(Route {
        client,
        rules,
        target,
        destination,
        key,
        cap,
        waiting: Mutex::new(Some(request)),
    }))
}

/// `Max-Forwards` (RFC 9110, section 7.6.2).
fn count_forward(request: &mut Request<Incoming>) -> Result<(), Failure> {
    if [Method::OPTIONS, Method::TRACE].contains(request.method())
        && let Some(value) = request.headers_mut().get_mut(header::MAX_FORWARDS)
        && let Some(left) = value.to_str().ok().and_then(|text| text.parse::<u64>().ok())
    {
        let last = Failure {
            status: StatusCode::NOT_IMPLEMENTED,
            error: "proxy_internal_response",
            detail: "Max-Forwards ran out at this proxy",
        };
        *value = left.checked_sub(1).ok_or(last)?.into();
    }
    Ok(())
}

/// Ends with `None` if the client hangs up while it waits, or with the request if its cap changes.
///
/// It has to poll: hyper does not read meanwhile, so that half-closing clients are served.
async fn leaves_queue(route: &Route) -> Option<Request<Incoming>> {
    tokio::time::sleep(QUEUE_POLL).await;
    while route.waiting.lock().is_some() {
        if route.client.socket.has_hung_up() {
            return None;
        }
        let rules = route.client.state.rules();
        let (key, cap) = rules.caps.find(&route.destination.host, Some(route.destination.port));
        if key != route.key || cap.limits != route.cap.limits {
            return route.waiting.lock().take();
        }
        tokio::time::sleep(QUEUE_POLL).await;
    }
    std::future::pending().await
}

pub(super) struct ByRoute;

impl KeyExtractor for ByRoute {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        let route = request.extensions.get::<Arc<Route>>();
        route.map(|route| Key::from(&route.key)).ok_or_else(|| KeyError::missing("destination"))
    }
}

/// The service behind the layer.
#[derive(Clone)]
pub(super) struct Admitted;

impl Service<Request<()>> for Admitted {
    type Response = Response<Download>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Download>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, ticket: Request<()>) -> Self::Future {
        Box::pin(async {
            Ok(pass(ticket).await.unwrap_or_else(|failure| failure.response().map(Download::Own)))
        })
    }
}

async fn pass(mut ticket: Request<()>) -> Result<Response<Download>, Failure> {
    let extensions = ticket.extensions_mut();
    let (route, permit) = (extensions.remove::<Arc<Route>>(), extensions.remove::<Permit>());
    let request = route.as_ref().and_then(|route| route.waiting.lock().take());
    let (route, request) =
        route.zip(request).ok_or(Failure::bad_request("the request has no destination"))?;
    let result = if request.method() == Method::CONNECT {
        Box::pin(dial(&route, permit)).await.map(|origin| {
            tunnel::start(&route, hyper::upgrade::on(request), origin, Bytes::new());
            Response::default()
        })
    } else {
        forward(request, route.clone(), permit).await
    };
    result.inspect_err(|failure| {
        route.client.state.counters.failed.fetch_add(1, Relaxed);
        tracing::debug!(host = route.key, error = failure.error, "upstream failed");
    })
}
