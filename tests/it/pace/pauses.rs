//! A pause holds, whatever the store and its limits.

use tokio::{join, time::sleep};
use tower::{Layer, ServiceExt};
use tower_quota::{
    Decision, Limit, MemoryStore, Query, Reply, Store, StoreError, StoreErrorKind, StoreExt,
    pace::Pacer,
};

use super::{Echo, host, refusal, store};
use crate::support::{logs::Logs, secs};

#[derive(Clone)]
struct WithoutBlocks(MemoryStore);

impl Store for WithoutBlocks {
    fn decide(&self, query: &Query) -> Reply<Decision> {
        self.0.decide(query)
    }
}

#[derive(Clone)]
struct Failing;

impl Store for Failing {
    fn decide(&self, _: &Query) -> Reply<Decision> {
        Reply::ready(Err(StoreError::new(StoreErrorKind::Unavailable, "down")))
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_for_every_pacer_of_the_store_whatever_its_limits() {
    for limit in [Limit::per_second(100), Limit::concurrent(5), Limit::unlimited()] {
        let echo = Echo::new();
        let store = store(limit);
        let response = echo.ask_for_pause(&Pacer::new(store.clone()), "7").await.unwrap();
        assert_eq!(response.status(), 429);
        let other = Pacer::new(store);
        echo.send(&other, "http://other.test/elsewhere", &[]).await.unwrap();
        echo.get(&other, "next").await.unwrap();
        assert_eq!(echo.log(), "pause@0 elsewhere@0 next@7");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_for_requests_that_already_wait() {
    let limits = || store([Limit::per_second(1), Limit::concurrent(1)]);
    for pacer in [Pacer::new(limits()), Pacer::new(WithoutBlocks(limits()))] {
        let echo = Echo::new();
        let get = async |path| drop(echo.get(&pacer, path).await.unwrap());
        let pause = async { drop(echo.ask_for_pause(&pacer, "7").await.unwrap()) };
        join!(biased; get("a"), pause, get("b"), get("c"));
        assert_eq!(echo.log(), "a@0 pause@1 b@8 c@9");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_that_begins_while_the_first_in_line_sleeps_holds_for_it() {
    let limits = || store(Limit::per_minute(6));
    for pacer in [Pacer::new(limits()), Pacer::new(WithoutBlocks(limits()))] {
        let echo = Echo::new();
        let pacer = pacer.cost(|request| if request.uri.path() == "/pause" { 1 } else { 3 });
        let slow = tower::service_fn(async |_| {
            sleep(secs(2)).await;
            http::Response::builder().status(503).header("retry-after", "48").body(String::new())
        });
        let request = http::Request::get("http://api.test/pause").body(()).unwrap();
        let pause = pacer.layer(slow).oneshot(request);
        let outcomes = join!(biased; pause, echo.get(&pacer, "a"), echo.get(&pacer, "b"));
        assert!(outcomes.0.is_ok());
        assert_eq!(echo.log(), "a@0 b@50");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_is_capped_and_a_reset_lifts_it() {
    let echo = Echo::new();
    let store = store(Limit::per_second(100));
    let pacer = Pacer::new(store.clone());
    echo.ask_for_pause(&pacer, "86400").await.unwrap();
    let refusal = refusal(echo.get(&pacer, "refused").await);
    assert_eq!(refusal.decision().unwrap().retry_after(), Some(secs(3_600)));

    store.reset(host()).await.unwrap();
    echo.ask_for_pause(&pacer.clone().max_pause(secs(0)), "86400").await.unwrap();
    echo.ask_for_pause(&pacer.clone().max_pause(secs(5)), "86400").await.unwrap();
    echo.get(&pacer, "next").await.unwrap();
    assert_eq!(echo.log(), "pause@0 pause@0 pause@0 next@5");
}

#[tokio::test(start_paused = true)]
async fn a_store_without_blocks_is_warned_of_once() {
    let logs = Logs::capture();
    let echo = Echo::new();
    let pacer = Pacer::new(WithoutBlocks(store(Limit::per_second(100))));
    for _ in 0..3 {
        echo.ask_for_pause(&pacer, "2").await.unwrap();
    }
    assert_eq!(echo.log(), "pause@0 pause@2 pause@4");
    assert_eq!(logs.count("Store::refuse_for"), 1);
}

#[tokio::test]
async fn nothing_is_sent_when_the_store_fails() {
    let echo = Echo::new();
    assert_eq!(refusal(echo.get(&Pacer::new(Failing), "a").await).status(), 503);
    assert_eq!(echo.log(), "");
}
