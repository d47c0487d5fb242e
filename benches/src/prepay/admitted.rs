//! How much a key at its limit gets, beside a store that does not prepay and sees the same checks.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::{runtime::Runtime, task::JoinSet, time::sleep};
use tower_quota::{Limit, RedisStore, StoreExt};
use tower_quota_benches::servers::Server;

use super::{Fleet, NODES};
use crate::report::{Report, Target::AtLeast};

const RATE: f64 = 2_000.0;
const SECOND: Duration = Duration::from_secs(1);
const SPAN: Duration = Duration::from_millis(5_500);

/// How many checks have arrived after so many seconds.
type Arrivals = fn(f64) -> f64;

/// Twice the rate.
fn overload(seconds: f64) -> f64 {
    2.0 * RATE * seconds
}

/// One and a half times the capacity within 0.1 s, every 1.5 s. The limit is full again in between.
fn bursts(seconds: f64) -> f64 {
    1.5 * RATE * ((seconds / 1.5).floor() + (seconds % 1.5 / 0.1).min(1.0))
}

pub fn run(report: &mut Report, runtime: &Runtime, server: &Server) -> Result<()> {
    let limits = [
        ("GCRA", Limit::per_second(RATE)),
        ("token bucket", Limit::token_bucket(RATE, RATE / 10.0, SECOND / 10)),
        ("fixed window", Limit::fixed_window(RATE, SECOND)),
        ("sliding window", Limit::sliding_window(RATE, SECOND)),
    ];
    let loads: [(&str, Arrivals, f64); 2] =
        [("steady overload", overload, 0.97), ("bursts", bursts, 0.9)];
    for (load, arrivals, target) in loads {
        let mut each = Vec::new();
        let mut least = f64::INFINITY;
        for (algorithm, limit) in &limits {
            let name = format!("{load} {algorithm}");
            let prepaid = Fleet::prepaid(runtime, &server.redis_url(), &name, limit)?;
            let plain = Fleet::plain(runtime, &server.redis_url(), &name, limit)?;
            let both =
                async { tokio::try_join!(offer(&prepaid, arrivals), offer(&plain, arrivals)) };
            let (prepaid, plain) = runtime.block_on(both)?;
            each.push(format!("{algorithm} {:.1} %", 100.0 * prepaid / plain));
            least = least.min(prepaid / plain);
        }
        let figures = [each.join(", "), "without prepay".to_owned()];
        report.target(&format!("prepay, admitted under {load}"), figures, least, AtLeast(target));
    }
    Ok(())
}

/// Spreads the checks over the nodes at random, and returns how many passed.
async fn offer(fleet: &Fleet<RedisStore>, arrivals: Arrivals) -> Result<f64> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut checks = JoinSet::new();
    let start = Instant::now();
    while start.elapsed() < SPAN {
        for _ in checks.len()..arrivals(start.elapsed().as_secs_f64()) as usize {
            checks.spawn(fleet.0[random.usize(..NODES)].check("tenant").into_future());
        }
        sleep(Duration::from_micros(500)).await;
    }
    let mut passed = 0.0;
    for decision in checks.join_all().await {
        passed += decision?.granted();
    }
    Ok(passed)
}
