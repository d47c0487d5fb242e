//! Three workers on one Redis, and a provider that enforces a limit of its own.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Instant,
};

use axum::{Router, body::Body, extract::Path, routing::get};
use futures_util::future::join_all;
use http::{Request, StatusCode};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Error};
use tower::{Layer, ServiceExt};
use tower_quota::{
    Limit, MemoryStore, RedisStore, Refusal,
    pace::{Paced, Pacer},
};

use crate::support::{
    eventually,
    http::{client, serve},
    logs::Logs,
    redis::Server,
    secs,
};

const RATE: u64 = 40;

enum Worker {
    Hyper(Box<Paced<Client<HttpConnector, Body>>>),
    Reqwest(ClientWithMiddleware),
}

impl Worker {
    fn hyper(pacer: Pacer) -> Self {
        Self::Hyper(Box::new(pacer.layer(Client::builder(TokioExecutor::new()).build_http())))
    }

    fn reqwest(pacer: Pacer) -> Self {
        Self::Reqwest(ClientBuilder::new(client()).with(pacer).build())
    }

    async fn get(&self, url: &str) -> Result<StatusCode, Refusal> {
        match self {
            Self::Hyper(client) => {
                let request = Request::get(url).body(Body::empty()).unwrap();
                match client.clone().oneshot(request).await {
                    Ok(response) => Ok(response.status()),
                    Err(error) => Err(*error.downcast().unwrap()),
                }
            }
            Self::Reqwest(client) => match client.get(url).send().await {
                Ok(response) => Ok(response.status()),
                Err(Error::Middleware(error)) => Err(error.downcast().unwrap()),
                Err(error) => panic!("{error}"),
            },
        }
    }
}

/// Each has a connection of its own, so they share nothing but Redis.
async fn workers(server: &Server, name: &str, limit: &Limit) -> [Worker; 3] {
    let pacer = async || Pacer::new(RedisStore::new(&server.connect().await, name, limit));
    [Worker::hyper(pacer().await), Worker::reqwest(pacer().await), Worker::hyper(pacer().await)]
}

struct Provider {
    url: String,
    served: Arc<AtomicU64>,
}

impl Provider {
    /// Its quota accrues from the start, so a request that is slow to arrive never breaks the limit.
    async fn start() -> Self {
        let start = Instant::now();
        let served = Arc::new(AtomicU64::new(0));
        let counter = served.clone();
        let limited = async move || {
            let quota = 2 + start.elapsed().as_millis() as u64 * RATE / 1_000;
            let is_within = counter.fetch_add(1, SeqCst) < quota;
            if is_within { StatusCode::OK } else { StatusCode::TOO_MANY_REQUESTS }
        };
        let pause = async |Path(seconds): Path<String>| {
            (StatusCode::TOO_MANY_REQUESTS, [("retry-after", seconds)])
        };
        let app = Router::new().route("/", get(limited)).route("/pause/{seconds}", get(pause));
        Self { url: format!("http://{}", serve(app).await), served }
    }

    async fn pause(&self, worker: &Worker, seconds: u64) {
        assert_eq!(worker.get(&format!("{}/pause/{seconds}", self.url)).await.unwrap(), 429);
    }
}

#[tokio::test]
async fn three_workers_get_no_429() {
    let server = Server::start().await;
    let workers = workers(&server, "api", &Limit::per_second(RATE).burst(1)).await;
    let provider = Provider::start().await;
    let calls = workers.iter().cycle().take(60).map(|worker| worker.get(&provider.url));
    for status in join_all(calls).await {
        assert_eq!(status.unwrap(), 200);
    }
}

#[tokio::test]
async fn the_provider_does_refuse_a_worker_without_a_limit() {
    let worker = Worker::hyper(Pacer::new(MemoryStore::new(Limit::unlimited())));
    let provider = Provider::start().await;
    eventually("the provider refuses", async || {
        let statuses = join_all((0..20).map(|_| worker.get(&provider.url))).await;
        statuses.into_iter().any(|status| status.unwrap() == 429)
    })
    .await;
}

#[tokio::test]
async fn all_stop_when_the_provider_asks_one_of_them_to() {
    let server = Server::start().await;
    let provider = Provider::start().await;
    let limits = [Limit::per_second(RATE), Limit::concurrent(3), Limit::unlimited()];
    for (case, limit) in limits.iter().enumerate() {
        for asked in 0..2 {
            let workers = workers(&server, &format!("api-{case}-{asked}"), limit).await;
            provider.pause(&workers[asked], 3_000).await;
            for worker in &workers {
                let refusal = worker.get(&provider.url).await.unwrap_err();
                assert!(refusal.decision().unwrap().retry_after().unwrap() > secs(2_000));
            }
        }
    }
    assert_eq!(provider.served.load(SeqCst), 0);
}

#[tokio::test]
async fn all_go_on_when_the_pause_is_over() {
    let server = Server::start().await;
    let workers = workers(&server, "api", &Limit::per_second(RATE)).await;
    let provider = Provider::start().await;
    let start = Instant::now();
    provider.pause(&workers[1], 1).await;
    join_all(workers.iter().map(async |worker| {
        assert_eq!(worker.get(&provider.url).await.unwrap(), 200);
        assert!(start.elapsed().as_secs_f64() > 0.99);
    }))
    .await;
}

#[tokio::test]
async fn a_worker_that_has_lost_redis_still_stops() {
    let logs = Logs::capture();
    let mut server = Server::start().await;
    let redis = server.builder().timeout(secs(1)).connect().await.unwrap();
    let worker = Worker::reqwest(Pacer::new(RedisStore::new(&redis, "api", Limit::unlimited())));
    let provider = Provider::start().await;
    server.kill();
    provider.pause(&worker, 3_000).await;
    assert_eq!(worker.get(&provider.url).await.unwrap_err().status(), 429);
    assert_eq!(logs.count("holds only for this pacer"), 1);
}
