//! Three nodes on a Cluster with replicas, one of whose primaries freezes and is never thawed.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::{task::JoinSet, time::sleep};
use tower_quota::{Limit, OnFailure, Redis, RedisStore, StoreExt};
use tower_quota_benches::servers::{Cluster, Server, wait_until};

use crate::{
    LEASE,
    app::WORK,
    audit::{Audit, DEADLINE, SCHEDULING},
    clock, signal,
};

const KEYS: usize = 18;
/// Per second, and also the burst. Each key is asked for several times as much.
const RATE: f64 = 10.0;
const SLOTS: usize = 2;
/// Seconds of load before the freeze, and in all.
const HEALTHY: f64 = 4.0;
const LENGTH: f64 = 22.0;
/// Seconds from the promotion within which the frozen primary's keys must be served.
const FAILOVER: f64 = 5.0;

struct Call {
    key: usize,
    asked: f64,
    answered: f64,
    /// Whether it was admitted, unless it failed.
    admitted: Option<bool>,
}

pub async fn freeze_a_primary(audit: &mut Audit) -> Result<()> {
    println!("Cluster: freeze a primary");
    let Cluster { primaries, replicas } = Cluster::start("cluster-node-timeout 2000")?;
    let connect =
        || Redis::cluster(primaries.iter().map(Server::redis_url)).lease_ttl(LEASE).connect();
    let nodes = try_join_all([connect(), connect(), connect()]).await?;

    let (start, mut callers) = (clock(), JoinSet::new());
    for redis in &nodes {
        let limits = [Limit::per_second(RATE), Limit::concurrent(SLOTS)];
        let store = RedisStore::new(redis, "soak", limits).on_failure(OnFailure::Deny);
        for key in 0..KEYS {
            callers.spawn(call_until(start + LENGTH, store.clone(), key));
        }
    }
    sleep(Duration::from_secs_f64(HEALTHY)).await;
    let stored: Vec<String> = primaries[0].ask_redis("KEYS *")?;
    let its_keys: Vec<usize> =
        (0..KEYS).filter(|key| stored.contains(&format!("tq:v1:{{soak:n:{key}}}"))).collect();
    signal(&primaries[0], "STOP")?;
    tokio::task::block_in_place(|| {
        wait_until("the replica is promoted", || {
            replicas[0].says("INFO replication", "role:master")
        })
    })?;
    let promoted = clock();
    let calls: Vec<Call> = callers.join_all().await.into_iter().flatten().collect();

    failures(audit, &calls, &its_keys, promoted);
    admissions(audit, &calls, &its_keys, promoted);
    let degraded = nodes.iter().filter(|redis| redis.is_degraded()).count();
    audit.expect(degraded == 0, format!("cluster: {degraded} nodes are still degraded"));
    try_join_all(nodes.iter().map(Redis::shutdown)).await?;
    // A lease that was replicated without its release has expired by now.
    let mut leases = Vec::new();
    for server in [&replicas[0], &primaries[1], &primaries[2]] {
        leases.extend(server.ask_redis::<Vec<String>>("KEYS *}:s*")?);
    }
    audit.expect(leases.is_empty(), format!("cluster: lease sets left: {leases:?}"));
    Ok(())
}

async fn call_until(end: f64, store: RedisStore, key: usize) -> Vec<Call> {
    let mut calls = Vec::new();
    while clock() < end {
        let (asked, result) = (clock(), store.check(key).await);
        let admitted = result.as_ref().ok().map(|decision| decision.is_allowed());
        calls.push(Call { key, asked, answered: clock(), admitted });
        sleep(WORK).await;
        drop(result);
        sleep(Duration::from_millis(fastrand::u64(10..70))).await;
    }
    calls
}

fn failures(audit: &mut Audit, calls: &[Call], its_keys: &[usize], promoted: f64) {
    let (own, others): (Vec<&Call>, Vec<&Call>) = calls
        .iter()
        .filter(|call| call.admitted.is_none())
        .partition(|call| its_keys.contains(&call.key));
    audit.expect(
        others.is_empty(),
        format!("cluster: {} of {} calls failed on a healthy primary", others.len(), calls.len()),
    );
    let last = own.iter().map(|call| call.asked - promoted).fold(f64::MIN, f64::max);
    audit.expect(
        !own.is_empty() && last <= FAILOVER,
        format!(
            "cluster: the frozen primary's {} keys last failed {last:.1} s after the promotion, of {FAILOVER} s allowed",
            its_keys.len()
        ),
    );
    let longest = calls.iter().map(|call| call.answered - call.asked).fold(0.0, f64::max);
    let (longest, allowed) = (Duration::from_secs_f64(longest), DEADLINE + SCHEDULING);
    audit.expect(
        longest <= allowed,
        format!("cluster: the longest wait was {longest:.0?}, of {allowed:?} allowed"),
    );
}

/// Tries every span from one admission of a key to a later one.
fn admissions(audit: &mut Audit, calls: &[Call], its_keys: &[usize], promoted: f64) {
    let (mut worst, mut served_again) = (0.0_f64, 0);
    for key in 0..KEYS {
        let mut admitted: Vec<&Call> =
            calls.iter().filter(|call| call.key == key && call.admitted == Some(true)).collect();
        admitted.sort_by(|a, b| a.asked.total_cmp(&b.asked));
        // A failover loses the writes that had not been replicated.
        let lost = if its_keys.contains(&key) { RATE } else { 0.0 };
        for (index, first) in admitted.iter().enumerate() {
            let mut end = first.answered;
            for (count, last) in (1..).zip(&admitted[index..]) {
                end = end.max(last.answered);
                worst = worst.max(f64::from(count) / (RATE * (1.0 + end - first.asked) + lost));
            }
        }
        served_again += usize::from(admitted.last().is_some_and(|call| call.asked > promoted));
    }
    audit.expect(
        worst <= 1.0 && served_again == KEYS,
        format!(
            "cluster: at most {:.0}% of the bound in any span; {served_again} of {KEYS} keys admitted after the promotion",
            worst * 100.0
        ),
    );
}
