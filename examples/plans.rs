//! API keys with free and paid limits. Try `curl -i -H 'x-api-key: free-key' URL`, or `paid-key`.

use std::{env, error::Error};

use axum::{Router, extract::Request, http::StatusCode, middleware::map_request, routing::get};
use tower_quota::{Limit, Limits, MemoryStore, RateLimitLayer, key::UserId};

#[derive(Clone)]
struct Paid;

/// Stands in for your auth layer. It runs first, so invented keys get no quota of their own.
async fn authenticate(mut request: Request) -> Result<Request, StatusCode> {
    let (user, paid) = match request.headers().get("x-api-key").map(|key| key.as_bytes()) {
        Some(b"free-key") => (1, false),
        Some(b"paid-key") => (2, true),
        _ => return Err(StatusCode::UNAUTHORIZED),
    };
    request.extensions_mut().insert(UserId::new(user));
    if paid {
        request.extensions_mut().insert(Paid);
    }
    Ok(request)
}

/// Plans share names, so that usage carries over when a user changes plan.
fn plan(per_minute: u32, per_day: u32) -> Limits {
    [Limit::per_minute(per_minute).named("burst"), Limit::per_day(per_day).named("daily")].into()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (free, paid) = (plan(5, 100), plan(100, 50_000));
    let limiter = RateLimitLayer::user_id(MemoryStore::new(free))
        .limit_for(move |request| request.extensions.get::<Paid>().map(|_| paid.clone()));
    let app =
        Router::new().route("/", get("data\n")).layer(limiter).layer(map_request(authenticate));

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
