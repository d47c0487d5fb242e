//! Calendar quotas and blocks across a fleet.

use tower_quota::*;

use super::strict;
use crate::{
    behaviour::passes,
    support::{http::get, redis::Server, secs},
};

#[tokio::test]
async fn a_month_is_stored_as_a_fixed_window_with_its_real_start_and_length() {
    let server = Server::start().await;
    let redis = server.builder().clock(ManualClock::new()).connect().await.unwrap();
    assert_eq!(passes(&strict(&redis, Limit::calendar(10, Calendar::Month)), 3).await, 3);
    let value: String = server.run("GET tq:v1:{api:s:k}");
    assert_eq!(value, "r0,f,10000000,10000000,2592000000000 1698796800000000 3000000 0;");
    // Until December, plus the manual clock's margin of an hour.
    let ttl: u64 = server.run("TTL tq:v1:{api:s:k}");
    assert!((1_388_800 + 3_500..=1_388_800 + 3_600).contains(&ttl), "{ttl}");
}

#[tokio::test]
async fn a_debt_is_kept_until_the_end_of_a_longer_next_month() {
    let (server, clock) = (Server::start().await, ManualClock::new());
    let redis = server.builder().clock(clock.clone()).connect().await.unwrap();
    let store = strict(&redis, Limit::calendar(10, Calendar::Month));
    let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), store).expose_quota(true);
    let settle = |quota: Quota| async move { quota.settle(20).await.unwrap() };
    let (february, april) = (1_706_745_600, 1_711_929_600);
    clock.advance(secs(february - 1_700_000_000));
    get(&axum::Router::new().fallback(settle).layer(layer), "/").await;
    let ttl: u64 = server.run("TTL tq:v1:{api:s:k}");
    assert!((0..4 * 86_400).contains(&(ttl as i64 - (april - february) as i64)), "{ttl}");
}

#[tokio::test]
async fn a_node_whose_clock_is_decades_off_uses_the_fleets_month() {
    let server = Server::start().await;
    // The fleet's clock shows 2001-09-09T01:46:40Z.
    server.run::<()>("SET tq:v1:{clock} 1000086400000 PX 86400000");
    let redis = server.builder().client_clock(true).connect().await.unwrap();
    let decision = strict(&redis, Limit::calendar(2, Calendar::Month)).check("k").await.unwrap();
    let until_october = 1_001_894_400 - 1_000_000_000;
    assert!((until_october - 60..=until_october).contains(&decision.reset_after().as_secs()));
}

#[tokio::test]
async fn the_servers_clock_chooses_the_window() {
    let server = Server::start().await;
    let store = strict(&server.connect().await, Limit::calendar(2, Calendar::Hour));
    let reset = store.check("k").await.unwrap().reset_after().as_secs();
    let (now, _): (u64, u64) = server.run("TIME");
    assert!((now + reset + 2) % 3_600 < 10);
}

#[tokio::test]
async fn a_block_reaches_every_node_and_is_stored_in_a_cell_of_its_own() {
    let (server, clock) = (Server::start().await, ManualClock::new());
    let node = async || {
        strict(&server.builder().clock(clock.clone()).connect().await.unwrap(), Limit::per_day(9))
    };
    let (here, there) = (node().await, node().await);
    here.block("k", secs(60)).await.unwrap();
    let value: String = server.run("GET tq:v1:{api:s:k}");
    assert_eq!(value, "b,f,1,1,1 1700000000000000 0 1700000060000000;");
    assert_eq!(passes(&there, 2).await, 0);
    clock.advance(secs(60));
    assert_eq!(passes(&there, 2).await, 2);
}
