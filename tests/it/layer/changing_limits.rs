//! Limits that vary by request, or change while the store runs.

use http::request::Parts;
use tower_quota::*;

use crate::{
    behaviour::on_every_store,
    support::{http::*, logs::Logs},
};

on_every_store! {
    async fn a_clauses_limits_follow_the_request_and_usage_carries_over(backend) {
        let by_plan = |request: &Parts| Limit::per_day(if request.uri.path() == "/pro" { 3 } else { 1 });
        let app = app(RateLimitLayer::ip(backend.store(Limit::per_day(9))).and_for(key::Global, by_plan));
        assert_eq!(statuses(&app, "/free", &[], 2).await, [200, 429]);
        assert_eq!(statuses(&app, "/pro", &[], 3).await, [200, 200, 429]);
    }

    async fn limits_change_through_any_store(backend) {
        let store = backend.store(Limit::per_day(1));
        let app = app(RateLimitLayer::ip(store.clone()));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
        AnyStore::new(store.clone()).set_limits(Limit::per_day(2));
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
        AnyStore::new(AnyStore::new(store)).set_limits([Limit::per_day(3)]);
        assert_eq!(statuses(&app, "/", &[], 2).await, [200, 429]);
    }
}

#[tokio::test]
async fn unnamed_limits_are_labelled_by_the_clause_that_brings_them() {
    let plan: Limits = "0/day; 0/hour named hourly".parse().unwrap();
    let by_plan = |plan: Limits| move |_: &Parts| plan.clone();
    let layer = RateLimitLayer::ip(MemoryStore::new(&plan))
        .and_for(key::Global, by_plan(plan.clone()))
        .and(key::Global, Limit::per_day(0))
        .and_for(key::Global, by_plan(plan));
    let body = json(get(&app(layer), "/").await).await;
    let violated = body["violated-policies"].as_array().unwrap();
    for name in ["0", "hourly", "1.0", "2.0", "3.0"] {
        assert!(violated.contains(&name.into()), "{name} in {violated:?}");
    }
}

#[test]
fn a_custom_store_that_keeps_its_limits_is_logged_with_the_fix() {
    #[derive(Clone)]
    struct Custom;
    impl Store for Custom {
        fn decide(&self, _: &Query) -> Reply<Decision> {
            Reply::ready(Ok(Decision::unlimited()))
        }
    }
    let logs = Logs::capture();
    AnyStore::new(MemoryStore::new(Limit::per_day(1))).set_limits(Limit::per_day(2));
    assert_eq!(logs.count("ERROR"), 0);
    AnyStore::new(Custom).set_limits(Limit::per_day(2));
    assert_eq!((logs.count("ERROR"), logs.count("keep a clone")), (1, 1));
}
