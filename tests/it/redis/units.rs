use futures_util::poll;
use tower_quota::*;

use super::{cluster::connect, format::VALUES, strict};
use crate::{
    behaviour::{each_limit, left_of_each, remaining},
    support::{
        eventually,
        http::{app, get, text},
        ms,
        redis::{Server, cluster},
        secs,
    },
};

fn limits() -> [Limit; 2] {
    [Limit::fixed_window(9, secs(3_600)), Limit::fixed_window(100, secs(3_600)).unit("tokens")]
}

#[tokio::test]
async fn a_unit_changes_nothing_that_is_stored() {
    let server = Server::start().await;
    let redis = server.builder().clock(ManualClock::new()).connect().await.unwrap();
    for (limit, value, _) in VALUES {
        let store = strict(&redis, limit.parse::<Limit>().unwrap().unit("tokens"));
        drop(store.check("k").cost_of("tokens", 3).await.unwrap());
        assert_eq!(server.keys(), ["tq:v1:{api:s:k}"]);
        assert_eq!(server.run::<String>("GET tq:v1:{api:s:k}"), value);
        store.reset("k").await.unwrap();
    }
}

#[tokio::test]
async fn a_remembered_refusal_has_every_limits_figures_and_spares_a_smaller_cost() {
    let (server, clock) = (Server::start().await, ManualClock::new());
    let store = strict(&server.builder().clock(clock.clone()).connect().await.unwrap(), limits());
    let check = async |cost: u64| store.check("k").cost_of("tokens", cost).await.unwrap();
    assert!(check(60).await.is_allowed() && !check(60).await.is_allowed());
    server.run::<()>("CONFIG RESETSTAT");
    clock.advance(ms(500));
    assert_eq!(each_limit(&check(60).await), ["0 8/9 3599.5s", "1 40/100 tokens 3599.5s violated"]);
    assert_eq!(server.calls("evalsha"), 0);
    assert!(store.check("k").await.unwrap().is_allowed());
    assert!(!check(60).await.is_allowed() && check(40).await.is_allowed());
}

#[tokio::test]
async fn a_check_dropped_before_its_answer_gives_back_every_unit() {
    let server = Server::start().await;
    let [requests, tokens] = limits();
    let store = strict(&server.connect().await, [requests, tokens, Limit::concurrent(1)]);
    drop(store.check("k").cost_of("tokens", 10).await.unwrap());
    assert_eq!(left_of_each(&store).await, [8, 90, 1]);
    tokio::task::yield_now().await;

    server.signal("STOP");
    let mut check = store.check("k").cost(2).cost_of("tokens", 60).into_future();
    assert!(poll!(&mut check).is_pending());
    tokio::task::yield_now().await;
    drop(check);
    server.signal("CONT");
    eventually("all of it is back", async || left_of_each(&store).await == [8, 90, 1]).await;
}

#[tokio::test]
async fn units_hold_under_the_local_policy_and_allow_has_no_figures() {
    let mut server = Server::start().await;
    server.kill();
    let redis = server.builder().connect_lazy().unwrap();
    let store = |policy| RedisStore::new(&redis, "api", limits()).on_failure(policy);
    let local = store(OnFailure::Local);
    for is_allowed in [true, false] {
        let decision = local.check("k").cost_of("tokens", 60).await.unwrap();
        assert!(decision.is_degraded());
        assert_eq!((decision.is_allowed(), remaining(&decision)), (is_allowed, vec![8, 40]));
    }
    local.refund("k", 1).await.unwrap();
    assert_eq!(left_of_each(&local).await, [9, 40]);
    let open = store(OnFailure::Allow).check("k").cost_of("tokens", 600).await.unwrap();
    assert_eq!((open.is_allowed(), open.limits().count()), (true, 0));
}

#[tokio::test]
async fn a_joint_refusal_in_a_cluster_lists_every_key_and_gives_back_every_unit() {
    let nodes = cluster().await;
    let store = strict(&connect(&nodes, secs(20)).await, limits());
    let app = app(RateLimitLayer::new(key::from_fn(|_| Some("k")), store.clone())
        .and(key::Global, Limit::fixed_window(50, secs(3_600)).unit("tokens"))
        .cost_of("tokens", |_| 30)
        .on_reject(|_, decision| {
            let violated: Vec<_> = decision.limits().map(LimitStatus::is_violated).collect();
            let body = format!("{:?} {violated:?}", remaining(decision));
            http::Response::builder().status(429).body(body).unwrap()
        }));
    assert_eq!(get(&app, "/").await.status(), 200);
    for _ in 0..2 {
        let body = text(get(&app, "/").await).await;
        assert_eq!(body, "[8, 70, 20] [false, false, true]");
        eventually("it is given back", async || left_of_each(&store).await == [8, 70]).await;
    }
}

#[tokio::test]
async fn a_repeated_refusal_counts_the_slots_that_are_held() {
    let server = Server::start().await;
    let redis = server.builder().clock(ManualClock::new()).connect().await.unwrap();
    let store = strict(&redis, [Limit::per_hour(1), Limit::concurrent(3)]);
    let _held = store.check("k").await.unwrap();
    for attempt in 0..3 {
        assert_eq!(remaining(&store.check("k").await.unwrap()), [0, 2], "attempt {attempt}");
    }
}
