//! `refund_if` and `Quota::settle`.

use axum::{Extension, Router, extract::Path, routing};
use futures_util::future::join_all;
use http::StatusCode;
use tower_quota::*;

use crate::{
    behaviour::{left, on_every_store, passes, rates},
    redis::strict,
    support::{eventually, http::*, logs::Logs, redis::Server, secs},
};

fn layer<S: Store>(store: &S) -> RateLimitLayer<impl KeyExtractor + use<S>, S> {
    RateLimitLayer::new(key::from_fn(|_| Some("k")), store.clone())
}

/// Sends one request of this cost, and returns the handler's `Quota`.
async fn charge(store: &impl Store, cost: f64) -> Quota {
    let app = Router::new().fallback(async |quota: Quota| Extension(quota));
    let response = get(&app.layer(layer(store).cost(move |_| cost).expose_quota(true)), "/").await;
    response.extensions().get::<Quota>().unwrap().clone()
}

on_every_store! {
    async fn only_failures_count_on_every_key_and_parallel_guesses_do_not_slip_through(backend) {
        for limit in rates(3) {
            let limiter = layer(&backend.store(&limit)).and(key::Global, limit).refund_if(|res| res.status.is_success());
            let slow = async |Path(status): Path<u16>| {
                tokio::task::yield_now().await;
                StatusCode::from_u16(status).unwrap()
            };
            let app = Router::new().route("/{status}", routing::get(slow)).layer(limiter);
            assert_eq!(statuses(&app, "/200", &[], 9).await, [200; 9]);
            let guesses = join_all((0..20).map(|_| get(&app, "/401"))).await;
            assert_eq!(guesses.iter().filter(|response| response.status() == 401).count(), 3);
            assert_eq!(get(&app, "/200").await.status(), 429);
        }
    }

    async fn a_refund_after_its_window_credits_nothing_to_the_next(backend) {
        for limit in rates(4) {
            for (wait, credited) in [(0, 1.0), (10, 0.0)] {
                let store = backend.store(&limit);
                let slow = charge(&store, 1.0).await;
                backend.advance(secs(wait));
                passes(&store, 4).await;
                let before = left(&store).await;
                slow.settle(0).await.unwrap();
                assert!((left(&store).await - before - credited).abs() < 1e-9, "{limit} after {wait} s");
            }
        }
    }

    async fn a_refund_credits_only_what_time_has_not_given_back(backend) {
        for limit in [Limit::gcra(10, secs(10)), Limit::token_bucket(10, 1, secs(1))] {
            let store = backend.store(&limit);
            let slow = charge(&store, 10.0).await;
            backend.advance(secs(9));
            assert_eq!(passes(&store, 20).await, 9);
            slow.settle(0).await.unwrap();
            assert_eq!(left(&store).await, 1.0);

            // Here the refill went to earlier charges, so all of this one is still there.
            let store = backend.store(limit);
            assert_eq!(passes(&store, 6).await, 6);
            let slow = charge(&store, 4.0).await;
            backend.advance(secs(5));
            slow.settle(0).await.unwrap();
            assert_eq!(left(&store).await, 9.0);
        }
    }

    async fn a_total_that_is_raised_later_can_be_lowered_again(backend) {
        for limit in rates(100) {
            let store = backend.store(limit);
            let quota = charge(&store, 1.0).await;
            backend.advance(secs(11));
            quota.settle(81).await.unwrap();
            quota.settle(11).await.unwrap();
            assert_eq!(left(&store).await, 90.0);
        }
    }

    async fn the_true_cost_is_settled_in_either_direction_and_only_once(backend) {
        for limit in rates(100) {
            let store = backend.store(limit);
            let quota = charge(&store, 10.0).await;
            assert_eq!(quota.decision().remaining(), 90);
            for (cost, expected) in [(2.5, 97.5), (2.5, 97.5), (60.0, 40.0), (0.0, 100.0)] {
                quota.settle(cost).await.unwrap();
                assert_eq!(left(&store).await, expected);
            }
            assert!(quota.settle(f64::NAN).await.is_err());
        }
    }

    async fn a_debt_is_paid_off_before_anything_passes(backend) {
        for (limit, wait) in rates(10).into_iter().zip([16, 20, 20, 10]) {
            let store = backend.store(limit);
            charge(&store, 1.0).await.settle(25).await.unwrap();
            let refused = store.check("k").await.unwrap();
            assert_eq!((refused.remaining(), refused.retry_after()), (0, Some(secs(wait))));
            backend.advance(secs(wait - 1));
            assert_eq!(passes(&store, 1).await, 0);
            backend.advance(secs(1));
            let huge = charge(&store, 1.0).await;
            for _ in 0..3 {
                huge.settle(f64::INFINITY).await.unwrap();
                huge.settle(0).await.unwrap();
            }
            huge.settle(f64::INFINITY).await.unwrap();
            assert!(store.check("k").await.unwrap().retry_after().is_some());
        }
    }
}

#[tokio::test]
async fn a_charge_made_without_redis_is_settled_without_it() {
    let mut server = Server::start().await;
    let redis = server.connect().await;
    let store = RedisStore::new(&redis, "api", Limit::fixed_window(10, secs(3_600)));
    server.kill();
    let quota = charge(&store, 5.0).await;
    server.restart().await;
    let direct = strict(&redis, Limit::fixed_window(10, secs(3_600)));
    eventually("Redis is back", async || direct.check("k").cost(5).await.is_ok()).await;
    quota.settle(0).await.unwrap();
    assert!(quota.decision().is_degraded() && left(&store).await == 5.0);
}

#[tokio::test]
async fn a_further_charge_that_failed_can_be_made_again() {
    let server = Server::start().await;
    let store = strict(&server.connect().await, Limit::fixed_window(100, secs(3_600)));
    let quota = charge(&store, 1.0).await;
    server.run::<()>("ACL SETUSER default -evalsha");
    assert!(quota.settle(80).await.is_err());
    server.run::<()>("ACL SETUSER default +evalsha");
    quota.settle(80).await.unwrap();
    assert_eq!(left(&store).await, 20.0);
}

#[tokio::test]
async fn an_inner_shadow_layer_leaves_the_quota_to_the_enforcing_one() {
    let [real, trial] = [(); 2].map(|()| MemoryStore::new(Limit::fixed_window(100, secs(3_600))));
    let app = Router::new().fallback(async |quota: Quota| quota.settle(80).await.unwrap());
    get(
        &app.layer(layer(&trial).expose_quota(true).shadow(true))
            .layer(layer(&real).expose_quota(true)),
        "/",
    )
    .await;
    assert_eq!(left(&real).await, 20.0);
}

#[tokio::test]
async fn the_extractor_needs_the_option_and_survives_a_skip() {
    let (logs, store) = (Logs::capture(), MemoryStore::new(Limit::per_hour(1)));
    let app =
        Router::new().fallback(async |quota: Quota| quota.settle(9).await.map(|()| "ok").unwrap());
    assert_eq!(
        get(&app.clone().layer(layer(&store).skip(|_| true).expose_quota(true)), "/")
            .await
            .status(),
        200
    );
    assert_eq!(get(&app.layer(layer(&store)), "/").await.status(), 500);
    assert_eq!(logs.count("expose_quota"), 1);
}
