//! A global limit, with stricter ones on two routes.

use std::{env, error::Error, net::SocketAddr, time::Duration};

use axum::{
    Router,
    routing::{get, post},
};
use tower_http::{cors::CorsLayer, trace::TraceLayer};
use tower_quota::{Limit, MemoryStore, RateLimitLayer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt::init();
    let per_ip = |limit: Limit| RateLimitLayer::ip(MemoryStore::new(limit));
    let two_an_hour = Limit::sliding_window(2, Duration::from_secs(3_600));

    let app = Router::new()
        .route("/", get("home"))
        .route("/login", post("welcome").route_layer(per_ip(Limit::per_minute(5))))
        .route("/export", get("data").route_layer(per_ip(two_an_hour)))
        .layer(per_ip(Limit::per_minute(100)))
        // Added last, so they run first: preflights are free, and refusals are traced and
        // readable by browsers.
        .layer(CorsLayer::permissive())
        .layer(TraceLayer::new_for_http());

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
