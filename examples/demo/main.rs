//! `GET /ping`, limited to 10 requests per 10 seconds for each address.

use std::{env, error::Error, net::SocketAddr, time::Duration};

use axum::{Router, routing::get};
use tower_quota::{Limit, MemoryStore, RateLimitLayer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let store = MemoryStore::new(Limit::fixed_window(10, Duration::from_secs(10)));
    let app = Router::new().route("/ping", get("PONG")).layer(RateLimitLayer::ip(store));

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}\nTry: curl -i '{url}/ping?[1-11]'");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
