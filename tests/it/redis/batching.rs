use futures_util::future::join_all;
use tower_quota::*;

use super::strict;
use crate::support::redis::Server;

#[tokio::test]
async fn waiting_checks_share_bounded_calls_that_touch_each_key_once() {
    let server = Server::start().await;
    let store = strict(&server.connect().await, Limit::per_day(1_000));
    server.run::<()>("CONFIG RESETSTAT");
    let decisions = join_all((0..300).map(|n| store.check(n % 2).into_future())).await;
    let remaining: Vec<_> =
        decisions.into_iter().map(|decision| decision.unwrap().remaining()).collect();
    assert_eq!(remaining, (0..300).map(|n| 999 - n / 2).collect::<Vec<_>>());
    assert_eq!(
        ["evalsha", "mget", "set", "keys"].map(|command| server.calls(command)),
        [3, 3, 6, 0]
    );
}

#[tokio::test]
async fn a_bad_key_fails_only_its_own_check_in_redis() {
    let server = Server::start().await;
    let store = strict(&server.connect().await, [Limit::per_day(5), Limit::concurrent(5)]);
    server.run::<()>("LPUSH tq:v1:{api:s:list} x");
    server.run::<()>("SET tq:v1:{api:s:slots}:s1 x");
    let junk = [
        "junk",
        "r0,g,1,0,0 1 1 0;",
        "r0,g,5,5,5 99999999999999999999 1 0;",
        "r0,w,5,5,5 1 9 0 1 1;",
        "r0,t,5,5,5 1 1 0 7;",
    ];
    let mut keys = vec!["before".to_owned(), "list".to_owned(), "slots".to_owned()];
    for (index, value) in junk.iter().enumerate() {
        server.try_run::<()>(&["SET", &format!("tq:v1:{{api:s:{index}}}"), value]).unwrap();
        keys.push(index.to_string());
    }
    keys.push("after".to_owned());
    let results = join_all(keys.iter().map(|key| store.check(key).into_future())).await;
    let passed: Vec<_> = keys
        .iter()
        .zip(&results)
        .filter(|(_, result)| result.is_ok())
        .map(|(key, _)| key)
        .collect();
    assert_eq!(passed, ["before", "after"]);
    assert_eq!(server.run::<String>("TYPE tq:v1:{api:s:list}"), "list");
    let plain = strict(&server.connect().await, Limit::per_day(5));
    assert!(plain.check("list").await.is_err());
    let together = join_all(["list", "new"].map(|key| plain.check(key).into_future())).await;
    assert!(together[0].is_err() && together[1].is_ok());
    store.reset("list").await.unwrap();
    assert!(store.check("list").await.unwrap().is_allowed());
}

#[tokio::test]
async fn an_explicit_batch_is_one_call_with_a_result_for_each() {
    let server = Server::start().await;
    let redis = server.connect().await;
    let (rate, slots) = (
        strict(&redis, Limit::per_day(200)),
        RedisStore::new(&redis, "jobs", Limit::concurrent(1)),
    );
    let foreign = strict(&server.connect().await, Limit::per_day(1));
    server.run::<()>("CONFIG RESETSTAT");
    let batch = (redis.batch())
        .check(slots.check("k").lease("a"))
        .check(slots.check("k").lease("b"))
        .release(slots.release("k", "a"))
        .check(slots.check("k").lease("b"))
        .check(rate.check("k").cost(-1))
        .check(foreign.check("k"));
    let results = (0..201).fold(batch, |batch, _| batch.check(rate.check("k"))).send().await;
    assert_eq!(server.calls("evalsha"), 1);
    let summary: String = (results.iter())
        .map(|result| match result {
            Ok(BatchOutcome::Decided(decision)) => {
                if decision.is_allowed() {
                    'y'
                } else {
                    'n'
                }
            }
            Ok(BatchOutcome::Released(true)) => 'r',
            _ => 'e',
        })
        .collect();
    assert_eq!(summary, format!("ynryee{}n", "y".repeat(200)));
}

#[tokio::test]
async fn the_queue_is_bounded() {
    let server = Server::start().await;
    let store =
        strict(&server.builder().max_queue(10).connect().await.unwrap(), Limit::per_day(99));
    let results = join_all((0..15).map(|_| store.check("k").into_future())).await;
    let errors: Vec<_> =
        results.iter().filter_map(|result| Some(result.as_ref().err()?.kind())).collect();
    assert_eq!(errors, [StoreErrorKind::Full; 5]);
}
