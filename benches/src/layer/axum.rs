//! A whole axum server under wrk, with each limiter and with none.

use std::net::SocketAddr;

use anyhow::Result;
use axum::{Router, routing::get};
use tower_governor::key_extractor::PeerIpKeyExtractor;
use tower_quota::RateLimitLayer;
use tower_quota_benches::servers::Server;

use super::limiters::{store, tower_governor};
use crate::{
    report::{Report, Sample, interleave},
    wrk,
};

#[tokio::main]
pub async fn serve(limiter: &str, port: u16) -> Result<()> {
    let app = Router::new().route("/", get("ok"));
    let app = match limiter {
        "ours" => app.layer(RateLimitLayer::ip(store(u32::MAX))),
        "tower_governor" => app.layer(tower_governor(PeerIpKeyExtractor, u32::MAX)?),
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
            let run = wrk::run(server.port, None)?;
            latencies.push(run.p99_ms);
            Ok(run.thousands_per_second)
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
