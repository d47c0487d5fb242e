//! A job that at most two workers of a fleet run at once. Start three to see one wait.

use std::{env, error::Error, time::Duration};

use tower_quota::{Limit, OnFailure, Redis, RedisStore, StoreExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = env::var("REDIS_URL").unwrap_or_else(|_| "redis://127.0.0.1".to_owned());
    // If this process is killed, its slot is free again within three seconds.
    let redis = Redis::builder(url).lease_ttl(Duration::from_secs(3)).connect().await?;
    let jobs = RedisStore::new(&redis, "jobs", Limit::concurrent(2)).on_failure(OnFailure::Deny);

    println!("Waiting for a slot");
    let decision = jobs.check("reports").wait(Duration::from_secs(60)).await?;
    let permit = decision.into_permit().ok_or("no slot came free in a minute")?;
    println!("Working for 20 seconds");
    tokio::time::sleep(Duration::from_secs(20)).await;

    drop(permit);
    Ok(redis.shutdown().await?)
}
