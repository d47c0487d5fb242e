//! The read-only endpoints for operators.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fmt::Write,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures_util::future::join_all;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

use super::{destination::split_authority, server, state::State};
use crate::Redis;

const MAX_HOSTS_LISTED: usize = 10_000;

pub(super) fn serve(state: &Arc<State>, stream: TcpStream, _: SocketAddr) {
    let shared = state.clone();
    let service = service_fn(move |request| answer(shared.clone(), request));
    let mut http = server::http(state.rules().settings.header_timeout);
    let connection = http.keep_alive(false).serve_connection(TokioIo::new(stream), service);
    state.spawn(state.draining.clone().run_until_cancelled_owned(connection));
}

async fn answer(
    state: Arc<State>,
    request: Request<Incoming>,
) -> Result<Response<String>, Infallible> {
    let reads = [Method::GET, Method::HEAD].contains(request.method());
    let (status, content_type, body) = match request.uri().path() {
        _ if !reads => (StatusCode::METHOD_NOT_ALLOWED, "text/plain", "read-only\n".to_owned()),
        // Still a 200, since a restart would drop tunnels and not bring Redis back.
        "/healthz" if is_degraded(&state) => {
            (StatusCode::OK, "text/plain", "degraded\n".to_owned())
        }
        "/healthz" => (StatusCode::OK, "text/plain", "ok\n".to_owned()),
        "/hosts" => (StatusCode::OK, "application/json", hosts(&state).await.to_string()),
        "/metrics" => (StatusCode::OK, "text/plain; version=0.0.4", metrics(&state)),
        _ => (StatusCode::NOT_FOUND, "text/plain", "try /healthz, /hosts or /metrics\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
    Ok(response)
}

fn is_degraded(state: &State) -> bool {
    state.redis.as_ref().is_some_and(Redis::is_degraded)
}

/// The hosts that have a rule of their own, or a connection from this node.
async fn hosts(state: &State) -> Value {
    let rules = state.rules();
    let ruled = rules.settings.caps.hosts.keys().filter(|pattern| pattern.exact().is_some());
    let keys: BTreeMap<String, usize> =
        ruled.map(|pattern| (pattern.to_string(), 0)).chain(state.pool.open()).collect();
    let rows = keys.iter().take(MAX_HOSTS_LISTED).map(async |(key, open)| {
        let cap = split_authority(key).ok().and_then(|(host, port)| rules.caps.find(host.trim_matches(['[', ']']), port).1.connections);
        json!({ "host": key, "active": state.active(key).await.ok(), "cap": cap, "open_here": open })
    });
    json!({ "hosts": join_all(rows).await })
}

/// Hosts are chosen by clients, so they are not labels.
fn metrics(state: &State) -> String {
    let counters = &state.counters;
    let open: usize = state.pool.open().iter().map(|(_, open)| open).sum();
    let mut text = String::new();
    for (name, value, help) in [
        ("requests_total", counters.requests.load(Relaxed), "Requests received, CONNECT included."),
        ("refused_total", counters.refused.load(Relaxed), "Requests refused by a cap or the rate."),
        (
            "upstream_failures_total",
            counters.failed.load(Relaxed),
            "Requests that got no response from their origin.",
        ),
        (
            "upstream_connections_total",
            counters.connections.load(Relaxed),
            "Connections opened to origins.",
        ),
        (
            "upstream_sent_bytes_total",
            counters.sent.load(Relaxed),
            "Bytes sent on connections that have closed.",
        ),
        (
            "upstream_received_bytes_total",
            counters.received.load(Relaxed),
            "Bytes received on connections that have closed.",
        ),
        ("upstream_connections", open as u64, "Connections open to origins, idle ones included."),
        ("tasks", state.tasks.len() as u64, "Tasks serving listeners, clients and origins."),
        ("redis_degraded", is_degraded(state).into(), "1 while Redis is unavailable."),
    ] {
        let (kind, name) = (
            if name.ends_with("_total") { "counter" } else { "gauge" },
            format!("tower_quota_proxy_{name}"),
        );
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
    }
    text
}
