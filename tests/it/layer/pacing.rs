//! Simulated clients that know nothing but the headers.

use std::time::Duration;

use axum::Router;
use http::HeaderMap;
use proptest::{
    prelude::Rng,
    test_runner::{RngAlgorithm, TestRng},
};
use tower_quota::*;

use crate::support::{http::*, ms, secs};

const DRAFTS: [IetfDraft; 3] = [IetfDraft::V10, IetfDraft::V11, IetfDraft::V12];

#[derive(Debug, Clone, Copy)]
enum Client {
    /// Waits `t / (r + 1)`.
    Paces(IetfDraft),
    /// Waits `t` once `r` is 0.
    Spends(IetfDraft),
    /// Waits `X-RateLimit-Reset` once `X-RateLimit-Remaining` is 0.
    XRateLimit,
    /// Waits only when it is refused.
    RetryAfter,
}

impl Client {
    fn headers(self) -> Headers {
        match self {
            Self::Paces(draft) | Self::Spends(draft) => Headers::none().ietf(draft),
            Self::XRateLimit | Self::RetryAfter => Headers::new(),
        }
    }

    fn wait(self, headers: &HeaderMap) -> Duration {
        let number = |name| headers.get(name).map_or(0, |it| it.to_str().unwrap().parse().unwrap());
        let items = |draft| {
            let names = if draft == IetfDraft::V12 { ["a", "w"] } else { ["r", "t"] };
            parameters(headers, "ratelimit", names).into_iter()
        };
        let wait = match self {
            Self::Paces(draft) => items(draft)
                .map(|[r, t]| Duration::from_micros((t * 1_000_000).div_ceil(r + 1)))
                .max(),
            Self::Spends(draft) => {
                items(draft).filter(|[r, _]| *r == 0).map(|[_, t]| secs(t)).max()
            }
            Self::XRateLimit => {
                (number("x-ratelimit-remaining") == 0).then(|| secs(number("x-ratelimit-reset")))
            }
            Self::RetryAfter => Some(secs(number("retry-after"))),
        };
        wait.unwrap_or_default()
    }
}

/// Two parameters of each item of a list.
fn parameters(headers: &HeaderMap, field: &str, names: [&str; 2]) -> Vec<[u64; 2]> {
    let list: sfv::List = sfv::Parser::new(headers[field].as_bytes()).parse().unwrap();
    let of_entry = |entry: &sfv::ListEntry| {
        let sfv::ListEntry::Item(item) = entry else { panic!("{entry:?}") };
        names.map(|name| {
            let value = item.params.get(sfv::KeyRef::from_str(name).unwrap()).unwrap();
            i64::from(value.as_integer().unwrap()) as u64
        })
    };
    list.iter().map(of_entry).collect()
}

fn server(limits: &[Limit], headers: Headers) -> (Router, ManualClock) {
    let clock = ManualClock::new();
    let store = MemoryStore::builder(limits.to_vec()).clock(clock.clone()).build();
    (app(RateLimitLayer::ip(store).headers(headers)), clock)
}

/// The share of `rate` that `client` reaches, after a spell of dawdling at random.
async fn share(limits: &[Limit], rate: f64, client: Client) -> f64 {
    const DAWDLING: u32 = 200;
    const SETTLING: u32 = 400;
    const MEASURED: u32 = 1_200;
    let (app, clock) = server(limits, client.headers());
    let mut dice = TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]);
    let mut passed = 0;
    let mut elapsed = Duration::ZERO;
    let mut was_refused = false;
    while passed < SETTLING + MEASURED {
        let response = get(&app, "/").await;
        let is_refused = response.status() == 429;
        let may_be_refused = matches!(client, Client::RetryAfter) && !was_refused;
        assert!(!is_refused || may_be_refused, "{client:?} was refused by {limits:?}");
        was_refused = is_refused;
        passed += u32::from(!is_refused);

        let mut wait = client.wait(response.headers());
        if passed < DAWDLING && dice.next_u32().is_multiple_of(4) {
            wait += Duration::from_secs_f64(f64::from(dice.next_u32() % 5_000) / 1_000.0 / rate);
        }
        clock.advance(wait);
        if passed > SETTLING {
            elapsed += wait;
        }
    }
    f64::from(MEASURED) / elapsed.as_secs_f64() / rate
}

/// Limits with their rates per second and the least share that `client` must reach.
async fn assert_shares(client: Client, cases: impl IntoIterator<Item = (Limit, f64, f64)>) {
    let mut misses = Vec::new();
    for (limit, rate, least) in cases {
        let share = share(std::slice::from_ref(&limit), rate, client).await;
        let line = format!("{client:?} reaches {share:.3} of {limit}");
        println!("{line}");
        if share < least {
            misses.push(line);
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

/// Limits whose `r` is what is left, each with its rate and the share that pacing reaches.
fn ordinary() -> [(Limit, f64, f64); 13] {
    [
        (Limit::per_second(1), 1.0, 0.98),
        (Limit::per_second(3), 3.0, 0.98),
        (Limit::per_second(100), 100.0, 0.98),
        (Limit::per_minute(100), 100.0 / 60.0, 0.98),
        (Limit::per_minute(7).burst(2), 7.0 / 60.0, 0.98),
        (Limit::per_day(1_000).burst(1), 1_000.0 / 86_400.0, 0.98),
        (Limit::token_bucket(10, 3, secs(2)), 1.5, 0.98),
        (Limit::token_bucket(50, 1, ms(100)), 10.0, 0.98),
        (Limit::token_bucket(2, 5, secs(10)), 0.2, 0.98),
        (Limit::fixed_window(20, secs(60)), 20.0 / 60.0, 0.98),
        (Limit::sliding_window(100, secs(60)), 100.0 / 60.0, 0.94),
        // Times in whole seconds are too coarse to pace a window of one.
        (Limit::fixed_window(10, secs(1)), 10.0, 0.5),
        (Limit::sliding_window(10, secs(1)), 10.0, 0.5),
    ]
}

/// Limits that fill up during a wait of whole seconds.
fn tight() -> [(Limit, f64, f64); 13] {
    [
        (Limit::per_second(1_000).burst(1), 1_000.0, 0.98),
        (Limit::per_second(1_000).burst(10), 1_000.0, 0.98),
        (Limit::per_second(3).burst(1), 3.0, 0.98),
        (Limit::per_second(2.5), 2.5, 0.98),
        (Limit::per_minute(114).burst(2), 1.9, 0.98),
        (Limit::per_minute(40).burst(1), 40.0 / 60.0, 0.98),
        (Limit::per_minute(7).burst(1), 7.0 / 60.0, 0.98),
        (Limit::token_bucket(5, 2, ms(10)), 200.0, 0.98),
        (Limit::token_bucket(10, 3, ms(300)), 10.0, 0.98),
        (Limit::fixed_window(10, ms(100)), 100.0, 0.98),
        (Limit::fixed_window(5, ms(1_500)), 5.0 / 1.5, 0.98),
        (Limit::sliding_window(5, ms(250)), 20.0, 0.98),
        (Limit::sliding_window(100, ms(100)), 1_000.0, 0.94),
    ]
}

#[tokio::test]
async fn pacing_is_never_refused_and_reaches_the_rate() {
    for draft in DRAFTS {
        assert_shares(Client::Paces(draft), ordinary().into_iter().chain(tight())).await;
    }
}

#[tokio::test]
async fn pacing_obeys_several_limits_at_once() {
    let limits = [Limit::per_second(1_000).burst(1), Limit::sliding_window(20, secs(60))];
    for draft in DRAFTS {
        assert!(share(&limits, 20.0 / 60.0, Client::Paces(draft)).await > 0.97);
    }
}

#[tokio::test]
async fn spending_and_waiting_reaches_the_rate_of_ordinary_limits() {
    for client in DRAFTS.map(Client::Spends).into_iter().chain([Client::RetryAfter]) {
        assert_shares(client, ordinary().map(|(limit, rate, _)| (limit, rate, 0.97))).await;
    }
}

#[tokio::test]
async fn waiting_for_the_reset_is_never_refused() {
    let shares = ordinary().into_iter().chain(tight()).map(|(limit, rate, _)| (limit, rate, 0.0));
    assert_shares(Client::XRateLimit, shares).await;
    // These refill in whole seconds, and to the brim.
    let whole = [
        (Limit::per_second(100), 100.0, 0.98),
        (Limit::per_minute(100), 100.0 / 60.0, 0.98),
        (Limit::token_bucket(12, 3, secs(2)), 1.5, 0.98),
        (Limit::fixed_window(10, secs(1)), 10.0, 0.98),
        (Limit::sliding_window(100, secs(60)), 100.0 / 60.0, 0.98),
    ];
    assert_shares(Client::XRateLimit, whole).await;
}

#[tokio::test]
async fn the_policy_is_the_true_rate() {
    for (limit, rate, _) in ordinary().into_iter().chain(tight()) {
        let (app, _) = server(std::slice::from_ref(&limit), Headers::none().ietf(IetfDraft::V10));
        let [q, w] = parameters(get(&app, "/").await.headers(), "ratelimit-policy", ["q", "w"])[0];
        assert!((q as f64 / w as f64 / rate - 1.0).abs() < 1e-9, "q={q};w={w} for {limit}");
    }
}

#[tokio::test]
async fn extreme_limits_still_give_structured_fields() {
    for limit in [
        Limit::gcra(1e12, ms(1)).burst(1),
        Limit::gcra(999_999_999.999_999, secs(86_399)),
        Limit::gcra(0.000_001, secs(86_400)).burst(1),
        Limit::fixed_window(1e12, ms(1)),
    ] {
        let (app, _) = server(&[limit], Headers::none().ietf(IetfDraft::V10));
        let response = get(&app, "/").await;
        parameters(response.headers(), "ratelimit-policy", ["q", "w"]);
        parameters(response.headers(), "ratelimit", ["r", "t"]);
    }
}

#[tokio::test]
async fn each_draft_has_its_own_time_and_names() {
    let daily = Limit::per_day(1_000);
    let steady = Limit::per_second(1_000).burst(1);
    for (draft, limit, requests, expected) in [
        (IetfDraft::V10, &daily, 50, "r=950;t=87"),
        (IetfDraft::V11, &daily, 50, "r=950;t=4320"),
        (IetfDraft::V12, &daily, 50, "a=950;w=4320"),
        (IetfDraft::V10, &daily, 1_000, "r=0;t=87"),
        (IetfDraft::V11, &daily, 1_000, "r=0;t=87"),
        (IetfDraft::V10, &steady, 1, "r=999;t=1"),
        (IetfDraft::V10, &steady, 2, "r=0;t=1"),
        (IetfDraft::V10, &Limit::per_minute(40).burst(1), 1, "r=1;t=3"),
    ] {
        let (app, _) = server(std::slice::from_ref(limit), Headers::none().ietf(draft));
        statuses(&app, "/", &[], requests - 1).await;
        assert_eq!(get(&app, "/").await.headers()["ratelimit"], format!(r#""0";{expected}"#));
    }
}
