//! A store of your own: prepaid credits that never refill.

use std::{
    collections::HashMap,
    env,
    error::Error,
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use axum::{Router, routing::get};
use tower_quota::{Decision, Key, Query, RateLimitLayer, Reply, Store};

const CREDITS: f64 = 5.0;

/// Stands in for your database. A store that does I/O answers with `Reply::later(async { .. })`.
#[derive(Clone, Default)]
struct Prepaid(Arc<Mutex<HashMap<Key, f64>>>);

impl Store for Prepaid {
    fn decide(&self, query: &Query) -> Reply<Decision> {
        let mut spent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let most_spent = query.targets().filter_map(|target| spent.get(target.key()).copied());
        let left = CREDITS - most_spent.fold(0.0, f64::max);
        if query.cost() > left {
            return Reply::ready(Ok(Decision::refused(CREDITS as u64, left, Duration::ZERO, None)));
        }
        let charge = if query.is_peek() { 0.0 } else { query.cost() };
        for target in query.targets().filter(|_| charge > 0.0) {
            *spent.entry(target.key().clone()).or_default() += charge;
        }
        Reply::ready(Ok(
            Decision::allowed(CREDITS as u64, left - charge, Duration::ZERO).with_granted(charge)
        ))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let app =
        Router::new().route("/", get("paid for\n")).layer(RateLimitLayer::ip(Prepaid::default()));

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
