//! Forwards one plain HTTP request that has its slot.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::{
    body::{Download, Upload},
    consent::Consent,
    dial::dial,
    failure::Failure,
    gate::Route,
    hop,
    origin::LINGER,
    tunnel,
    upstream::Upstream,
};
use crate::Permit;

/// How long the end of a response waits for its connection to be pooled or closed.
const MAX_HOLD: Duration = LINGER.saturating_add(Duration::from_millis(250));

pub(super) async fn forward(
    mut request: Request<Incoming>,
    route: Arc<Route>,
    permit: Option<Permit>,
) -> Result<Response<Download>, Failure> {
    let via = &route.client.state.via;
    let client_upgrade = request.extensions_mut().remove();
    let (mut parts, body) = request.into_parts();
    let upgrades = hop::outgoing(&mut parts, via, route.reuses_connections());
    let body = Some(body).filter(|body| !body.is_end_stream());
    let mut request = Request::from_parts(parts, Upload { body, permission: None });
    let consent = Consent::if_expected(&mut request);

    let (response, upstream) = send(request, &route, permit, upgrades).await?;
    let (mut parts, body) = response.into_parts();
    let switches = parts.status == StatusCode::SWITCHING_PROTOCOLS;
    hop::incoming(&mut parts, via, switches);
    if switches {
        let (client_upgrade, (origin, read_ahead)) =
            (client_upgrade.filter(|_| upgrades)).zip(upstream.into_upgraded().await).ok_or(
                Failure::gateway("http_upgrade_failed", "the origin switched protocols unasked"),
            )?;
        tunnel::start(&route, client_upgrade, origin, read_ahead);
        return Ok(Response::from_parts(parts, Download::default()));
    }
    // Whether the client will still send its body is unknown, so the connection cannot go on.
    if consent.as_ref().is_some_and(|consent| !consent.is_given()) {
        parts.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }

    let exchange =
        Exchange { reusable: route.reuses_connections() && !upgrades, upstream, route, consent };
    if !body.is_end_stream() {
        return Ok(Response::from_parts(parts, Download::Streaming(body, exchange)));
    }
    if let Some(ending) = exchange.end() {
        ending.await;
    }
    Ok(Response::from_parts(parts, Download::default()))
}

async fn send(
    mut request: Request<Upload>,
    route: &Route,
    permit: Option<Permit>,
    upgrades: bool,
) -> Result<(Response<Incoming>, Upstream), Failure> {
    let pool = &route.client.state.pool;
    if route.reuses_connections()
        && !upgrades
        && let Some(mut upstream) =
            pool.take(&route.key, route.destination.port, route.client.address.ip())
    {
        upstream.slot.lock().clone_from(&permit);
        // The origin may be closing an idle connection just as the request goes out.
        let copy = (request.method().is_idempotent() && request.body().is_end_stream())
            .then(|| bodiless_copy(&request));
        match upstream.sender.try_send_request(request).await {
            Ok(response) => return Ok((response, upstream)),
            Err(mut error) => {
                let (unsent, failure) = (error.take_message(), upstream.explain(error.error()));
                request = unsent
                    .or(copy.filter(|_| failure.error == "connection_terminated"))
                    .ok_or(failure)?;
                upstream.close().await;
            }
        }
    }
    // Boxed, to keep the dial out of every request's future.
    let mut upstream =
        Box::pin(async { Upstream::open(dial(route, permit).await?, route, upgrades).await })
            .await?;
    match upstream.sender.send_request(request).await {
        Ok(response) => Ok((response, upstream)),
        Err(error) => {
            let failure = upstream.explain(&error);
            let _ = timeout(MAX_HOLD, upstream.close()).await;
            Err(failure)
        }
    }
}

fn bodiless_copy(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::default());
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    copy.headers_mut().clone_from(request.headers());
    copy
}

/// A response that is still using its connection.
pub(super) struct Exchange {
    upstream: Upstream,
    route: Arc<Route>,
    reusable: bool,
    consent: Option<Consent>,
}

impl Exchange {
    /// Pools or closes the connection. If that takes time, returns what to wait for.
    pub(super) fn end(mut self) -> Option<BoxFuture<'static, ()>> {
        self.consent = None;
        if self.reusable && self.upstream.is_ready() {
            self.upstream = self.route.pool(self.upstream)?;
        }
        // A task, because the client may go on sending its body long after the response has ended.
        let ending = self.route.client.state.clone().spawn(async move {
            let Self { mut upstream, route, reusable, .. } = self;
            if reusable && upstream.sender.ready().await.is_ok() {
                upstream = route.pool(upstream)?;
            }
            upstream.close().await;
            // This follows the release to Redis, so that the client may turn to any other node.
            route.client.state.active(&route.key).await.ok()
        });
        Some(timeout(MAX_HOLD, ending).map(drop).boxed())
    }
}
