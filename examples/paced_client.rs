//! Calls a limited API under reqwest-retry. The API is a stand-in on loopback, which asks for one
//! pause. With `REDIS_URL` set, all copies of this program share the limit and the pauses.

use std::{
    env,
    error::Error,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use axum::{Router, http::StatusCode, response::IntoResponse};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use tower_quota::{AnyStore, Limit, MemoryStore, Redis, RedisStore, pace::Pacer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let api = start_provider().await?;

    let limits = [Limit::per_second(10).burst(1), Limit::concurrent(4)];
    let store = match env::var("REDIS_URL") {
        Ok(url) => AnyStore::new(RedisStore::new(&Redis::connect(url).await?, "api", limits)),
        Err(_) => AnyStore::new(MemoryStore::new(limits)),
    };
    // The backoff can be short, because the pacer holds a retry for as long as the provider asked.
    let backoff = ExponentialBackoff::builder()
        .retry_bounds(Duration::from_millis(10), Duration::from_millis(100))
        .build_with_max_retries(3);
    let client = reqwest_middleware::ClientBuilder::new(reqwest_client()?)
        .with(RetryTransientMiddleware::new_with_policy(backoff))
        // After the retries, so that each attempt is paced.
        .with(Pacer::new(store).max_wait(Duration::from_secs(30)))
        .build();

    let start = Instant::now();
    for page in 1..=5 {
        let response = client.get(format!("{api}/pages/{page}")).send().await?;
        println!("page {page}: {} after {} ms", response.status(), start.elapsed().as_millis());
    }
    Ok(())
}

/// The stand-in needs neither a proxy nor the system's certificates.
fn reqwest_client() -> reqwest::Result<reqwest::Client> {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build()
}

async fn start_provider() -> std::io::Result<String> {
    static CALLS: AtomicU32 = AtomicU32::new(0);
    let app = Router::new().fallback(async || {
        if CALLS.fetch_add(1, Relaxed) == 2 {
            println!("provider: 429, retry after 1 s");
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response();
        }
        "a page".into_response()
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(async { axum::serve(listener, app).await });
    Ok(url)
}
