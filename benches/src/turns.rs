//! How busy a fleet keeps its slots while its nodes take turns, and how evenly it shares them.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::{runtime::Runtime, time::sleep};
use tower_quota::{Limit, OnFailure, Redis, RedisStore, StoreExt};
use tower_quota_benches::servers::Server;

use crate::report::{Report, Target::AtLeast};

const HOLD: Duration = Duration::from_millis(100);
const SPAN: Duration = Duration::from_secs(4);
const CALLERS_PER_NODE: usize = 8;

pub fn run(report: &mut Report) -> Result<()> {
    let (runtime, server) = (Runtime::new()?, Server::redis("")?);
    for (nodes, slots) in [(2, 1), (4, 5)] {
        let fleet = (0..nodes).map(|_| node(&server, slots));
        let held: Vec<Duration> = runtime.block_on(try_join_all(fleet))?;
        let total = held.iter().sum::<Duration>();
        let busy = total.div_duration_f64(SPAN * slots);
        let least = held.iter().min().copied().unwrap_or_default().div_duration_f64(total);
        let ours = format!(
            "{:.0} %; the least for a node is {:.0} % of that",
            100.0 * busy,
            100.0 * least
        );
        let work = format!("slots in use, with {slots} for {nodes} waiting nodes and 100 ms holds");
        report.target(&work, [ours, "all the time".to_owned()], busy, AtLeast(0.85));
    }
    Ok(())
}

/// The time that this node's callers held a slot, within the span.
async fn node(server: &Server, slots: u32) -> Result<Duration> {
    let redis = Redis::connect(server.redis_url()).await?;
    let store = RedisStore::new(&redis, format!("turns-{slots}"), Limit::concurrent(slots));
    let store = store.on_failure(OnFailure::Deny);
    let end = Instant::now() + SPAN;
    let caller = async |_| {
        let mut held = Duration::ZERO;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let decision = store.check("host").wait(left).await?;
            if decision.is_allowed() {
                let start = Instant::now();
                sleep(HOLD).await;
                held += Instant::now().min(end).saturating_duration_since(start);
            }
        }
        anyhow::Ok(held)
    };
    Ok(try_join_all((0..CALLERS_PER_NODE).map(caller)).await?.into_iter().sum())
}
