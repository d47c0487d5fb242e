use metrics_exporter_prometheus::PrometheusBuilder;
use tower_quota::*;

use crate::support::{eventually, http::*, redis::Server};

#[tokio::test]
async fn decisions_slots_latency_and_health_are_reported_without_keys() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let expect = |lines: &[&str]| {
        let text = recorder.handle().render();
        lines.iter().for_each(|line| {
            assert!(text.contains(&format!("tower_quota_{line}\n")), "no {line} in {text}")
        });
        assert!(!text.contains("hunter2") && !text.contains("192.0.2.1"));
    };

    let mut server = Server::start().await;
    let store = RedisStore::new(
        &server.connect().await,
        "api",
        [Limit::per_hour(2).named("hourly"), Limit::concurrent(9)],
    );
    let layer = RateLimitLayer::header("k", store).metrics("api");
    let (enforcing, shadow) = (app(layer.clone()), app(layer.shadow(true)));
    let open = send(&enforcing, request("/", &[("k", "hunter2")])).await;
    statuses(&enforcing, "/", &[("k", "hunter2")], 4).await;
    statuses(&shadow, "/", &[("k", "hunter2")], 1).await;
    get(&enforcing, "/").await;
    expect(&[
        r#"decisions_total{layer="api",limit="hourly",outcome="allowed",degraded="false"} 2"#,
        r#"decisions_total{layer="api",limit="1",outcome="allowed",degraded="false"} 2"#,
        r#"decisions_total{layer="api",limit="hourly",outcome="refused",degraded="false"} 3"#,
        r#"decisions_total{layer="api",limit="hourly",outcome="shadow_refused",degraded="false"} 1"#,
        r#"errors_total{layer="api",kind="key"} 1"#,
        r#"decision_seconds_count{layer="api"} 6"#,
        r#"slots_in_use{layer="api"} 1"#,
        "redis_degraded 0",
    ]);
    assert!(recorder.handle().render().contains("tower_quota_redis_call_seconds_count"));

    drop(open);
    server.kill();
    statuses(&enforcing, "/", &[("k", "other")], 1).await;
    expect(&[
        r#"slots_in_use{layer="api"} 0"#,
        "redis_degraded 1",
        r#"decisions_total{layer="api",limit="1",outcome="allowed",degraded="true"} 1"#,
    ]);
}

#[tokio::test]
async fn keys_in_memory_are_reported() {
    let (metrics, store) =
        (PrometheusBuilder::new().install_recorder().unwrap(), MemoryStore::new(Limit::per_day(1)));
    for key in 0..50_000 {
        drop(store.check(key).await.unwrap());
    }
    eventually("the gauge has them", async || {
        metrics
            .render()
            .lines()
            .filter_map(|line| line.strip_prefix("tower_quota_keys_tracked ")?.parse::<f64>().ok())
            .any(|keys| keys >= 50_000.0)
    })
    .await;
}
