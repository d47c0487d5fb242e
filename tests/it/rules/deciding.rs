use http::{Response, StatusCode};
use tower_quota::*;

use super::{rule, rules, status, store};
use crate::{
    behaviour::on_every_store,
    support::{http::*, logs::Logs, secs},
};

on_every_store! {
    async fn a_refusal_by_one_rule_charges_no_other(backend) {
        let rules = rules(&[rule("all", "", "ip", "3/h"), rule("login", "/login", "ip", "1/h")]);
        let app = app(rules.layer(backend.store(Limit::per_hour(0))));
        assert_eq!(statuses(&app, "/login", &[], 4).await, [200, 429, 429, 429]);
        assert_eq!(statuses(&app, "/other", &[], 3).await, [200, 200, 429]);
    }

    async fn usage_follows_a_name_through_reloads_in_every_layer(backend) {
        let a = rule("a", "/a", "ip", "2/h");
        let live = rules(&[a, rule("b", "/b", "ip", "1/h")]);
        let store = backend.store(Limit::unlimited());
        let one = app(live.layer(store.clone()));
        let two = app(live.clone().layer(store.clone()));
        assert_eq!(statuses(&one, "/a", &[], 1).await, [200]);
        assert_eq!(statuses(&one, "/b", &[], 2).await, [200, 429]);

        live.replace(rules(&[rule("renamed", "/b", "ip", "1/h"), rule("a", "/moved", "ip", "2/h; 9/day")]));
        assert_eq!(statuses(&two, "/moved", &[], 2).await, [200, 429]);
        assert_eq!(statuses(&one, "/b", &[], 2).await, [200, 429]);
        assert_eq!(figures(get(&one, "/a").await.headers()), "- - - -");

        store.reset(("a", key::Ip::new().key_for([192, 0, 2, 1].into()))).await.unwrap();
        assert_eq!(statuses(&two, "/moved", &[], 3).await, [200, 200, 429]);
    }

    async fn a_month_keeps_its_usage_wherever_a_reload_puts_it(backend) {
        let live = rules(&[rule("api", "", "ip", "3/month")]);
        let app = app(live.layer(backend.store(Limit::unlimited())));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 200]);
        live.replace(rules(&[rule("api", "", "ip", "10/s; 9/day calendar; 3/month")]));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
    }

    async fn sixteen_rules_are_one_decision(backend) {
        let all: Vec<_> = (0..16).map(|n| rule(&format!("r{n}"), "", "ip", "1/h")).collect();
        let app = app(rules(&all).layer(backend.store(Limit::unlimited())));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
    }
}

#[tokio::test]
async fn limits_are_named_after_their_rule() {
    let rules = rules(&[rule("api", "", "ip", "1/h; 1/day; 1/min named short")]);
    let app = app(rules.layer(store()));
    get(&app, "/").await;
    let body = json(get(&app, "/").await).await;
    assert_eq!(body["violated-policies"], serde_json::json!(["api", "api.1", "api.short"]));
}

#[tokio::test]
async fn each_kind_of_key_tells_clients_apart() {
    type Client = (&'static str, &'static [(&'static str, &'static str)]);
    let cases: [(&str, Client, Client); 6] = [
        (
            "bearer",
            ("/", &[("authorization", "Bearer a")]),
            ("/", &[("authorization", "Bearer b")]),
        ),
        ("bearer OR ip", ("/", &[("authorization", "Bearer a")]), ("/", &[])),
        ("header:X-Key", ("/", &[("x-key", "a")]), ("/", &[("x-key", "b")])),
        ("cookie:sid", ("/", &[("cookie", "sid=a")]), ("/", &[("cookie", "sid=b")])),
        ("user or query:k", ("/?k=a", &[]), ("/?k=b", &[])),
        ("global+route + ip", ("/routed", &[]), ("/unrouted", &[])),
    ];
    for (key, first, second) in cases {
        let layer = rules(&[rule("r", "", key, "1/h")]).layer(store());
        let routed = axum::Router::new().route("/routed", axum::routing::get("ok"));
        let app = routed.fallback("ok").layer(layer);
        for (path, headers) in [first, second] {
            assert_eq!(statuses(&app, path, headers, 2).await, [200, 429], "{key}");
        }
    }
}

#[tokio::test]
async fn a_missing_key_is_the_layers_400_and_charges_nothing() {
    let rules = rules(&[rule("all", "", "ip", "1/h"), rule("api", "/api", "header:k", "1/h")]);
    let strict = app(rules.layer(store()));
    assert!(text(get(&strict, "/api").await).await.contains("missing k header"));
    assert_eq!(status(&strict, "GET /api").await, 400);
    assert_eq!(status(&strict, "GET /").await, 200);

    let lenient = app(rules.layer(store()).on_missing_key(MissingKey::Allow));
    assert_eq!(statuses(&lenient, "/api", &[], 2).await, [200, 429]);
}

#[tokio::test]
async fn exempt_clients_are_found_behind_trusted_proxies_only() {
    let exempt = "exempt = ['198.51.100.0/24', '::ffff:203.0.113.9']\n";
    for (trust, expected) in [
        ("trusted-hops = 1\n", 200),
        ("trusted-proxies = ['192.0.2.0/24']\n", 200),
        ("trusted-proxies = ['10.0.0.0/8']\n", 429),
        ("", 429),
    ] {
        let rules = rules(&[trust.into(), exempt.into(), rule("r", "", "ip", "0/s")]);
        let app = app(rules.layer(store()));
        for client in ["198.51.100.7", "::ffff:198.51.100.7", "203.0.113.9"] {
            let found = statuses(&app, "/", &[("x-forwarded-for", client)], 1).await;
            assert_eq!(found, [expected], "{trust}");
        }
        let forged = [("x-forwarded-for", "198.51.100.7, 203.0.113.1")];
        assert_eq!(statuses(&app, "/", &forged, 1).await, [429]);
    }
}

#[tokio::test]
async fn the_layers_options_chain() {
    let layer = rules(&[rule("r", "/{*all}", "ip", "4/h")])
        .layer(store())
        .skip(|request| request.uri.path() == "/health")
        .cost(|_| 2)
        .and(key::Global, Limit::per_hour(6))
        .on_reject(|_, decision| {
            let mut response = Response::new(decision.violated().collect::<String>());
            *response.status_mut() = StatusCode::IM_A_TEAPOT;
            response
        });
    let app = app(layer);
    assert_eq!(statuses(&app, "/a", &[], 3).await, [200, 200, 418]);
    assert_eq!(text(get(&app, "/a").await).await, "r");
    assert_eq!(statuses(&app, "/", &[], 2).await, [200, 418]);
    assert_eq!(status(&app, "GET /health").await, 200);
}

#[tokio::test]
async fn a_queue_waits_for_a_rules_quota() {
    let app = app(rules(&[rule("r", "", "ip", "50/s burst 1")]).layer(store()).queue(secs(30), 4));
    assert_eq!(statuses(&app, "/", &[], 3).await, [200; 3]);
}

#[tokio::test]
async fn too_many_crossing_rules_are_a_logged_500() {
    let logs = Logs::capture();
    let pattern = |n: usize| ["/a/{x}", "/{y}/b"][n % 2];
    let all: Vec<_> = (0..17).map(|n| rule(&format!("r{n}"), pattern(n), "ip", "9/h")).collect();
    let app = app(rules(&all).layer(store()));
    assert_eq!(status(&app, "GET /a/a").await, 200);
    assert_eq!(status(&app, "GET /a/b").await, 500);
    assert_eq!(logs.count("more than 16 rules"), 1);
}

#[tokio::test]
async fn an_untrusted_balancer_and_a_useless_limit_for_are_warned_of() {
    let logs = Logs::capture();
    let layer = rules(&[rule("r", "", "ip", "0/s")]).layer(store());
    let app = app(layer.limit_for(|_| Some(Limit::unlimited())));
    send(&app, request_from("10.0.0.1:1", "/", &[("x-forwarded-for", "203.0.113.1")])).await;
    assert_eq!(logs.count("set `trusted-hops`"), 1);
    assert_eq!(logs.count("`limit_for` does nothing"), 1);
}
