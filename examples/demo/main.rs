//! A page at `/` that shows the algorithms at work, and `GET /ping` for curl. See `docs/demo.md`.

mod config;

use std::{
    error::Error,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use axum::{Router, response::Html, routing::get};
use tower_quota::{
    AnyStore, KeyExtractor, Limit, MemoryStore, RateLimitLayer, Redis, RedisStore, key,
};

const SECOND: Duration = Duration::from_secs(1);

fn app(redis: Option<Redis>, ip: key::Ip, visitor: impl KeyExtractor + Clone) -> Router {
    let backend = if redis.is_some() { "Redis" } else { "memory" };
    let store = |name: &str, limit: Limit| match &redis {
        Some(redis) => AnyStore::new(RedisStore::new(redis, name, limit)),
        None => AnyStore::new(MemoryStore::new(limit)),
    };
    // By cookie, with a looser limit on the address so that collecting cookies gains little.
    let per_visitor = |name: &str, limit: Limit| {
        RateLimitLayer::new(visitor.clone(), store(name, limit))
            .and(ip.clone(), Limit::per_minute(3_000).named("address"))
    };
    let ping = RateLimitLayer::new(ip.clone(), store("ping", Limit::fixed_window(10, 10 * SECOND)));
    let page = Html(include_str!("page.html").replace("{backend}", backend));
    let slow = async || tokio::time::sleep(3 * SECOND).await;

    let mut app = Router::new()
        .route("/ping", get("PONG").layer(ping))
        .route("/", get(page).layer(per_visitor("page", Limit::per_minute(120))))
        .route("/try/slots", get(slow).layer(per_visitor("slots", Limit::concurrent(5))));
    for (name, limit) in [
        ("gcra", Limit::gcra(5, 5 * SECOND)),
        ("token-bucket", Limit::token_bucket(5, 2, 2 * SECOND)),
        ("fixed-window", Limit::fixed_window(5, 5 * SECOND)),
        ("sliding-window", Limit::sliding_window(5, 5 * SECOND)),
    ] {
        app = app.route(&format!("/try/{name}"), get("OK").layer(per_visitor(name, limit)));
    }
    app
}

#[cfg(feature = "cookies")]
fn visitor(ip: key::Ip, secure: bool) -> Result<key::Visitor, String> {
    let visitor = key::Visitor::new("visitor").fallback(ip).secure(secure);
    match config::variable::<String>("COOKIE_SECRET")? {
        Some(secret) if secret.len() < 32 => {
            Err("COOKIE_SECRET needs at least 32 characters".into())
        }
        Some(secret) => Ok(visitor.secret(secret)),
        None => Ok(visitor),
    }
}

/// A checkout always has the feature, through a dev-dependency that packaging strips.
#[cfg(not(feature = "cookies"))]
fn visitor(ip: key::Ip, _secure: bool) -> Result<key::Ip, String> {
    eprintln!("Counting by address; add `--features cookies` to count by cookie.");
    Ok(ip)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt::init();
    let hops: usize = config::variable("TRUSTED_HOPS")?.unwrap_or(0);
    let ip = key::Ip::new().trusted_hops(hops);
    let redis = match config::redis_url()? {
        Some(url) => Some(Redis::connect(url).await?),
        None => None,
    };
    // A router in front is expected to speak HTTPS; without one there is only plain HTTP.
    let app = app(redis, ip.clone(), visitor(ip, hops > 0)?);

    let bind: IpAddr = config::variable("BIND")?.unwrap_or(Ipv4Addr::LOCALHOST.into());
    let port: u16 = config::variable("PORT")?.unwrap_or(8080);
    let listener = tokio::net::TcpListener::bind((bind, port)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}\nOpen it in a browser, or try: curl -i '{url}/ping?[1-11]'");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
