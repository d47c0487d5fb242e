//! Prepaid quota. `prepay_bound.rs` shows that it never admits too much.

use std::time::Duration;

use axum::{Extension, Router};
use futures_util::FutureExt;
use tower_quota::*;

use super::strict;
use crate::{
    behaviour::{left, passes},
    support::{
        eventually,
        http::{app, figures, get},
        logs::Logs,
        ms,
        redis::Server,
        secs,
    },
};

const LIFE: Duration = ms(250);
const SIZE: u64 = 36_000;

/// Every rate. None of them refills more than 2.5 in a life.
fn rates() -> [Limit; 5] {
    let hour = secs(3_600);
    [
        Limit::gcra(SIZE, hour),
        Limit::token_bucket(SIZE, 10, secs(1)),
        Limit::fixed_window(SIZE, hour),
        Limit::sliding_window(SIZE, hour),
        Limit::calendar(SIZE, Calendar::Day),
    ]
}

/// A node that prepays, and another that does not.
struct Fleet {
    server: Server,
    clock: ManualClock,
    redis: Redis,
    prepaid: RedisStore,
    plain: RedisStore,
}

impl Fleet {
    async fn new(limits: impl Into<Limits>) -> Self {
        let (server, clock, limits) = (Server::start().await, ManualClock::new(), limits.into());
        let connect = async || server.builder().clock(clock.clone()).connect().await.unwrap();
        let (redis, other) = (connect().await, connect().await);
        let (prepaid, plain) = (strict(&redis, &limits).prepay(LIFE), strict(&other, &limits));
        Self { server, clock, redis, prepaid, plain }
    }

    /// Checks until one is answered from credit. Returns how many passed, that one included.
    async fn warm_up(&self) -> usize {
        for count in 1..50 {
            let mut check = self.prepaid.check("k").into_future();
            if let Some(decision) = (&mut check).now_or_never() {
                assert!(decision.unwrap().is_allowed());
                return count;
            }
            assert!(check.await.unwrap().is_allowed());
        }
        panic!("no check was answered from credit");
    }

    /// Whether a check passes with no round trip.
    fn has_credit(&self) -> bool {
        passes_at_once(self.prepaid.check("k"))
    }

    async fn used(&self) -> f64 {
        // Its own peek is sent after whatever the node has queued.
        drop(self.prepaid.peek("k").await);
        SIZE as f64 - left(&self.plain).await
    }
}

fn passes_at_once(check: Check<'_, RedisStore>) -> bool {
    check.into_future().now_or_never().is_some_and(|decision| decision.unwrap().is_allowed())
}

#[tokio::test]
async fn a_steady_key_never_waits_once_it_is_busy() {
    for limit in rates() {
        let fleet = Fleet::new(&limit).await;
        fleet.warm_up().await;
        fleet.server.run::<()>("CONFIG RESETSTAT");
        // 180 checks in 900 ms, which ends before the bucket's first step.
        for step in 0..180 {
            fleet.clock.advance(ms(5));
            assert!(fleet.has_credit(), "{limit}, step {step}");
            // Stands for the 5 ms, in which a renewal has its round trip.
            drop(fleet.prepaid.peek("other").await);
        }
        assert!(fleet.server.calls("set") < 20, "{limit}");
    }
}

#[tokio::test]
async fn a_node_gets_the_whole_of_a_window_and_no_more() {
    for limit in [Limit::fixed_window(3_000, secs(60)), Limit::sliding_window(3_000, secs(60))] {
        let fleet = Fleet::new(&limit).await;
        let passed = fleet.warm_up().await + passes(&fleet.plain, 500).await;
        assert_eq!(passed + passes(&fleet.prepaid, 3_000).await, 3_000, "{limit}");
    }
}

#[tokio::test]
async fn shutdown_gives_back_what_is_unspent() {
    for limit in rates() {
        let fleet = Fleet::new(&limit).await;
        let spent = fleet.warm_up().await + passes(&fleet.prepaid, 100).await;
        assert!(fleet.used().await > spent as f64, "{limit}");
        fleet.redis.shutdown().await.unwrap();
        assert_eq!(fleet.used().await, spent as f64, "{limit}");
        assert!(fleet.prepaid.check("k").await.is_err());
    }
}

#[tokio::test]
async fn shutdown_gives_back_a_purchase_that_is_under_way() {
    let fleet = Fleet::new(Limit::fixed_window(SIZE, secs(60))).await;
    assert_eq!(passes(&fleet.prepaid, 7).await, 7);
    let eighth = fleet.prepaid.check("k").into_future();
    let (eighth, shutdown) = tokio::join!(eighth, fleet.redis.shutdown());
    assert!(eighth.unwrap().is_allowed() && shutdown.is_ok());
    assert_eq!(fleet.used().await, 8.0);
}

#[tokio::test]
async fn credit_goes_back_when_it_expires_or_its_store_is_dropped() {
    let mut fleet = Fleet::new(Limit::sliding_window(SIZE, secs(3_600))).await;
    let mut spent = fleet.warm_up().await;
    fleet.clock.advance(LIFE);
    eventually("expired credit is back", async || fleet.used().await == spent as f64).await;

    spent += fleet.warm_up().await;
    fleet.prepaid = strict(&fleet.redis, Limit::sliding_window(SIZE, secs(3_600)));
    assert_eq!(fleet.used().await, spent as f64);
}

#[tokio::test]
async fn quiet_keys_are_checked_exactly() {
    let fleet = Fleet::new(Limit::fixed_window(SIZE, secs(3_600))).await;
    for count in 1..=40 {
        assert_eq!(fleet.prepaid.check("k").await.unwrap().remaining(), SIZE - count);
        assert_eq!(fleet.used().await, count as f64);
        fleet.clock.advance(ms(40));
    }
}

#[tokio::test]
async fn nearly_spent_keys_are_checked_exactly() {
    for limit in rates() {
        let fleet = Fleet::new(&limit).await;
        assert!(fleet.plain.check("k").cost(SIZE - 3_600).await.unwrap().is_allowed());
        for count in 1..=40 {
            assert_eq!(fleet.prepaid.check("k").await.unwrap().remaining(), 3_600 - count);
        }
        assert_eq!(left(&fleet.plain).await, 3_560.0, "{limit}");
    }
}

#[tokio::test]
async fn peeks_partial_grants_joint_keys_and_slots_go_to_redis() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    fleet.warm_up().await;
    assert!(!passes_at_once(fleet.prepaid.peek("k")));
    assert!(!passes_at_once(fleet.prepaid.check("k").at_most(2)));
    let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), fleet.prepaid.clone());
    let joint = app(layer.and(key::Global, Limit::per_hour(SIZE)));
    for _ in 0..20 {
        assert!(get(&joint, "/").now_or_never().is_none());
        let with_slots = [Limit::per_hour(SIZE), Limit::concurrent(100)];
        assert!(!passes_at_once(fleet.prepaid.check("other").limit(with_slots)));
        drop(fleet.prepaid.peek("k").await);
    }
    assert!(fleet.has_credit());
}

#[tokio::test]
async fn costs_and_units_are_spent_from_credit() {
    let window = |size: u64| Limit::fixed_window(size, secs(60));
    let fleet =
        Fleet::new([window(SIZE), window(1_000_000).unit("tokens"), Limit::unlimited()]).await;
    let check = |tokens: u64| fleet.prepaid.check("k").cost(2.5).cost_of("tokens", tokens);
    for _ in 0..10 {
        assert!(check(100).await.unwrap().is_allowed());
    }
    let decision = check(300).into_future().now_or_never().unwrap().unwrap();
    let remaining = |it: &Decision| it.limits().map(|it| it.remaining()).collect::<Vec<_>>();
    assert_eq!(remaining(&decision), [SIZE - 28, 998_700, u64::MAX]);
    assert_eq!(decision.granted(), 2.5);

    // More than the credit, so Redis decides.
    assert!(check(500_000).await.unwrap().is_allowed());
    fleet.redis.shutdown().await.unwrap();
    assert_eq!(remaining(&fleet.plain.peek("k").await.unwrap()), [SIZE - 30, 498_700, u64::MAX]);
}

#[tokio::test]
async fn headers_count_down_from_the_last_known_state() {
    let fleet = Fleet::new(Limit::fixed_window(SIZE, secs(60))).await;
    let app = app(RateLimitLayer::new(key::from_fn(|_| Some("k")), fleet.prepaid.clone()));
    let spent = fleet.warm_up().await as u64;
    assert_eq!(passes(&fleet.plain, 100).await, 100);
    for count in 1..5 {
        let response = get(&app, "/").now_or_never().unwrap();
        assert_eq!(figures(response.headers()), format!("{SIZE} {} 60 -", SIZE - spent - count));
    }
}

#[tokio::test]
async fn a_reset_here_drops_the_credit_without_giving_it_back() {
    for clears in [false, true] {
        let fleet = Fleet::new(Limit::fixed_window(SIZE, secs(60))).await;
        fleet.warm_up().await;
        // Any store of that name on this node will do.
        let admin = strict(&fleet.redis, Limit::fixed_window(SIZE, secs(60)));
        if clears { admin.clear() } else { admin.reset("k") }.await.unwrap();
        assert_eq!(passes(&fleet.plain, 50).await + passes(&fleet.prepaid, 2).await, 52);
        fleet.redis.shutdown().await.unwrap();
        assert_eq!(fleet.used().await, 52.0);
    }
}

#[tokio::test]
async fn a_block_holds_here_at_once_and_elsewhere_within_a_life() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    fleet.warm_up().await;
    fleet.prepaid.block("k", secs(60)).await.unwrap();
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);

    fleet.clock.advance(secs(60));
    fleet.warm_up().await;
    fleet.plain.block("k", secs(60)).await.unwrap();
    assert!(fleet.has_credit());
    fleet.clock.advance(LIFE);
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);
}

#[tokio::test]
async fn a_refusal_that_starts_a_block_ends_the_credit() {
    let fleet = Fleet::new(Limit::per_hour(SIZE).block_for(secs(60))).await;
    fleet.warm_up().await;
    assert!(!fleet.prepaid.check("k").cost(SIZE).await.unwrap().is_allowed());
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);
}

#[tokio::test]
async fn a_block_that_another_store_on_this_node_starts_ends_the_credit() {
    let limit = Limit::per_hour(SIZE).block_for(secs(60));
    let fleet = Fleet::new(&limit).await;
    fleet.warm_up().await;
    assert!(!strict(&fleet.redis, limit).check("k").cost(SIZE).await.unwrap().is_allowed());
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);
}

#[tokio::test]
async fn a_nodes_own_credit_does_not_refuse_a_large_check() {
    let fleet = Fleet::new(Limit::fixed_window(SIZE, secs(60))).await;
    let spent = fleet.warm_up().await as u64;
    assert!(fleet.prepaid.check("k").cost(SIZE - spent).await.unwrap().is_allowed());
}

#[tokio::test]
async fn limits_of_another_name_leave_the_credit_alone() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    fleet.warm_up().await;
    let export = fleet.prepaid.check("k").limit(Limit::per_hour(5).named("export"));
    assert!(export.await.unwrap().is_allowed() && fleet.has_credit());
}

#[tokio::test]
async fn a_purchase_from_before_a_reset_is_not_given_back() {
    let fleet = Fleet::new(Limit::sliding_window(SIZE, secs(3_600))).await;
    assert_eq!(passes(&fleet.prepaid, 8).await, 8);
    fleet.prepaid.reset("k").await.unwrap();
    assert!(fleet.plain.check("k").cost(1_000).await.unwrap().is_allowed());
    fleet.redis.shutdown().await.unwrap();
    assert_eq!(fleet.used().await, 1_000.0);
}

#[tokio::test]
async fn credit_that_goes_back_late_returns_nothing_that_time_has() {
    for limit in [Limit::per_second(10_000), Limit::token_bucket(10_000, 500, ms(50))] {
        let fleet = Fleet::new(&limit).await;
        let late = fleet.server.builder().clock(fleet.clock.clone()).connect().await.unwrap();
        let nodes =
            [strict(&fleet.redis, &limit), strict(&late, &limit)].map(|it| it.prepay(ms(10)));
        for node in &nodes {
            for _ in 0..8 {
                assert!(node.check("k").cost(11).await.unwrap().is_allowed());
            }
        }
        fleet.redis.shutdown().await.unwrap();
        fleet.clock.advance(ms(55));
        let drain = async || fleet.plain.check("k").at_most(10_000).await.unwrap().granted();
        let first = drain().await;
        late.shutdown().await.unwrap();
        assert!(first + drain().await <= 10_000.0, "{limit}");
    }
}

#[tokio::test]
async fn a_declined_purchase_starts_no_block() {
    let fleet = Fleet::new(Limit::per_hour(SIZE).block_for(secs(60))).await;
    assert!(fleet.plain.check("k").cost(SIZE - 20).await.unwrap().is_allowed());
    assert_eq!(passes(&fleet.prepaid, 21).await, 20);
}

#[tokio::test]
async fn a_change_of_limit_drops_the_credit() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    fleet.warm_up().await;
    assert!(!fleet.prepaid.check("k").limit(Limit::per_hour(5)).await.unwrap().is_allowed());

    fleet.prepaid.reset("k").await.unwrap();
    fleet.warm_up().await;
    fleet.prepaid.set_limits(Limit::per_hour(5));
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);
}

#[tokio::test]
async fn refunds_and_settlements_of_prepaid_checks_are_exact() {
    // A 32nd of this window is shorter than a life, so credit is recorded in a later bucket.
    for limit in rates().into_iter().chain([Limit::sliding_window(SIZE, secs(4))]) {
        let fleet = Fleet::new(&limit).await;
        let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), fleet.prepaid.clone());
        let app = Router::new().fallback(async |quota: Quota| Extension(quota));
        let app = app.layer(layer.cost(|_| 4).expose_quota(true));
        let spent = fleet.warm_up().await as f64;
        let charge = || {
            let response = get(&app, "/").now_or_never().unwrap();
            response.extensions().get::<Quota>().unwrap().clone()
        };

        charge().settle(1).await.unwrap();
        let raised = charge();
        raised.settle(100).await.unwrap();
        raised.settle(30).await.unwrap();
        fleet.prepaid.refund("k", 2).await.unwrap();
        fleet.redis.shutdown().await.unwrap();
        assert_eq!(fleet.used().await, spent + 1.0 + 30.0 - 2.0, "{limit}");
    }
}

#[tokio::test]
async fn a_settlement_into_debt_ends_the_credit() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), fleet.prepaid.clone());
    let settle = async |quota: Quota| quota.settle(2 * SIZE).await.unwrap();
    fleet.warm_up().await;
    get(&Router::new().fallback(settle).layer(layer.expose_quota(true)), "/").await;
    assert_eq!(passes(&fleet.prepaid, 30).await, 0);
}

#[tokio::test]
async fn credit_outlives_redis_until_it_expires() {
    let mut fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    fleet.warm_up().await;
    fleet.server.kill();
    fleet.clock.advance(LIFE - ms(1));
    let decision = fleet.prepaid.check("k").await.unwrap();
    assert!(decision.is_allowed() && !decision.is_degraded());
    fleet.clock.advance(ms(1));
    assert!(fleet.prepaid.check("k").await.is_err());
}

#[tokio::test]
async fn credit_is_stored_in_format_1() {
    let gcra = Fleet::new(Limit::per_second(1_000)).await;
    let sliding = Fleet::new(Limit::sliding_window(1_000, secs(1))).await;
    let mut values = Vec::new();
    for fleet in [gcra, sliding] {
        assert_eq!(passes(&fleet.prepaid, 8).await, 8);
        values.push(fleet.server.run::<String>("GET tq:v1:{api:s:k}"));
    }
    // A life is a twelfth of a second. Seven checks, then 42 of credit, then the eighth.
    assert_eq!(
        values,
        [
            "r0,g,1000000000,1000,1 1700000000000000 126333000 0;\
             p,f,1,1,1 1700000000000000 0 1700000000083333;",
            "r0,w,1000000000,1000000000,1000000 1700000000083333 50000000 0 \
             1700000000000000 7000000 1700000000083333 43000000;",
        ]
    );
}

#[tokio::test]
async fn busy_keys_beyond_the_bound_are_checked_in_redis() {
    let fleet = Fleet::new(Limit::per_hour(SIZE)).await;
    let keys: Vec<u32> = (0..18_000).collect();
    for some in keys.chunks(500) {
        let checks = some.iter().flat_map(|key| [key; 8]).map(|key| fleet.prepaid.check(key));
        let all = futures_util::future::join_all(checks.map(Check::into_future)).await;
        assert!(all.into_iter().all(|decision| decision.unwrap().is_allowed()));
    }
    let with_credit = keys.iter().filter(|&key| passes_at_once(fleet.prepaid.check(key))).count();
    assert!((16_000..=16_384).contains(&with_credit), "{with_credit}");
}

#[tokio::test]
async fn a_prepay_that_cannot_work_as_asked_says_so() {
    let (server, logs) = (Server::start().await, Logs::capture());
    let redis = server.connect().await;
    drop(strict(&redis, Limit::per_second(10_000)).prepay(LIFE));
    drop(strict(&redis, Limit::unlimited()).prepay(LIFE));
    assert_eq!(logs.count("WARN"), 0);
    drop(strict(&redis, Limit::concurrent(5)).prepay(LIFE));
    drop(strict(&redis, Limit::per_second(10_000)).prepay(Duration::ZERO));
    assert_eq!(logs.count("has no effect"), 2);
    drop(strict(&redis, Limit::per_hour(10_000)).prepay(Duration::MAX));
    assert_eq!(logs.count("is too long"), 1);
}
