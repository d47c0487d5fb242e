//! Storage format 1. These literals are a promise: add to them, and never change them.

use tower_quota::*;

use super::strict;
use crate::{
    behaviour::{passes, rates},
    support::{redis::Server, secs},
};

/// Limit, stored value after a cost of 3 at the manual clock's start, and what is left 20 s later.
pub const VALUES: [(&str, &str, f64); 6] = [
    ("10/100s", "r0,g,10000000,1,10 1700000000000000 30000000 0;", 9.0),
    ("1/15s bucket 10", "r0,t,10000000,1000000,15000000 1700000000000000 3000000 0;", 8.0),
    (
        "10/min fixed named \"a b\"",
        "r:a%20b,f,10000000,10000000,60000000 1700000000000000 3000000 0;",
        7.0,
    ),
    (
        "10/min sliding",
        "r0,w,10000000,10000000,60000000 1700000000000000 3000000 0 1700000000000000 3000000;",
        7.0,
    ),
    ("2/s block 1min", "r0,g,2000000,2,1 1700000000000000 0 1700000060000000;", 0.0),
    ("1/year burst 10", "r0,g,10000000,1,31536000 1700000000000000 94608000000000 0;", 7.0),
];

#[tokio::test]
async fn values_are_written_and_read_as_documented_in_redis() {
    let (server, clock) = (Server::start().await, ManualClock::new());
    let redis = server.builder().clock(clock.clone()).connect().await.unwrap();
    for (limit, value, left) in VALUES {
        let store = strict(&redis, limit.parse::<Limit>().unwrap());
        drop(store.check("written").cost(3).await.unwrap());
        assert_eq!(server.run::<String>("GET tq:v1:{api:s:written}"), value);
        store.reset("written").await.unwrap();

        server.try_run::<()>(&["SET", "tq:v1:{api:s:read}", value]).unwrap();
        clock.advance(secs(20));
        assert_eq!(store.peek("read").await.unwrap().remaining_exact(), left, "{limit}");
        clock.rewind(secs(20));
    }

    server
        .try_run::<()>(&["SET", "tq:v1:{api:s:k}", &[VALUES[0].1, VALUES[2].1].concat()])
        .unwrap();
    assert_eq!(passes(&strict(&redis, VALUES[2].0.parse::<Limit>().unwrap()), 9).await, 7);
    server.run::<()>("ZADD tq:v1:{api:s:k}:s0 1700000000000000 expired 1700000030000000 live");
    let slots = strict(&redis, Limit::concurrent(3));
    let taken = slots.check("k").lease("new").await.unwrap();
    assert_eq!(taken.remaining(), 1);
    let leases: Vec<(String, f64)> = server.run("ZRANGE tq:v1:{api:s:k}:s0 0 -1 WITHSCORES");
    assert_eq!(leases, [("live".into(), 1_700_000_030e6), ("new".into(), 1_700_000_030e6)]);
}

#[tokio::test]
async fn keys_are_named_as_documented() {
    let server = Server::start().await;
    let address = |text: &str| key::Ip::new().key_for(text.parse().unwrap());
    let request = http::Request::builder().header("a", "hunter2").body(()).unwrap().into_parts().0;
    let plain = server.builder().prefix("shop");
    for (builder, key, name) in [
        (&plain, Key::from("user:7 {x}"), "s:user:7%20%7Bx%7D"),
        (&plain, Key::from(-7), "n:-7"),
        (&plain, key::Route.extract(&request).unwrap(), "route:GET%20/"),
        (&plain, key::Host.key_for("A.test.").unwrap(), "host:a.test"),
        (&plain, address("192.0.2.1"), "ip:192.0.2.1"),
        (&plain, address("2001:db8::1"), "ip:2001:db8::"),
        (&plain, Key::from(key::Global).in_clause(1), "and1:global"),
        (&plain, Key::from("x".repeat(46)), "h:4227be3bf6d601c35d5fbbbb1c55dfdfc7c4130b"),
        (&plain, Key::from("x".repeat(93)), "h:995ceb339fd728d659c7c6defacb81373c29cf6a"),
        (&plain, Key::from("x".repeat(94)), "h:30ea09d885a4b7004457c97e403fe8d5595513c4"),
        (
            &plain,
            key::Header::new("a").key_for("x".repeat(64)),
            "h:07e12550be3c9baf6a8851597e7f23cd923c906d",
        ),
        (
            &plain,
            key::Header::new("a").key_for("x".repeat(90)),
            "h:3c104b4b3910dee1146def59403c04b5e0de1bbc",
        ),
        (
            &plain,
            Key::from("x".repeat(64)).in_clause(1),
            "and1:h:5ae9f1964f3b17c5212d2f165f01c25faa6755cb",
        ),
        (&plain, Key::secret("hunter2"), "h:58ba077eda2d9b4a724bbe60edcd95df22be9502"),
        (
            &plain,
            key::Header::new("a").key_for("hunter2"),
            "h:a36d7b71281a5c33539a7c3a7915ed617a422a42",
        ),
        (
            &plain,
            key::Cookie::new("a").key_for("hunter2"),
            "h:dfd68859e0fb3b0a86b1146120d9860397771f94",
        ),
        (
            &plain,
            (key::Global, key::from_fn(|_| Some("GET /"))).extract(&request).unwrap(),
            "h:4e9afcd221d5fb7a985a93be239e73cd9d2f61d0",
        ),
        (
            &plain,
            key::User.or(key::from_fn(|_| Some("GET /"))).extract(&request).unwrap(),
            "h:9226fe80c12ed6060b9ae40c89097e7099bdae10",
        ),
        (
            &plain.clone().hash_keys(true),
            address("192.0.2.1"),
            "k:e73eaaa775e5c8329eb68c37cf584dafb08dc534",
        ),
        (
            &plain.clone().hash_secret("secret").hash_keys(true),
            address("192.0.2.1"),
            "k:4cdb32cbb965292eb6e7e3a7e2ff4c9661cabf4c",
        ),
    ] {
        let store =
            RedisStore::new(&builder.clone().connect().await.unwrap(), "a:b", Limit::per_day(1));
        drop(store.check(key).await.unwrap());
        assert_eq!(server.keys(), [format!("shop:v1:{{a%3Ab:{name}}}")]);
        store.clear().await.unwrap();
    }
}

#[tokio::test]
async fn every_key_has_a_ttl_that_covers_its_state_in_redis() {
    let server = Server::start().await;
    let redis = server.connect().await;
    let limits = rates(1).into_iter().chain([Limit::concurrent(1), Limit::gcra(1, secs(199_999))]);
    for (key, limit) in limits.chain([Limit::per_second(10)]).enumerate() {
        let start = std::time::Instant::now();
        let decision = strict(&redis, limit).check(key).await.unwrap();
        let name =
            server.keys().into_iter().find(|name| name.contains(&format!("n:{key}}}"))).unwrap();
        let ttl = std::time::Duration::from_millis(server.run(&format!("PTTL {name}")));
        assert!(!ttl.is_zero() && ttl + start.elapsed() > decision.reset_after(), "{name}");
        assert!(ttl <= decision.reset_after() + secs(31), "{name}");
    }
}

#[tokio::test]
async fn clear_touches_only_its_own_store_whatever_the_names() {
    let server = Server::start().await;
    let mut stores = Vec::new();
    for prefix in ["t*", "t[q]", "tq"] {
        let redis = server.builder().prefix(prefix).connect().await.unwrap();
        for name in ["*", "a?", "[a]", "\\", "a", "a:s", "a}", "ab", "", "é"] {
            stores.push(RedisStore::new(&redis, name, Limit::per_day(1)));
            assert_eq!(passes(stores.last().unwrap(), 1).await, 1);
        }
    }
    futures_util::future::try_join_all((0..3_000).map(|key| stores[0].check(key).into_future()))
        .await
        .unwrap();
    for (index, store) in stores.iter().enumerate() {
        store.clear().await.unwrap();
        assert_eq!(server.run::<usize>("DBSIZE"), stores.len() - index - 1);
    }
    assert_eq!(server.calls("keys"), 0);
}
