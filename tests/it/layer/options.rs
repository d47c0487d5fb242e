use http::Response;
use tower_quota::*;

use crate::{
    behaviour::on_every_store,
    support::{http::*, logs::Logs, secs},
};

on_every_store! {
    async fn skipped_requests_are_free_and_have_no_headers(backend) {
        let app = app(RateLimitLayer::ip(backend.store(Limit::per_hour(1))).skip(|req| req.uri.path() == "/health"));
        assert_eq!(figures(get(&app, "/health").await.headers()), "- - - -");
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
        assert_eq!(statuses(&app, "/health", &[], 1).await, [200]);
    }

    async fn requests_are_weighted_and_a_bad_cost_is_no_free_pass(backend) {
        let layer = RateLimitLayer::ip(backend.store(Limit::per_hour(5)));
        let app = app(layer.cost(|req| req.uri.path()[1..].parse::<f64>().unwrap()));
        for (path, status) in [("/-1", 500), ("/NaN", 500), ("/2.5", 200), ("/3", 429), ("/2.5", 200)] {
            assert_eq!(get(&app, path).await.status(), status, "{path}");
        }
    }

    async fn limits_can_be_chosen_per_request(backend) {
        let layer = RateLimitLayer::header("plan", backend.store(Limit::per_hour(1)));
        let app = app(layer.limit_for(|req| (req.headers["plan"] == "pro").then(|| Limit::per_hour(2))));
        assert_eq!(statuses(&app, "/", &[("plan", "free")], 3).await, [200, 429, 429]);
        assert_eq!(statuses(&app, "/", &[("plan", "pro")], 3).await, [200, 200, 429]);
    }

    async fn a_shadow_layer_charges_and_logs_but_refuses_and_delays_nobody(backend) {
        for (max_wait, outcome) in [(secs(1), "would be refused"), (secs(3_600), "would be delayed")] {
            let (logs, store) = (Logs::capture(), backend.store(Limit::per_minute(2)));
            let app = app(RateLimitLayer::header("k", store.clone()).queue(max_wait, 9).shadow(true));
            for headers in [&[("k", "a")][..]; 5].into_iter().chain([&[][..]]) {
                let response = send(&app, request("/", headers)).await;
                assert_eq!((response.status().as_u16(), figures(response.headers()).as_str()), (200, "- - - -"));
            }
            assert_eq!(logs.count(outcome), 3);
            assert_eq!(store.peek(key::Header::new("k").key_for("a")).await.unwrap().remaining(), 0);
        }
    }

    async fn an_app_can_write_its_own_refusal(backend) {
        let app = app(RateLimitLayer::ip(backend.store(Limit::per_minute(1))).on_reject(|req, decision| {
            Response::builder().status(420).body(format!("{} {}", req.uri, decision.limit())).unwrap()
        }));
        get(&app, "/").await;
        let refused = get(&app, "/x").await;
        assert_eq!((refused.status().as_u16(), figures(refused.headers()).as_str()), (420, "1 0 60 60"));
        assert_eq!(text(refused).await, "/x 1");
    }
}
