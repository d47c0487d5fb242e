//! The layer on plain hyper, without axum.

use std::{convert::Infallible, env, error::Error};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Request, Response, body::Incoming};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
    service::TowerToHyperService,
};
use tower::ServiceBuilder;
use tower_quota::{DrainLayer, Limit, MemoryStore, RateLimitLayer};

async fn hello(_: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    Ok(Response::new("hello\n".into()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let limiter = RateLimitLayer::ip(MemoryStore::new(Limit::per_minute(5)));
    let drain = DrainLayer::new();

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    loop {
        let (stream, peer) = listener.accept().await?;
        let service = ServiceBuilder::new()
            // The limiter finds the peer's address in the request's extensions.
            .map_request(move |mut request: Request<Incoming>| {
                request.extensions_mut().insert(peer);
                request
            })
            // Lets a client that is still uploading get its refusal.
            .layer(drain.clone())
            .layer(limiter.clone())
            .service_fn(hello);
        tokio::spawn(async move {
            let (io, service) = (TokioIo::new(stream), TowerToHyperService::new(service));
            auto::Builder::new(TokioExecutor::new()).serve_connection(io, service).await
        });
    }
}
