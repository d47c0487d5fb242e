use tower_quota::*;

use super::strict;
use crate::{
    behaviour::{passes, rates},
    support::{ms, redis::Server, secs},
};

#[tokio::test]
async fn the_servers_clock_refills_quota() {
    let server = Server::start().await;
    let store = strict(&server.connect().await, Limit::per_second(50).burst(1));
    let start = std::time::Instant::now();
    for _ in 0..4 {
        assert!(store.check("k").wait(secs(20)).await.unwrap().is_allowed());
    }
    assert!(start.elapsed() >= ms(59) && server.calls("time") > 0);
}

#[tokio::test]
async fn a_node_with_a_slow_clock_earns_no_extra_quota() {
    let (server, slow_clock) = (Server::start().await, ManualClock::new());
    slow_clock.rewind(secs(10));
    let right = server.builder().clock(ManualClock::new()).connect().await.unwrap();
    let slow = server.builder().clock(slow_clock).connect().await.unwrap();
    for limit in rates(6) {
        let mut passed = 0;
        for redis in [&right, &slow].repeat(10) {
            passed += passes(&strict(redis, &limit), 1).await;
        }
        assert_eq!(passed, 6, "{limit}");
    }
}

#[tokio::test]
async fn the_client_clock_works_without_time_and_follows_the_fleet() {
    let server = Server::with("user default on nopass ~* +@all -time", &[]).await;
    assert!(server.builder().connect().await.unwrap_err().to_string().contains("client_clock"));

    // Another node started the fleet's clock in 2001, so this node's own is decades off.
    server.run::<()>("SET tq:v1:{clock} 1000086400000 PX 86400000");
    let store =
        strict(&server.builder().client_clock(true).connect().await.unwrap(), Limit::per_day(2));
    assert_eq!(passes(&store, 3).await, 2);
    let value: String = server.run("GET tq:v1:{api:s:k}");
    let stored_seconds = value.split(' ').nth(1).unwrap().parse::<u64>().unwrap() / 1_000_000;
    assert!((1_000_000_000..1_000_000_060).contains(&stored_seconds), "{value}");
}
