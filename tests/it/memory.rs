//! What only the memory store does: bounds, eviction and waiting.

use futures_util::FutureExt;
use tokio::time::Instant;
use tower_quota::{Decision, Key, Limit, ManualClock, MemoryStore, StoreErrorKind, StoreExt};

use crate::{
    behaviour::remaining,
    support::{eventually, ms, secs},
};

fn bounded(limit: Limit, max_keys: usize) -> (MemoryStore, ManualClock) {
    let clock = ManualClock::new();
    (MemoryStore::builder(limit).max_keys(max_keys).clock(clock.clone()).build(), clock)
}

/// Also shows that the store needs no runtime.
fn check(store: &MemoryStore, key: impl Into<Key>) -> Decision {
    store.check(key).into_future().now_or_never().unwrap().unwrap()
}

#[test]
fn a_flood_of_new_keys_frees_no_limited_client() {
    for (count, max_keys) in [(5, 10), (5, 2_000), (1, 2_000)] {
        let (store, clock) = bounded(Limit::per_hour(count), max_keys);
        for key in 0..20_000 {
            if key % 10_000 == 0 {
                while check(&store, format!("victim {key}")).is_allowed() {}
            }
            clock.advance(ms(1));
            assert!(check(&store, key).is_allowed());
            assert!(store.tracked_keys() <= max_keys);
        }
        assert!(
            !check(&store, "victim 0").is_allowed() && !check(&store, "victim 10000").is_allowed()
        );
    }
}

#[tokio::test]
async fn a_flood_frees_neither_a_costly_client_nor_one_that_spends_during_it() {
    for (count, cost) in [(10, 6), (1, 1)] {
        let ((store, clock), mut passed) = (bounded(Limit::per_hour(count), 100), 0);
        for key in 0..5_000 {
            clock.advance(ms(1));
            drop(store.check(key).cost(cost).await.unwrap());
            if key > 1_000 && key % 10 == 0 {
                passed += usize::from(store.check("victim").cost(cost).await.unwrap().is_allowed());
            }
        }
        assert_eq!(passed, 1, "{count}");
    }
}

#[test]
fn keys_that_have_used_least_go_first() {
    let (store, _) = bounded(Limit::per_hour(10), 100);
    (0..6).for_each(|_| drop(check(&store, "heavy")));
    (0..5_000).for_each(|key| drop(check(&store, key)));
    assert_eq!(check(&store, "heavy").remaining(), 3);
}

#[tokio::test]
async fn of_large_and_nearly_equal_usages_the_least_goes() {
    let (store, _) = bounded(Limit::fixed_window(1_000_000_000, secs(60)), 16);
    for key in 0..=16 {
        assert!(store.check(key).cost(900_000_000 + key).await.unwrap().is_allowed());
    }
    assert_eq!(store.peek(0).await.unwrap().remaining(), 1_000_000_000);
    assert_eq!(store.tracked_keys(), 16);
}

#[test]
fn nothing_is_evicted_before_the_store_is_full() {
    let (store, _) = bounded(Limit::per_hour(10), 30_000);
    (0..30_000).for_each(|key| drop(check(&store, key)));
    assert_eq!(store.tracked_keys(), 30_000);
}

#[tokio::test]
async fn a_store_full_of_held_slots_turns_new_keys_away() {
    let (store, _) = bounded(Limit::concurrent(1), 20);
    let victim = check(&store, "victim");
    (0..1_000).for_each(|key| assert!(check(&store, key).is_allowed()));
    let mut held: Vec<_> = (0..19).map(|key| check(&store, key)).collect();
    assert_eq!(store.check("new").await.unwrap_err().kind(), StoreErrorKind::Full);
    held.pop();
    assert!(check(&store, "new").is_allowed());
    assert!(victim.is_allowed() && !check(&store, "victim").is_allowed());
}

#[tokio::test]
async fn idle_keys_go_without_any_call() {
    let (store, clock) = bounded(Limit::per_second(5), 10_000);
    (0..1_000).for_each(|key| drop(check(&store, key)));
    assert!(store.check("slow").limit(Limit::per_day(1)).await.unwrap().is_allowed());
    clock.advance(secs(60));
    eventually("only the slow key is left", async || store.tracked_keys() == 1).await;
}

#[tokio::test]
async fn peeks_refunds_and_refusals_create_no_key() {
    let store = MemoryStore::new(Limit::per_hour(5));
    assert!(store.peek("a").await.unwrap().is_allowed());
    assert!(!store.check("b").cost(6).await.unwrap().is_allowed());
    store.refund("c", 1).await.unwrap();
    assert_eq!(store.tracked_keys(), 0);
}

fn in_paused_time(limit: Limit) -> MemoryStore {
    MemoryStore::builder(limit).clock(ManualClock::following_tokio()).build()
}

#[tokio::test(start_paused = true)]
async fn wait_paces_calls_and_gives_up_on_a_hopeless_deadline() {
    let (store, start) = (in_paused_time(Limit::per_second(2).burst(1)), Instant::now());
    for _ in 0..5 {
        assert!(store.check("k").wait(std::time::Duration::MAX).await.unwrap().is_allowed());
    }
    assert!(!store.check("k").wait(ms(499)).await.unwrap().is_allowed());
    assert!(!store.check("k").cost(2).wait(secs(60)).await.unwrap().is_allowed());
    assert_eq!(start.elapsed(), secs(2));
}

#[tokio::test(start_paused = true)]
async fn wait_takes_a_slot_as_it_is_freed_or_ends_at_the_deadline() {
    let (store, start) = (in_paused_time(Limit::concurrent(1)), Instant::now());
    let held = check(&store, "k");
    assert!(!store.check("k").wait(ms(300)).await.unwrap().is_allowed());
    tokio::spawn(tokio::time::sleep(ms(7)).map(|()| drop(held)));
    assert!(store.check("k").wait(secs(5)).await.unwrap().is_allowed());
    assert_eq!(start.elapsed(), ms(307));
}

#[tokio::test]
async fn the_real_clock_refills_quota() {
    let (store, start) = (MemoryStore::new(Limit::per_second(50).burst(1)), Instant::now());
    for _ in 0..4 {
        assert!(store.check("k").wait(secs(20)).await.unwrap().is_allowed());
    }
    assert!(start.elapsed() >= ms(59));
}

#[test]
fn keys_of_any_length_that_differ_in_one_byte_are_distinct() {
    let (store, _) = bounded(Limit::per_hour(1), 10_000);
    for expected in [true, false] {
        for length in 1..100 {
            for position in 0..length {
                let key = format!("{}b{}", "a".repeat(position), "a".repeat(length - position - 1));
                assert_eq!(check(&store, key.as_str()).is_allowed(), expected, "{key}");
            }
        }
    }
}

#[tokio::test]
async fn a_key_with_several_limits_inherits_nothing_from_an_evicted_one() {
    let limits = [Limit::per_hour(10), Limit::sliding_window(100, secs(60)).unit("tokens")];
    let store = MemoryStore::builder(limits).max_keys(100).clock(ManualClock::new()).build();
    let spend = async |key: u64, tokens: u64| {
        remaining(&store.check(key).cost_of("tokens", tokens).await.unwrap())
    };
    assert_eq!(spend(0, 90).await, [9, 10]);
    for key in 1..5_000 {
        assert_eq!(spend(key, key % 7).await, [9, 100 - key % 7]);
    }
    assert_eq!(spend(0, 1).await, [8, 9]);
}

fn left(store: &MemoryStore, key: u64) -> Vec<u64> {
    let peek = store.peek(key).into_future().now_or_never().unwrap().unwrap();
    peek.limits().map(|limit| limit.remaining()).collect()
}

#[tokio::test]
async fn each_key_keeps_all_its_limits_while_the_table_grows_and_the_limits_change() {
    let limits = |last| {
        [Limit::per_hour(100), Limit::sliding_window(200, secs(3_600)), Limit::per_day(last)]
    };
    let store = MemoryStore::builder(limits(300)).max_keys(1_000).clock(ManualClock::new()).build();
    let cost = |key: u64| 1 + key % 50;
    for key in 0..900 {
        assert!(store.check(key).cost(cost(key)).await.unwrap().is_allowed());
    }
    for key in 0..900 {
        assert_eq!(left(&store, key), [100, 200, 300].map(|all| all - cost(key)), "key {key}");
    }

    for key in 20..900 {
        store.reset(key).await.unwrap();
    }
    for key in 1_000..1_900 {
        assert_eq!(check(&store, key).remaining(), 99);
        assert_eq!(left(&store, key), [99, 199, 299], "key {key}");
    }

    store.set_limits(limits(400));
    for key in 0..20 {
        // The first check takes the state over, and the second finds it back in the table.
        assert!(check(&store, key).is_allowed() && check(&store, key).is_allowed());
        assert_eq!(left(&store, key), [98, 198, 398].map(|all| all - cost(key)), "key {key}");
    }
}

#[tokio::test]
async fn a_table_that_shrinks_keeps_the_slots_of_a_second_limit() {
    let limits = [Limit::per_hour(10), Limit::concurrent(3)];
    let store = MemoryStore::builder(limits).max_keys(1_000).clock(ManualClock::new()).build();
    let mut held: Vec<_> = (0..900).map(|key| check(&store, key)).collect();
    held.truncate(10);
    store.clear().await.unwrap();
    assert_eq!(store.tracked_keys(), 10);
    assert!((0..10).all(|key| left(&store, key) == [10, 2]));
    drop(held);
    assert!((0..10).all(|key| left(&store, key) == [10, 3]));
}

#[test]
fn a_large_store_stays_nearly_full_in_a_flood_and_keeps_its_heavy_keys() {
    let (store, _clock) = bounded(Limit::per_hour(10), 100_000);
    for key in (0..100).chain(0..100) {
        assert!(check(&store, key).is_allowed());
    }
    for key in 100..200_000 {
        assert!(check(&store, key).is_allowed());
        assert!(key < 100_000 || (90_000..=100_000).contains(&store.tracked_keys()), "at {key}");
    }
    assert!((0..100).all(|key| left(&store, key) == [8]));
}
