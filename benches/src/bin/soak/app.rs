//! An app whose handlers write down when they ran, which is the count that the audit trusts.

use std::{fs::File, io::Write, sync::Arc, time::Duration};

use anyhow::Result;
use axum::{Router, http::Uri, routing::get};
use tower_quota::{Limit, OnFailure, RateLimitLayer, Redis, RedisStore, key};

use crate::{LEASE, QUEUE, clock};

/// Per second, and also the burst.
pub const RATE: f64 = 40.0;
/// For the route that prepays: large enough for credit, and refilling slower than its demand.
pub const PREPAID_RATE: f64 = 300.0;
pub const PREPAID_BURST: f64 = 3_000.0;
pub const CREDIT_LIFE: Duration = Duration::from_millis(250);
pub const SLOTS: usize = 3;
pub const WORK: Duration = Duration::from_millis(30);
pub const POLICIES: [(&str, OnFailure); 3] =
    [("deny", OnFailure::Deny), ("local", OnFailure::Local), ("allow", OnFailure::Allow)];

/// Writes its line when the handler ends or is cancelled, while the slot is still held.
struct Entry(Arc<File>, Uri, f64);

impl Drop for Entry {
    fn drop(&mut self) {
        let line = format!("{} {} {}\n", self.1.path(), self.2, clock());
        (&*self.0).write_all(line.as_bytes()).expect("the journal is writable");
    }
}

pub async fn serve(port: u16, redis: &str, journal: &str) -> Result<()> {
    let redis = Redis::builder(redis).lease_ttl(LEASE).connect().await?;
    let journal = Arc::new(File::options().append(true).open(journal)?);
    let work = get(async move |uri: Uri| {
        let _entry = Entry(journal, uri, clock());
        tokio::time::sleep(WORK).await;
    });
    let tasks = async || {
        format!("\ntasks {}", tokio::runtime::Handle::current().metrics().num_alive_tasks())
    };

    let mut app = Router::new().route("/metrics", get(tasks));
    for (name, policy) in POLICIES {
        let layer = |kind: &str, limit: Limit| {
            RateLimitLayer::new(
                key::Global,
                RedisStore::new(&redis, format!("{kind}/{name}"), limit).on_failure(policy),
            )
        };
        let queued = layer("queued", Limit::concurrent(SLOTS))
            .and(key::Route, Limit::per_second(RATE))
            .queue(QUEUE, 100);
        app = app
            .route(
                &format!("/rate/{name}"),
                work.clone().layer(layer("rate", Limit::per_second(RATE))),
            )
            .route(
                &format!("/slots/{name}"),
                work.clone().layer(layer("slots", Limit::concurrent(SLOTS))),
            )
            .route(&format!("/queued/{name}"), work.clone().layer(queued));
    }
    let limit = Limit::per_second(PREPAID_RATE).burst(PREPAID_BURST);
    let prepaid = RedisStore::new(&redis, "prepaid", limit).on_failure(OnFailure::Deny);
    let prepaid = RateLimitLayer::new(key::Global, prepaid.prepay(CREDIT_LIFE));
    app = app.route("/prepaid/deny", work.layer(prepaid));
    Ok(axum::serve(tokio::net::TcpListener::bind(("127.0.0.1", port)).await?, app).await?)
}
