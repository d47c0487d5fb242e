use tower_quota::*;

use super::strict;
use crate::{
    behaviour::passes,
    support::{ms, redis::Server, secs},
};

async fn two_nodes(limit: Limit) -> (Server, ManualClock, RedisStore, RedisStore) {
    let (server, clock) = (Server::start().await, ManualClock::new());
    let node =
        async || strict(&server.builder().clock(clock.clone()).connect().await.unwrap(), &limit);
    let (here, there) = (node().await, node().await);
    server.run::<()>("CONFIG RESETSTAT");
    (server, clock, here, there)
}

#[tokio::test]
async fn a_flood_from_a_limited_key_reaches_redis_once_a_second() {
    let (server, clock, store, _) = two_nodes(Limit::per_hour(1)).await;
    assert_eq!(passes(&store, 1_000).await, 1);
    assert_eq!(server.calls("evalsha"), 2);
    clock.advance(ms(400));
    assert_eq!(store.check("k").await.unwrap().retry_after(), Some(secs(3_600) - ms(400)));
    clock.advance(ms(600));
    assert_eq!(passes(&store, 1_000).await, 0);
    assert_eq!(server.calls("evalsha"), 3);
}

#[tokio::test]
async fn what_redis_would_allow_is_never_refused_from_memory() {
    let (_server, clock, store, _) = two_nodes(Limit::per_second(10)).await;
    let allowed = async |cost: f64| store.check("k").cost(cost).await.unwrap().is_allowed();
    assert!(allowed(8.0).await && !allowed(5.0).await && allowed(2.0).await && !allowed(1.0).await);
    clock.advance(ms(100));
    assert!(allowed(1.0).await && !allowed(1.0).await);
    store.refund("k", 1).await.unwrap();
    assert!(allowed(1.0).await && !allowed(1.0).await);
    assert!(store.check("k").limit(Limit::per_second(20)).await.unwrap().is_allowed());
}

#[tokio::test]
async fn a_reset_on_another_node_shows_within_a_second() {
    let (_server, clock, here, there) = two_nodes(Limit::per_hour(1)).await;
    assert_eq!(passes(&here, 2).await, 1);
    there.reset("k").await.unwrap();
    clock.advance(secs(1));
    assert_eq!(passes(&here, 1).await, 1);
}

#[tokio::test]
async fn a_refused_slot_is_not_remembered() {
    let (_server, _, here, there) = two_nodes(Limit::concurrent(1)).await;
    let _held = there.check("k").lease("a").await.unwrap();
    assert_eq!(passes(&here, 2).await, 0);
    assert!(there.release("k", "a").await.unwrap());
    assert_eq!(passes(&here, 1).await, 1);
}
