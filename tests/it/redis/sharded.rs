//! Several shards behind one address, where a script may not span hash tags.

use std::slice;

use futures_util::future::try_join_all;
use tower_quota::*;

use super::strict;
use crate::{
    behaviour::{passes, remaining},
    layer::joint::a_refusal_charges_no_key,
    support::{
        eventually, ms,
        redis::{Server, free_port, one_node_cluster},
        relay::Relay,
        secs,
    },
};

/// 32 callers on two nodes try each of 50 keys, whose limit is 5. Returns how many passed.
pub async fn admitted_of_250(builder: RedisBuilder) -> usize {
    let node = async || strict(&builder.clone().connect().await.unwrap(), Limit::per_day(5));
    let nodes = [node().await, node().await];
    let callers = (0..32).map(|caller| {
        let store = nodes[caller % 2].clone();
        tokio::spawn(async move {
            let mut passed = 0;
            for step in 0..50 {
                let key = (caller * 7 + step) % 50;
                passed += usize::from(store.check(key).await.unwrap().is_allowed());
            }
            passed
        })
    });
    try_join_all(callers).await.unwrap().into_iter().sum()
}

pub async fn leases_are_renewed_and_released(builder: RedisBuilder, shards: &[Server]) {
    let clock = ManualClock::new();
    let builder = builder.clock(clock.clone()).lease_ttl(ms(900));
    let node = async || strict(&builder.clone().connect().await.unwrap(), Limit::concurrent(1));
    let (here, there) = (node().await, node().await);
    let take_all = async |store: &RedisStore| {
        let decisions = try_join_all((0..20).map(|key| store.check(key).into_future())).await;
        decisions.unwrap().into_iter().filter_map(Decision::into_permit).collect::<Vec<_>>()
    };
    let expiries = || -> Vec<f64> {
        let of_shard = |shard: &Server| {
            let of_key =
                |key| shard.run::<Vec<(String, f64)>>(&format!("ZRANGE {key} 0 -1 WITHSCORES"));
            shard.run::<Vec<String>>("KEYS *}:s0").into_iter().flat_map(of_key).collect::<Vec<_>>()
        };
        shards.iter().flat_map(of_shard).map(|(_, expiry)| expiry).collect()
    };

    let held = take_all(&here).await;
    assert_eq!(held.len(), 20);
    for _ in 0..3 {
        let before = expiries().into_iter().fold(0.0, f64::max);
        clock.advance(ms(600));
        eventually("every lease is renewed, on one shard only", async || {
            let expiries = expiries();
            expiries.len() == 20 && expiries.iter().all(|&expiry| expiry > before)
        })
        .await;
        assert_eq!(take_all(&there).await.len(), 0);
    }
    drop(held);
    // The clock stands still, so only a release frees a slot.
    for key in 0..20 {
        assert!(here.peek(key).await.unwrap().is_allowed());
    }
    assert_eq!(take_all(&there).await.len(), 20);
}

pub async fn a_chosen_lease_is_released_and_a_key_is_reset(builder: RedisBuilder) {
    let store =
        strict(&builder.connect().await.unwrap(), [Limit::per_day(9), Limit::concurrent(1)]);
    for key in 0..20 {
        let take = async |id| store.check(key).lease(id).await.unwrap().into_permit();
        take("a").await.unwrap().detach();
        assert!(take("b").await.is_none());
        assert!(store.release(key, "a").await.unwrap());
        drop(take("b").await.unwrap());
        store.reset(key).await.unwrap();
        assert_eq!(remaining(&store.peek(key).await.unwrap()), [9, 1]);
    }
}

pub async fn joint_keys_are_given_back(builder: RedisBuilder) {
    let limit = Limit::fixed_window(2, secs(86_400));
    let connected = builder.clone().connect().await.unwrap();
    a_refusal_charges_no_key(strict(&connected, &limit)).await;
    // Here the first request comes before anything is known about the server.
    let lazy = builder.prefix("lazy").connect_lazy().unwrap();
    a_refusal_charges_no_key(strict(&lazy, &limit)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_one_node_cluster_is_exact_for_concurrent_callers_on_two_nodes() {
    let server = one_node_cluster().await;
    assert_eq!(admitted_of_250(server.builder()).await, 250);
    assert_eq!(server.keys().len(), 50);
}

#[tokio::test]
async fn a_one_node_cluster_renews_and_releases_leases() {
    let server = one_node_cluster().await;
    leases_are_renewed_and_released(server.builder(), slice::from_ref(&server)).await;
    a_chosen_lease_is_released_and_a_key_is_reset(server.builder().prefix("chosen")).await;
}

#[tokio::test]
async fn a_one_node_cluster_gives_back_joint_keys_even_before_a_lazy_connect() {
    let server = one_node_cluster().await;
    joint_keys_are_given_back(server.builder()).await;
}

#[tokio::test]
async fn a_one_node_cluster_clears_one_store_or_says_why_it_cannot() {
    let server = one_node_cluster().await;
    let redis = server.connect().await;
    let store = strict(&redis, Limit::per_day(5));
    try_join_all((0..300).map(|key| store.check(key).into_future())).await.unwrap();
    assert_eq!(passes(&RedisStore::new(&redis, "other", Limit::per_day(5)), 1).await, 1);
    store.clear().await.unwrap();
    assert_eq!(server.keys(), ["tq:v1:{other:s:k}"]);

    server.run::<()>("ACL SETUSER default -scan");
    let error = store.clear().await.unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Unsupported, "{error}");
    assert!(error.to_string().contains("SCAN"), "{error}");
    assert_eq!(passes(&store, 6).await, 5);
}

#[tokio::test]
async fn a_server_that_becomes_sharded_under_a_live_connection_fails_no_check() {
    let (whole, sharded) = (Server::start().await, one_node_cluster().await);
    let relay = Relay::start(free_port(), whole.port).await;
    let redis = Redis::builder(relay.url()).timeout(secs(20)).connect().await.unwrap();
    let store = strict(&redis, Limit::per_day(5));
    relay.redial(sharded.port);
    eventually("the other server answers", async || {
        store.check("k").await.is_ok() && !sharded.keys().is_empty()
    })
    .await;
    for left in [4, 3] {
        let decisions = try_join_all((0..50).map(|key| store.check(key).into_future())).await;
        assert!(decisions.unwrap().iter().all(|decision| decision.remaining() == left));
    }
}

#[tokio::test]
async fn the_sharded_option_forces_one_call_for_each_tag() {
    let server = Server::start().await;
    for (sharded, calls) in [(false, 1), (true, 10)] {
        let redis = server.builder().sharded(sharded).connect().await.unwrap();
        let store = strict(&redis, Limit::per_day(99));
        assert_eq!(passes(&store, 1).await, 1);
        server.run::<()>("CONFIG RESETSTAT");
        try_join_all((0..30).map(|n| store.check(n % 10).into_future())).await.unwrap();
        assert_eq!(server.calls("evalsha"), calls);
    }
}
