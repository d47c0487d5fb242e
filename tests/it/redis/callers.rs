//! Callers that stop polling, or whose call outlasts its connection.

use futures_util::poll;
use tokio::task::{consume_budget, coop::has_budget_remaining};
use tower_quota::*;

use super::strict;
use crate::{
    behaviour::passes,
    support::{eventually, ms, redis::Server, secs},
};

#[tokio::test]
async fn a_caller_that_is_slow_to_poll_gets_its_answer_and_fails_nobody_else() {
    for flushes_scripts in [false, true] {
        let server = Server::start().await;
        let redis = server.builder().timeout(ms(1_000)).connect().await.unwrap();
        let store = strict(&redis, Limit::per_day(99));
        assert_eq!(passes(&store, 2).await, 2);
        if flushes_scripts {
            server.run::<()>("SCRIPT FLUSH");
        }
        while !flushes_scripts && has_budget_remaining() {
            consume_budget().await;
        }
        let mut slow = store.check("slow").into_future();
        assert!(poll!(&mut slow).is_pending());
        tokio::time::sleep(ms(1_200)).await;
        assert_eq!(slow.await.unwrap().remaining(), 98);
        assert_eq!(passes(&store, 5).await, 5);
    }
}

#[tokio::test]
async fn shutdown_waits_for_its_call_and_releases_the_slot_that_it_left() {
    let server = Server::start().await;
    let redis = server.connect().await;
    let store = strict(&redis, Limit::concurrent(1));
    assert!(store.peek("k").await.unwrap().is_allowed());
    tokio::task::yield_now().await;

    server.signal("STOP");
    let (mut check, mut shutdown) = (store.check("k").into_future(), Box::pin(redis.shutdown()));
    assert!(poll!(&mut check).is_pending());
    assert!(tokio::time::timeout(ms(100), &mut shutdown).await.is_err());
    drop(check);
    server.signal("CONT");
    shutdown.await.unwrap();
    assert_eq!((server.calls("zadd"), server.keys()), (1, vec![]));
}

#[tokio::test]
async fn a_call_that_outlives_its_connection_neither_waits_for_redis_nor_degrades_it_again() {
    for is_back in [false, true] {
        let mut server = Server::start().await;
        let redis = server.builder().timeout(secs(60)).connect().await.unwrap();
        let store = strict(&redis, Limit::per_day(5));
        assert!(store.peek("k").await.unwrap().is_allowed());
        tokio::task::yield_now().await;

        server.signal("STOP");
        let mut check = store.check("k").into_future();
        assert!(poll!(&mut check).is_pending());
        server.kill();
        eventually("the breaker is open", async || redis.is_degraded()).await;
        if is_back {
            server.restart().await;
            eventually("Redis is back", async || !redis.is_degraded()).await;
        }
        let answer = tokio::time::timeout(secs(20), check).await.expect("it waited for Redis");
        // It failed when the breaker opened, which says nothing about Redis now.
        assert_eq!((answer.is_ok(), redis.is_degraded()), (false, !is_back));
    }
}
