//! Quotas that follow the calendar.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tower_quota::*;

use super::{Backend, left, on_every_store, passes};
use crate::support::{http::*, secs};

const DAY: u64 = 86_400;
/// Where a `ManualClock` starts.
const START: &str = "2023-11-14T22:13:20Z";

fn time(text: &str) -> SystemTime {
    text.parse::<jiff::Timestamp>().unwrap().try_into().unwrap()
}

fn between(from: &str, to: &str) -> Duration {
    time(to).duration_since(time(from)).unwrap()
}

/// Starting at `from`, the limit of 2 is spent, and comes back exactly at each of the `boundaries`.
async fn refills_at(backend: &impl Backend, limit: Limit, from: &str, boundaries: &[&str]) {
    let (store, mut now) = (backend.store(&limit), from);
    backend.advance(between(START, from));
    for &boundary in boundaries {
        assert_eq!(passes(&store, 3).await, 2, "{limit} at {now}");
        let (refusal, wait) = (store.check("k").await.unwrap(), between(now, boundary));
        assert_eq!(
            (refusal.retry_after(), refusal.reset_after()),
            (Some(wait), wait),
            "{limit} at {now}"
        );
        backend.advance(wait - Duration::from_micros(1));
        assert_eq!(passes(&store, 1).await, 0, "{limit} before {boundary}");
        backend.advance(Duration::from_micros(1));
        now = boundary;
    }
    backend.clock().rewind(between(START, now));
}

on_every_store! {
    async fn each_calendar_refills_at_its_own_boundaries(backend) {
        for (calendar, boundaries) in [
            (Calendar::Hour, ["2023-11-14T23:00:00Z", "2023-11-15T00:00:00Z"]),
            (Calendar::Day, ["2023-11-15T00:00:00Z", "2023-11-16T00:00:00Z"]),
            (Calendar::Week, ["2023-11-20T00:00:00Z", "2023-11-27T00:00:00Z"]),
            (Calendar::Month, ["2023-12-01T00:00:00Z", "2024-01-01T00:00:00Z"]),
            (Calendar::Year, ["2024-01-01T00:00:00Z", "2025-01-01T00:00:00Z"]),
        ] {
            refills_at(&backend, Limit::calendar(2, calendar), START, &boundaries).await;
        }
    }

    async fn february_has_a_leap_day_only_in_a_leap_year(backend) {
        for (from, march) in [("2024-02-28T12:00:00Z", "2024-03-01T00:00:00Z"), ("2100-02-28T12:00:00Z", "2100-03-01T00:00:00Z")] {
            refills_at(&backend, Limit::calendar(2, Calendar::Month), from, &[march]).await;
        }
        let yearly = Limit::calendar(2, Calendar::Year).anchored_at(time("2024-02-29T08:00:00Z"));
        let boundaries = ["2027-02-28T08:00:00Z", "2028-02-29T08:00:00Z", "2029-02-28T08:00:00Z"];
        refills_at(&backend, yearly, "2026-06-01T00:00:00Z", &boundaries).await;
    }

    async fn days_and_hours_follow_daylight_saving_time(backend) {
        let in_zone = |calendar, zone| Limit::calendar(2, calendar).time_zone(zone);
        for (limit, from, boundaries) in [
            (in_zone(Calendar::Day, "Europe/Berlin"), "2024-03-30T12:00:00Z", ["2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]),
            (in_zone(Calendar::Day, "Europe/Berlin"), "2024-10-26T12:00:00Z", ["2024-10-26T22:00:00Z", "2024-10-27T23:00:00Z"]),
            (in_zone(Calendar::Hour, "Europe/Berlin"), "2024-10-27T00:30:00Z", ["2024-10-27T01:00:00Z", "2024-10-27T02:00:00Z"]),
            (in_zone(Calendar::Hour, "Asia/Kolkata"), START, ["2023-11-14T22:30:00Z", "2023-11-14T23:30:00Z"]),
            // The clocks jump from midnight to one.
            (in_zone(Calendar::Day, "America/Santiago"), "2024-09-07T12:00:00Z", ["2024-09-08T04:00:00Z", "2024-09-09T03:00:00Z"]),
        ] {
            refills_at(&backend, limit, from, &boundaries).await;
        }
    }

    async fn an_anchor_on_the_31st_is_back_after_each_shorter_month(backend) {
        let boundaries = ["2024-01-31T09:30:00Z", "2024-02-29T09:30:00Z", "2024-03-31T09:30:00Z", "2024-04-30T09:30:00Z", "2024-05-31T09:30:00Z"];
        for signed_up in ["2023-08-31T09:30:00.7Z", "2030-01-31T09:30:00Z"] {
            let limit = Limit::calendar(2, Calendar::Month).anchored_at(time(signed_up));
            refills_at(&backend, limit, "2024-01-10T00:00:00Z", &boundaries).await;
        }
    }

    async fn a_plan_change_in_mid_month_keeps_the_usage_and_the_boundary(backend) {
        let monthly = |count| Limit::calendar(count, Calendar::Month);
        let store = backend.store(monthly(10));
        assert_eq!(passes(&store, 8).await, 8);
        backend.advance(secs(5 * DAY));
        let upgraded = store.check("k").limit(monthly(100)).await.unwrap();
        let until_december = between(START, "2023-12-01T00:00:00Z") - secs(5 * DAY);
        assert_eq!((upgraded.remaining(), upgraded.reset_after()), (91, until_december));
        backend.set_limits(&store, monthly(5));
        assert_eq!(store.check("k").await.unwrap().retry_after(), Some(until_december));
        backend.advance(until_december);
        assert_eq!(passes(&store, 9).await, 5);
    }

    async fn debt_is_carried_into_the_next_month_and_no_further(backend) {
        for (cost, in_december, free_from) in [(13, 7.0, "2023-12-01T00:00:00Z"), (99, 0.0, "2024-01-01T00:00:00Z")] {
            let store = backend.store(Limit::calendar(10, Calendar::Month));
            let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), store.clone()).expose_quota(true);
            let settle = move |quota: Quota| async move { quota.settle(cost).await.unwrap() };
            get(&axum::Router::new().fallback(settle).layer(layer), "/").await;
            assert_eq!(store.check("k").await.unwrap().retry_after(), Some(between(START, free_from)));
            backend.advance(secs(20 * DAY));
            assert_eq!(left(&store).await, in_december);
            backend.advance(secs(31 * DAY));
            assert_eq!(left(&store).await, 10.0);
            backend.clock().rewind(secs(51 * DAY));
        }
    }

    async fn a_refund_pays_off_debt_in_a_month_of_another_length(backend) {
        for (debt_made, refunded, checked, expected) in [
            ("2024-02-15T00:00:00Z", "2024-03-31T00:00:00Z", "2024-03-31T00:00:00Z", 1.0),
            ("2024-01-15T00:00:00Z", "2024-02-04T00:00:00Z", "2024-03-02T00:00:00Z", 10.0),
        ] {
            let store = backend.store(Limit::calendar(10, Calendar::Month));
            let layer = RateLimitLayer::new(key::from_fn(|_| Some("k")), store.clone()).expose_quota(true);
            let settle = |quota: Quota| async move { quota.settle(20).await.unwrap() };
            backend.advance(between(START, debt_made));
            get(&axum::Router::new().fallback(settle).layer(layer), "/").await;
            backend.advance(between(debt_made, refunded));
            store.refund("k", 1).await.unwrap();
            backend.advance(between(refunded, checked));
            assert_eq!(left(&store).await, expected, "debt of {debt_made}");
            backend.clock().rewind(between(START, checked));
        }
    }

    async fn a_clock_that_steps_back_over_a_boundary_grants_nothing_twice(backend) {
        let store = backend.store(Limit::calendar(2, Calendar::Month));
        backend.advance(between(START, "2023-12-01T00:00:01Z"));
        assert_eq!(passes(&store, 1).await, 1);
        backend.clock().rewind(secs(5));
        assert_eq!(passes(&store, 2).await, 1);
        backend.advance(secs(9));
        assert_eq!(passes(&store, 1).await, 0);
    }

    async fn headers_give_the_real_boundary_and_length(backend) {
        let layer = RateLimitLayer::ip(backend.store(Limit::calendar(1, Calendar::Month)));
        let app = app(layer.headers(Headers::new().ietf(IetfDraft::V11)));
        let wait = between(START, "2023-12-01T00:00:00Z").as_secs();
        assert_eq!(figures(get(&app, "/").await.headers()), format!("1 0 {wait} -"));
        let refused = get(&app, "/").await;
        assert_eq!(figures(refused.headers()), format!("1 0 {wait} {wait}"));
        assert_eq!(refused.headers()["ratelimit-policy"], format!("\"0\";q=1;w={}", 30 * DAY));
    }
}

#[tokio::test]
async fn a_memory_store_follows_the_wall_clock() {
    let hourly = Limit::calendar(1, Calendar::Hour);
    for (own, brought) in [(hourly.clone(), None), (Limit::per_day(9), Some(hourly))] {
        let store = MemoryStore::new(own);
        let check = brought.into_iter().fold(store.check("k"), Check::limit);
        let reset_at = SystemTime::now() + check.await.unwrap().reset_after() + secs(5);
        assert!(reset_at.duration_since(UNIX_EPOCH).unwrap().as_secs() % 3_600 < 10);
    }
}

#[test]
fn every_calendar_limit_has_a_text_form_and_older_forms_keep_their_meaning() {
    let signed_up = time("2024-01-31T09:30:00Z");
    let monthly = Limit::calendar(1_000, Calendar::Month);
    for (text, limit) in [
        ("1,000 per Month", monthly.clone()),
        ("1000/1 month calendar", monthly.clone()),
        ("5/hour calendar", Limit::calendar(5, Calendar::Hour)),
        ("5/week calendar", Limit::calendar(5, Calendar::Week)),
        ("5/year calendar unit tokens", Limit::calendar(5, Calendar::Year).unit("tokens")),
        (
            "5/day calendar zone \"europe/berlin\"",
            Limit::calendar(5, Calendar::Day).time_zone("Europe/Berlin"),
        ),
        (
            "1000/mo anchor 2024-01-31T10:30:00+01:00 zone UTC",
            monthly.anchored_at(signed_up).time_zone("UTC"),
        ),
        ("5/day", Limit::per_day(5)),
        ("5/1min", Limit::per_minute(5)),
        ("5/year", Limit::gcra(5, secs(365 * DAY))),
    ] {
        assert_eq!(
            (text.parse(), limit.to_string().parse()),
            (Ok(limit.clone()), Ok(limit)),
            "{text}"
        );
    }
}
