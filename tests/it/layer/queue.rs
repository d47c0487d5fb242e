use axum::{Router, body::Body};
use futures_util::FutureExt;
use http::Response;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};
use tower_quota::*;

use crate::support::{eventually, http::*, ms, redis::Server, secs};

fn queued(limit: Limit, max_waiters: usize) -> Router {
    let store = MemoryStore::builder(limit).clock(ManualClock::following_tokio()).build();
    let cost = |request: &http::request::Parts| {
        request.uri.query().map_or(1, |cost| cost.parse().unwrap())
    };
    app(RateLimitLayer::new(key::from_fn(|request| Some(request.uri.path().to_owned())), store)
        .cost(cost)
        .queue(secs(10), max_waiters))
}

/// Sends a request and lets it take its place.
async fn arrive(app: &Router, path: &'static str) -> JoinHandle<(Response<Body>, Instant)> {
    let app = app.clone();
    let task = tokio::spawn(async move { (get(&app, path).await, Instant::now()) });
    tokio::task::yield_now().await;
    task
}

#[tokio::test(start_paused = true)]
async fn a_cheap_request_does_not_overtake_a_costly_one() {
    let (app, start) = (queued(Limit::per_second(1).burst(3), 9), Instant::now());
    let tasks = [
        arrive(&app, "/?3").await,
        arrive(&app, "/?3").await,
        arrive(&app, "/?1").await,
        arrive(&app, "/other").await,
    ];
    for (task, expected) in tasks.into_iter().zip([0, 3, 4, 0]) {
        let (response, at) = task.await.unwrap();
        assert_eq!((response.status().as_u16(), at - start), (200, secs(expected)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_release_wakes_the_first_waiter_at_once() {
    let app = queued(Limit::concurrent(1), 9);
    let mut held = get(&app, "/").await;
    for waiter in [arrive(&app, "/").await, arrive(&app, "/").await] {
        sleep(ms(7)).await;
        let released = Instant::now();
        drop(held);
        let (response, at) = waiter.await.unwrap();
        assert_eq!((response.status().as_u16(), at), (200, released));
        held = response;
    }
}

#[tokio::test(start_paused = true)]
async fn the_line_and_the_wait_are_bounded() {
    let (app, start) = (queued(Limit::concurrent(1), 2), Instant::now());
    let _held = get(&app, "/").await;
    for (task, expected) in
        [arrive(&app, "/").await, arrive(&app, "/").await, arrive(&app, "/").await]
            .into_iter()
            .zip([10, 10, 0])
    {
        let (response, at) = task.await.unwrap();
        assert_eq!((figures(response.headers()).as_str(), at - start), ("1 0 - 1", secs(expected)));
    }
    let slow = queued(Limit::per_minute(1), 2);
    assert_eq!((statuses(&slow, "/", &[], 2).await, start.elapsed()), (vec![200, 429], secs(10)));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_who_leaves_is_charged_nothing_and_holds_nobody_up() {
    let (app, start) = (queued(Limit::per_second(1), 9), Instant::now());
    get(&app, "/").await;
    let (first, second, third) =
        (arrive(&app, "/").await, arrive(&app, "/").await, arrive(&app, "/").await);
    sleep(ms(500)).await;
    second.abort();
    first.abort();
    assert_eq!(third.await.unwrap().1 - start, secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_client_over_its_own_limit_holds_up_nobody_else() {
    let store = MemoryStore::builder(Limit::per_second(1_000))
        .clock(ManualClock::following_tokio())
        .build();
    let by_path = key::from_fn(|request| Some(request.uri.path().to_owned()));
    let (app, start) = (
        app(RateLimitLayer::new(key::Global, store)
            .and(by_path, Limit::per_second(1))
            .queue(secs(9), 2)),
        Instant::now(),
    );
    let tasks = [
        arrive(&app, "/a").await,
        arrive(&app, "/a").await,
        arrive(&app, "/a").await,
        arrive(&app, "/b").await,
    ];
    for (task, expected) in tasks.into_iter().zip([0, 1, 2, 0]) {
        let (response, at) = task.await.unwrap();
        assert_eq!((response.status().as_u16(), at - start), (200, secs(expected)));
    }
}

#[tokio::test]
async fn a_waiter_gets_a_slot_freed_here_or_on_another_node() {
    let server = Server::start().await;
    let store = async || crate::redis::strict(&server.connect().await, Limit::concurrent(1));
    let (here, there) = (store().await, store().await);
    let app = app(RateLimitLayer::new(key::Global, here.clone()).queue(secs(30), 9));
    for holder in [&here, &there] {
        let held = holder.check(key::Global).wait(secs(30)).await.unwrap();
        server.run::<()>("CONFIG RESETSTAT");
        let mut waiter = arrive(&app, "/").await;
        eventually("it has been refused twice", async || server.calls("zcount") > 1).await;
        assert!((&mut waiter).now_or_never().is_none());
        drop(held);
        assert_eq!(waiter.await.unwrap().0.status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_plan_reaches_those_who_wait_in_their_order() {
    let store = MemoryStore::new(Limit::unlimited());
    let slots = std::sync::Arc::new(std::sync::atomic::AtomicU64::new(1));
    let plan = slots.clone();
    let layer = RateLimitLayer::new(key::Global, store)
        .limit_for(move |_| Some(Limit::concurrent(plan.load(std::sync::atomic::Ordering::SeqCst))))
        .queue(secs(600), 10);
    let app = app(layer);
    let _held = get(&app, "/").await;
    let mut waiters = Vec::new();
    for _ in 0..4 {
        let app = app.clone();
        waiters.push(tokio::spawn(async move { get(&app, "/").await }));
        tokio::task::yield_now().await;
    }
    slots.store(3, std::sync::atomic::Ordering::SeqCst);
    tokio::time::sleep(secs(2)).await;
    let served: Vec<_> = waiters.iter().map(|waiter| waiter.is_finished()).collect();
    assert_eq!(served, [true, true, false, false]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_slot_ends_with_a_block_of_one_second() {
    let clock = ManualClock::following_tokio();
    let store = MemoryStore::builder(Limit::concurrent(5)).clock(clock).build();
    store.block("k", secs(1)).await.unwrap();
    let start = tokio::time::Instant::now();
    assert!(store.check("k").wait(secs(60)).await.unwrap().is_allowed());
    assert_eq!(start.elapsed(), secs(1));
}

#[tokio::test]
async fn a_request_whose_first_answer_is_late_keeps_its_place() {
    let server = Server::start().await;
    let store = crate::redis::strict(&server.connect().await, Limit::concurrent(1));
    let app = app(RateLimitLayer::new(key::Global, store.clone()).queue(secs(600), 10));
    let held = get(&app, "/").await;
    let [mut first, mut second, mut third] = [(); 3].map(|()| Box::pin(get(&app, "/")));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    // Both are refused by now. The first starts the line, and the third finds it there.
    drop(store.peek(key::Global).await);
    for request in [&mut first, &mut third, &mut second] {
        assert!(request.now_or_never().is_none());
    }
    drop(held);
    drop(first.await);
    tokio::select! {
        _ = second => {}
        _ = third => panic!("the third overtook the second"),
    }
}
