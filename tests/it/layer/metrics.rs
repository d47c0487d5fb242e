use metrics_exporter_prometheus::PrometheusBuilder;
use tower_quota::*;

use crate::support::{eventually, http::*, ms, redis::Server};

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

#[tokio::test]
async fn a_recorder_installed_after_the_layer_was_used_gets_what_follows() {
    let store = MemoryStore::new(Limit::per_hour(99));
    let app = app(RateLimitLayer::ip(store).metrics("late"));
    statuses(&app, "/", &[], 5).await;
    let recorders = [(); 2].map(|()| PrometheusBuilder::new().build_recorder());
    for (recorder, count) in recorders.iter().zip([2, 3]) {
        let _local = metrics::set_default_local_recorder(recorder);
        statuses(&app, "/", &[], count).await;
    }
    for (recorder, count) in recorders.iter().zip([2, 3]) {
        let text = recorder.handle().render();
        assert!(
            text.contains(&format!("outcome=\"allowed\",degraded=\"false\"}} {count}\n")),
            "{text}"
        );
        assert!(text.contains(&format!("seconds_count{{layer=\"late\"}} {count}\n")), "{text}");
    }
}

#[tokio::test]
async fn counts_stay_with_their_own_layer_and_limit() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let store = MemoryStore::new(Limit::unlimited());
    let apps = ["a", "b"].map(|name| app(RateLimitLayer::ip(store.clone()).metrics(name)));
    for (limit, count) in [("old", 1), ("new", 2), ("old", 2)] {
        store.set_limits(Limit::per_hour(99).named(limit));
        statuses(&apps[0], "/", &[], count).await;
        statuses(&apps[1], "/", &[], count * 2).await;
    }
    let text = recorder.handle().render();
    for (layer, limit, count) in
        [("a", "old", 3), ("a", "new", 2), ("b", "old", 6), ("b", "new", 4)]
    {
        let labels =
            format!(r#"layer="{layer}",limit="{limit}",outcome="allowed",degraded="false""#);
        assert!(text.contains(&format!("{{{labels}}} {count}\n")), "{text}");
    }
}

#[tokio::test]
async fn latency_is_reported_in_seconds() {
    #[derive(Clone)]
    struct Slow;
    impl Store for Slow {
        fn decide(&self, _: &Query) -> Reply<Decision> {
            // Latency is read from the CPU's counter, which no test can move.
            std::thread::sleep(ms(20));
            Reply::ready(Ok(Decision::unlimited()))
        }
    }

    let recorder = PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let app = app(RateLimitLayer::ip(Slow).metrics("slow"));
    let start = std::time::Instant::now();
    get(&app, "/").await;
    let elapsed = start.elapsed().as_secs_f64();
    let text = recorder.handle().render();
    let sum = r#"tower_quota_decision_seconds_sum{layer="slow"} "#;
    let seconds: f64 =
        text.lines().find_map(|line| line.strip_prefix(sum)).unwrap().parse().unwrap();
    assert!((0.01..2.0 * elapsed).contains(&seconds), "{seconds} s of {elapsed} s");
}
