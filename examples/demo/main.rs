//! `GET /ping`, limited to 10 requests per 10 seconds for each address.

mod config;

use std::{error::Error, net::SocketAddr, time::Duration};

use axum::{Router, routing::get};
use tower_quota::{Limit, MemoryStore, RateLimitLayer, Redis, RedisStore};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt::init();
    let limit = Limit::fixed_window(10, Duration::from_secs(10));
    let app = Router::new().route("/ping", get("PONG"));
    let app = match config::redis_url()? {
        Some(url) => app.layer(RateLimitLayer::ip(RedisStore::new(
            &Redis::connect(url).await?,
            "ping",
            limit,
        ))),
        None => app.layer(RateLimitLayer::ip(MemoryStore::new(limit))),
    };

    let port: u16 = config::variable("PORT")?.unwrap_or(8080);
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}\nTry: curl -i '{url}/ping?[1-11]'");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
