use metrics_exporter_prometheus::PrometheusBuilder;
use tower_quota::*;

use super::{rule, rules, store};
use crate::{
    behaviour::on_every_store,
    support::{eventually, http::*, logs::Logs},
};

const WOULD_REFUSE: &str = "request would be refused";

fn shadow(name: &str, key: &str, limit: &str) -> String {
    rule(name, "", key, limit) + "shadow = true\n"
}

on_every_store! {
    async fn a_shadow_rule_is_logged_and_disturbs_no_other(backend) {
        let logs = Logs::capture();
        let rules = rules(&[
            shadow("tight", "ip", "1/h"),
            shadow("loose", "ip", "2/h"),
            shadow("keyless", "bearer", "1/h"),
            rule("real", "", "ip", "3/h"),
        ]);
        let app = app(rules.layer(backend.store(Limit::unlimited())));
        assert!(figures(get(&app, "/").await.headers()).starts_with("3 2 "));
        assert_eq!(statuses(&app, "/", &[], 4).await, [200, 200, 429, 429]);
        eventually("all are logged", async || logs.count(WOULD_REFUSE) == 6).await;
        assert_eq!(["tight", "loose", "keyless"].map(|name| logs.count(name)), [2, 1, 3]);
    }
}

#[tokio::test]
async fn a_shadow_rule_is_counted_and_sends_no_headers() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let rules = rules(&[shadow("trial", "ip", "2/h"), rule("real", "/real", "ip", "1/h")]);
    let layer = rules.layer(store()).metrics("app").skip(|request| request.uri == "/health");
    let app = app(layer);
    assert_eq!(figures(get(&app, "/").await.headers()), "- - - -");
    statuses(&app, "/health", &[], 3).await;
    statuses(&app, "/", &[], 1).await;
    statuses(&app, "/real", &[], 2).await;
    let text = recorder.handle().render();
    for line in [
        r#"limit="trial",outcome="allowed",degraded="false"} 2"#,
        r#"limit="trial",outcome="shadow_refused",degraded="false"} 1"#,
        r#"limit="real",outcome="refused",degraded="false"} 1"#,
    ] {
        assert!(text.contains(line), "no {line} in {text}");
    }
}

#[tokio::test]
async fn a_shadow_rule_neither_waits_for_nor_fails_with_its_store() {
    #[derive(Clone)]
    struct Broken(fn() -> Reply<Decision>);

    impl Store for Broken {
        fn decide(&self, _: &Query) -> Reply<Decision> {
            self.0()
        }
    }

    let failing =
        Broken(|| Reply::ready(Err(StoreError::new(StoreErrorKind::Unavailable, "down"))));
    let hanging = Broken(|| Reply::later(std::future::pending()));
    for store in [failing, hanging] {
        let app = app(rules(&[shadow("trial", "ip", "1/h")]).layer(store));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 200]);
    }
}

#[tokio::test]
async fn a_shadow_rule_holds_its_slot_until_the_response_ends() {
    let logs = Logs::capture();
    let app = app(rules(&[shadow("trial", "ip", "1 concurrent")]).layer(store()));
    let open = get(&app, "/").await;
    get(&app, "/").await;
    drop(open);
    get(&app, "/").await;
    assert_eq!(logs.count("request would be refused key=ip:192.0.2.1 "), 1);
}

#[tokio::test]
async fn a_shadow_rule_is_refunded_like_a_real_one() {
    let logs = Logs::capture();
    let layer = rules(&[shadow("trial", "ip", "1/h")]).layer(store());
    statuses(&app(layer.refund_if(|response| response.status.is_success())), "/", &[], 3).await;
    assert_eq!(logs.count(WOULD_REFUSE), 0);
}
