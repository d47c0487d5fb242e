//! The log line that says who is being limited.

use std::thread;

use axum::Router;
use futures_util::FutureExt;
use tokio::time::sleep;
use tower_quota::*;

use crate::support::{http::*, logs::Logs, secs};

const LINE: &str = "clients are being limited";

/// Each path is a key.
fn by_path(limit: Limit) -> RateLimitLayer<impl KeyExtractor, MemoryStore> {
    let path = key::from_fn(|request| Some(request.uri.path().to_owned()));
    RateLimitLayer::new(path, MemoryStore::builder(limit).clock(ManualClock::new()).build())
}

fn refusing() -> Router {
    app(by_path(Limit::per_hour(0).named("hourly")))
}

fn lines(logs: &Logs) -> Vec<String> {
    let text = logs.text();
    text.lines().filter_map(|line| Some(line.split_once(LINE)?.1.trim().to_owned())).collect()
}

/// A subscriber of its own, which hears the line whichever thread writes it.
fn subscriber(logs: &Logs) -> tracing::Dispatch {
    let logs = logs.clone();
    tracing_subscriber::fmt().with_ansi(false).with_writer(move || logs.clone()).finish().into()
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_stops_is_reported_with_its_limits_and_five_most_refused_keys() {
    let logs = Logs::capture();
    let app = app(by_path(Limit::per_hour(1).named("hourly")));
    for client in 1..=7 {
        statuses(&app, &format!("/{client}"), &[], 1 + client).await;
    }
    drop(app);
    sleep(secs(600)).await;
    let keys = "s:/7 (7), s:/6 (6), s:/5 (5), s:/4 (4), s:/3 (3)";
    assert_eq!(lines(&logs), [format!(r#"refused=28 limits="hourly (28)" top_keys="{keys}""#)]);
    assert!(logs.text().lines().any(|line| line.contains(LINE) && line.contains("INFO")));
}

#[tokio::test(start_paused = true)]
async fn clones_of_a_layer_share_one_line_a_minute_and_lose_no_refusal() {
    let logs = Logs::capture();
    let layer = by_path(Limit::per_hour(0));
    let apps = [app(layer.clone()), app(layer)];
    let mut written_at = Vec::new();
    for second in 0..300 {
        if second < 150 {
            get(&apps[second % 2], "/").await;
        }
        sleep(secs(1)).await;
        tokio::task::yield_now().await;
        written_at.resize(logs.count(LINE), second);
    }
    assert_eq!(written_at, [0, 60, 120, 180]);
    let refused = |line: &String| line.split(['=', ' ']).nth(1).unwrap().parse::<u32>().unwrap();
    assert_eq!(lines(&logs).iter().map(refused).sum::<u32>(), 150);
}

#[tokio::test(start_paused = true)]
async fn a_heavy_key_stands_out_from_a_flood_of_others() {
    let logs = Logs::capture();
    let app = refusing();
    for client in 0..5_000 {
        get(&app, &format!("/{client}")).await;
        if client >= 1_000 && client % 40 == 0 {
            get(&app, "/heavy").await;
        }
    }
    sleep(secs(2)).await;
    let line = &lines(&logs)[0];
    assert!(
        line.starts_with("refused=5100 ") && line.contains(r#"top_keys="s:/heavy ("#),
        "{line}"
    );
}

#[tokio::test(start_paused = true)]
async fn only_the_key_that_was_refused_is_named_and_a_credential_only_by_its_digest() {
    let logs = Logs::capture();
    let api_key = key::Header::new("x-api-key");
    let app = app(by_path(Limit::per_hour(9)).and(api_key, Limit::per_hour(0).named("api")));
    statuses(&app, "/", &[("x-api-key", "hunter2")], 3).await;
    sleep(secs(2)).await;
    let line = &lines(&logs)[0];
    assert!(line.starts_with(r#"refused=3 limits="api (3)" top_keys="and1:h:"#), "{line}");
    assert!(!line.contains("s:/") && !logs.text().contains("hunter2"));
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_refuses_nobody_logs_no_line() {
    let logs = Logs::capture();
    get(&app(by_path(Limit::per_hour(1))), "/").await;
    get(&app(by_path(Limit::per_hour(0)).shadow(true)), "/").await;
    sleep(secs(600)).await;
    assert_eq!(logs.count(LINE), 0);
}

#[tokio::test(start_paused = true)]
async fn refusals_on_several_threads_add_up() {
    let logs = Logs::capture();
    let app = refusing();
    get(&app, "/").await;
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..50).for_each(|_| drop(get(&app, "/").now_or_never())));
        }
    });
    sleep(secs(2)).await;
    assert_eq!(lines(&logs), [r#"refused=201 limits="hourly (201)" top_keys="s:/ (201)""#]);
}

#[test]
fn the_line_is_written_without_a_runtime_and_after_one_has_ended() {
    // Keeps every callsite enabled, whichever test reaches it first.
    Logs::capture();
    let logs = Logs::default();
    tracing::dispatcher::with_default(&subscriber(&logs), || {
        assert_eq!(get(&refusing(), "/").now_or_never().unwrap().status(), 429);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        assert_eq!(runtime.block_on(get(&refusing(), "/")).status(), 429);
    });
    let deadline = std::time::Instant::now() + secs(30);
    while logs.count(LINE) < 2 {
        assert!(std::time::Instant::now() < deadline, "{}", logs.text());
        thread::sleep(secs(1) / 20);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tuple_is_shown_by_its_parts_and_a_credential_in_it_as_a_digest() {
    let logs = Logs::capture();
    let client = (key::Ip::new(), key::Header::new("k"));
    let app = app(RateLimitLayer::new(client, MemoryStore::new(Limit::per_hour(0))));
    statuses(&app, "/", &[("k", "hunter2")], 1).await;
    sleep(secs(2)).await;
    let shown = format!("ip:192.0.2.1 + {} (1)", key::Header::new("k").key_for("hunter2"));
    assert!(lines(&logs)[0].contains(&shown) && logs.count("hunter2") == 0, "{}", logs.text());
}
