//! Allocations on the hot path. Counts are exact where times are not.

use std::{convert::Infallible, future::ready, net::IpAddr};

use allocation_counter::measure;
use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response};
use metrics_exporter_prometheus::PrometheusBuilder;
use tower::{Layer, Service, service_fn};
use tower_quota::*;

use crate::{
    behaviour::rates,
    support::{http::request, secs},
};

fn store(limits: impl Into<Limits>) -> MemoryStore {
    MemoryStore::builder(limits).clock(ManualClock::new()).build()
}

#[test]
fn a_check_on_a_known_key_allocates_only_a_permit() {
    let several =
        [Limits::from([Limit::per_second(9), Limit::per_day(99)]), Limit::concurrent(9).into()];
    for (limits, expected) in
        rates(9).map(Limits::from).into_iter().chain(several).zip([0, 0, 0, 0, 0, 1])
    {
        let store = store(&limits);
        for key in [Key::from("2001:db8::1".parse::<IpAddr>().unwrap()), "x".repeat(99).into()] {
            let check = || {
                assert!(
                    store.check(&key).into_future().now_or_never().unwrap().unwrap().is_allowed()
                )
            };
            check();
            assert_eq!(measure(check).count_total, expected, "{limits:?}");
        }
    }
}

#[test]
fn the_layer_allocates_only_the_responses_header_map() {
    let inner =
        service_fn(|_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(Body::empty()))));
    let layer = |count| RateLimitLayer::ip(store(Limit::per_minute(count)));
    let with_closures =
        layer(9).skip(|_| false).cost(|_| 2).limit_for(|_| Some(Limit::per_minute(50)));
    // A remaining count of five digits or more has to be formatted.
    for (layer, expected) in
        [(layer(9), 2), (layer(10_000), 2), (with_closures, 2), (layer(1_000_000), 3)]
    {
        let mut service = layer.layer(inner);
        let mut call = |request| {
            assert_eq!(service.call(request).now_or_never().unwrap().unwrap().headers().len(), 3)
        };
        call(request("/", &[]));
        let second = request("/", &[]);
        assert_eq!(measure(|| call(second)).count_total, expected);
    }
}

#[test]
fn a_rate_check_with_one_or_two_limits_allocates_nothing_allowed_or_refused() {
    for limit in rates(2) {
        let tokens = limit.clone().unit("tokens").named("llm");
        for (limits, has_unit) in [
            (Limits::from(&limit), false),
            (Limits::from([Limit::per_day(99), limit]), false),
            (Limits::from(&tokens), true),
            (Limits::from([Limit::per_day(99), tokens]), true),
        ] {
            let store = store(&limits);
            let passes = || {
                let check = store.check("a key of more than a few bytes");
                let check = if has_unit { check.cost_of("tokens", 1) } else { check };
                let decision = check.into_future().now_or_never().unwrap().unwrap();
                decision.limits().all(|limit| !limit.name().is_empty() && !limit.is_violated())
            };
            assert!(passes());
            for expected in [true, false, false] {
                let allocations = measure(|| assert_eq!(passes(), expected)).count_total;
                assert_eq!(allocations, 0, "{limits:?}, allowed: {expected}");
            }
        }
    }
}

#[test]
fn a_sliding_window_allocates_nothing_until_it_has_a_second_bucket() {
    let clock = ManualClock::new();
    let store =
        MemoryStore::builder(Limit::sliding_window(9, secs(32))).clock(clock.clone()).build();
    let passes = |cost| {
        store.check("ada").cost(cost).into_future().now_or_never().unwrap().unwrap().is_allowed()
    };
    assert!(passes(1));
    for (pause, cost, expected) in [(0, 1, true), (5, 9, false), (5, 0, true), (30, 1, true)] {
        clock.advance(secs(pause));
        assert_eq!(measure(|| assert_eq!(passes(cost), expected)).count_total, 0);
    }
    clock.advance(secs(5));
    assert!(measure(|| assert!(passes(1))).count_total > 0);
}

#[test]
fn decisions_that_are_held_together_allocate_only_the_first_time() {
    let store = store(Limit::per_minute(999));
    let check = || store.check("ada").into_future().now_or_never().unwrap().unwrap();
    let _held = check();
    assert_eq!(measure(|| assert!(check().is_allowed())).count_total, 0);

    let hold_many = || assert!([(); 50].map(|()| check()).iter().all(Decision::is_allowed));
    assert!(measure(hold_many).count_total > 0);
    assert_eq!(measure(hold_many).count_total, 0);
}

#[test]
fn a_second_key_or_metrics_add_no_allocation_to_a_pass() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let inner =
        service_fn(|_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(Body::empty()))));
    let layer = || RateLimitLayer::ip(store(Limit::per_minute(99)));
    for layer in [layer().and(key::Global, Limit::per_minute(999)), layer().metrics("api")] {
        let mut service = layer.layer(inner);
        let mut allocations = |request| {
            let call =
                || assert_eq!(service.call(request).now_or_never().unwrap().unwrap().status(), 200);
            measure(call).count_total
        };
        // The least of a few, because metrics are looked up afresh each second.
        assert_eq!((0..4).map(|_| allocations(request("/", &[]))).min(), Some(2));
    }
}

#[test]
fn credentials_and_any_number_of_prebuilt_plans_add_no_allocation_to_a_pass() {
    let inner =
        service_fn(|_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(Body::empty()))));
    let plans: Vec<Limits> = (50..99).map(|count| [Limit::per_minute(count)].into()).collect();
    let mut service = RateLimitLayer::bearer(store(Limit::per_minute(999)))
        .and_for(key::QueryParam::new("k"), |request| {
            request.extensions.get::<Limits>().unwrap().clone()
        })
        .layer(inner);
    let mut allocations = |(customer, plan): (usize, &Limits)| {
        let mut request = request(&format!("/?k=%61{customer}"), &[("authorization", "Bearer a")]);
        request.extensions_mut().insert(plan.clone());
        let call =
            || assert_eq!(service.call(request).now_or_never().unwrap().unwrap().status(), 200);
        measure(call).count_total
    };
    let mut most = || plans.iter().enumerate().map(&mut allocations).max();
    most();
    assert_eq!(most(), Some(2));
}
