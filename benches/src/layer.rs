//! The layer against tower_governor.

use std::{convert::Infallible, future::ready, hint::black_box, net::SocketAddr, time::Instant};

use anyhow::{Context, Result, ensure};
use axum::{
    Router,
    body::Body,
    extract::ConnectInfo,
    http::{HeaderValue, Request, Response, header::CONTENT_TYPE},
    routing::get,
};
use governor::middleware::StateInformationMiddleware;
use tower::{Layer, Service, service_fn};
use tower_governor::{
    GovernorLayer, governor::GovernorConfigBuilder, key_extractor::PeerIpKeyExtractor,
};
use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
use tower_quota_benches::{address, now, servers::Server};

use crate::{
    report::{Report, Sample, Target::AtMost, interleave},
    wrk,
};

const REQUESTS: usize = 1_000_000;

fn ours(burst: u32) -> RateLimitLayer<key::Ip, MemoryStore> {
    RateLimitLayer::ip(MemoryStore::new(Limit::per_second(10).burst(burst)))
}

fn theirs(
    burst: u32,
) -> Result<GovernorLayer<PeerIpKeyExtractor, StateInformationMiddleware, Body>> {
    let config = GovernorConfigBuilder::default()
        .per_millisecond(100)
        .burst_size(burst)
        .use_headers()
        .finish();
    Ok(GovernorLayer::new(config.context("bad governor config")?))
}

/// Nanoseconds for each request, over 10,000 addresses.
fn time<B>(
    service: &mut impl Service<Request<Body>, Response = Response<B>, Error = Infallible>,
    headers: usize,
) -> Result<f64> {
    let start = Instant::now();
    for index in 0..REQUESTS {
        let mut request = Request::new(Body::empty());
        request.extensions_mut().insert(ConnectInfo(SocketAddr::new(address(index % 10_000), 1)));
        let Ok(response) = now(service.call(black_box(request)));
        let response = black_box(&response);
        ensure!(
            response.status() == 200 && response.headers().len() == headers,
            "unexpected response"
        );
    }
    Ok(start.elapsed().as_nanos() as f64 / REQUESTS as f64)
}

pub fn added_time(report: &mut Report) -> Result<()> {
    for (label, burst, own_headers) in [
        ("empty response", 5_000, 0),
        ("response with a content type", 5_000, 1),
        ("the same, with seven-digit counts", 9_000_000, 1),
    ] {
        let mut bare = service_fn(move |request: Request<Body>| {
            black_box(&request);
            let mut response = Response::new(Body::empty());
            if own_headers > 0 {
                response
                    .headers_mut()
                    .insert(CONTENT_TYPE, const { HeaderValue::from_static("text/plain") });
            }
            ready(Ok(response))
        });
        let (mut ours, mut theirs) = (ours(burst).layer(bare), theirs(burst)?.layer(bare));
        let [bare, ours, theirs] = interleave(
            15,
            [
                &mut || time(&mut bare, own_headers),
                &mut || time(&mut ours, own_headers + 3),
                &mut || time(&mut theirs, own_headers + 2),
            ],
        )?;
        let [ours, theirs] =
            [ours, theirs].map(|total| total.combine(&bare, |total, bare| total - bare));
        report.versus(
            &format!("time the layer adds, {label}"),
            "ns",
            &ours,
            ("tower_governor", &theirs),
            AtMost(0.65),
        );
    }
    Ok(())
}

#[tokio::main]
pub async fn serve(limiter: &str, port: u16) -> Result<()> {
    let app = Router::new().route("/", get("ok"));
    let app = match limiter {
        "ours" => app.layer(ours(u32::MAX)),
        "tower_governor" => app.layer(theirs(u32::MAX)?),
        _ => app,
    };
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

pub fn under_wrk(report: &mut Report) -> Result<()> {
    let names = ["none", "ours", "tower_governor"];
    let mut latencies = names.map(|_| Vec::new());
    let mut runs = Vec::new();
    for (name, latencies) in names.iter().zip(&mut latencies) {
        let server = Server::own(&format!("serve {name} {{port}}"))?;
        runs.push(move || {
            // The closure must own the server, and not just its port.
            let server = &server;
            wrk::run(server.port, None)
                .map(|run| (latencies.push(run.p99_ms), run.thousands_per_second).1)
        });
    }
    let [none, ours, theirs] = &mut runs[..] else { unreachable!() };
    let speeds = interleave(7, [none, ours, theirs])?;
    drop(runs);
    for ((name, speed), latency) in names.iter().zip(speeds).zip(latencies) {
        report.note(
            &format!("axum under wrk, limiter: {name}"),
            format!("{}, p99 {}", speed.show("k/s"), Sample::after_warm_up(latency).show("ms")),
        );
    }
    Ok(())
}
